"""Colours, labels and axes that all plots share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.ticker import StrMethodFormatter

# Okabe and Ito's palette for colour-blind readers, less its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INDIVIDUALS, FULL, REDUCED = COLOURS[0], COLOURS[1], COLOURS[-1]
PANEL = (5.0, 3.5)
NARROW = 4.0  # inches: under this, keys have smaller type, and a map has its colour bar below


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def graded(count: int) -> list[Any]:
    """For more things than the palette has colours."""
    return list(colormaps["viridis"](np.linspace(0, 1, count)))


def top_of(values: Any) -> float:
    """Of a colour scale, which a few outliers must not set."""
    largest, usual = np.max(values), np.quantile(values, 0.99)
    return float(usual if largest > 1.5 * usual > 0 else largest or 1)


def scale_for(values: Any, low: float, top: float) -> Normalize:
    """By square roots if most values are far below the top, and would all look dark."""
    present = np.asarray(values)[np.asarray(values) > 0]
    is_skewed = len(present) > 24 and top != 1 and np.median(present) < 0.25 * top
    return PowerNorm(0.5, low, top) if is_skewed else Normalize(low, top)


def plain(text: object) -> str:
    """Users' text as it is: matplotlib would read `$x$` as mathematics."""
    return str(text).replace("$", r"\$")


def prepared(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=PANEL, layout="constrained").add_subplot()
    ax.set(xlabel=plain(x), ylabel=plain(y))
    # A common factor above the axis would run into the legend.
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:.7g}"))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def size_of(ax: Axes) -> Any:
    """Its width and height in points, as near as can be told before the layout."""
    spec: Any = ax.get_subplotspec()
    if spec is None:
        return np.array(ax.bbox.size) * 72 / ax.figure.dpi
    grid, whole = spec.get_gridspec(), np.array(ax.figure.bbox.size) * 72 / ax.figure.dpi
    shares = [
        sum(ratios[span.start : span.stop]) / sum(ratios)
        for ratios, span in (
            (list(grid.get_width_ratios() or [1] * grid.ncols), spec.colspan),
            (list(grid.get_height_ratios() or [1] * grid.nrows), spec.rowspan),
        )
    ]
    return np.maximum(whole * shares - [50 if ax.axison else 10, 45], 40)


def is_narrow(ax: Axes) -> bool:
    return bool(size_of(ax)[0] + (50 if ax.axison else 10) < 72 * NARROW)


def map_size(height: float, width: float) -> tuple[float, float]:
    """In inches, for a map of that `height` over its width, with its key. A tall one is narrower."""
    if width < NARROW:
        return width, min((width - 0.2) * height, 1.3 * width) + 1.4
    across = min(width - 1.1, 0.9 * width / height)
    return max(across + 1.1, 0.6 * width), max(across * height + 1.0, 2.6)


def wrapped(text: str, points: float) -> str:
    return textwrap.fill(text, max(16, int(points / 5.2)))


def legend(
    ax: Axes, entries: Sequence[tuple[Any, str]], columns: int = 3, largest: float = 0
) -> None:
    """Above the axes, where it can hide no data. `largest` is its largest marker, in points."""
    roomy = largest / (7 if is_narrow(ax) else 8.3)
    if not entries:
        return
    for handle, label in entries:
        if str(handle.get_label()).startswith("_"):
            handle.set_label(label)
    # One that is wider than its axes would make the layout shrink them.
    for across in range(min(columns, len(entries)), 0, -1):
        box = ax.legend(
            [handle for handle, _ in entries],
            ["name"] * len(entries),  # a real name that starts with _ would be dropped
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=across,
            frameon=False,
            fontsize=7 if is_narrow(ax) else "small",
            borderaxespad=0.2,
            columnspacing=1.2,
            handletextpad=0.5,
            handlelength=max(1.8, roomy),
            borderpad=max(0.4, 0.5 * roomy - 0.3),
            labelspacing=max(0.5, 0.6 * roomy),
        )
        for text, (_, label) in zip(box.get_texts(), entries, strict=True):
            text.set_text(plain(textwrap.fill(label, 40)))
        bars = (each.colorbar for each in ax.collections if each.colorbar)
        room = size_of(ax)[0] - 60 * any(bar.orientation == "vertical" for bar in bars)
        if box.get_window_extent().width * 72 / ax.figure.dpi <= room:
            break


def remark(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
