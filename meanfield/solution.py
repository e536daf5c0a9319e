"""The public call that solves a model's ODE."""

import json
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from meanfield.aggregation.totals import Aggregation, aggregate, unpack
from meanfield.solvers.problem import DEFAULT_MAX_STEPS, Problem
from meanfield.systems.trait_classes import Resolution
from patchpop import checks
from patchpop.errors import noted, warn
from patchpop.files.model_file import ModelLike
from patchpop.results.dataset import (
    DEFAULT_MAX_MEMORY,
    at_times_asked,
    output_times,
    totals_of,
)
from patchpop.results.origin import with_warnings

if TYPE_CHECKING:
    import xarray as xr


def solve(
    model: ModelLike | Aggregation,
    *,
    aggregated: bool = False,
    order: int | None = None,
    points: int | None = None,
    times: ArrayLike | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    classes: int | None = None,
    mean_traits: bool = False,
    totals_only: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> "xr.Dataset":
    """Solve the full ODE; or the aggregated one, if asked or if given an `Aggregation`.

    Returns `density` by time, species and patch, at `points` even times (101 by default) or at
    the given `times`. Aggregated totals are spread over the patches by their shares, so
    `result.density.sum("patch")` gives the totals in both cases. `totals_only` keeps those alone.
    `order=1` keeps the aggregated model's terms of first order in epsilon, and corrects its start.

    With `noise` or random parameters it gives an ensemble of `replicates` (100), whose replicate k
    meets the same parameters as in `simulate` with that `seed`.

    Traits are carried as `classes` values for each dimension, and `attrs["class_error"]` estimates
    the error from that. `mean_traits` gives everyone the mean of the draws instead, which is the
    usual shortcut and is in general wrong.
    """
    model, aggregated, order = unpack(model, aggregated, order)
    model = aggregate(model, order=order).model if aggregated else model
    bytes_per_time = 16 * model.initial.size + max(32_000, 160 * len(model.patches)) * bool(
        model.traits
    )
    count = 1
    if model.noises or model.has_random_environment:
        count = checks.whole("replicates", 100 if replicates is None else replicates, 1)
        seed = checks.chosen_seed(seed)
    elif replicates not in (None, 1):
        warn(f"{model.source}: it has no noise and no random parameter, so there is one solution.")
    grid = output_times(model, points, times, count * bytes_per_time, max_memory)
    task = Problem(
        model, aggregated, grid, checks.whole("max_steps", max_steps, 1), count, seed or 0, order
    )
    with noted() as heard:
        solved = task.solve(resolution_of(classes, mean_traits))
        if model.traits and not mean_traits:
            error = solved.result.attrs["class_error"] = task.class_error(solved)
            if error > 0.005:
                warn(
                    f"{model.source}: fewer trait or age classes change the totals by {error:.1%}. "
                    "Raise --classes."
                )
    options = {
        "aggregated": aggregated,
        **({"order": order} if order else {}),
        "classes": classes,
        "mean_traits": mean_traits,
        "totals_only": totals_only,
    }
    solved.result.attrs["options"] = json.dumps(options, default=lambda value: value.item())
    result = with_warnings(at_times_asked(solved.result, times), model, heard)
    return totals_of(result) if totals_only else result


def resolution_of(classes: int | None, mean_traits: bool = False) -> Resolution:
    return Resolution(
        None if classes is None else checks.whole("classes", classes, 3, 10_000),
        mean_only=mean_traits,
    )
