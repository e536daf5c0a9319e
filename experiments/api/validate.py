"""This module holds `validate`, the public call that tests an aggregation within a budget of time.

The `Budget` plans the work in forecast seconds: `whole` is all that is allowed, `left` is what has
not been spent, and `solving` is what the ODEs have cost. Its `attempt` returns a function's result,
or None if time runs out or the user interrupts.
"""

import math
from collections.abc import Callable
from functools import partial

import meanfield
from experiments.reports.validation import NotApplicable, Validation
from experiments.validation.budget import Budget
from experiments.validation.curves import ENVIRONMENTS, Curves
from experiments.validation.ladders.trials import Simulator
from experiments.validation.study import gather_evidence
from meanfield import DEFAULT_MAX_STEPS, resolution_of
from patchpop import checks
from patchpop.errors import AggregationError, InputError, Interrupted
from patchpop.model.core import Model
from patchpop.model_file import ModelLike, load
from patchpop.results.dataset import DEFAULT_MAX_MEMORY, output_times

_INTERRUPTED = "It was interrupted before the ODEs were solved."
_TOO_LONG = "Solving the ODEs alone takes longer than the budget. Raise --budget, or lower --until."
# Deriving the aggregated model may take this share of the budget.
_AGGREGATION_SHARE = 0.3
# ODEs that must be solved whatever they cost count as at most this share of the budget.
_MOST_SOLVING_SHARE = 0.3
# A report with no verdict tries the full ODE over these shares of the run, until one is in time.
_SHARES_OF_THE_RUN = (1, 0.1, 0.01)
# Each such try may take half of the time that is left, and at least this share of the budget.
_LEAST_SHARE_FOR_A_TRY = 0.03


def validate(
    model: ModelLike,
    *,
    against: ModelLike | None = None,
    tolerance: float = 0.05,
    budget: float = 150.0,
    replicates: int | None = None,
    seed: int | None = None,
    points: int | None = None,
    threads: int | None = None,
    classes: int | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_memory: float = DEFAULT_MAX_MEMORY,
    progress: bool | None = None,
) -> Validation | NotApplicable:
    """Test whether the individuals' totals converge to the aggregated model.

    Parameters
    ----------
    model
        A `Model`, a model file, an SBML file, or a bundled model's name.
    against
        A one-patch model of your own, to test in place of the derived one.
    tolerance
        The largest gap (distance from the aggregated model) that counts as a match, as a share of
        the aggregated peak.
    budget
        Rough seconds for all the work but compiling.
    replicates
        It fixes the number of runs at the model's own settings, whatever they cost, and caps it
        elsewhere.
    seed
        It fixes the result, within one release. By default one is drawn and recorded.
    points
        The number of times that the report's `runs` keep. The gap is measured on a fine grid of its
        own.
    threads
        By default all cores. It never changes the result.
    classes
        How many values stand for each dimension of traits or age in the ODEs.
    max_steps
        The most steps for one solution of an ODE.
    max_memory
        The largest result, in gigabytes.
    progress
        Whether to show a progress bar. By default only terminals and notebooks do.

    Returns
    -------
    Validation | NotApplicable
        A `Validation`; or `NotApplicable`, if there is no aggregated model to test.

    Raises
    ------
    Interrupted
        At Ctrl-C. Its `partial` is the report of what is known by then.
    """
    model, reduced = load(model), None if against is None else load(against)
    if checks.positive("tolerance", tolerance) >= 1:
        raise InputError(
            f"tolerance is a share of the peak, below 1. For {tolerance:g}% give {tolerance / 100:g}."
        )
    budget, seed = checks.positive("budget", budget), checks.chosen_seed(seed)
    most_runs = math.inf if replicates is None else checks.whole("replicates", replicates, 1)
    kept_times = None if points is None else output_times(model, points, None, 0, max_memory)
    # With a random environment, the runs are limited to `ENVIRONMENTS` draws of it.
    if model.has_random_environment:
        most_runs = min(most_runs, ENVIRONMENTS)
        replicates = replicates and min(replicates, ENVIRONMENTS)
    resolution, max_steps = resolution_of(classes), checks.whole("max_steps", max_steps, 1)
    options = {"threads": threads, "max_memory": max_memory, "progress": progress}
    time_budget = Budget(budget)
    with time_budget.running():
        report: Validation | NotApplicable
        try:
            aggregation = time_budget.attempt(
                partial(meanfield.aggregate, model), _AGGREGATION_SHARE * time_budget.whole
            )
        except AggregationError as error:
            reason = str(error).removeprefix(f"{model.source}: ")
            report = _without_verdict(model, reason[0].upper() + reason[1:], time_budget, max_steps)
        else:
            solve = partial(Curves, model, reduced, resolution, max_steps, seed)
            # `aggregation` and `curves` are None if time ran out or the user interrupted.
            curves = aggregation and _first_curves(solve, time_budget, replicates)
            if aggregation and curves:
                simulator = Simulator(curves, time_budget, seed, most_runs, options)
                found = gather_evidence(
                    aggregation, reduced, simulator, tolerance, replicates, kept_times
                )
                report = Validation(**vars(found))
            else:
                reason = _INTERRUPTED if time_budget.is_interrupted else _TOO_LONG
                report = _without_verdict(model, reason, time_budget, max_steps)
    if time_budget.is_interrupted:
        raise Interrupted(report)
    return report


def _first_curves(
    solve: Callable[[], Curves], time_budget: Budget, replicates: int | None
) -> Curves | None:
    """Return the ODEs' solutions from `solve`, or None if it is interrupted or runs out of time.

    If the user asked for a number of `replicates`, those runs need the solutions whatever they cost.
    The time limit is then lifted, and only a capped part of that cost is taken from `time_budget`.
    """
    if not replicates:
        return time_budget.attempt(solve, time_budget.left)
    with time_budget.unlimited():
        curves = time_budget.attempt(solve)
    time_budget.solving = min(time_budget.solving, _MOST_SOLVING_SHARE * time_budget.whole)
    return curves


def _without_verdict(
    model: Model, reason: str, time_budget: Budget, max_steps: int
) -> NotApplicable:
    """Return a report that gives the `reason` for having no verdict.

    It holds the full ODE's solution over as much of the run as there is time for.
    """
    deterministic = model.deterministic()
    for share in _SHARES_OF_THE_RUN:
        solve = partial(
            meanfield.solve,
            deterministic.replace(until=share * deterministic.until),
            max_steps=max_steps,
        )
        seconds = max(time_budget.left / 2, _LEAST_SHARE_FOR_A_TRY * time_budget.whole)
        full = time_budget.attempt(solve, seconds)
        if full is not None:
            return NotApplicable(model, reason, full)
    return NotApplicable(model, reason, meanfield.solve(deterministic, times=[0]))
