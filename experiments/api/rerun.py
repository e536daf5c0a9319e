"""This module computes a saved result again from its own model and options, and compares the two."""

import json
import os
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import ibm
import meanfield
from experiments.api.sweep import sweep
from patchpop.errors import InputError, warn
from patchpop.model.lowered.slips import without_slips
from patchpop.model_file import loads
from patchpop.results.result_file import load_result
from patchpop.results.sweep_table import is_named, is_sweep
from patchpop.version import __version__

# Floats may differ by this share of a variable's largest value, which is well above the error that
# the ODE solvers promise.
TOLERANCE = 1e-6


class Difference(NamedTuple):
    """A difference says how far two results are apart, and whether they agree.

    `where` names the variable that differs most, or is None if all are equal. `size` is its largest
    difference, as a share of its largest value. `versions` gives the old and the new version of each
    package that has changed.
    """

    agrees: bool
    size: float
    where: str | None
    versions: dict[str, tuple[str, str]]

    def __str__(self) -> str:
        """Return the verdict in words, with any change of versions that might explain it."""
        text = "the numbers equal those that it holds."
        if self.where:
            by = (
                f"by up to {self.size:.2g} of its largest value"
                if self.size < np.inf
                else "altogether"
            )
            verb = (
                "equal those that it holds, but for rounding"
                if self.agrees
                else "differ from those that it holds"
            )
            text = f"the numbers {verb}: {self.where}, {by}."
        if self.where and self.versions:
            changes = (f"{name} {then}, now {now}" for name, (then, now) in self.versions.items())
            text += f" It was made with {'; '.join(changes)}."
        elif self.where:
            text += " The versions of patchpop and its libraries are the same."
        if "patchpop" in self.versions:
            text += " A seed fixes a result only within one release."
        return text


def difference(saved: xr.Dataset, again: xr.Dataset) -> Difference:
    """Compare two results: counts exactly, and the rest to 1e-6 of their largest value.

    Parameters
    ----------
    saved
        The earlier one.
    again
        The one that `rerun` gave. Variables that it alone has are passed over.

    Returns
    -------
    Difference
        Whether it `agrees`, the largest difference's `size` and `where` it is, and the `versions` that
        have changed.
    """
    relative_differences, agrees = {}, True
    for name, variable in saved.variables.items():
        old, new = variable.values, again[name].values if name in again.variables else None
        size = np.inf
        if new is not None and old.shape == new.shape and old.dtype.kind in "fiu":
            is_same = (old == new) | (np.isnan(old) & np.isnan(new))
            gaps = np.abs(old[~is_same] - new[~is_same])
            if np.isfinite(gaps).all():
                size = gaps.max(initial=0) / (np.abs(old[np.isfinite(old)]).max(initial=0) or 1)
        elif new is not None and np.array_equal(old, new):
            size = 0
        relative_differences[str(name)] = float(size)
        allowed = TOLERANCE if old.dtype.kind == "f" else 0.0
        agrees &= bool(size <= allowed)
    where = max(relative_differences, key=relative_differences.__getitem__)
    then, now = (json.loads(each.attrs.get("versions", "{}")) for each in (saved, again))
    versions = {
        name: (then[name], now[name]) for name in then if name in now and then[name] != now[name]
    }
    return Difference(
        agrees,
        relative_differences[where],
        where if relative_differences[where] else None,
        versions,
    )


def rerun(result: xr.Dataset | str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """Compute a result again, with its own model, seed and options.

    Parameters
    ----------
    result
        A result of `simulate`, `solve` or `sweep`, or its .nc file.
    **options
        They are added to that call: `threads`, say, or the `agent` class that Mesa ran.

    Returns
    -------
    xarray.Dataset
        The new result.
    """
    source = "the result" if isinstance(result, xr.Dataset) else os.fspath(result)
    saved = result if isinstance(result, xr.Dataset) else load_result(result)
    attrs = saved.attrs
    if "options" not in attrs:
        raise InputError(
            f"{source}: it does not hold its model and options. Take a result kept as .nc."
        )
    if "agent" in attrs and "agent" not in options:
        raise InputError(
            f"{source}: it was run with {attrs['agent']}. In Python, give that as agent=."
        )
    made_by = json.loads(attrs["versions"])["patchpop"]
    if made_by != __version__:
        warn(
            f"{source}: it is from patchpop {made_by}, and a seed fixes a result only within a release."
        )
    # Warnings about likely mistakes in the model are not given again.
    with without_slips():
        model, saved_options = loads(attrs["model"], source=source), json.loads(attrs["options"])
    if "seed" in attrs:
        saved_options |= {"seed": int(attrs["seed"]), "replicates": int(saved.replicate.max()) + 1}
    if is_sweep(saved):
        # "varied" maps each coordinate's label to the name of what was varied. Coordinates along
        # "point" came from a table of settings, and the others are the axes of a grid.
        names = json.loads(attrs["varied"]).items()
        rows = {
            name: saved[label].values for label, name in names if saved[label].dims == ("point",)
        }
        vary = {name: saved[label].values for label, name in names if name not in rows}
        if is_named(saved):  # The table's rows are scenarios with names.
            rows["scenario"] = saved.scenario.values
        saved_options |= {"table": rows or None, "tolerance": float(attrs["tolerance"])}
        return sweep(model, vary, **saved_options | options)
    saved_options["times"] = saved.time.values
    if "counts" not in saved:  # Only runs of individuals have counts, so this came from an ODE.
        options = {k: v for k, v in options.items() if k not in ("threads", "max_population")}
        return meanfield.solve(model, **saved_options | options)
    again = ibm.simulate(model, **saved_options | {"method": attrs["method"]} | options)
    # An interrupted run holds only the replicates that had finished.
    return again if "replicates" in options else again.sel(replicate=saved.replicate.values)
