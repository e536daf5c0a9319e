"""This module saves a fit as a model file, a table, NetCDF, a figure or a report."""

import os
from typing import TYPE_CHECKING

import pandas as pd

from experiments.fitting.answer import Fit
from experiments.reports.fit_file import write_fit
from experiments.reports.output import FIT_ENDINGS, PICTURES
from patchpop.files.atomic import check_target, replacing, write_text
from patchpop.results.tidy import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_fit(fit: Fit, path: str | os.PathLike[str], width: float | None = None) -> None:
    """Write `fit` in the form that the file's ending names. `width` is a figure's, in millimetres."""
    ending = check_target(path, FIT_ENDINGS).suffix.lower()
    if ending == ".toml":
        fit.model.save(path)
    elif ending == ".nc":
        write_fit(fit, path)
    elif ending == ".csv":
        table = fit.table
        if fit.chains is not None:
            # The chains take turns, so that any first rows are from all of them.
            table = pd.DataFrame(
                fit.chains.swapaxes(0, 1).reshape(-1, len(fit.estimates)),
                columns=list(fit.estimates),
            )
        with replacing(path) as scratch:
            write_table(table, scratch)
    elif ending in PICTURES:
        from experiments.reports.pictures import save_figure

        save_figure(fit_figure(fit, width=width), path)
    else:
        from experiments.plots.fits import panels_of
        from experiments.reports.page import report_of

        content = {
            "title": fit.given.title,
            "findings": fit.findings(),
            "table": fit.estimates_in_words(),
        }
        write_text(
            path,
            report_of(
                panels_of(fit), **content, warnings=fit.given.warnings, model=fit.model.to_toml()
            ),
        )


def fit_figure(
    fit: Fit, *, species: str | None = None, width: float | None = None, title: str | None = None
) -> "Figure":
    """Return the figure of a fit, for one `species` or for all. `width` is in millimetres."""
    from experiments.plots.fits import panels_of
    from experiments.plots.layout import figure_of

    if title is None:
        model = "aggregated" if fit.setting.aggregated else "full"
        title = (
            f"{fit.given.title} ({model} model, likelihood "
            f"{fit.setting.likelihood}{'' if fit.converged else ', not converged'})"
        )
    return figure_of(panels_of(fit, species), title, width)
