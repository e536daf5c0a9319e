"""Save equilibria, a bifurcation diagram, a stability map or growth when rare."""

import os
from functools import partial

import xarray as xr

from experiments.plots.bifurcations import plot_bifurcation, plot_stability_map
from experiments.plots.growth import plot_growth
from experiments.plots.layout import Panel, figure_of
from experiments.plots.phase import plot_phase
from experiments.plots.scene import layout_of
from experiments.reports.output import GROWTH_ENDINGS, PICTURES
from experiments.reports.page import report_of
from experiments.reports.pictures import save_figure
from meanfield import Diagram, Equilibria, Growth, StabilityMap
from patchpop.files.atomic import check_target, replacing, write_text
from patchpop.results import features
from patchpop.results.tidy import write_table


def save_analysis(
    result: Equilibria | Diagram | StabilityMap | Growth,
    path: str | os.PathLike[str],
    *,
    runs: xr.Dataset | None = None,
    width: float | None = None,
) -> None:
    """As its table (`.csv`) or a figure. That of equilibria is the phase portrait, with any `runs`.

    That of `growth` is a map, which can also be a report (`.html`) or a layer (`.gpkg`, `.geojson`).
    `width` is a figure's, in millimetres.
    """
    if isinstance(result, Growth):
        _save_growth(result, path, width)
        return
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
        figure_of(
            panels, f"{result.model.title} ({level} ODE{' to first order' * result.order})", width
        ),
        path,
    )


def _save_growth(growth: Growth, path: str | os.PathLike[str], width: float | None) -> None:
    ending, model = check_target(path, GROWTH_ENDINGS).suffix.lower(), growth.model
    if ending == ".csv":
        with replacing(path) as scratch:
            write_table(growth.table, scratch)
        return
    if ending in features.ENDINGS:
        features.write_features(model, growth.table, path)
        return
    rankings = {"importance": "the growth rate", "colony_importance": "the colony number"}
    height = layout_of(model).height
    panels = [
        Panel(
            partial(plot_growth, growth, colour=column), f"What each patch means to {name}.", height
        )
        for column, name in list(rankings.items())[: 1 + bool(growth.colony_number)]
    ]
    if ending == ".html":
        facts = {"title": model.title, "table": repr(growth), "warnings": model.warnings}
        write_text(path, report_of(panels, **facts, model=model.to_toml()))
    else:
        save_figure(figure_of(panels, model.title, width), path)
