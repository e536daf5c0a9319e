"""Test convergence on stretches of the run, each started afresh, where runs drift out of phase.

Phase errors add up over a run, so a cycling model needs a vast size to stay near the ODE throughout.
But if individuals converge on each stretch from the aggregated state at its start, they converge on
the whole, since the chain is Markov and the ODE's flow is continuous.

A stretch is one of several equal parts of the run's time. A trial is the measures of one ensemble,
as shares of the peak: the gap is its mean's distance from the reduced model, the offset that from
the full ODE, and the spread its largest standard deviation. A rung is one epsilon, with the
distance between the ODEs and the numbers of events there.
"""

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from experiments.validation.curves import Curves
from experiments.validation.estimates import Estimate
from experiments.validation.ladders.epsilon_ladder import EpsilonLadder, Rung, rung_at
from experiments.validation.ladders.size_ladder import SizeLadder, sizes
from experiments.validation.ladders.trials import PARTS, USUAL_RUNS, Simulator, Trial

# A short stretch would show nothing, so each must hold this many births and deaths per individual.
_LEAST_EVENTS_EACH = 5
# The worst of many stretches reaches about this many standard errors, with its interval.
_STANDARD_ERRORS = 5.0
# To be safe, later stretches are assumed to scatter this many times as widely as the first.
_LATER_STRETCHES_SCATTER = 1.3
# This many sizes are considered.
_MOST_SIZES = 30
# The size is the least at which the runs should scatter by less than this share of the tolerance.
_SPREAD_IN_TOLERANCE = 0.7
# A plan with this much strain is dropped.
_HOPELESS_STRAIN = 1.5
# Plans with at most this strain are equally good, so the one with the fewest stretches wins.
_AMPLE_STRAIN = 0.75


class Plan(NamedTuple):
    """A plan says into how many stretches to cut the run, and which ensemble to simulate on each.

    `strain` is the expected error over the allowed one. It is 1 where the ensembles are expected to
    only just meet the verdict's bounds.
    """

    stretches: int
    rung: Rung
    size: float
    replicates: int
    strain: float


def plan(
    simulator: Simulator,
    epsilons: EpsilonLadder,
    ladder: SizeLadder,
    tolerance: float,
    seconds: float,
) -> Plan | None:
    """Return the plan with the fewest stretches that should be ample, or else the best with any hope.

    The scatter is extrapolated from the top of the size ladder, `ladder`, and the plan must fit in
    `seconds`. The result is None if no plan has hope, or if the model cannot be restarted from
    densities alone.
    """
    curves, largest = simulator.curves, ladder.trials[-1]
    model = curves.model
    if (
        model.traits
        or model.random
        or model.reads_time
        or model.interventions
        or simulator.most_runs < USUAL_RUNS
    ):
        return None
    mean_density = (
        np.trapezoid(curves.limit(curves.model).totals.sum(axis=1), curves.times)
        / curves.model.until
    )
    plans = []
    # Trials keep their spread for each of `PARTS` parts of the run, so `count` must divide that.
    for count in (n for n in range(2, PARTS + 1) if PARTS % n == 0):
        stretch_spread = _LATER_STRETCHES_SCATTER * largest.spread_by_part[: PARTS // count].max()
        if (
            epsilons.rungs[0].slow_events < _LEAST_EVENTS_EACH * mean_density * count
            or stretch_spread > largest.spread
        ):
            continue
        spreads = (
            (s, stretch_spread * math.sqrt(largest.size / s))
            for s in itertools.islice(sizes(curves.model), _MOST_SIZES)
        )
        size, spread = next(
            ((s, sd) for s, sd in spreads if sd < _SPREAD_IN_TOLERANCE * tolerance), (math.inf, 0)
        )
        for rung in epsilons.fast:
            # This many runs bring the expected offset down to a quarter of the tolerance.
            ample_runs = math.ceil((4 * _STANDARD_ERRORS * spread / tolerance) ** 2)
            replicates = simulator.affordable(rung, size, seconds, max(ample_runs, USUAL_RUNS))
            if replicates >= USUAL_RUNS:
                offset = _STANDARD_ERRORS * spread / math.sqrt(replicates)
                strain = max(rung.to_limit + offset, 2 * offset) / tolerance
                plans.append(Plan(count, rung, size, replicates, strain))
    return min(
        (each for each in plans if each.strain < _HOPELESS_STRAIN),
        key=lambda each: (
            max(each.strain, _AMPLE_STRAIN),
            each.stretches,
            each.strain,
            each.rung.to_limit,
        ),
        default=None,
    )


def visit(simulator: Simulator, chosen: Plan) -> Trial | None:
    """Simulate each stretch of the plan, and return a trial that has the worst gap, offset and spread.

    The result is None if any stretch did not finish.
    """
    trials = []
    for index in range(chosen.stretches):
        found = simulator.attempt(partial(_stretch, simulator.curves, index, chosen))
        if found is None:
            return None
        curves, rung = found
        trial = simulator.on(curves).trial(rung, chosen.size, chosen.replicates)
        if trial is None:
            return None
        trials.append(replace(trial, time=trial.time + index * curves.model.until))
    return replace(
        max(trials, key=lambda trial: trial.gap.high),
        events=sum(trial.events for trial in trials),
        offset=Estimate(*np.max([trial.offset for trial in trials], axis=0).tolist()),
        spread=max(trial.spread for trial in trials),
        stretches=chosen.stretches,
    )


def _stretch(whole_run: Curves, index: int, chosen: Plan) -> tuple[Curves, Rung]:
    """Return the ODE solutions on stretch number `index`, and their rung at the plan's epsilon."""
    curves = whole_run.stretch(index, chosen.stretches)
    return curves, rung_at(curves, chosen.rung.epsilon)
