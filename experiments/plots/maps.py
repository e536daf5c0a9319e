"""The landscape as a map, and as an animation."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import cKDTree

from experiments.plots import style
from experiments.plots.courses import Plottable, by_run, main_result, species_in
from experiments.plots.occupancy import chance_occupied
from experiments.plots.scene import (
    Layout,
    capacity_of,
    flows_of,
    layout_of,
    model_of,
    require_patches,
)
from patchpop.arrays import Array
from patchpop.errors import unknown
from patchpop.results import occupancy

COLOURS = ("density", "occupancy", "colonisations", "extinctions")
_MOST_LINKS, _MOST_NAMED, _MOST_FRAMES = 20_000, 24, 101
_ABOVE_NOTHING = 1e-300


def plot_map(
    source: Plottable,
    *,
    species: str | None = None,
    colour: str = "density",
    size_by: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Patches sized by capacity, and linked by the flow that the rates give at the mean densities.

    `colour` is the mean "density" at the end, "occupancy", "colonisations" or "extinctions".
    `size_by` names a parameter; by default K, capacity or area.
    """
    result, name = main_result(source), species_in(source, species)[0]
    if colour not in COLOURS:
        raise unknown("colour", colour, COLOURS)
    if colour == "density":
        runs = by_run(require_patches(result), name)
        values = runs[:, -1].mean(axis=0)
        label = f"{'Mean density' if len(runs) > 1 else 'Density'} of {name}"
        label += f" at t = {float(result.time[-1]):g}"
    elif colour == "occupancy":
        values, label = chance_occupied(result, name)
    else:
        rows = occupancy.by_patch(result)
        values = rows[colour][rows["species"] == name].to_numpy()
        label = f"{colour.capitalize()} of {name} in a run"
    ax = style.prepared(ax, "", "")
    top = 1.0 if colour == "occupancy" else style.top_of(values)
    _draw(ax, result, name, size_by, values, top, label)
    return ax


def map_frames(
    source: Plottable, species: str | None, colour: str, size_by: str | None
) -> list[Array]:
    """The map at each of many times, as `[row, column, red green blue]`."""
    result, name = require_patches(main_result(source)), species_in(source, species)[0]
    if colour not in COLOURS[:2]:
        raise unknown("colour", colour, COLOURS[:2])
    if colour == "occupancy":
        occupancy.shares_occupied(result)
    runs = by_run(result, name)
    values = runs[0] if colour == "density" else (runs > 0).mean(axis=0)
    label = (
        f"Density of {name}{' in the first run' * (len(runs) > 1)}"
        if colour == "density"
        else f"Share of runs with {name}"
    )
    figure = Figure(figsize=(6.4, 5), dpi=120, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), style.prepared(figure.add_subplot(), "", "")
    top = style.top_of(values) if colour == "density" else 1.0
    discs, order = _draw(ax, result, name, size_by, values.max(axis=0), top, label)
    heading = figure.suptitle("t")
    canvas.draw()
    figure.set_layout_engine("none")
    frames, changing = [], [discs, heading, *ax.texts]
    for artist in changing:
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for row in np.unique(np.linspace(0, len(values) - 1, _MOST_FRAMES).round().astype(int)):
        discs.set_array(values[row, order])
        heading.set_text(
            style.plain(f"{result.attrs.get('title', '')[:50]}, t = {float(result.time[row]):.4g}")
        )
        canvas.restore_region(background)
        for artist in changing:
            figure.draw_artist(artist)
        frames.append(np.array(canvas.buffer_rgba())[..., :3])
    return frames


def _draw(
    ax: Axes,
    result: xr.Dataset,
    species: str,
    size_by: str | None,
    values: Array,
    top: float,
    label: str,
) -> tuple[PathCollection, Array]:
    """Returns the discs, and the patch of each."""
    model = model_of(result)
    layout, capacity = layout_of(model), capacity_of(result, size_by)
    points, span = layout.points, _frame(ax, layout)
    nearest = np.median(cKDTree(points).query(points, 2)[0][:, 1]) if len(points) > 1 else span
    # Areas in square points, for axes some 220 points wide.
    spacing = 220 * nearest / span * (0.9 if layout.labels else 0.6)
    usual = float(np.clip(spacing, max(1.8, 50 / (len(points) + 25) ** 0.5), 22)) ** 2
    relative = (
        np.ones(len(points))
        if capacity is None
        else np.abs(capacity[1]) / np.abs(capacity[1]).mean()
    )
    each = usual / max(1, relative.max() / (4 if len(points) <= _MOST_NAMED else 60))
    areas = np.maximum(each * relative, min(usual, 1.5))
    entries: list[tuple[Any, str]] = []
    home = model.home[list(model.species).index(species)]
    order = np.argsort(-areas, kind="stable")  # so that large patches hide no small ones
    order = order[home[order]]
    if not home.all():
        (marks,) = ax.plot(
            *points[~home].T, "x", color="0.7", markersize=min(usual**0.5, 5), zorder=1.5
        )
        entries.append((marks, "No habitat"))
    shades = colormaps["viridis"].with_extremes(under="white")
    discs = ax.scatter(
        points[order, 0],
        points[order, 1],
        s=areas[order],
        c=values[order],
        cmap=shades,
        norm=style.scale_for(values, _ABOVE_NOTHING, top),
        edgecolors="0.35",
        linewidths=min(0.6, usual / 40),
        zorder=2,
        rasterized=len(points) > 1000,
    )
    ax.figure.colorbar(
        discs, ax=ax, label=style.plain(label), extend="max" if values.max() > top else "neither"
    )
    look: dict[str, Any] = {
        "marker": "o",
        "linestyle": "",
        "markeredgecolor": "0.35",
        "markeredgewidth": 0.6,
    }
    if capacity:
        for value in sorted(
            {float(f"{v:.2g}") for v in np.quantile(capacity[1], [0.1, 1], method="lower")}
        ):
            diameter = max(each * abs(value) / np.abs(capacity[1]).mean(), 1.5) ** 0.5
            entries.append(
                (
                    Line2D([], [], markersize=diameter, color="0.8", **look),
                    f"{capacity[0]} = {value:g}",
                )
            )
    if (values[home] == 0).any() or "first run" in label:
        entries.append((Line2D([], [], color="white", markersize=5, **look), "Empty"))
    if not result.attrs.get("totals_only"):
        density = result.density.mean(
            [d for d in result.density.dims if d in ("replicate", "time")]
        ).values
        if density.shape == model.initial.shape:
            entries += _draw_flows(
                ax, points, *flows_of(model, list(model.species).index(species), density)
            )
    for name, point, area in (
        zip(model.patches, points, areas, strict=True) if len(points) <= _MOST_NAMED else ()
    ):
        offset = (0, -(area**0.5) / 2 - 2)
        ax.annotate(
            style.plain(name),
            tuple(point),
            offset,
            textcoords="offset points",
            ha="center",
            va="top",
            size="small",
        )
    style.legend(ax, entries, columns=4, roomy=areas.max() ** 0.5 / 10 if capacity else 0)
    return discs, order


def _frame(ax: Axes, layout: Layout) -> float:
    """Set the axes, and return the longer side in units of x."""
    low, high = layout.points.min(axis=0), layout.points.max(axis=0)
    span = float(((high - low) * [1, 1.25 * layout.aspect]).max()) or 1.0
    margin = span * (0.04 if len(layout.points) > _MOST_NAMED else 0.3 / len(layout.points) ** 0.5)
    ax.update_datalim([low - margin, high + margin])
    ax.margins(0)
    ax.set_aspect(layout.aspect, adjustable="datalim")
    if layout.labels:
        ax.set(xlabel=layout.labels[0], ylabel=layout.labels[1])
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
        ax.locator_params(nbins=5)
    else:
        ax.set_axis_off()
    return span + 2 * margin


def _draw_flows(ax: Axes, points: Array, pairs: Array, flows: Array) -> list[tuple[Any, str]]:
    strongest = np.argsort(-flows, kind="stable")[: min(_MOST_LINKS, np.count_nonzero(flows))]
    if not len(strongest):
        return []
    widest = 4.0 if len(points) <= _MOST_NAMED else 2.0 if len(points) < 1000 else 0.7
    top = flows[strongest[len(strongest) // 100]]
    relative = np.minimum(flows[strongest] / top, 1)
    lines = LineCollection(
        list(points[pairs[strongest]]),
        linewidths=widest * np.maximum(relative, 0.1),
        colors=np.column_stack([np.full((len(relative), 3), 0.55), 0.1 + 0.7 * relative**0.5]),
        zorder=1,
        rasterized=len(strongest) > 1000,
    )
    ax.add_collection(lines, autolim=False)
    some = f" ({_MOST_LINKS:,} largest)" if np.count_nonzero(flows) > _MOST_LINKS else ""
    return [
        (
            Line2D([], [], color="0.55", alpha=0.8, linewidth=widest),
            f"Flow {float(f'{top:.2g}'):,g}{some}",
        )
    ]
