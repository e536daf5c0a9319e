"""The public call that solves a model's ODE."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from meanfield.aggregation import AggregatedSystem, Aggregation, aggregate
from meanfield.full import FullSystem
from meanfield.integration import Integration, System
from patchpop import checks, results
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_MAX_STEPS = 200_000


def solve(
    model: ModelLike | Aggregation,
    *,
    aggregated: bool = False,
    points: int | None = None,
    times: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_memory: float = results.DEFAULT_MAX_MEMORY,
) -> "xr.Dataset":
    """Solve the full ODE; or the aggregated one, if asked or if given an `Aggregation`.

    Returns `density` by time, species and patch, at `points` even times (101 by default) or at
    the given `times`. Aggregated totals are spread over the patches by their shares, so
    `result.density.sum("patch")` gives the totals in both cases.
    """
    system: System
    if isinstance(model, Aggregation) or aggregated:
        system = AggregatedSystem(model if isinstance(model, Aggregation) else aggregate(model))
    else:
        system = FullSystem(load(model))
    model = system.model
    grid = results.output_times(model, points, times, 16 * model.initial.size, max_memory)
    integration = Integration(system, checks.whole("max_steps", max_steps, 1))
    density = system.density(integration.states_at(grid))
    system.check_rates(grid, density)
    method = "full ODE" if isinstance(system, FullSystem) else "aggregated ODE"
    return results.labelled(
        model, grid, {"density": density}, method=method, steps=integration.steps
    )


def expected_events(model: Model, solution: "xr.Dataset") -> tuple[float, float]:
    """Per unit of size, along a solution: the number of moves, and of other events."""
    moves, others = FullSystem(model).event_rates(solution.density.values)
    times = solution.time.values
    return float(np.trapezoid(moves, times)) / model.epsilon, float(np.trapezoid(others, times))
