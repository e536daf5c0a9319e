"""This module holds `solve`, the public call that solves a model's full or aggregated ODE."""

import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from meanfield.aggregation.totals import Aggregation, aggregate, unpack
from meanfield.solvers import quick
from meanfield.solvers.problem import DEFAULT_MAX_STEPS, Problem
from meanfield.systems.traits.trait_classes import Resolution
from patchpop import checks
from patchpop.errors import noted, quietly, warn
from patchpop.model_file import ModelLike
from patchpop.progress import progress_bar
from patchpop.results.dataset import (
    DEFAULT_MAX_MEMORY,
    at_times_asked,
    output_times,
    totals_of,
)
from patchpop.results.draws import Draws, count_of, drawn_model, joined, read_draws
from patchpop.results.origin import with_warnings

if TYPE_CHECKING:
    import xarray as xr

_USUAL_REPLICATES = 100  # A random model is solved this many times by default.
# The user is warned when fewer trait or age classes change the totals by more than this share.
_MOST_CLASS_ERROR = 0.005
# The forecast of memory allows this many bytes for each species and patch at each output time.
_BYTES_PER_CELL = 16
# Trait classes add this many for each patch.
_TRAIT_BYTES_PER_PATCH = 160
# They add no fewer than this in all.
_LEAST_TRAIT_BYTES = 32_000


def solve(
    model: ModelLike | Aggregation,
    *,
    aggregated: bool = False,
    order: int | None = None,
    points: int | None = None,
    times: ArrayLike | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    draws: Any = None,
    classes: int | None = None,
    mean_traits: bool = False,
    totals_only: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> "xr.Dataset":
    """Solve the full ODE, or the aggregated one.

    Parameters
    ----------
    model
        A `Model`, a file, a bundled model's name, or an `Aggregation`.
    aggregated
        Whether it is the aggregated ODE, in place of the full one.
    order
        1 keeps the aggregated model's terms of first order in epsilon, and corrects its start.
    points
        The number of evenly spaced output times, with both ends. By default 101.
    times
        The output times themselves, in place of `points`.
    replicates
        With `noise` or random parameters, the number of solutions. By default 100; or with `draws`, one
        for each row.
    seed
        Solution k meets the same random parameters as run k of `simulate` with this seed.
    draws
        A fit, its .nc file, or a table with a column for each parameter. Solution k takes row k.
    classes
        How many values stand for each dimension of traits or age. `attrs["class_error"]` estimates
        the error from that.
    mean_traits
        Whether to give everyone the mean of the draws instead, which is the usual shortcut and is
        in general wrong.
    totals_only
        Whether to keep the totals alone.
    max_steps
        The most steps for one solution of an ODE.
    max_memory
        The largest result, in gigabytes.

    Returns
    -------
    xarray.Dataset
        `density` by time, species and patch. Aggregated totals are spread over the patches by their
        shares, so `result.density.sum("patch")` gives the totals in both cases.

    Examples
    --------
    >>> curve = solve("two-patch-logistic", aggregated=True)
    >>> round(float(curve.density[-1].sum()), 1)
    136.8
    """
    # Repeated calls make the solver compile its kernel sooner.
    quick.note_call()
    reduced = model if isinstance(model, Aggregation) else None
    model, aggregated, order = unpack(model, aggregated, order)
    if aggregated and not (reduced and reduced.order == order):
        reduced = aggregate(model, order=order)
    bytes_per_time = _BYTES_PER_CELL * model.initial.size
    if model.traits:
        bytes_per_time += max(_LEAST_TRAIT_BYTES, _TRAIT_BYTES_PER_PATCH * len(model.patches))
    count, table = 1, None if draws is None else read_draws(model, draws)
    if model.noises or model.has_random_environment or table:
        usual = count_of(table) if table else _USUAL_REPLICATES
        count = checks.whole("replicates", usual if replicates is None else replicates, 1)
        seed = checks.chosen_seed(seed)
    elif replicates not in (None, 1):
        warn(f"{model.source}: it has no noise and no random parameter, so there is one solution.")
    grid = output_times(model, points, times, count * bytes_per_time, max_memory)
    problem = Problem(
        model, aggregated, grid, checks.whole("max_steps", max_steps, 1), count, seed or 0, order
    )
    with noted() as caught_warnings:
        resolution = resolution_of(classes, mean_traits)
        solved = _by_draws(problem, table, resolution) if table else _checked(problem, resolution)
        if reduced:
            reduced.warn_of_doubts(solved)
    options = {
        **json.loads(solved.attrs.get("options", "{}")),
        "aggregated": aggregated,
        **({"order": order} if order else {}),
        "classes": classes,
        "mean_traits": mean_traits,
        "totals_only": totals_only,
    }
    solved.attrs["options"] = json.dumps(options, default=lambda value: value.item())
    result = with_warnings(at_times_asked(solved, times), model, caught_warnings)
    return totals_of(result) if totals_only else result


def _checked(problem: Problem, resolution: Resolution) -> "xr.Dataset":
    """Return the solution of `problem`, with the error of any trait or age classes."""
    solved = problem.solve(resolution)
    if problem.model.traits and not resolution.mean_only:
        error = solved.result.attrs["class_error"] = problem.class_error(solved)
        if error > _MOST_CLASS_ERROR:
            warn(
                f"{problem.model.source}: fewer trait or age classes change the totals by {error:.1%}. "
                "Raise --classes."
            )
    return solved.result


def _by_draws(problem: Problem, draws: Draws, resolution: Resolution) -> "xr.Dataset":
    """Return a solution for each of the problem's replicates, under its own row of `draws`."""
    quick.note_study()
    results, messages = [], list[str]()
    with progress_bar(f"{problem.replicates} solutions, each with its own draw", None) as report:
        for replicate in range(problem.replicates):
            with quietly() as heard, drawn_model(problem.model, draws, replicate) as model:
                results.append(
                    _checked(
                        replace(problem, model=model, replicates=1, only=replicate), resolution
                    )
                )
            # The draws would all give much the same warnings, so only the first that has any does.
            messages = messages or heard
            report(len(results) / problem.replicates)
    for message in messages:
        warn(message)
    return joined(problem.model, draws, results).assign_attrs(seed=problem.seed)


def resolution_of(classes: int | None, mean_traits: bool = False) -> Resolution:
    """Check the options that say how finely traits are followed.

    Parameters
    ----------
    classes
        How many values stand for each dimension of traits or age in the ODEs.
    mean_traits
        Whether everyone has the mean traits.

    Returns
    -------
    Resolution
        The resolution.
    """
    return Resolution(
        None if classes is None else checks.whole("classes", classes, 3, 10_000),
        mean_only=mean_traits,
    )
