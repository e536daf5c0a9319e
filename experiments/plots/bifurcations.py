"""Plot the results of `bifurcate`: a diagram for one parameter, and a map of stability for two."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from experiments.plots import style
from meanfield import OUTCOMES, Diagram, StabilityMap
from patchpop.errors import unknown

_MARKERS = {
    "hopf": "o",
    "fold": "s",
    "transcritical": "D",
    "pitchfork": "^",
    "branch point": "P",
    "kink": "X",
}
# These are the colours of a map's `OUTCOMES`, in order: no stable equilibrium, one with all
# species, one with some species absent, and several.
_SHADES = ("#E69F00", "#CFE6F5", "#BBBBBB", "#009E73")
# These colours are for any other regions, which are named after the species that are present.
_OTHER_SHADES = ("#BBBBBB", "#CC79A7", "#0072B2", "#F0E442", "#D55E00", "#555555", "#56B4E9")
# A fold below this fraction of the largest plotted total would vanish into the axis on a linear
# scale, so the scale is then made logarithmic away from 0.
_LOW_FOLD = 0.01


def plot_bifurcation(
    diagram: Diagram, *, species: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot one species' total along each branch, with the cycles' ranges.

    Parameters
    ----------
    diagram
        A result of `bifurcate` for one parameter.
    species
        The species to show. By default the first.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    ((name, span),) = diagram.spans.items()
    species = species or next(iter(diagram.model.species))
    if species not in diagram.model.species:
        raise unknown("species", species, diagram.model.species)
    ax = style.prepared(ax, _axis_label(name), f"Total density of {species}")
    legend_handles: dict[str, Any] = {}
    for _, rows in diagram.table[diagram.table["species"] == species].groupby("branch"):
        stable = rows["stable"].to_numpy()
        # The stable part reaches one point further, so that no gap opens at a bifurcation.
        drawn_as_stable = stable | np.append(stable[1:], False) | np.append(False, stable[:-1])
        for label, shown, dashes in (
            ("Stable", drawn_as_stable, "-"),
            ("Unstable", ~stable, (0, (3, 2))),
        ):
            if shown.any():
                (legend_handles[label],) = ax.plot(
                    rows["value"],
                    rows["total"].where(shown),
                    color=style.REDUCED,
                    linestyle=dashes,
                    linewidth=1.4,
                    label=label,
                    # Two dashed branches at one level would fill each other's gaps.
                    **({"zorder": 2.1} if label == "Stable" else {"gapcolor": "white"}),
                )
    for _, rows in diagram.cycles[diagram.cycles["species"] == species].groupby("branch"):
        legend_handles["Range of the cycle"] = ax.vlines(
            rows["value"],
            rows["low"],
            rows["high"],
            style.INDIVIDUALS,
            alpha=0.35,
            linewidth=2.5,
            zorder=1,
        )
        ax.plot(
            [*rows["value"]] * 2,
            [*rows["low"], *rows["high"]],
            "_",
            color=style.INDIVIDUALS,
            label="Cycle",
        )
    for point in diagram.points:
        label = "Degenerate Hopf" if point.degenerate else point.kind.capitalize()
        look: dict[str, Any] = {
            "color": style.FULL,
            "markerfacecolor": "white" if point.degenerate else style.FULL,
        }
        (legend_handles[label],) = ax.plot(
            point.value, point.totals[species], _MARKERS[point.kind], label=label, **look
        )
    folds = [p.totals[species] for p in diagram.points if p.kind == "fold" and p.totals[species]]
    top = ax.dataLim.ymax
    if folds and min(folds) < _LOW_FOLD * top:
        linear = 10 ** np.floor(np.log10(min(folds)))
        ax.set_yscale("symlog", linthresh=linear)
        ax.set_ylim(-0.1 * linear, 1.5 * top)
    if diagram.table.empty:
        style.remark(ax, "No isolated equilibrium was found.")
    ax.set(xscale="log" if span.logarithmic else "linear", xlim=(span.low, span.high))
    style.legend(ax, [(handle, label) for label, handle in legend_handles.items()])
    return ax


def plot_stability_map(chart: StabilityMap, *, ax: Axes | None = None) -> Axes:
    """Plot what is stable at each pair of values.

    Parameters
    ----------
    chart
        A result of `bifurcate` for two parameters.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    (across, x_span), (up, y_span) = chart.spans.items()
    ax, table = style.prepared(ax, _axis_label(across), _axis_label(up)), chart.table.to_numpy()
    # The table's columns 0 and 1 hold the two parameters. A cell's edges lie half way to its
    # neighbours, on the scale of the axis.
    edges = []
    for column, span in enumerate((x_span, y_span)):
        count = len(set(table[:, column]))
        edges.append(span.value(np.clip((np.arange(count + 1) - 0.5) / (count - 1), 0, 1)))
    regions = chart.regions()
    names = [*OUTCOMES, *sorted(set(regions) - set(OUTCOMES))]
    shades = [
        *_SHADES,
        *(_OTHER_SHADES[k % len(_OTHER_SHADES)] for k in range(len(names) - len(OUTCOMES))),
    ]
    codes = np.reshape([names.index(region) for region in regions], (len(edges[0]) - 1, -1))
    ax.pcolormesh(
        edges[0],
        edges[1],
        codes.T,
        cmap=ListedColormap(shades),
        vmin=-0.5,
        vmax=len(names) - 0.5,
        label="; ".join(f"{code} {outcome}" for code, outcome in enumerate(names)),
        rasterized=True,
    )
    # Column 3 is the real part of the leading eigenvalue. The edge of stability is drawn where it
    # passes 0, between cells with no stable equilibrium (code 0) and those with all species (code
    # 1).
    x, y, growth = (table[:, column].astype(float).reshape(codes.shape) for column in (0, 1, 3))
    growth = np.ma.masked_where((codes > 1) | np.isnan(growth), growth)
    if 0 in codes and 1 in codes and growth.min() < 0 < growth.max():
        levels = [2 * growth.min(), 0, 2 * growth.max()]
        ax.contourf(x, y, growth, levels, colors=(_SHADES[1], _SHADES[0]))
        ax.contour(x, y, growth, [0], colors="black", linewidths=0.8).set_label("Edge of stability")
    ax.set(
        xscale="log" if x_span.logarithmic else "linear",
        yscale="log" if y_span.logarithmic else "linear",
    )
    style.legend(
        ax,
        [
            (Patch(color=shades[code]), names[code][0].upper() + names[code][1:])
            for code in np.unique(codes)
        ],
        columns=2,
    )
    return ax


def _axis_label(parameter: str) -> str:
    """Return the parameter's name for an axis, with epsilon as a Greek letter."""
    return "ε" if parameter == "epsilon" else parameter
