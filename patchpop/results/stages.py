"""Several species, such as the stages of one, counted together."""

from typing import TYPE_CHECKING

import numpy as np

from patchpop.errors import InputError
from patchpop.results.origin import model_of

if TYPE_CHECKING:
    import xarray as xr


def combined(result: "xr.Dataset") -> "xr.Dataset":
    """Count several species together, such as the stages of one.

    Parameters
    ----------
    result
        A result of `simulate` or `solve`, whose model has `[totals]`.

    Returns
    -------
    xarray.Dataset
        A result with those sums in place of the species. It has `density`; and for runs, `counts` and
        `occupied`, the share of patches that hold any of a sum.
    """
    import xarray as xr

    model = model_of(result)
    if not model.totals:
        raise InputError('its model names no sum. Add one, as in [totals] trout = "J + A".')
    weights = np.array(list(model.total_weights.values()))
    by_patch = not result.attrs.get("totals_only")
    table = xr.DataArray(
        weights if by_patch else weights.max(axis=-1, keepdims=True),
        dims=("sum", "species", "patch"),
        coords={"sum": list(model.totals)},
    )
    sums = {
        name: xr.dot(result[name], table, dim="species")
        .rename(sum="species")
        .transpose(*result[name].dims)
        for name in ("counts", "density")
        if name in result
    }
    if "counts" in sums and by_patch:
        places = xr.DataArray(weights.any(axis=1).sum(axis=-1), dims="species")
        sums["occupied"] = (sums["counts"] > 0).sum("patch") / places
    return xr.Dataset(sums, attrs=result.attrs)
