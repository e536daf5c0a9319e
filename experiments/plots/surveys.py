"""Draw field surveys over a time course."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from patchpop.results.origin import model_of
from patchpop.results.surveys import has_surveys, survey_table


def draw_surveys(
    ax: Axes, result: xr.Dataset, species: str, measure: str, shade: str = "black"
) -> list[tuple[Any, str]]:
    """Draw one species' surveys in the colour `shade`, and return the legend's entries.

    `measure` is "total" or "occupied". The time course is for all patches, so a survey of only some
    of them is set against what the runs have in those.
    """
    if not has_surveys(result):
        return []
    rows = survey_table(result)
    rows = rows[(rows["species"] == species) & (rows["measure"] == measure)]
    is_whole, entries = rows["visited"] == len(model_of(result).patches), []
    looks: dict[str, Any] = {"ls": "", "color": shade, "ms": 4, "clip_on": False, "zorder": 4}
    whole, some = rows[is_whole], rows[~is_whole]
    if len(whole):
        entries.append(
            (ax.plot(whole["time"], whole["observed"], marker="o", **looks)[0], "Survey")
        )
    if len(some):
        (dots,) = ax.plot(some["time"], some["observed"], marker="o", mfc="white", **looks)
        entries.append((dots, "Survey of some patches"))
    if some["mean"].notna().any():
        ax.vlines(some["time"], some["low"], some["high"], color="0.35", lw=1, zorder=3)
        looks |= {"color": "0.35", "ms": 6}
        (means,) = ax.plot(some["time"], some["mean"], marker="_", **looks)
        entries.append((means, "The model, in those"))
    return entries
