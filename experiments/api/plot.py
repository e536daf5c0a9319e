"""The public call: a result in, a figure out."""

import os
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from experiments.plots.courses import Plottable, main_result
from experiments.plots.figures import titled_figure
from experiments.plots.sweeps import sliced
from experiments.reports.output import save
from patchpop.results.result_file import load_result


def plot(
    source: Plottable | str | os.PathLike[str],
    *,
    kind: str | None = None,
    species: str | None = None,
    colour: str | None = None,
    size_by: str | None = None,
    at: Mapping[str, float] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Figure:
    """One figure of a result, a saved result or a validation. `out` saves it, as `save` does.

    `kind` picks one of totals, shares, occupancy, patches, turnover, survival, heatmap, map, traits and
    paths. For a sweep it is totals, average, extinction, occupancy, gap or survival, and `at` fixes
    some of the varied parameters.
    """
    source = load_result(source) if isinstance(source, str | os.PathLike) else source
    source = sliced(main_result(source), at) if at else source
    choices: dict[str, Any] = {
        "kind": kind,
        "species": species,
        "colour": colour,
        "size_by": size_by,
    }
    if out is not None:
        save(source, out, **choices)
    return titled_figure(source, **choices)
