"""Save a result or a validation in the form that the file's ending names."""

import os
from typing import TYPE_CHECKING

from patchpop.errors import InputError
from patchpop.files import result_file
from patchpop.files.atomic import check_target, write_text

if TYPE_CHECKING:
    from experiments.plots.courses import Plottable

PICTURES = (".png", ".svg", ".pdf")
ENDINGS = (*result_file.ENDINGS, *PICTURES, ".html")


def save(source: "Plottable", path: str | os.PathLike[str]) -> None:
    """Write data (`.nc`, `.csv`), a figure (`.png`, `.svg`, `.pdf`) or a report (`.html`)."""
    import xarray as xr

    ending = check_target(path, ENDINGS).suffix.lower()
    if ending == ".html":
        from experiments.page import page

        write_text(path, page(source))
    elif ending in PICTURES:
        from experiments.plots.figures import plot, save_figure

        save_figure(plot(source), path)
    else:
        result = source if isinstance(source, xr.Dataset) else source.runs
        if result is None:
            raise InputError(
                f"{path}: no runs fitted in the budget, so there are none to save. Give --replicates."
            )
        result_file.save_result(result, path)
