"""Save equilibria, a bifurcation diagram or a stability map."""

import os
from functools import partial

import xarray as xr

from experiments.plots.bifurcations import plot_bifurcation, plot_stability_map
from experiments.plots.figures import Panel, figure_of
from experiments.plots.phase import plot_phase
from experiments.reports.output import PICTURES
from experiments.reports.pictures import save_figure
from meanfield import Diagram, Equilibria, StabilityMap
from patchpop.files.atomic import check_target, write_text


def save_analysis(
    result: Equilibria | Diagram | StabilityMap,
    path: str | os.PathLike[str],
    *,
    runs: xr.Dataset | None = None,
) -> None:
    """As its table (`.csv`) or a figure. That of equilibria is the phase portrait, with any `runs`."""
    if check_target(path, (*PICTURES, ".csv")).suffix.lower() == ".csv":
        write_text(path, result.table.to_csv(index=False, lineterminator="\n"))
        return
    if isinstance(result, Diagram):
        panels = [
            Panel(partial(plot_bifurcation, result, species=name), "")
            for name in result.model.species
        ]
    elif isinstance(result, StabilityMap):
        panels = [Panel(partial(plot_stability_map, result), "")]
    else:
        panels = [Panel(partial(plot_phase, result, runs=runs), "")]
    level = "aggregated" if result.aggregated else "full"
    save_figure(
        figure_of(panels, f"{result.model.title} ({level} ODE{' to first order' * result.order})"),
        path,
    )
