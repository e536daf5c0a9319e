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
    of them is set against what the runs have in those. So is one that has an error.
    """
    if not has_surveys(result):
        return []
    rows = survey_table(result)
    rows = rows[(rows["species"] == species) & (rows["measure"] == measure)]
    is_complete, entries = rows["visited"] == len(model_of(result).patches), []
    looks: dict[str, Any] = {"ls": "", "color": shade, "ms": 4, "clip_on": False, "zorder": 4}
    complete, incomplete = rows[is_complete], rows[~is_complete]
    if len(complete):
        entries.append(
            (ax.plot(complete["time"], complete["observed"], marker="o", **looks)[0], "Survey")
        )
    if len(incomplete):
        (dots,) = ax.plot(
            incomplete["time"], incomplete["observed"], marker="o", mfc="white", **looks
        )
        entries.append((dots, "Survey of some patches"))
    has_error = species in model_of(result).observations
    compared = rows if has_error else incomplete
    if compared["mean"].notna().any():
        ax.vlines(compared["time"], compared["low"], compared["high"], color="0.35", lw=1, zorder=3)
        looks |= {"color": "0.35", "ms": 6}
        (means,) = ax.plot(compared["time"], compared["mean"], marker="_", **looks)
        entries.append((means, "The model, as surveyed" if has_error else "The model, in those"))
    return entries
