"""Individuals at a small epsilon and a large size together: the evidence for convergence."""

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


@dataclass(frozen=True)
class JointLimit:
    trial: Trial | None
    seconds_needed: float | None  # for a setting that is expected to settle the question


class _Plan(NamedTuple):
    rung: Rung
    size: float
    seconds: float
    strain: float  # 1 where the ensemble is expected to only just bound the gap
    offset: float  # the expected bound on its distance from the full ODE

    def is_safe(self, tolerance: float, margin: float = 1.0) -> bool:
        return self.strain < 0.9 * margin and self.offset < 0.45 * tolerance * margin


def visit(
    simulator: Simulator,
    epsilons: EpsilonLadder,
    ladder: SizeLadder,
    tolerance: float,
    seconds: float,
    is_last_try: bool = False,
) -> JointLimit:
    """Simulate the cheapest setting that should be ample, or as a last try the best with any hope."""
    if not ladder.trials:
        return JointLimit(None, None)
    model, top = simulator.curves.model, ladder.trials[-1]
    replicates = int(min(USUAL_RUNS, simulator.most_runs))
    offset_at_size_one = max(
        t.offset.low * t.size for t in ladder.trials if not t.strays or t is ladder.trials[0]
    )

    def planned(rung: Rung, size: float, runs: int) -> _Plan:
        # Where the limits do not commute, it is safest to assume that size times epsilon is what counts.
        worth = size * (
            min(1, rung.epsilon / top.epsilon) if simulator.limits_commute is False else 1
        )
        spread = top.spread * math.sqrt(top.size / worth)
        offset = offset_at_size_one / worth + _STANDARD_ERRORS * spread / math.sqrt(runs)
        strain = max(rung.to_limit + offset, spread) / tolerance
        return _Plan(rung, size, runs * simulator.cost(rung, size), strain, offset)

    settings = itertools.product(epsilons.fast, itertools.islice(sizes(model), 30))
    plans = [planned(rung, size, replicates) for rung, size in settings]

    def rank(plan: _Plan) -> tuple[bool, bool, float]:
        if plan.strain > 0.5:
            return True, True, plan.strain
        is_short = (
            plan.rung.epsilon > min(model.epsilon, simulator.free_epsilon) or plan.size < model.size
        )
        return False, is_short, plan.seconds

    needed = min((plan.seconds for plan in plans if plan.strain <= 0.7), default=None)
    hopeful = (plan for plan in plans if plan.seconds <= seconds and plan.strain <= 2)
    best = min(hopeful, key=rank, default=None)
    if best and best.strain > 0.5:  # it is not ample, so it takes more runs, if they fit
        most = simulator.affordable(best.rung, best.size, seconds, 4 * replicates)
        while replicates < most and not best.is_safe(tolerance, 0.8):
            replicates += 1
            best = planned(best.rung, best.size, replicates)
    is_safe = best is not None and best.is_safe(tolerance)
    cut = None if is_safe else stretches.plan(simulator, epsilons, ladder, tolerance, seconds)
    if cut and (is_last_try or cut.strain < 0.9):
        return JointLimit(stretches.visit(simulator, cut), needed)
    if best and (is_safe or is_last_try):
        return JointLimit(simulator.trial(best.rung, best.size, replicates), needed)
    return JointLimit(None, needed)
