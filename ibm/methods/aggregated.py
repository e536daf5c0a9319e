"""This module runs the method `aggregated`, which simulates the limit of small epsilon.

Only the totals are followed. Their rates are exact averages over the fast processes, or else come
from mean densities, as an `Averaging` has chosen. At each output time, their individuals are placed
in patches by a draw from the fast processes' stationary law.
"""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ibm.methods.averaged import PLACING_STREAM, Runs, simulate_averaged
from ibm.methods.table import LEAP
from ibm.runtime.buffers import extinction_variables
from ibm.runtime.job import Job
from patchpop.arrays import Array
from patchpop.errors import Interrupted, warn
from patchpop.model.features import Feature
from patchpop.model.interventions.schedule import outputs_of
from patchpop.model.totals import AGGREGATED, Averaging, Sampler
from patchpop.results.dataset import labelled

if TYPE_CHECKING:
    import xarray as xr


def simulate_totals(
    job: Job, averaging: Averaging, run: Callable[[Job], "xr.Dataset"]
) -> "xr.Dataset":
    """Simulate the totals, and return the result with their individuals placed in patches.

    `job` describes the simulation of the full model, and `run` carries out a job by a compiled
    kernel. If the user interrupts, the error holds the replicates that have finished.
    """
    if isinstance(averaging.chain, Sampler):
        return _by_exact_averages(job, averaging)
    return _by_mean_densities(job, averaging, run)


def _by_exact_averages(job: Job, averaging: Averaging) -> "xr.Dataset":
    """Simulate the chain whose rates are exact averages."""
    finished: list[Runs] = []
    if Feature.CHECKPOINTS in job.features:
        warn(
            f"{job.model.source}: runs with exactly averaged rates keep only their seed in a checkpoint."
        )

    def result() -> "xr.Dataset":
        counts, extinction_times, fired = map(np.concatenate, zip(*finished, strict=True))
        events: Counter[str] = Counter()
        for label, count in zip(averaging.chain.labels, fired.sum(axis=0).tolist(), strict=True):
            events[label] += count
        return _labelled(
            job,
            averaging,
            counts,
            extinction_variables(job, extinction_times, counts[:, -1].sum(axis=-1)),
            job.first + np.arange(len(counts)),
            events=events.total(),
            events_by_process=json.dumps(events, ensure_ascii=False),
        )

    try:
        finished.extend(simulate_averaged(job, averaging.chain))
    except KeyboardInterrupt:
        raise Interrupted(result() if finished else None) from None
    return result()


def _by_mean_densities(
    job: Job, averaging: Averaging, run: Callable[[Job], "xr.Dataset"]
) -> "xr.Dataset":
    """Simulate the one-patch model of the totals, which has a species for each group of patches."""
    reduced = averaging.chain
    one_total_each = len(reduced.groups) == len(job.model.species)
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
        partial = None if stop.partial is None else _place_in_patches(job, averaging, stop.partial)
        raise Interrupted(partial) from None
    return _place_in_patches(job, averaging, totals)


def _place_in_patches(job: Job, averaging: Averaging, totals: "xr.Dataset") -> "xr.Dataset":
    """Return the full model's result, from the simulated `totals` of the reduced model.

    The reduced model has one patch, and its outputs are those shares that change during a run.
    """
    model, reduced, replicates = job.model, averaging.chain, totals.replicate.values
    simulated = totals.counts.values[..., 0]  # [replicate, time, total]
    shares = totals.outputs.values[..., 0] if "outputs" in totals else [None] * len(simulated)
    counts = np.zeros((*simulated.shape[:2], len(model.species), job.kept_patches), dtype=np.int64)
    for row, replicate in enumerate(replicates.tolist()):
        rng = np.random.default_rng(
            np.random.SeedSequence(job.seed, spawn_key=(replicate, PLACING_STREAM))
        )
        placed = reduced.spread(simulated[row], shares[row], rng)
        counts[row] = placed.sum(axis=-1, keepdims=True) if job.totals_only else placed
    timed = ("extinction_time", "sum_extinction_time", "stopped")
    variables = {
        name: totals[name].values
        for name in timed
        if name in totals and len(reduced.groups) == len(model.species)
    }
    events = {key: totals.attrs[key] for key in ("events", "events_by_process")}
    return _labelled(job, averaging, counts, variables, replicates, **events)


def _labelled(
    job: Job,
    averaging: Averaging,
    counts: Array,
    variables: dict[str, Array],
    replicates: Array,
    **events: Any,
) -> "xr.Dataset":
    """Return the result with these `counts` and other `variables`, which records how it was made."""
    model = job.model
    variables = {"counts": counts, "density": counts / model.size, **variables}
    if model.outputs and not job.totals_only:
        variables["outputs"] = outputs_of(model, job.times, variables["density"], [])
    result = labelled(
        model,
        job.times,
        variables,
        job.totals_only,
        replicates,
        method=AGGREGATED.name,
        options=json.dumps(job.options),
        approximation=averaging.words,
        averaging="exact" if isinstance(averaging.chain, Sampler) else "mean densities",
        rate_error=averaging.error,
        until=float(job.times[-1]),
        seed=job.seed,
        replicates_requested=job.replicates,
        **events,
    )
    has_sums = "sum_extinction_time" in variables
    return result.assign_coords(timed_sum=list(job.timed_sums)) if has_sums else result
