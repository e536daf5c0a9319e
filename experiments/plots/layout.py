"""Lay panels out in one figure."""

import io
import textwrap
from collections.abc import Callable
from string import ascii_lowercase
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from experiments.plots import style
from patchpop import checks

_MILLIMETRES_PER_INCH = 25.4  # Users give widths in millimetres, and matplotlib takes inches.
_LEAST_COLUMN = 3.2  # A figure of a given width gets one column for each span of this many inches.
_LEAST_ROW = 2.7  # A row of plots is at least this many inches high.
_WIDEST_MAP = 8.5  # A map is sized for a width of at most this many inches.


class ShownFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been loaded."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


class Panel(NamedTuple):
    """One plot of a figure. `draw(ax=...)` draws it and returns the axes."""

    draw: Callable[..., Any]
    caption: str
    height: float | None = None  # Only a map has this: its height over its width.


def figure_of(
    chosen: list[Panel], title: str = "", width: float | None = None, across: int = 2
) -> Figure:
    """Draw the `chosen` panels under `title`, as a rule `across` to a row, and return the figure.

    Maps go below the rest, in rows of their own shape. Given a `width` in millimetres, the figure
    keeps the type's size and has as many columns as fit. It is made without pyplot, so that it needs
    no screen and is freed when dropped.
    """
    plots = [panel for panel in chosen if panel.height is None]
    maps = [panel for panel in chosen if panel.height is not None]
    columns = len(plots) if len(plots) <= 3 and not maps else min(across, len(chosen))
    inches = style.PANEL[0] * columns * (1.35 if len(chosen) == len(maps) == 1 else 1)
    if width is not None:
        millimetres = round(checks.positive("width", width))
        inches = (
            checks.whole("width, in millimetres,", millimetres, 50, 1000) / _MILLIMETRES_PER_INCH
        )
        columns = max(1, min(columns, int(inches / _LEAST_COLUMN)))
    blocks = []  # Each has its panels, their number of columns, and the height of a row.
    if plots:
        row_height = max(_LEAST_ROW, inches / columns * style.PANEL[1] / style.PANEL[0])
        blocks.append((plots, min(columns, len(plots)), row_height))
    if maps:
        map_columns = min(columns, len(maps))
        map_width, row_height = style.map_size(
            maps[0].height or 1, min(inches / map_columns, _WIDEST_MAP)
        )
        inches = map_width if len(chosen) == 1 and width is None else inches
        blocks.append((maps, map_columns, row_height))
    # `-(-a // b)` divides and rounds up, which gives the number of rows.
    heights = [row_height * -(-len(panels) // count) for panels, count, row_height in blocks]
    is_narrow = inches < style.NARROW
    heading = textwrap.fill(title, int((14 if is_narrow else 9) * inches))
    title_height = 0.2 * len(heading.splitlines()) * bool(maps or width)
    figure = ShownFigure(figsize=(inches, sum(heights) + title_height), layout="constrained")
    # Maps get their own subfigure, or room for a colour bar would be left beside every panel above.
    parts: Any = figure.subfigures(2, height_ratios=heights) if len(blocks) > 1 else [figure]
    letters, looks = iter(ascii_lowercase), dict[str, Any](weight="bold", size=13)
    for part, (panels, count, _) in zip(parts, blocks, strict=True):
        grid = part.add_gridspec(-(-len(panels) // count), count)
        for index, panel in enumerate(panels):
            ax = panel.draw(ax=part.add_subplot(grid[index]))
            # Letter the panels, if there are several and the alphabet suffices.
            if 1 < len(chosen) <= 26:
                offset = -42 if ax.axison else -12, 10
                ax.annotate(
                    next(letters), (0, 1), offset, "axes fraction", "offset points", **looks
                )
    if title:
        figure.suptitle(style.plain(heading), fontsize=9 if is_narrow else "large")
    if maps:  # A map's limits only ever widen to fit its axes, so fit them once those are in place.
        figure.draw_without_rendering()
        for ax in parts[-1].axes:
            if ax.get_adjustable() == "datalim":
                ax.autoscale_view()
    return figure
