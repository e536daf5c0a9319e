"""Compare runs with the field surveys in their model's `[observed]`, over the patches visited.

The scores are the coverage of the runs' 95% bands, and the Brier score of occupancy, corrected for
the number of runs (Ferro 2014). Where a species has an `error`, each run is first surveyed with it.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, quietly
from patchpop.expressions.binding import parameters_in
from patchpop.model.lowered.fitting.observation import Observation
from patchpop.model.written.dependencies import dependents
from patchpop.model.written.overrides import in_order, split_target
from patchpop.model.written.surveys import Survey
from patchpop.results.origin import model_of
from patchpop.results.stages import combined

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FEWEST_RUNS = 10  # Fewer runs than this get no band.
# The band that holds 95% of the runs lies between these quantiles.
_LOW_QUANTILE, _HIGH_QUANTILE = 0.025, 0.975
# An observation outside a band by this share of its upper end is inside it, but for rounding.
_BAND_TOLERANCE = 1e-12
# A survey that follows the last output time by this share of it is still within the run.
_END_TOLERANCE = 1e-11
# An output time and a survey's time are the same if they agree to this relative tolerance.
_TIME_TOLERANCE = 1e-10
# This key keeps the errors' draws apart from those of the runs. A single solution gets this many.
_ERROR_STREAM, _SURVEYS_OF_A_SOLUTION = 2**31 + 6, 1000
_COLUMNS = ("species", "time", "measure", "visited", "observed", "mean", "low", "high")
# These columns together tell one survey of a species from another.
_ONE_SURVEY = ["time", "replicate", "visit"]


def has_surveys(result: "xr.Dataset") -> bool:
    """Say whether a result has densities, and a model with surveys.

    The model's text is searched first, because a landscape's model takes a while to read.
    """
    text = result.attrs.get("model", "")
    return "density" in result and "\n[observed]\n" in text and bool(model_of(result).surveys)


def survey_table(result: "xr.Dataset") -> "pd.DataFrame":
    """Return a table that sets each survey beside the runs' mean and 95% band.

    The measures are the share `occupied` and the `total` density among the patches visited. The
    mean and band are missing if the result cannot give them. The columns `replicate` and `visit`
    are there only if they tell surveys of one time apart.
    """
    table = _comparisons(result)
    defaults = {"replicate": "", "visit": 1}
    return table.drop(
        columns=[key for key, value in defaults.items() if (table[key] == value).all()]
    )


def _comparisons(result: "xr.Dataset") -> "pd.DataFrame":
    """Return a row for each survey and measure, always with the columns `replicate` and `visit`."""
    import pandas as pd

    if not has_surveys(result):
        raise InputError(
            "this result's model has no surveys. Add [observed] to it, and run it again."
        )
    rows = []
    for name, survey, runs in _matched(result):
        visited = len(model_of(result).patches if survey.patches is None else survey.patches)
        for measure, seen, simulated in _measures(result, name, survey, runs):
            mean = np.nan if simulated is None else simulated.mean()
            row = (name, survey.time, measure, visited, seen, mean, *band_of(simulated))
            rows.append((*row, survey.replicate, survey.visit))
    return pd.DataFrame(rows, columns=[*_COLUMNS, "replicate", "visit"])


def band_of(runs: Array | None) -> tuple[Any, Any]:
    """Return the ends of a band that holds at least 95% of the runs, which lie along the first axis.

    Both ends are NaN if there are fewer than `FEWEST_RUNS`.
    """
    if runs is None or len(runs) < FEWEST_RUNS:
        return np.nan, np.nan
    low = np.quantile(runs, _LOW_QUANTILE, axis=0, method="lower")
    high = np.quantile(runs, _HIGH_QUANTILE, axis=0, method="higher")
    return low, high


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
    # Only surveys after this time are scored, which leaves out one that the runs started from.
    scored_after = -1 if observed is None or not observed.start else 0
    errors: dict[str, list[tuple[Array, Array]]] = {}
    for name, survey, runs in _matched(result):
        if (
            runs is not None
            and _has_zeros(result, name)
            and len(runs) > 1
            and survey.time > scored_after
        ):
            chance, seen = (runs > 0).mean(axis=0), survey.values > 0
            # Subtracting the error that comes of having few runs keeps the score proper (Ferro 2014).
            squares = (chance - seen) ** 2 - chance * (1 - chance) / (len(runs) - 1)
            errors.setdefault(name, []).append((squares, seen))
    found = {}
    for name, rows in table[table["time"] > scored_after].groupby("species", sort=False):
        banded = rows.dropna()
        slack = _BAND_TOLERANCE * banded["high"]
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
    """Yield each survey within the run: its species, the survey, and the simulated densities.

    With an `error`, they are what a survey of each run would have seen. They have the shape
    `[run, patch visited]`, with one column for a survey of the whole landscape.
    They are None if the result lacks the survey's time or its patches.
    """
    model, times = model_of(result), result.time.values
    has_all_patches = result.sizes["patch"] == len(model.patches) or result.attrs.get("totals_only")
    if not has_all_patches:
        return
    values, rng = (
        _parameters_by_run(result),
        np.random.default_rng([result.attrs.get("seed", 0), _ERROR_STREAM]),
    )
    for name, surveys in model.surveys.items():
        if name in result.species.values:
            of_species = result.density.sel(species=name)
        elif name in model.totals and list(result.species.values) == list(model.species):
            of_species = combined(result).density.sel(species=name)
        else:
            continue
        density = of_species.values.reshape(-1, *of_species.shape[-2:])
        for survey in (each for each in surveys if each.time <= times[-1] * (1 + _END_TOLERANCE)):
            at = np.abs(times - survey.time).argmin()
            is_output_time = np.isclose(times[at], survey.time, rtol=_TIME_TOLERANCE, atol=0)
            runs = density[:, at] if is_output_time else None
            if runs is not None and survey.patches is None:
                runs = runs.sum(axis=1, keepdims=True)
            elif runs is not None:
                runs = runs[:, survey.patches] if runs.shape[1] == len(model.patches) else None
            if runs is not None and name in model.observations:
                runs = _as_surveyed(result, model.observations[name], survey, at, values, rng)
            yield name, survey, runs


def _parameters_by_run(result: "xr.Dataset") -> Mapping[str, Array]:
    """Return the parameters by patch. If the runs have draws of their own, those are `[run, patch]`."""
    model = model_of(result)
    if "draws" not in result or not model.observations:
        return model.values
    draws = dict(zip(result.parameter.values.tolist(), result.draws.values.T.tolist(), strict=True))
    used = {
        name
        for each in model.observations.values()
        for tree in each.trees
        for name in parameters_in(tree)
    }
    # Only the draws that an error can feel are put in, since each model takes a while to build.
    felt = {
        n: v for n, v in draws.items() if used & dependents(model.parameters, [split_target(n)[0]])
    }
    if not felt:
        return model.values
    with quietly():
        by_run = [
            model.replace(in_order(dict(zip(felt, row, strict=True)))).values
            for row in zip(*felt.values(), strict=True)
        ]
    return {name: np.array([each[name] for each in by_run]) for name in used}


def _as_surveyed(
    result: "xr.Dataset",
    seen: Observation,
    survey: Survey,
    at: int,
    values: Mapping[str, Array],
    rng: np.random.Generator,
) -> Array | None:
    """Return what a survey of each run would see at output time number `at`, as densities `[run, patch]`.

    It is None if the result lacks what the error reads, or if the error is not valid for some run.
    """
    model = model_of(result)
    assert model.observed is not None
    lacks_patches = result.sizes["patch"] < len(model.patches) and seen.reads_patches
    if lacks_patches or list(result.species.values) != list(model.species):
        return None
    density = result.density.values[..., at, :, :]
    if density.ndim == 2:  # One solution of an ODE is surveyed many times.
        density = np.broadcast_to(density, (_SURVEYS_OF_A_SOLUTION, *density.shape))
    drawn = seen.law.draw(rng, *seen.arguments(values, density, survey.time, survey.patches))
    return (
        None
        if np.isnan(drawn).any()
        else drawn / (model.size if model.observed.kind == "count" else 1)
    )


def _has_zeros(result: "xr.Dataset", name: str) -> bool:
    """Say whether a survey of the result can find none. An ODE or a continuous error never gives quite 0."""
    error = model_of(result).observations.get(name)
    return error.law.is_discrete if error else "counts" in result


def _measures(
    result: "xr.Dataset", name: str, survey: Survey, runs: Array | None
) -> Iterator[tuple[str, float, Array | None]]:
    """Yield each measure of a survey: its name, its observed value, and its value in each run.

    `runs` holds the densities `[run, patch visited]`. The runs' values are None if the result
    cannot give them.
    """
    model = model_of(result)
    assert model.observed is not None
    has_zeros = _has_zeros(result, name)
    is_by_patch = survey.patches is not None and (has_zeros or name not in model.observations)
    if is_by_patch or model.observed.kind == "occupied":
        shares = None if runs is None or not has_zeros else (runs > 0).mean(axis=1)
        yield "occupied", (survey.values > 0).mean(), shares
    if model.observed.kind != "occupied":
        total = survey.values.sum() / (model.size if model.observed.kind == "count" else 1)
        yield "total", total, None if runs is None else runs.sum(axis=1)
