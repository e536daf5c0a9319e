"""Runs set against the surveys in their model's `[observed]`, over the patches that were visited."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.model.written.surveys import Survey
from patchpop.results.origin import model_of
from patchpop.results.stages import combined

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FEWEST_RUNS = 10  # for a band
_COLUMNS = ("species", "time", "measure", "visited", "observed", "mean", "low", "high")
_ONE_SURVEY = ["time", "replicate", "visit"]


def has_surveys(result: "xr.Dataset") -> bool:
    """Without reading a model that has none, which for a landscape takes a while."""
    text = result.attrs.get("model", "")
    return "density" in result and "\n[observed]\n" in text and bool(model_of(result).surveys)


def survey_table(result: "xr.Dataset") -> "pd.DataFrame":
    """For each survey, the share `occupied` and the `total` density among the patches visited: as
    observed, and as the runs' mean and 95% band. Those are missing if the result cannot give them.

    The columns `replicate` and `visit` are there only if they tell surveys of one time apart.
    """
    table = _comparisons(result)
    plain = {"replicate": "", "visit": 1}
    return table.drop(columns=[key for key, value in plain.items() if (table[key] == value).all()])


def _comparisons(result: "xr.Dataset") -> "pd.DataFrame":
    import pandas as pd

    if not has_surveys(result):
        raise InputError(
            "this result's model has no surveys. Add [observed] to it, and run it again."
        )
    rows = []
    for name, survey, runs in _matched(result):
        visited = len(model_of(result).patches if survey.patches is None else survey.patches)
        for measure, seen, simulated in _measures(result, survey, runs):
            mean = np.nan if simulated is None else simulated.mean()
            row = (name, survey.time, measure, visited, seen, mean, *band_of(simulated))
            rows.append((*row, survey.replicate, survey.visit))
    return pd.DataFrame(rows, columns=[*_COLUMNS, "replicate", "visit"])


def band_of(runs: Array | None) -> tuple[Any, Any]:
    """It holds at least 95% of the runs, which lie along the first axis."""
    if runs is None or len(runs) < FEWEST_RUNS:
        return np.nan, np.nan
    return np.quantile(runs, 0.025, 0, method="lower"), np.quantile(runs, 0.975, 0, method="higher")


def survey_scores(result: "xr.Dataset") -> dict[str, dict[str, Any]]:
    """Score runs against the surveys in their model. One that they started from is left out.

    Parameters
    ----------
    result
        A result whose model has `[observed]`.

    Returns
    -------
    dict[str, dict[str, Any]]
        By species: the numbers of `surveys` and of those `scored`, the bands' `coverage` of them, and
        the `brier` score of the patches' occupancy with its `brier_reference`.
    """
    table, observed = _comparisons(result), model_of(result).observed
    first = -1 if observed is None or not observed.start else 0
    errors: dict[str, list[tuple[Array, Array]]] = {}
    for name, survey, runs in _matched(result):
        if runs is not None and "counts" in result and len(runs) > 1 and survey.time > first:
            chance, seen = (runs > 0).mean(axis=0), survey.values > 0
            # Less what comes of having few runs, which keeps the score proper (Ferro 2014).
            squares = (chance - seen) ** 2 - chance * (1 - chance) / (len(runs) - 1)
            errors.setdefault(name, []).append((squares, seen))
    found = {}
    for name, rows in table[table["time"] > first].groupby("species", sort=False):
        banded = rows.dropna()
        slack = 1e-12 * banded["high"]
        inside = banded["observed"].between(banded["low"] - slack, banded["high"] + slack)
        found[name] = {
            "surveys": len(rows.drop_duplicates(_ONE_SURVEY)),
            "scored": len(banded.drop_duplicates(_ONE_SURVEY)),
            "coverage": inside.groupby(banded["measure"]).mean().to_dict(),
            "brier": None,
            "brier_reference": None,
        }
        if name in errors:
            squares, seen = np.hstack(errors[name])
            found[name] |= {"brier": float(squares.mean()), "brier_reference": float(seen.var())}
    return found


def _matched(result: "xr.Dataset") -> Iterator[tuple[str, Survey, Array | None]]:
    """Each survey within the run, with the densities `[run, patch visited]` at its time."""
    model, times = model_of(result), result.time.values
    is_whole = result.sizes["patch"] == len(model.patches) or result.attrs.get("totals_only")
    for name, surveys in model.surveys.items() if is_whole else ():
        if name in result.species.values:
            own = result.density.sel(species=name)
        elif name in model.totals and list(result.species.values) == list(model.species):
            own = combined(result).density.sel(species=name)
        else:
            continue
        density = own.values.reshape(-1, *own.shape[-2:])
        for survey in (each for each in surveys if each.time <= times[-1] * (1 + 1e-11)):
            at = np.abs(times - survey.time).argmin()
            runs = density[:, at] if np.isclose(times[at], survey.time, 1e-10, 0) else None
            if runs is not None and survey.patches is None:
                runs = runs.sum(axis=1, keepdims=True)
            elif runs is not None:
                runs = runs[:, survey.patches] if runs.shape[1] == len(model.patches) else None
            yield name, survey, runs


def _measures(
    result: "xr.Dataset", survey: Survey, runs: Array | None
) -> Iterator[tuple[str, float, Array | None]]:
    model = model_of(result)
    assert model.observed is not None
    if survey.patches is not None or model.observed.kind == "occupied":
        shares = None if runs is None or "counts" not in result else (runs > 0).mean(axis=1)
        yield "occupied", (survey.values > 0).mean(), shares
    if model.observed.kind != "occupied":
        total = survey.values.sum() / (model.size if model.observed.kind == "count" else 1)
        yield "total", total, None if runs is None else runs.sum(axis=1)
