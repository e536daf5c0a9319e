"""This module runs the method `aggregated`, an approximation that simulates only the totals.

The totals follow a reduced model. At each output time, their individuals are then placed in patches
by a multinomial draw, with the shares at which the fast processes are in equilibrium.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ibm.methods.table import LEAP
from ibm.runtime.job import Job
from patchpop.errors import Interrupted
from patchpop.model.interventions.schedule import outputs_of
from patchpop.model.totals import AGGREGATED, STOPS_AT_EXTINCTION
from patchpop.results.dataset import labelled

if TYPE_CHECKING:
    import xarray as xr

# This key keeps the draws that place individuals apart from the seed's other streams.
_STREAM = 2**31 + 2


def simulate_totals(job: Job, reduced: Any, run: Callable[[Job], "xr.Dataset"]) -> "xr.Dataset":
    """Simulate the totals, and return the result with their individuals placed in patches.

    `job` describes the simulation of the full model, and `run` carries out a job. `reduced` holds
    the model of the totals, and the `groups` of patches that each total covers. A run can stop
    early only at an extinction, and only if each species has a single total. If the user
    interrupts, the error holds the partial result, placed in the same way.
    """
    one_total_each = len(reduced.groups) == len(job.model.species)
    if job.stop is not None and not (one_total_each and job.stops.any()):
        raise AGGREGATED.refusal(job.model, STOPS_AT_EXTINCTION)
    species_of_total = [group.species for group in reduced.groups]
    sums = {
        name: counted[species_of_total]
        for name, counted in job.timed_sums.items()
        if one_total_each
    }
    reduced_job = replace(
        job,
        # `watching` returns the model in the form that a kernel runs.
        model=reduced.model.watching(),
        start=reduced.model.initial_counts(),
        method=LEAP,
        totals_only=False,
        intervene=reduced.intervene,
        stops=np.append(
            job.stops[species_of_total], job.stops[len(job.model.species) :][: len(sums)]
        ),
        timed_sums=sums,
    )
    try:
        totals = run(reduced_job)
    except Interrupted as stop:
        partial = None if stop.partial is None else _place_in_patches(job, reduced, stop.partial)
        raise Interrupted(partial) from None
    return _place_in_patches(job, reduced, totals)


def _place_in_patches(job: Job, reduced: Any, totals: "xr.Dataset") -> "xr.Dataset":
    """Return the full model's result, from the simulated `totals` of the reduced model.

    The reduced model has one patch, and its outputs are those shares that change during a run.
    """
    model, replicates = job.model, totals.replicate.values
    simulated = totals.counts.values[..., 0]  # [replicate, time, total]
    shares = totals.outputs.values[..., 0] if "outputs" in totals else [None] * len(simulated)
    counts = np.zeros((*simulated.shape[:2], len(model.species), job.kept_patches), dtype=np.int64)
    for row, replicate in enumerate(replicates.tolist()):
        rng = np.random.default_rng(
            np.random.SeedSequence(job.seed, spawn_key=(replicate, _STREAM))
        )
        placed = reduced.spread(simulated[row], shares[row], rng)
        counts[row] = placed.sum(axis=-1, keepdims=True) if job.totals_only else placed
    variables = {"counts": counts, "density": counts / model.size}
    if len(reduced.groups) == len(model.species):
        timed = ("extinction_time", "sum_extinction_time", "stopped")
        variables |= {name: totals[name].values for name in timed if name in totals}
    if model.outputs and not job.totals_only:
        variables["outputs"] = outputs_of(model, job.times, variables["density"], [])
    run_attributes = {
        key: totals.attrs[key]
        for key in ("until", "seed", "replicates_requested", "events", "events_by_process")
    }
    result = labelled(
        model,
        job.times,
        variables,
        job.totals_only,
        replicates,
        method=AGGREGATED.name,
        options=json.dumps(job.options),
        approximation=AGGREGATED.approximation,
        **run_attributes,
    )
    return result.assign_coords(timed_sum=totals.timed_sum) if "timed_sum" in totals else result
