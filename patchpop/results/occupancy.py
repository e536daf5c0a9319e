"""Make tables of which patches are occupied, by patch and over time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.results.origin import model_of
from patchpop.results.stages import home_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# The band that holds 95% of the runs lies between these quantiles.
_BAND_QUANTILES = (0.025, 0.975)
# Each column of the table by patch is the mean of this variable of the result.
_MEANS = {
    "chance": "time_occupied",
    "chance_at_end": "occupied_at_end",
    "colonisations": "colonisations",
    "extinctions": "extinctions",
}


def by_patch(result: "xr.Dataset") -> "pd.DataFrame":
    """Return a table of occupancy for each patch and species, as means over the runs.

    The column `chance` is the share of the time for which the patch was occupied.
    """
    if "colonisations" not in result:
        raise InputError(
            "this result has no counts of colonisations and extinctions. Simulate with occupancy=True, "
            "or `run --occupancy FILE.csv`, and keep the result as .nc."
        )
    means = result[list(_MEANS.values())]
    means = means.mean("replicate") if "replicate" in means.dims else means
    # A result that keeps totals only has its real patches in the dimension `site`.
    means = means.rename(site="patch") if "site" in means.dims else means
    rows = means.to_dataframe(["patch", "species"]).reset_index()
    return rows.rename(columns={stored: name for name, stored in _MEANS.items()})[
        ["patch", "species", *_MEANS]
    ]


def shares_occupied(result: "xr.Dataset") -> Array:
    """Return the share of its habitable patches that a species occupies, as `[run, time, species]`."""
    if "occupied" in result:
        shares = result.occupied.values
    elif "counts" in result and not result.attrs.get("totals_only"):
        occupied = (result.counts > 0).sum("patch").transpose(..., "time", "species")
        shares = occupied.values / _habitable_patches(result)
    else:
        raise InputError(
            "occupancy needs individuals by patch. Take a result of `run`; with "
            "--totals-only, add --occupancy FILE.csv."
        )
    return shares.reshape(-1, *shares.shape[-2:])


def _habitable_patches(result: "xr.Dataset") -> Any:
    """Return the number of the result's patches where each species can live, which is at least 1."""
    if "model" not in result.attrs:
        return result.sizes["patch"]
    model = model_of(result)
    home = np.array([home_of(model, name) for name in result.species.values])
    return np.maximum(home[:, np.isin(list(model.patches), result.patch.values)].sum(axis=1), 1)


def over_time(result: "xr.Dataset") -> "pd.DataFrame":
    """Return a table of the share of patches occupied, with its mean and the band of 95% of runs."""
    import pandas as pd

    shares = shares_occupied(result)
    low, high = np.quantile(shares, _BAND_QUANTILES, axis=0)
    index = pd.MultiIndex.from_product(
        [result.time.values, result.species.values], names=["time", "species"]
    )
    columns = {"mean": shares.mean(axis=0), "low": low, "high": high}
    return pd.DataFrame(
        {name: values.ravel() for name, values in columns.items()}, index
    ).reset_index()
