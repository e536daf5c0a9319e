"""Count several species together, such as the stages of one.

A *sum* is a weighted sum of species that the model names under `[totals]`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.model.lowered.model import LoweredModel
from patchpop.results.origin import model_of
from patchpop.results.sweep_table import is_sweep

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
        A result with those sums in place of the species. It has `density`; and for runs, `counts`;
        `occupied`, the share of patches that hold any of a sum; and `extinction_time`. That is exact,
        except that for a sum of some patches only it is the first output time with none left.
    """
    return sums_of(result, model_of(result))


def sums_of(result: "xr.Dataset", model: LoweredModel) -> "xr.Dataset":
    """Return the result with the sums in place of the species, given the `model` that made it.

    This does the work of `combined`, which describes the variables.
    """
    import xarray as xr

    if not model.totals:
        raise InputError('its model names no sum. Add one, as in [totals] trout = "J + A".')
    if not _can_add(result, model):
        raise InputError(
            "these sums weigh the patches differently, and the result has only totals. "
            "Run again without --totals-only."
        )
    weights = np.array(list(model.total_weights.values()))
    by_patch = not result.attrs.get("totals_only")
    weight_table = xr.DataArray(
        weights if by_patch else weights.max(axis=-1, keepdims=True),
        dims=("sum", "species", "patch"),
        coords={"sum": list(model.totals)},
    )
    sums = {
        name: xr.dot(result[name], weight_table, dim="species")
        .rename(sum="species")
        .transpose(*result[name].dims)
        for name in ("counts", "density")
        if name in result
    }
    if "counts" in sums and by_patch:
        habitable_patches = xr.DataArray(
            [max(home_of(model, name).sum(), 1) for name in model.totals], dims="species"
        )
        sums["occupied"] = _reduced(np.sum, sums["counts"] > 0, "patch") / habitable_patches
    if "counts" in sums and "time" in result.dims:
        is_gone = np.logical_not(_reduced(np.sum, sums["counts"], "patch"))
        # Take the first output time with none left, or the time that the run stopped if sooner.
        gone_at = _reduced(np.fmin.reduce, result.time.where(is_gone), "time")
        if "stopped" in result:
            gone_at = gone_at.where(~(result.stopped < gone_at), result.stopped)
        gone_at = gone_at.transpose(..., "species").copy()
        sums["extinction_time"] = gone_at
        # Where the simulation timed a sum's extinction, that replaces the first empty output time.
        for name in result.timed_sum.values.tolist() if "sum_extinction_time" in result else ():
            exact = result.sum_extinction_time.sel(timed_sum=name)
            gone_at.values[..., list(model.totals).index(name)] = exact.values
    if "stopped" in result:
        sums["stopped"] = result.stopped
    return xr.Dataset(sums, attrs=result.attrs)


def _reduced(reduce: Callable[..., Array], values: "xr.DataArray", over: str) -> "xr.DataArray":
    """Return `values` reduced along the dimension `over` by the NumPy function `reduce`.

    xarray's own reductions swap the warning filters, which is not safe on a sweep's threads.
    """
    import xarray as xr

    return xr.apply_ufunc(reduce, values, input_core_dims=[[over]], kwargs={"axis": -1})


def named_sums(result: "xr.Dataset") -> list[str]:
    """Return the names under `[totals]` in the result's model."""
    # A landscape's model takes a while to read, so its text is searched first.
    return list(model_of(result).totals) if "\n[totals]\n" in result.attrs.get("model", "") else []


def sums_in(result: "xr.Dataset") -> list[str]:
    """Return the names of the sums that `combined` can work out from this result.

    There are none for a sweep, which already holds them, or for a selection of a result's species
    or patches.
    """
    if is_sweep(result) or not named_sums(result):
        return []
    model = model_of(result)
    patches = 1 if result.attrs.get("totals_only") else len(model.patches)
    is_complete = result.species.values.tolist() == list(model.species)
    is_complete = is_complete and result.sizes["patch"] == patches
    return list(model.totals) if is_complete and _can_add(result, model) else []


def _can_add(result: "xr.Dataset", model: LoweredModel) -> bool:
    """Say whether the sums can be worked out from this result.

    From totals alone they can be only if each species has one weight in all its habitable patches.
    """
    return not result.attrs.get("totals_only") or all(
        len(set(species_weights[home])) < 2
        for weights in model.total_weights.values()
        for species_weights, home in zip(weights, model.home, strict=True)
    )


def with_name(result: "xr.Dataset", name: str | None) -> "xr.Dataset":
    """Return the result's sums if `name` is one of them, and otherwise the result itself."""
    return combined(result) if name and name in sums_in(result) else result


def home_of(model: LoweredModel, name: str) -> Array:
    """Return a mask of the patches where the species `name`, or any part of the sum `name`, can live."""
    if name in model.species:
        return model.home[list(model.species).index(name)]
    return (model.home & (model.total_weights[name] != 0)).any(axis=0)
