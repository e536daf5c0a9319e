"""The public call: a result in, a figure out."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from experiments.plots.courses import Plottable, main_result
from experiments.plots.figures import titled_figure
from experiments.plots.sweeps import sliced
from experiments.reports.output import save
from patchpop.results.result_file import load_result
from patchpop.results.scenarios import compare


def plot(
    source: Plottable | str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any],
    *,
    kind: str | None = None,
    species: str | None = None,
    colour: str | None = None,
    size_by: str | None = None,
    at: Mapping[str, Any] | None = None,
    width: float | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Figure:
    """One figure of a result, a saved result or a validation. `out` saves it, as `save` does.

    `kind` picks one of totals, shares, occupancy, patches, turnover, survival, heatmap, map, traits and
    paths. For a sweep it is totals, average, extinction, occupancy, gap or survival, and `at` fixes
    some of the varied parameters. Several results, in a list or by name, go side by side as `compare`
    sets them. `width` is the figure's, in millimetres: about 85 for a journal's column.
    """
    if isinstance(source, list | tuple | Mapping) and not isinstance(source, xr.Dataset):
        source = compare(source)
    shown: Any = load_result(source) if isinstance(source, str | os.PathLike) else source
    shown = sliced(main_result(shown), at) if at else shown
    choices: dict[str, Any] = {
        "kind": kind,
        "species": species,
        "colour": colour,
        "size_by": size_by,
        "width": width,
    }
    if out is not None:
        save(shown, out, **choices)
    return titled_figure(shown, **choices)
