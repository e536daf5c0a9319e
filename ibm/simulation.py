"""The public call: a model and a seed in, a labelled dataset out."""

import json
import math
import os
import secrets
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ibm.codegen import tree, unrolled
from ibm.codegen.source import Program
from ibm.driver import Ensemble, Job
from patchpop import checks, results
from patchpop.errors import Interrupted, LimitError, unknown
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model
from patchpop.progress import progress_bar

if TYPE_CHECKING:
    import xarray as xr

METHODS = ("auto", "direct")
# Beyond these, recomputing every rate at every event costs more than the tree does.
_MOST_UNROLLED_CHANNELS = 40
_MOST_UNROLLED_CELLS = 16


def simulate(
    model: ModelLike,
    *,
    replicates: int = 1,
    seed: int | None = None,
    points: int | None = None,
    times: ArrayLike | None = None,
    method: str = "auto",
    threads: int | None = None,
    max_population: float | None = None,
    max_events: float | None = None,
    max_memory: float = results.DEFAULT_MAX_MEMORY,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Simulate every move, birth and death exactly.

    Returns `counts` and `density` by replicate, time, species and patch, at `points` even times
    (101 by default) or at the given `times`. Replicate k does not depend on `threads` or on
    `replicates`. With no `seed`, one is drawn and kept in `attrs["seed"]`.

    For independent runs, ask for more replicates. Calling again with one seed repeats the runs.

    The limits are `max_population` individuals in a replicate (1e8, or 100 times the start if
    that is more), `max_events` in all replicates (none), and `max_memory` gigabytes of result.
    Ctrl-C raises `patchpop.Interrupted`, whose `partial` holds the finished replicates.
    """
    model = load(model)
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    replicates = checks.whole("replicates", replicates, 1, 10**15)
    threads = _cores() if threads is None else checks.whole("threads", threads, 1, 4096)
    start = model.initial_counts()
    if max_population is None:
        max_population = max(1e8, 100.0 * start.sum())
    bytes_per_time = 16 * replicates * start.size
    job = Job(
        model=model,
        start=start,
        times=results.output_times(model, points, times, bytes_per_time, max_memory),
        replicates=replicates,
        seed=chosen_seed(seed),
        max_population=min(checks.positive("max_population", max_population), 9e15),
        max_events=math.inf if max_events is None else checks.positive("max_events", max_events),
    )
    try:
        return _run(Ensemble(job, _program(model)), threads, progress)
    except MemoryError:
        raise LimitError(
            f"{model.source}: this machine has too little memory for the result. "
            "Ask for fewer --points or --replicates."
        ) from None


def chosen_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else checks.whole("seed", seed, 0, 2**63 - 1)


def seconds_per_event(model: Model) -> float:
    """A rough cost on one core. It is a formula, so that plans made from it are repeatable."""
    channels = _channels(model)
    if _fits_unrolled(model):
        return 1e-9 * (8 + channels)
    patches = len(model.patches)
    return 1e-9 * (
        30 + 6 * math.log2(patches) + 5 * channels / patches * tree.patches_per_event(model)
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _channels(model: Model) -> int:
    return sum(len(process.patch) for process in model.processes)


def _fits_unrolled(model: Model) -> bool:
    return (
        _channels(model) <= _MOST_UNROLLED_CHANNELS and model.initial.size <= _MOST_UNROLLED_CELLS
    )


def _program(model: Model) -> Program:
    return unrolled.program(model) if _fits_unrolled(model) else tree.program(model)


def _run(ensemble: Ensemble, threads: int, progress: bool | None) -> "xr.Dataset":
    job = ensemble.job
    label = f"{job.replicates} runs at epsilon {job.model.epsilon:g}, size {job.model.size:g}"
    try:
        with progress_bar(label, progress) as report:
            ensemble.run(threads, report)
    except KeyboardInterrupt:
        raise Interrupted(_dataset(ensemble) if ensemble.finished.any() else None) from None
    return _dataset(ensemble)


def _dataset(ensemble: Ensemble) -> "xr.Dataset":
    job, model = ensemble.job, ensemble.job.model
    kept = np.flatnonzero(ensemble.finished)
    output = ensemble.output if len(kept) == job.replicates else ensemble.output[kept]
    counts = output.reshape(len(kept), len(job.times), *job.start.shape)
    events: Counter[str] = Counter()
    for process, fired in zip(model.processes, ensemble.fired[kept].sum(axis=0), strict=True):
        events[process.label] += int(fired)
    return results.labelled(
        model,
        job.times,
        {"counts": counts, "density": counts / model.size},
        method="direct",
        seed=job.seed,
        replicates_requested=job.replicates,
        events=events.total(),
        events_by_process=json.dumps(events, ensure_ascii=False),
    ).assign_coords(replicate=kept)
