"""The public call: a model and a seed in, a labelled dataset out."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

import patchpop
from ibm.methods.aggregated import Aggregation, simulate_totals
from ibm.options import compiled_engine, plan
from ibm.runtime.buffers import Harvest
from ibm.runtime.checkpoint import Checkpoint
from ibm.runtime.driver import Driver, chosen_threads
from ibm.runtime.job import Engine, Job
from patchpop.errors import InputError, Interrupted, LimitError, unknown
from patchpop.files.journal import Journal
from patchpop.files.model_file import ModelLike, load
from patchpop.progress import progress_bar
from patchpop.results.dataset import DEFAULT_MAX_MEMORY, at_times_asked

if TYPE_CHECKING:
    import xarray as xr

METHODS = ("auto", "direct", "lazy", "mesa", "aggregated")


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
    stop: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60,
    restart: bool = False,
    agent: Any = None,
    max_population: float | None = None,
    max_events: float | None = None,
    max_memory: float = DEFAULT_MAX_MEMORY,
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

    `extinction_time` is when each species first died out. `stop` ends a run at "extinction" (of any
    species), at that of those named ("P" or "N,P"), or on a condition ("total(N) > 30"). The counts
    then stay as they were, and `stopped` holds the time.

    `checkpoint` is a file that takes the whole state every `checkpoint_every` seconds and at Ctrl-C.
    The same call goes on from it, unless `restart` is set.

    The limits are `max_population` individuals in a replicate, `max_events` in all replicates, and
    `max_memory` gigabytes of result. Ctrl-C raises `patchpop.Interrupted`, whose `partial` holds
    the finished replicates.
    """
    method, threads = chosen_method(model, method, agent), chosen_threads(threads)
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
    if method == "mesa" and checkpoint is not None:
        raise InputError("a checkpoint cannot hold Mesa's agents. Use the method auto.")
    given: Any = model
    job = plan(
        full := load(getattr(given, "model", given)),
        method=method,
        replicates=replicates,
        seed=seed,
        points=points,
        times=times,
        tables=tuple(name for name, wanted in asked.items() if wanted),
        follow=follow,
        trait_sample=trait_sample,
        totals_only=totals_only,
        occupancy=occupancy,
        stop=stop,
        max_population=max_population,
        max_events=max_events,
        max_memory=max_memory,
    )
    reduced = given if hasattr(model, "chain") else full
    # Python agents would only take turns on more threads.
    run = partial(_run, threads=1 if method == "mesa" else threads, progress=progress)
    if checkpoint is None:
        return at_times_asked(execute(job, method, run, reduced, agent), times)
    with Journal(checkpoint, restart) as journal:
        job = replace(job, seed=journal.seed(seed))
        keeper = Checkpoint(journal, checkpoint_every)
        journal.claim(
            model=full.to_toml(),
            seed=job.seed,
            method=method,
            replicates=job.replicates,
            times=job.times.tolist(),
            options=job.options,
        )
        runs = execute(job, method, partial(run, checkpoint=keeper), reduced)
        return at_times_asked(runs, times)


def chosen_method(model: ModelLike | Aggregation, method: str, agent: Any = None) -> str:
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
    return "mesa" if agent is not None else method


def execute(
    job: Job,
    method: str,
    run: Callable[[Harvest, Engine], "xr.Dataset"],
    model: Any,
    agent: Any = None,
) -> "xr.Dataset":
    """Give `run` the method's engine. `model` is the job's, or its `Aggregation` if that is at hand."""
    try:
        if method == "aggregated":
            reduced = model if hasattr(model, "chain") else patchpop.aggregate(model)
            return simulate_totals(job, reduced.chain(), run)
        harvest = Harvest(job)
        if method != "mesa":
            return run(harvest, compiled_engine(harvest, method))
        from ibm.agents.batch import AgentBatch

        runs = run(harvest, Engine("mesa", partial(AgentBatch, harvest, agent)))
        return runs if agent is None else runs.assign_attrs(agent=repr(agent))
    except MemoryError:
        raise LimitError(
            f"{job.model.source}: this machine has too little memory for the result. "
            "Lower --points, --replicates or --size."
        ) from None


def _run(
    harvest: Harvest,
    engine: Engine,
    threads: int,
    progress: bool | None,
    checkpoint: Checkpoint | None = None,
) -> "xr.Dataset":
    job, method = harvest.job, engine.method
    label = f"{job.replicates} runs at epsilon {job.model.epsilon:g}, size {job.model.size:g}"
    try:
        with progress_bar(label, progress) as report:
            Driver(harvest, engine, checkpoint).run(threads, report)
    except KeyboardInterrupt:
        raise Interrupted(harvest.dataset(method) if harvest.finished.any() else None) from None
    return harvest.dataset(method)
