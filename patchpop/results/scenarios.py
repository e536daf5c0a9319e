"""Compare scenarios side by side.

A set of scenarios is stored as a sweep whose points have names. It comes from a sweep over a table,
or from several results that `compare` joins. A *course* is a species' total density, or its share
of occupied patches, over time. The dimension `site` holds the patches. A *sweep* runs a model at
several *points*, each a set of parameter values.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, listed, warn, within
from patchpop.results import occupancy
from patchpop.results.dataset import FORMAT
from patchpop.results.loading import load_result
from patchpop.results.origin import model_of, warnings_of
from patchpop.results.stages import combined, home_of, sums_in
from patchpop.results.surveys import band_of
from patchpop.results.sweep_table import is_named, is_sweep

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Courses are kept and drawn for at most this many scenarios.
MOST_SCENARIOS = 12
# End times that differ by less than this share of the latest one count as the same.
_END_TOLERANCE = 1e-9
# A two-sided 95% confidence interval lies between these quantiles.
_LOW_QUANTILE, _HIGH_QUANTILE = 0.025, 0.975
# These are the variables that each scenario has, with their dimensions after `point`.
COURSES = {
    f"{name}_{part}": ("time", "species")
    for name in ("course", "occupied")
    for part in ("mean", "low", "high")
} | {
    f"site_{name}": ("species", "site")
    for name in ("density", "occupied", "habitat", "density_margin", "occupied_margin")
}


def has_scenarios(result: Any) -> bool:
    """Say whether a result is a sweep over named scenarios, and over nothing else."""
    return is_sweep(result) and is_named(result) and result.final_mean.ndim == 2


def compare(results: Mapping[str, Any] | Sequence[Any]) -> "xr.Dataset":
    """Set several results side by side, as scenarios.

    Parameters
    ----------
    results
        Results of `simulate` or `solve`, or their files: a list, or a dict by name. The first is the
        baseline.

    Returns
    -------
    xarray.Dataset
        A dataset that `plot`, `table` and `save` take.
    """
    import xarray as xr

    named = _results_by_name(results)
    first = next(iter(named.values()))
    species = [
        s for s in first.species.values if all(s in r.species.values for r in named.values())
    ]
    if not species:
        raise InputError("these results have no species in common. Compare results that share one.")
    parts = [_summarised(result, species) for result in named.values()]
    # Sums of species, from `[totals]`, that all the results have come before the species.
    if sums := [s for s in sums_in(first) if all(s in sums_in(r) for r in named.values())]:
        parts = [
            xr.concat([_summarised(combined(result), sums), part], "species", data_vars="minimal")
            for result, part in zip(named.values(), parts, strict=True)
        ]
    joined = xr.concat(parts, "point", join="outer", combine_attrs="drop")
    if np.ptp(joined.end.values) > _END_TOLERANCE * joined.end.values.max():
        ends = listed(
            f"{name} at t = {end:g}" for name, end in zip(named, joined.end.values, strict=True)
        )
        warn(
            f"these results end at different times ({ends}), and are compared there. Give one --until."
        )
    with_most_patches = max(named.values(), key=lambda result: result.sizes["patch"])
    attrs = {"format": FORMAT, "varied": "{}", "title": first.attrs.get("title", "Scenarios")}
    if len({result.attrs.get("title") for result in named.values()}) > 1:
        attrs["title"] = "Scenarios"
    # Values by patch are kept only if one model has all the patches that occur.
    has_patches = all("site" in part.dims for part in parts) and "model" in with_most_patches.attrs
    if has_patches and set(joined.site.values) == set(model_of(with_most_patches).patches):
        joined, attrs["model"] = (
            joined.sel(site=with_most_patches.patch.values),
            with_most_patches.attrs["model"],
        )
        # A patch that one scenario lacks counts as empty in that scenario.
        absent = joined.site_habitat.isnull()
        joined = joined.assign({n: joined[n].where(~absent, 0) for n in COURSES if "site" in n})
    else:
        joined = joined.drop_dims("site", errors="ignore")
    notes = {message: None for result in named.values() for message in warnings_of(result)}
    if notes:
        attrs["warnings"] = json.dumps(list(notes))
    approximations = [
        f"{n}: {r.attrs['approximation']}" for n, r in named.items() if "approximation" in r.attrs
    ]
    if approximations:
        attrs["approximation"] = " ".join(approximations)
    names = ("point", list(named))
    return joined.assign_coords(point=np.arange(len(named)), scenario=names).assign_attrs(attrs)


def courses_of(totals: Array, shares: Array | None, ends: Array, home: Array) -> dict[str, Array]:
    """Return one scenario's values of the variables in `COURSES`.

    `totals` holds the total densities, and `shares` the shares of patches occupied. Both have the
    shape `[run, time, species]`, and `shares` is None where individuals were not counted, as in an
    ODE. `ends[run, species, patch]` holds the final densities, and `home[species, patch]` says
    where each species can live. A `low` and a `high` bound 95% of the runs, and a `margin` is the
    half-width of the 95% confidence interval of a mean.
    """
    found = {"site_density": ends.mean(axis=0), "site_habitat": home * 1.0}
    # Adding NaN blanks the occupancy where individuals were not counted.
    found["site_occupied"] = (ends > 0).mean(axis=0) + (np.nan if shares is None else 0)
    for name, runs in (("density", ends), ("occupied", ends > 0)):
        found[f"site_{name}_margin"] = (
            _margin(runs.std(axis=0, ddof=1), len(runs)) if len(runs) > 1 else 0.0 * home
        )
    for name, runs in (
        ("course", totals),
        ("occupied", totals * np.nan if shares is None else shares),
    ):
        # Too few runs give a band of plain NaNs. Adding zeros gives those the shape of one run.
        low, high = (end + 0 * runs[0] for end in band_of(runs))
        found |= {f"{name}_mean": runs.mean(axis=0), f"{name}_low": low, f"{name}_high": high}
    return found


def mean_interval(mean: Any, sd: Any, runs: int) -> tuple[Array, Array]:
    """Return Student's 95% confidence interval for a `mean` over `runs`, cut off below at 0.

    `sd` is the standard deviation between the runs.
    """
    margin = _margin(sd, runs)
    return np.maximum(mean - margin, 0), mean + margin


def _margin(sd: Any, runs: int) -> Array:
    """Return the half-width of Student's 95% confidence interval for a mean over `runs`."""
    from scipy import special

    return special.stdtrit(runs - 1, _HIGH_QUANTILE) * sd / np.sqrt(runs)


def share_interval(share: Any, runs: int) -> tuple[Array, Array]:
    """Return Clopper and Pearson's 95% confidence interval for a `share` of `runs`."""
    from scipy import special

    count = np.rint(share * runs)
    low = special.betaincinv(np.maximum(count, 1), runs - count + 1, _LOW_QUANTILE)
    high = special.betaincinv(count + 1, np.maximum(runs - count, 1), _HIGH_QUANTILE)
    return np.where(count == 0, 0, low), np.where(count == runs, 1, high)


def by_patch(result: "xr.Dataset") -> "pd.DataFrame":
    """Return a table of each scenario's final means by patch, and their changes from the first's.

    A change that is smaller than its column `noise` is not significant at 5%, by Banerjee's test.
    """
    if not (has_scenarios(result) and "site_density" in result):
        raise InputError(
            f"a map takes up to {MOST_SCENARIOS} named scenarios on the same patches, or on some of them. "
            "Keep them as .nc, without --totals-only."
        )
    figures = result[["site_density", "site_occupied"]].rename(
        site="patch", site_density="density_at_end", site_occupied="chance_at_end"
    )
    for name in list(figures.data_vars):
        figures[str(name).replace("at_end", "change")] = figures[name] - figures[name].values[0]
    for name, stem in (("density", "density"), ("chance", "occupied")):
        margin = result[f"site_{stem}_margin"].rename(site="patch")
        figures[f"{name}_noise"] = np.hypot(margin, margin.values[0])
    rows = figures.to_dataframe(["point", "patch", "species"]).reset_index()
    return rows[["scenario", "patch", "species", *figures.data_vars]]


def _results_by_name(results: Any) -> dict[str, "xr.Dataset"]:
    """Return the results to compare by name, and load those that are given as paths.

    The members of a list take the first of these that tells them all apart: their files' stems or
    their titles, their whole paths, or their numbers.
    """
    import xarray as xr

    if not isinstance(results, Mapping):
        paths = [None if isinstance(each, xr.Dataset) else Path(each) for each in results]
        options = (
            [
                path.stem if path else r.attrs.get("title")
                for path, r in zip(paths, results, strict=True)
            ],
            [os.fspath(path or "") for path in paths],
            [f"scenario {number + 1}" for number in range(len(paths))],
        )
        names = next(each for each in options if all(each) and len(set(each)) == len(each))
        results = dict(zip(names, results, strict=True))
    if not 1 < len(results) <= MOST_SCENARIOS:
        raise InputError(f"compare from 2 to {MOST_SCENARIOS} results, not {len(results)}.")
    named = {str(n): r if isinstance(r, xr.Dataset) else load_result(r) for n, r in results.items()}
    for name in (name for name, result in named.items() if is_sweep(result)):
        with within(name):
            raise InputError("a sweep is plotted on its own. Compare results of `run` or `solve`.")
    return named


def _summarised(result: "xr.Dataset", species: list[str]) -> "xr.Dataset":
    """Return one result as a scenario, with the courses and final statistics of these `species`."""
    import xarray as xr

    selected = result.sel(species=species)
    density = selected.density.values.reshape(-1, *selected.density.shape[-3:])
    totals, runs = density.sum(axis=-1), len(density)
    has_patches = not selected.attrs.get("totals_only")
    is_counted = "occupied" in selected or ("counts" in selected and has_patches)
    shares = occupancy.shares_occupied(selected) if is_counted else None
    home = np.ones(density.shape[-2:], dtype=bool)
    if "model" in selected.attrs:
        model = model_of(selected)
        if selected.sizes["patch"] == len(model.patches):
            home = np.array([home_of(model, name) for name in species])
    courses = courses_of(totals, shares, density[:, -1], home)
    # The share of runs that end extinct is NaN for a result with no counts of individuals.
    figures = {
        "extinct": (totals[:, -1] == 0).mean(axis=0) + (0 if "counts" in selected else np.nan)
    }
    figures["extinct_low"], figures["extinct_high"] = share_interval(figures["extinct"], runs)
    for name, series in (
        ("final", totals),
        ("occupancy", np.nan * totals if shares is None else shares),
    ):
        mean = series[:, -1].mean(axis=0)
        sd = series[:, -1].std(axis=0, ddof=1) if runs > 1 else np.nan * mean
        low, high = mean_interval(mean, sd, runs)
        figures |= {
            f"{name}_mean": mean,
            f"{name}_sd": sd,
            f"{name}_low": low,
            f"{name}_high": high,
        }
    figures["occupancy_high"] = np.minimum(figures["occupancy_high"], 1)
    del figures["occupancy_sd"]
    variables: dict[str, Any] = {name: (COURSES[name], values) for name, values in courses.items()}
    variables |= {name: ("species", values) for name, values in figures.items()}
    variables |= {"runs": runs, "end": float(selected.time[-1])}
    part = xr.Dataset(
        variables, {"time": selected.time.values, "species": species, "site": selected.patch.values}
    )
    return part if has_patches else part.drop_dims("site")
