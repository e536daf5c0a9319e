"""The public call: test an aggregation within a budget."""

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
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model
from patchpop.results.dataset import DEFAULT_MAX_MEMORY, output_times

_INTERRUPTED = "It was interrupted before the ODEs were solved."
_TOO_LONG = "Solving the ODEs alone takes longer than the budget. Raise --budget, or lower --until."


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
        The largest gap that counts as a match, as a share of the aggregated peak.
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
    if model.has_random_environment:
        most_runs = min(most_runs, ENVIRONMENTS)
        replicates = replicates and min(replicates, ENVIRONMENTS)
    resolution, max_steps = resolution_of(classes), checks.whole("max_steps", max_steps, 1)
    options = {"threads": threads, "max_memory": max_memory, "progress": progress}
    account = Budget(budget)
    with account.running():
        report: Validation | NotApplicable
        try:
            aggregation = account.attempt(partial(meanfield.aggregate, model), 0.3 * account.whole)
        except AggregationError as error:
            reason = str(error).removeprefix(f"{model.source}: ")
            report = _without_verdict(model, reason[0].upper() + reason[1:], account, max_steps)
        else:
            solve = partial(Curves, model, reduced, resolution, max_steps, seed)
            curves = aggregation and _first_curves(solve, account, replicates)
            if aggregation and curves:
                simulator = Simulator(curves, account, seed, most_runs, options)
                found = gather_evidence(
                    aggregation, reduced, simulator, tolerance, replicates, kept_times
                )
                report = Validation(**vars(found))
            else:
                reason = _INTERRUPTED if account.is_interrupted else _TOO_LONG
                report = _without_verdict(model, reason, account, max_steps)
    if account.is_interrupted:
        raise Interrupted(report)
    return report


def _first_curves(
    solve: Callable[[], Curves], account: Budget, replicates: int | None
) -> Curves | None:
    """Runs that are asked for by number need these ODEs, whatever they cost."""
    if not replicates:
        return account.attempt(solve, account.left)
    with account.unlimited():
        curves = account.attempt(solve)
    account.solving = min(account.solving, 0.3 * account.whole)
    return curves


def _without_verdict(model: Model, reason: str, account: Budget, max_steps: int) -> NotApplicable:
    """With the full ODE, over as much of the run as there is time for."""
    plain = model.deterministic()
    for share in (1, 0.1, 0.01):
        solve = partial(
            meanfield.solve, plain.replace(until=share * plain.until), max_steps=max_steps
        )
        if (
            full := account.attempt(solve, max(account.left / 2, 0.03 * account.whole))
        ) is not None:
            return NotApplicable(model, reason, full)
    return NotApplicable(model, reason, meanfield.solve(plain, times=[0]))
