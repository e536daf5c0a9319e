"""Find the epsilon and the size from which the runs' mean matches the reduced model.

A trial is the measures of one ensemble of runs. Its gap is the largest distance of their mean from
the reduced model, and its offset that from the full ODE, as shares of the peak. The epsilon ladder
has the gap between the two ODEs at each of several epsilons (rungs), and the size ladder a trial at
each of several sizes. A ladder levels off if its distance stops falling.
"""

from dataclasses import dataclass
from typing import NamedTuple

from experiments.validation.ladders.epsilon_ladder import EpsilonLadder
from experiments.validation.ladders.size_ladder import SizeLadder, sizes
from experiments.validation.ladders.trials import FEWEST_RUNS, USUAL_RUNS, Simulator, Trial

# The ensemble that checks the two thresholds together may take this share of the budget.
_SHARE_OF_BUDGET = 0.1
# That ensemble has at most this many runs.
_MOST_RUNS = 1000
# A size counts as far smaller than another if they differ by this factor.
_FAR_SMALLER = 10


class Threshold(NamedTuple):
    """A threshold is an epsilon or a size from which the gap is within the tolerance.

    `simulated` is true if individuals were run at this value, and shown to be within the tolerance.
    """

    value: float
    simulated: bool


@dataclass(frozen=True)
class Thresholds:
    """This holds whichever thresholds were found, and the ensemble that was run to check them."""

    epsilon: Threshold | None = None
    size: Threshold | None = None
    trial: Trial | None = None


def find(
    simulator: Simulator,
    epsilons: EpsilonLadder,
    ladder: SizeLadder,
    others: list[Trial],
    tolerance: float,
) -> Thresholds:
    """Return the largest epsilon and the least size that together keep the gap within `tolerance`.

    The tolerance is shared between finite epsilon and finite size, since their errors cannot be
    trusted to cancel. The evidence is the two ladders, the trials in `others`, and one new ensemble
    if it fits in the budget.
    """
    # Finite epsilon gets half of the tolerance that is left above the gap that no epsilon removes.
    floor = epsilons.floor if epsilons.levels_off else 0.0
    fast_enough = epsilons.within((tolerance + floor) / 2) if floor < tolerance else []
    if epsilons.exact:  # the ODEs then say nothing of how slow the moves may be
        fast_enough = epsilons.fast
    if not fast_enough or ladder.levels_off:
        return Thresholds()
    rung, offset_allowed = fast_enough[-1], tolerance - max(rung.gap for rung in fast_enough)
    size = _large_enough(simulator, ladder, others, offset_allowed)
    epsilon, trial = rung.epsilon, None
    if size is not None:
        replicates = simulator.affordable(
            rung, size, min(simulator.left, _SHARE_OF_BUDGET * simulator.budget), _MOST_RUNS
        )
        trial = simulator.trial(rung, size, replicates) if replicates >= USUAL_RUNS else None
    passing = [t for t in (*others, *ladder.trials, trial) if t and t.shows_within(tolerance)]
    # If the check did not pass, fall back on the nearest safer setting that did.
    if trial and not trial.shows_within(tolerance):
        safer = [t for t in passing if t.epsilon <= trial.epsilon and t.size >= trial.size]
        if safer:
            nearest = min(safer, key=lambda t: t.size / t.epsilon)
            epsilon, size = nearest.epsilon, nearest.size
        elif trial.gap.low > tolerance:
            size = None
    # A far smaller size that was shown to hold at the user's epsilon is the more useful pair.
    user_epsilon = simulator.curves.model.epsilon
    smaller = [
        t
        for t in passing
        if user_epsilon <= t.epsilon <= epsilon
        and _FAR_SMALLER * t.size <= (size or 0)
        and t.offset.high + epsilons.at(t.epsilon).gap <= tolerance
        and not any(
            other.size >= t.size and other.offset.low > offset_allowed for other in ladder.trials
        )
    ]
    if best := min(smaller, key=lambda t: t.size, default=None):
        epsilon, size = best.epsilon, best.size
    return Thresholds(
        Threshold(epsilon, any(t.epsilon == epsilon for t in passing)),
        None if size is None else Threshold(size, any(t.size == size for t in passing)),
        trial,
    )


def _large_enough(
    simulator: Simulator, ladder: SizeLadder, others: list[Trial], offset_allowed: float
) -> float | None:
    """Return the least size whose offset is at most `offset_allowed`, or None if none is known.

    It lies above every size that is shown to fail. If no simulated size passes, it is extrapolated.
    """
    trials = [t for t in (*ladder.trials, *others) if t.replicates >= FEWEST_RUNS]
    too_small = max((t.size for t in trials if t.offset.low > offset_allowed), default=0.0)
    passing = [t.size for t in trials if t.offset.high <= offset_allowed and t.size > too_small]
    if passing:
        return min(passing)
    if not ladder.shrinks:
        return None
    # The offset falls as 1/size. Each top rung bounds its constant; take the tightest bound.
    needed = min(trial.offset.high * trial.size for trial in ladder.trials[-2:]) / offset_allowed
    return next(size for size in sizes(simulator.curves.model) if size >= needed)
