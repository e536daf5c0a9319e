"""Labelled results: their time grid, their size limit, and the record of how they were made."""

import json
import platform
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError
from patchpop.model.core import Model
from patchpop.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
DIMENSIONS = ("replicate", "time", "species", "patch")
ALL_PATCHES = "all"  # the one patch of a result that keeps totals only
DEFAULT_POINTS = 101
DEFAULT_MAX_MEMORY = 2.0


def output_times(
    model: Model,
    points: int | None,
    times: ArrayLike | None,
    each_time: int,
    max_memory: float,
) -> Array:
    """The output grid, once it is known that a result on it fits in `max_memory` gigabytes.

    By default it also has the times of the surveys.
    """
    if times is None:
        count = checks.whole("points", DEFAULT_POINTS if points is None else points, 2)
        check_memory(model, count * (each_time + 8), max_memory)
        # Twelve figures make 0.1 of 0.3 / 3, so that users can select times by value.
        inner = [float(f"{t:.12g}") for t in np.linspace(0, model.until, count)[:-1]]
        seen = {each.time for own in model.surveys.values() for each in own if points is None}
        grid = np.union1d([*inner, model.until], [time for time in seen if time <= model.until])
        check_memory(model, len(grid) * each_time, max_memory)
        return grid
    if points is not None:
        raise InputError("give points or times, not both.")
    try:
        grid = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        grid = np.empty(0)
    rising = grid.ndim == 1 and grid.size and (np.diff(grid) > 0).all()
    if not (rising and grid[0] >= 0 and grid[-1] <= model.until * (1 + 1e-12)):
        raise InputError(f"times must be rising numbers from 0 to until, which is {model.until:g}.")
    check_memory(model, len(grid) * each_time, max_memory)
    # Interventions and draws come at times of twelve figures. An output at one shows what follows.
    met = (
        np.array([float(f"{t:.12g}") for t in grid])
        if model.interventions or model.random
        else grid
    )
    met = np.minimum(np.maximum(met, grid), model.until)
    return met if (np.diff(met) > 0).all() else np.minimum(grid, model.until)


def at_times_asked(result: "xr.Dataset", times: ArrayLike | None) -> "xr.Dataset":
    """Labelled with the user's own `times`, which `output_times` may have moved by a rounding error."""
    return result if times is None else result.assign_coords(time=np.array(times, float, ndmin=1))


def check_memory(model: Model, needed: float, max_memory: float) -> None:
    if needed > checks.positive("max_memory", max_memory) * 1e9:
        raise LimitError(
            f"{model.source}: the result would take {needed / 1e9:.3g} GB, and the limit is "
            f"{max_memory:g} GB. Ask for fewer --points or --replicates, give --totals-only, "
            "or raise --max-memory."
        )


def labelled(
    model: Model,
    times: Array,
    variables: dict[str, Array],
    totals_only: bool = False,
    replicates: Array | None = None,
    **record: Any,
) -> "xr.Dataset":
    """Name the axes of arrays that end in (time, species or trait, patch), and record their origin."""
    import xarray as xr

    traits = {"trait": [trait.label for trait in model.traits]} if "trait_mean" in variables else {}
    record |= {"totals_only": 1} if totals_only else {}
    return xr.Dataset(
        {name: (_dimensions(name, values), values) for name, values in variables.items()},
        coords={
            "time": times,
            "species": list(model.species),
            "patch": [ALL_PATCHES] if totals_only else list(model.patches),
            **traits,
            **({} if replicates is None else {"replicate": replicates}),
            **({"output": list(model.outputs)} if "outputs" in variables else {}),
        },
        attrs={
            "format": FORMAT,
            "title": model.title,
            "model": model.to_toml(),
            "epsilon": model.epsilon,
            "size": model.size,
            **record,
            "versions": versions(),
        },
    )


@cache
def versions() -> str:
    own = {"patchpop": __version__, "python": platform.python_version()}
    return json.dumps(own | {name: metadata.version(name) for name in ("numpy", "numba", "scipy")})


def _dimensions(name: str, values: Array) -> tuple[str, ...]:
    if name in ("extinction_time", "stopped"):
        return ("replicate", "species")[: values.ndim]
    if name == "sum_extinction_time":
        return ("replicate", "timed_sum")
    if name == "trait_sample":
        return ("replicate", "time", "trait", "patch", "draw")
    by = "trait" if name.startswith("trait_") else "output" if name == "outputs" else "species"
    return ("replicate", "time", by, "patch")[-values.ndim :]


def totals_of(result: "xr.Dataset") -> "xr.Dataset":
    totals = result[["density"]].sum("patch").expand_dims(patch=[ALL_PATCHES], axis=-1)
    return totals.assign_attrs(result.attrs, totals_only=1)


def bytes_per_time(model: Model, trait_sample: int, totals_only: bool) -> int:
    """Of one replicate's output."""
    by_patch = (
        16 * len(model.species)
        + 8 * len(model.outputs)
        + len(model.traits) * (16 + 4 * trait_sample)
    )
    return 16 * len(model.species) if totals_only else len(model.patches) * by_patch
