"""The public call: a model and a seed in, a labelled dataset out."""

import os
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

import patchpop
from ibm.aggregated import Aggregation, simulate_totals
from ibm.driver import Driver
from ibm.job import Engine, Harvest
from ibm.planning import compiled_engine, plan
from patchpop import checks, results
from patchpop.errors import InputError, Interrupted, LimitError, unknown
from patchpop.files.model_file import ModelLike, load
from patchpop.progress import progress_bar

if TYPE_CHECKING:
    import xarray as xr

METHODS = ("auto", "direct", "lazy", "mesa", "aggregated")
_MOST_AGENTS = 1e5


def simulate(
    model: ModelLike | Aggregation,
    *,
    replicates: int = 1,
    seed: int | None = None,
    points: int | None = None,
    times: ArrayLike | None = None,
    method: str = "auto",
    threads: int | None = None,
    individuals: bool = False,
    histories: bool = False,
    paths: bool = False,
    follow: int = 20,
    trait_sample: int | None = None,
    totals_only: bool = False,
    occupancy: bool | None = None,
    agent: Any = None,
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

    `method` is "direct", "lazy" (which skips the moves), "mesa", or "auto" for the faster of the
    first two. All are exact. "aggregated", or an `Aggregation` for a model, is the approximation that
    follows the totals alone, and places individuals by the shares.
    `totals_only` keeps one patch, "all", that holds each total.
    `occupancy` counts each patch's colonisations, extinctions and time occupied, at the events; that
    is the default beyond 32 patches, unless only totals are kept.

    `individuals`, `histories` and `paths` (of `follow` individuals in each replicate) keep those
    tables for `patchpop.table`. `trait_sample` is the number of trait values kept for each time and
    patch. `agent` is a subclass of `ibm.Individual`, or a dict of them by species, for Mesa to run.

    The limits are `max_population` individuals in a replicate, `max_events` in all replicates, and
    `max_memory` gigabytes of result. Ctrl-C raises `patchpop.Interrupted`, whose `partial` holds
    the finished replicates.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if hasattr(model, "chain"):
        if method not in ("auto", "aggregated"):
            raise InputError(
                f"an Aggregation has one method, aggregated. For {method}, give its .model."
            )
        method = "aggregated"
    if agent is not None and method not in ("auto", "mesa"):
        raise InputError('only Mesa can run an agent class. Use method="mesa".')
    method = "mesa" if agent is not None else method
    threads = _cores() if threads is None else checks.whole("threads", threads, 1, 4096)
    asked = {"individuals": individuals, "histories": histories, "paths": paths}
    for name, wanted in asked.items():
        if not isinstance(wanted, bool):
            raise InputError(
                f"{name} is True or False here. `patchpop.save_table` writes the file."
            )
    if method == "aggregated" and (occupancy or any(asked.values())):
        raise InputError(
            "the method aggregated has no individuals' lives or moves to record. Use auto."
        )
    full: Any = getattr(model, "model", model)
    job = plan(
        full := load(full),
        replicates=replicates,
        seed=seed,
        points=points,
        times=times,
        tables=tuple(name for name, wanted in asked.items() if wanted),
        follow=follow,
        trait_sample=trait_sample,
        totals_only=totals_only,
        occupancy=False if method == "aggregated" else occupancy,
        max_population=max_population,
        max_events=max_events,
        max_memory=max_memory,
    )
    if method == "mesa" and max_population is None:
        job = replace(job, max_population=_MOST_AGENTS)
    try:
        if method == "aggregated":
            reduced: Any = model if hasattr(model, "chain") else patchpop.aggregate(full)
            return simulate_totals(
                job, reduced.chain(), partial(_run, threads=threads, progress=progress)
            )
        harvest = Harvest(job)
        if method != "mesa":
            return _run(harvest, compiled_engine(harvest, method), threads, progress)
        from ibm.agents.batch import AgentBatch

        # Python agents would only take turns on more threads.
        runs = _run(harvest, Engine("mesa", partial(AgentBatch, harvest, agent)), 1, progress)
        return runs if agent is None else runs.assign_attrs(agent=repr(agent))
    except MemoryError:
        raise LimitError(
            f"{job.model.source}: this machine has too little memory for the result. "
            "Lower --points, --replicates or --size."
        ) from None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(harvest: Harvest, engine: Engine, threads: int, progress: bool | None) -> "xr.Dataset":
    job, method = harvest.job, engine.method
    label = f"{job.replicates} runs at epsilon {job.model.epsilon:g}, size {job.model.size:g}"
    try:
        with progress_bar(label, progress) as report:
            Driver(harvest, engine).run(threads, report)
    except KeyboardInterrupt:
        raise Interrupted(harvest.dataset(method) if harvest.finished.any() else None) from None
    return harvest.dataset(method)
