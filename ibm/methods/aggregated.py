"""The approximation that simulates the totals alone, and then places individuals by the shares."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ibm.options import compiled_engine
from ibm.runtime.buffers import Harvest
from ibm.runtime.job import Engine, Job
from patchpop.errors import InputError, Interrupted
from patchpop.model.core import Model
from patchpop.model.schedule import outputs_of
from patchpop.results.dataset import labelled

if TYPE_CHECKING:
    import xarray as xr

_STREAM = 2**31 + 2
ASSUMES = (
    "Moves are infinitely fast, and each rate sees its patch's mean density. Where a patch holds few "
    "individuals, that is right only for constant moves and rates of one or two individuals."
)


class Aggregation(Protocol):
    """As `meanfield.aggregate` gives."""

    @property
    def model(self) -> Model: ...

    def chain(self) -> Any: ...


def simulate_totals(
    job: Job, chain: Any, run: Callable[[Harvest, Engine], "xr.Dataset"]
) -> "xr.Dataset":
    is_whole = len(chain.groups) == len(job.model.species)
    if job.stop is not None and not (is_whole and job.stops.any()):
        raise InputError(
            f"{job.model.source}: the method aggregated stops only at an extinction, of a species "
            "whose patches are all linked. Use auto."
        )
    of_totals = replace(
        job,
        model=chain.model.watching(),
        start=chain.model.initial_counts(),
        totals_only=False,
        intervene=chain.intervene,
        stops=job.stops[[group.species for group in chain.groups]],
    )
    harvest = Harvest(of_totals)
    try:
        totals = run(harvest, compiled_engine(harvest, "direct"))
    except Interrupted as stop:
        raise Interrupted(
            None if stop.partial is None else _spread(job, chain, stop.partial)
        ) from None
    return _spread(job, chain, totals)


def _spread(job: Job, chain: Any, totals: "xr.Dataset") -> "xr.Dataset":
    model, own, replicates = job.model, totals.counts.values[..., 0], totals.replicate.values
    shares = totals.outputs.values[..., 0] if "outputs" in totals else [None] * len(own)
    counts = np.zeros((*own.shape[:2], len(model.species), job.kept_patches), dtype=np.int64)
    for row, replicate in enumerate(replicates.tolist()):
        rng = np.random.default_rng(
            np.random.SeedSequence(job.seed, spawn_key=(replicate, _STREAM))
        )
        placed = chain.spread(own[row], shares[row], rng)
        counts[row] = placed.sum(axis=-1, keepdims=True) if job.totals_only else placed
    variables = {"counts": counts, "density": counts / model.size}
    if len(chain.groups) == len(model.species):
        variables |= {
            name: totals[name].values for name in ("extinction_time", "stopped") if name in totals
        }
    if model.outputs and not job.totals_only:
        variables["outputs"] = outputs_of(model, job.times, variables["density"], [])
    record = {
        key: totals.attrs[key]
        for key in ("until", "seed", "replicates_requested", "events", "events_by_process")
    }
    return labelled(
        model,
        job.times,
        variables,
        job.totals_only,
        replicates,
        method="aggregated",
        options=json.dumps(job.options),
        approximation=ASSUMES,
        **record,
    )
