"""Surveys, drawn over a time course."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from patchpop.results.origin import model_of
from patchpop.results.surveys import has_surveys, survey_table


def draw_surveys(
    ax: Axes, result: xr.Dataset, species: str, measure: str, shade: str = "black"
) -> list[tuple[Any, str]]:
    """Returns the legend's entries. The curve is for all patches, so a survey of some of them is set
    against what the runs have in those."""
    if not has_surveys(result):
        return []
    rows = survey_table(result)
    rows = rows[(rows["species"] == species) & (rows["measure"] == measure)]
    is_whole, entries = rows["visited"] == len(model_of(result).patches), []
    looks: dict[str, Any] = {"ls": "", "color": shade, "ms": 4, "clip_on": False, "zorder": 4}
    if len(whole := rows[is_whole]):
        entries.append(
            (ax.plot(whole["time"], whole["observed"], marker="o", **looks)[0], "Survey")
        )
    if len(some := rows[~is_whole]):
        (dots,) = ax.plot(some["time"], some["observed"], marker="o", mfc="white", **looks)
        entries.append((dots, "Survey of some patches"))
    if some["mean"].notna().any():
        ax.vlines(some["time"], some["low"], some["high"], color="0.35", lw=1, zorder=3)
        looks |= {"color": "0.35", "ms": 6}
        (means,) = ax.plot(some["time"], some["mean"], marker="_", **looks)
        entries.append((means, "The model, in those"))
    return entries
