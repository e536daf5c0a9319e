"""Compute a result again, from what it holds alone."""

import json
import os
from typing import Any

import xarray as xr

import ibm
import meanfield
from experiments.api.sweep import sweep
from patchpop.errors import InputError, warn
from patchpop.files.model_file import loads
from patchpop.model.slips import without_slips
from patchpop.results.result_file import load_result
from patchpop.results.sweep_table import is_named, is_sweep
from patchpop.version import __version__


def rerun(result: xr.Dataset | str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """Run a result of `simulate`, `solve` or `sweep` again, with its own model, seed and options.

    `options` are added to that call: `threads`, say, or the `agent` class that Mesa ran.
    """
    source = "the result" if isinstance(result, xr.Dataset) else os.fspath(result)
    saved = result if isinstance(result, xr.Dataset) else load_result(result)
    facts = saved.attrs
    if "options" not in facts:
        raise InputError(
            f"{source}: it does not hold its model and options. Take a result kept as .nc."
        )
    if "agent" in facts and "agent" not in options:
        raise InputError(
            f"{source}: it was run with {facts['agent']}. In Python, give that as agent=."
        )
    if (made_by := json.loads(facts["versions"])["patchpop"]) != __version__:
        warn(
            f"{source}: it is from patchpop {made_by}, and a seed fixes a result only within a release."
        )
    with without_slips():
        model, own = loads(facts["model"], source=source), json.loads(facts["options"])
    if "seed" in facts:
        own |= {"seed": int(facts["seed"]), "replicates": int(saved.replicate.max()) + 1}
    if is_sweep(saved):
        names = json.loads(facts["varied"]).items()
        rows = {
            name: saved[label].values for label, name in names if saved[label].dims == ("point",)
        }
        vary = {name: saved[label].values for label, name in names if name not in rows}
        rows |= {"scenario": saved.scenario.values} if is_named(saved) else {}
        own |= {"table": rows or None, "tolerance": float(facts["tolerance"])}
        return sweep(model, vary, **own | options)
    own["times"] = saved.time.values
    if "counts" not in saved:
        options = {k: v for k, v in options.items() if k not in ("threads", "max_population")}
        return meanfield.solve(model, **own | options)
    again = ibm.simulate(model, **own | {"method": facts["method"]} | options)
    # An interrupted run holds only the replicates that had finished.
    return again if "replicates" in options else again.sel(replicate=saved.replicate.values)
