"""Compare individuals with the full ODE at a series of growing sizes, called the size ladder.

The size is the number of individuals per unit of density. The distance of single runs from the ODE
should fall as size^-1/2, and its order is estimated by regression on logarithmic axes.

A trial is the measures of one ensemble, as shares of the peak: `rms` is the distance of single runs
from the full ODE, `offset` that of their mean, and `spread` their largest standard deviation. A
trial "strays" if its offset is surely more than its spread. Stretches are equal parts of the run's
time.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from experiments.validation.estimates import Estimate, order_of
from experiments.validation.ladders.epsilon_ladder import EXACT, EpsilonLadder, Rung
from experiments.validation.ladders.trials import USUAL_RUNS, Simulator, Trial
from meanfield import is_large
from patchpop.model.core import Model

# The ladder begins where the scarcest species starts with this many individuals.
_SMALLEST_START = 10
# The ladder has at most this many sizes.
_MOST_RUNGS = 24
# No size gets more runs than this.
_MOST_RUNS = 1000
# The time allowed is divided by this to give the time for the ensemble at one size.
_RUNGS_PER_ALLOWANCE = 20
# Beyond this share of the peak, the distance of runs from the ODE no longer follows a power law.
_SATURATED_DISTANCE = 0.2
# The distance counts as shrinking if its order is surely below this, which is half of the expected
# one.
_SHRINKING_ORDER = -0.25
# This keeps the logarithm of a distance finite.
_TINY = 1e-300
# The ladder levels off only if the offset keeps more than this share of its value from one size to
# the next.
_OFFSET_STAYS = 0.7
# Meanwhile the spread must fall below this share of its value.
_SPREAD_FALLS = 0.8
# A size that falls short of the least one by this relative rounding error still counts.
_SIZE_ROUNDING = 1e-9
# The tolerance is capped at this for the test that ends the climb.
_LOOSEST_TOLERANCE = 0.05
# The climb ends once this many standard deviations fit in that tolerance.
_DEVIATIONS_IN_TOLERANCE = 6
# An epsilon at which the ODEs differ by more than this share of the peak is not used for the ladder.
_FAR_FROM_LIMIT = 0.25
# With this many fast events for each slow one, a larger and cheaper epsilon may be used.
_NEEDLESSLY_FAST = 100


@dataclass(frozen=True)
class SizeLadder:
    """A size ladder holds the measures of one ensemble at each size, in order of rising size."""

    trials: list[Trial]

    @property
    def exact(self) -> bool:
        """Return whether the runs follow the full ODE exactly, as when nothing random touches the totals."""
        return bool(self.trials) and all(trial.rms < EXACT for trial in self.trials)

    @property
    def fitted(self) -> list[Trial]:
        """Return the trials to which the order is fitted.

        They are the top four, or three if the lowest is so far off that its distance saturates.
        """
        top = [trial for trial in self.trials if trial.rms >= EXACT and trial.replicates > 1][-4:]
        return top[-3:] if top and top[0].rms > _SATURATED_DISTANCE else top

    @property
    def order(self) -> Estimate | None:
        """Return the power of the size with which single runs approach the full ODE, if it is known."""
        return self._order_over(1)

    @property
    def shrinks(self) -> bool:
        """Return whether single runs surely close in on the full ODE as the size grows."""
        return self.shrinks_over(1)

    def shrinks_over(self, stretches: int) -> bool:
        """Return whether runs close in on the full ODE over the first of `stretches` equal stretches."""
        order = self._order_over(stretches)
        return self.exact or (order is not None and order.high < _SHRINKING_ORDER)

    def _order_over(self, stretches: int) -> Estimate | None:
        """Return the order over the first of `stretches` equal stretches, or None with too few sizes."""
        if len(self.fitted) < 3:
            return None
        distances, errors = np.array([trial.early_rms(stretches) for trial in self.fitted]).T
        return order_of([trial.size for trial in self.fitted], distances + _TINY, errors)

    @property
    def levels_off(self) -> bool:
        """Return whether runs close in on some other curve than the full ODE.

        Runs that die out in a trough, or drift out of phase, also stay far from it, but only
        because their size is finite.
        """
        if len(self.trials) < 2:
            return False
        below, top = self.trials[-2:]
        offset_stays = (
            below.strays and top.strays and top.offset.value > _OFFSET_STAYS * below.offset.value
        )
        runs_gather = top.spread < min(_SPREAD_FALLS * below.spread, top.offset.value / 4)
        return offset_stays and runs_gather and not (below.is_too_small or top.is_too_small)


def sizes(model: Model) -> Iterator[float]:
    """Yield the model's size times ..., 0.3, 1, 3, 10, ... without end.

    The first is the least that starts with enough individuals, and is no larger than the model's own.
    """
    totals = model.initial.sum(axis=1)
    least_size = min(model.size, _SMALLEST_START / totals[totals > 0].min(initial=np.inf) or 1.0)
    # On a landscape, the starts of most patches would otherwise round to nobody.
    if is_large(model) and model.initial.any():
        least_size = min(
            model.size, max(least_size, 1 / np.median(model.initial[model.initial > 0]))
        )
    # Each step is about half a decade, and rounding to 15 figures removes floating-point noise.
    for step in itertools.count(int(2 * np.log10(least_size / model.size)) - 1):
        size = float(f"{model.size * (3 if step % 2 else 1) * 10.0 ** (step // 2):.15g}")
        if size >= least_size * (1 - _SIZE_ROUNDING):
            yield size


def climb(
    simulator: Simulator,
    epsilons: EpsilonLadder,
    below: SizeLadder,
    tolerance: float,
    seconds: float,
) -> SizeLadder:
    """Return the ladder `below`, extended to larger sizes.

    It grows until single runs lie well inside `tolerance`, or `seconds` are spent. The epsilon of the
    runs is chosen from `epsilons`.
    """
    model, spending_limit = simulator.curves.model, simulator.spent + seconds
    rung = _working_rung(epsilons, model.epsilon, tolerance)
    fewest_runs = int(min(USUAL_RUNS, simulator.most_runs))
    trials = list(below.trials)
    for size in itertools.islice(sizes(model), _MOST_RUNGS):
        if simulator.has_ended:
            break
        if trials and size <= trials[-1].size:
            continue
        if (
            len(trials) >= 4
            and trials[-1].spread < min(tolerance, _LOOSEST_TOLERANCE) / _DEVIATIONS_IN_TOLERANCE
        ):
            break
        # Equal work gives each rung's mean the same precision.
        replicates = max(
            fewest_runs,
            simulator.affordable(rung, size, seconds / _RUNGS_PER_ALLOWANCE, _MOST_RUNS),
        )
        if simulator.spent + replicates * simulator.cost(rung, size) > spending_limit:
            break
        if trial := simulator.trial(rung, size, replicates):
            trials.append(trial)
    return SizeLadder(trials)


def _working_rung(ladder: EpsilonLadder, epsilon: float, tolerance: float) -> Rung:
    """Return the rung of the epsilon ladder at which the sizes are simulated.

    It is that of the user's `epsilon`. A smaller one is taken if that is far from the limit or its
    fast processes are too slow, and a larger one if it is needlessly expensive.
    """
    rungs, at = ladder.rungs, ladder.rungs.index(ladder.at(epsilon))
    while at > 0 and (rungs[at].to_limit > _FAR_FROM_LIMIT or rungs[at] not in ladder.fast):
        at -= 1
    while at + 1 < len(rungs) and rungs[at + 1].to_limit <= tolerance / 2:
        if rungs[at].fast_per_slow < _NEEDLESSLY_FAST or rungs[at + 1] not in ladder.fast:
            break
        at += 1
    return rungs[at]
