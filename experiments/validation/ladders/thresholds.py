"""The epsilon and the size from which the gap stays within the tolerance."""

from dataclasses import dataclass
from typing import NamedTuple

from experiments.validation.ladders.epsilon_ladder import EpsilonLadder
from experiments.validation.ladders.size_ladder import SizeLadder, sizes
from experiments.validation.ladders.trials import FEWEST_RUNS, USUAL_RUNS, Simulator, Trial


class Threshold(NamedTuple):
    """`simulated`: individuals were run at this value, and shown to be within the tolerance."""

    value: float
    simulated: bool


@dataclass(frozen=True)
class Thresholds:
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
    """Share the tolerance between the two causes, since their signs cannot be trusted to cancel."""
    floor = epsilons.floor if epsilons.levels_off else 0.0
    fast_enough = epsilons.within((tolerance + floor) / 2) if floor < tolerance else []
    if epsilons.exact:  # the ODEs then say nothing of how slow the moves may be
        fast_enough = epsilons.fast
    if not fast_enough or ladder.levels_off:
        return Thresholds()
    rung, room = fast_enough[-1], tolerance - max(rung.gap for rung in fast_enough)
    size = _large_enough(simulator, ladder, others, room)
    epsilon, trial = rung.epsilon, None
    if size is not None:
        replicates = simulator.affordable(
            rung, size, min(simulator.left, 0.1 * simulator.budget), 1000
        )
        trial = simulator.trial(rung, size, replicates) if replicates >= USUAL_RUNS else None
    shown = [t for t in (*others, *ladder.trials, trial) if t and t.shows_within(tolerance)]
    if trial and not trial.shows_within(tolerance):
        safer = [t for t in shown if t.epsilon <= trial.epsilon and t.size >= trial.size]
        if safer:
            nearest = min(safer, key=lambda t: t.size / t.epsilon)
            epsilon, size = nearest.epsilon, nearest.size
        elif trial.gap.low > tolerance:
            size = None
    # A far smaller size that was shown to hold at the user's epsilon is the more useful pair.
    own = simulator.curves.model.epsilon
    smaller = [
        t
        for t in shown
        if own <= t.epsilon <= epsilon
        and 10 * t.size <= (size or 0)
        and t.offset.high + epsilons.at(t.epsilon).gap <= tolerance
        and not any(other.size >= t.size and other.offset.low > room for other in ladder.trials)
    ]
    if best := min(smaller, key=lambda t: t.size, default=None):
        epsilon, size = best.epsilon, best.size
    return Thresholds(
        Threshold(epsilon, any(t.epsilon == epsilon for t in shown)),
        None if size is None else Threshold(size, any(t.size == size for t in shown)),
        trial,
    )


def _large_enough(
    simulator: Simulator, ladder: SizeLadder, others: list[Trial], room: float
) -> float | None:
    """The least size shown to leave room, above any that is shown not to."""
    trials = [t for t in (*ladder.trials, *others) if t.replicates >= FEWEST_RUNS]
    too_small = max((t.size for t in trials if t.offset.low > room), default=0.0)
    if passing := [t.size for t in trials if t.offset.high <= room and t.size > too_small]:
        return min(passing)
    if not ladder.shrinks:
        return None
    # The offset falls as 1/size. Each top rung bounds its constant; take the tightest bound.
    needed = min(trial.offset.high * trial.size for trial in ladder.trials[-2:]) / room
    return next(size for size in sizes(simulator.curves.model) if size >= needed)
