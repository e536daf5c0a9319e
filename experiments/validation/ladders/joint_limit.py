"""Simulate individuals at a small epsilon and a large size together, as evidence of convergence.

Settings are compared by their strain, which is the expected error over the tolerance. At a strain of
1, an ensemble is expected to only just bound the gap.

The gap is the largest distance of the runs' mean from the reduced model, the offset is that from
the full ODE, and the spread is the runs' largest standard deviation. All are shares of the peak. A
trial holds these for one ensemble. A rung is one epsilon, with the distance between the ODEs there.
Stretches are equal parts of the run, each started afresh from the aggregated model.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from experiments.validation.ladders import stretches
from experiments.validation.ladders.epsilon_ladder import EpsilonLadder, Rung
from experiments.validation.ladders.size_ladder import SizeLadder, sizes
from experiments.validation.ladders.trials import USUAL_RUNS, Simulator, Trial

# The top of a gap's interval lies about this many standard errors above the true gap.
_STANDARD_ERRORS = 4.0
# A setting is ample up to this strain, and then strain no longer counts in its ranking.
_AMPLE_STRAIN = 0.5
# The cost that is reported as needed is that of the cheapest setting within this strain.
_SUFFICIENT_STRAIN = 0.7
# A setting is safe only below this strain.
_SAFE_STRAIN = 0.9
# Its offset must also be below this share of the tolerance.
_SAFE_OFFSET = 0.45
# A setting beyond this strain is never tried.
_HOPELESS_STRAIN = 2
# Runs are added until a setting is safe even with its bounds scaled by this.
_SAFETY_MARGIN = 0.8
# Added runs may multiply the ensemble by at most this.
_MOST_GROWTH_OF_RUNS = 4
# This many sizes are considered.
_MOST_SIZES = 30


@dataclass(frozen=True)
class JointLimit:
    """This holds the ensemble at a small epsilon and a large size, if one was simulated."""

    trial: Trial | None
    seconds_needed: float | None  # This is the cost of a setting that should settle the question.


class _Plan(NamedTuple):
    """A plan is a candidate epsilon and size, with the forecast cost and error of an ensemble there."""

    rung: Rung
    size: float
    seconds: float
    strain: float
    offset: float  # This is the expected bound on the mean's distance from the full ODE.

    def is_safe(self, tolerance: float, margin: float = 1.0) -> bool:
        """Return whether the ensemble should meet the verdict's bounds, when scaled by `margin`."""
        return (
            self.strain < _SAFE_STRAIN * margin and self.offset < _SAFE_OFFSET * tolerance * margin
        )


def visit(
    simulator: Simulator,
    epsilons: EpsilonLadder,
    ladder: SizeLadder,
    tolerance: float,
    seconds: float,
    is_last_try: bool = False,
) -> JointLimit:
    """Simulate the cheapest setting that should be ample and fits in `seconds`, and return the result.

    Errors are extrapolated from the size ladder, `ladder`. If no setting is safe for the whole run,
    the run may be cut into stretches. With `is_last_try`, the best setting with any hope is
    simulated.
    """
    if not ladder.trials:
        return JointLimit(None, None)
    model, largest = simulator.curves.model, ladder.trials[-1]
    replicates = int(min(USUAL_RUNS, simulator.most_runs))
    # The offset falls as 1/size. Trials whose mean strays beyond their scatter are left out, except
    # the first.
    offset_at_size_one = max(
        t.offset.low * t.size for t in ladder.trials if not t.strays or t is ladder.trials[0]
    )

    def planned(rung: Rung, size: float, runs: int) -> _Plan:
        """Return the forecast for `runs` runs at this rung and size."""
        # Where the limits do not commute, it is safest to assume that size times epsilon is what counts.
        effective_size = size * (
            min(1, rung.epsilon / largest.epsilon) if simulator.limits_commute is False else 1
        )
        spread = largest.spread * math.sqrt(largest.size / effective_size)
        offset = offset_at_size_one / effective_size + _STANDARD_ERRORS * spread / math.sqrt(runs)
        strain = max(rung.to_limit + offset, spread) / tolerance
        return _Plan(rung, size, runs * simulator.cost(rung, size), strain, offset)

    settings = itertools.product(epsilons.fast, itertools.islice(sizes(model), _MOST_SIZES))
    plans = [planned(rung, size, replicates) for rung, size in settings]

    def rank(plan: _Plan) -> tuple[bool, bool, float]:
        """Return a key that sorts ample plans first, by cost, and then the others by strain.

        Among the ample ones, those that fall short of the user's own epsilon or size come last.
        """
        if plan.strain > _AMPLE_STRAIN:
            return True, True, plan.strain
        is_short = (
            plan.rung.epsilon > min(model.epsilon, simulator.free_epsilon) or plan.size < model.size
        )
        return False, is_short, plan.seconds

    seconds_needed = min(
        (plan.seconds for plan in plans if plan.strain <= _SUFFICIENT_STRAIN), default=None
    )
    hopeful = (
        plan for plan in plans if plan.seconds <= seconds and plan.strain <= _HOPELESS_STRAIN
    )
    best = min(hopeful, key=rank, default=None)
    if best and best.strain > _AMPLE_STRAIN:  # It is not ample, so it takes more runs if they fit.
        most_replicates = simulator.affordable(
            best.rung, best.size, seconds, _MOST_GROWTH_OF_RUNS * replicates
        )
        while replicates < most_replicates and not best.is_safe(tolerance, _SAFETY_MARGIN):
            replicates += 1
            best = planned(best.rung, best.size, replicates)
    is_safe = best is not None and best.is_safe(tolerance)
    stretch_plan = (
        None if is_safe else stretches.plan(simulator, epsilons, ladder, tolerance, seconds)
    )
    if stretch_plan and (is_last_try or stretch_plan.strain < _SAFE_STRAIN):
        return JointLimit(stretches.visit(simulator, stretch_plan), seconds_needed)
    if best and (is_safe or is_last_try):
        return JointLimit(simulator.trial(best.rung, best.size, replicates), seconds_needed)
    return JointLimit(None, seconds_needed)
