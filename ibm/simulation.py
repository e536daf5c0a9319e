"""The public call: a model and a seed in, a labelled dataset out."""

import math
import os
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ibm.codegen.individuals import numbers_of
from ibm.codegen.source import count_numbers
from ibm.driver import Driver
from ibm.engines import counts
from ibm.engines import individuals as with_identities
from ibm.engines.changing import ChangingBatch
from ibm.job import Engine, Harvest, Job, bytes_per_time
from ibm.kernels.lanes import LANES, PACKS
from ibm.lives import record_width
from patchpop import checks, results
from patchpop.errors import InputError, Interrupted, LimitError, unknown, warn
from patchpop.files.model_file import ModelLike, load
from patchpop.model.core import Model
from patchpop.progress import progress_bar

if TYPE_CHECKING:
    import xarray as xr

METHODS = ("auto", "direct", "mesa")
_MOST_AGENTS = 1e5


def simulate(
    model: ModelLike,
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

    `individuals`, `histories` and `paths` (of `follow` individuals in each replicate) keep those
    tables for `patchpop.table`. `trait_sample` is the number of trait values kept for each time and
    patch. `agent` is a subclass of `ibm.Individual`, or a dict of them by species, for Mesa to run.

    The limits are `max_population` individuals in a replicate, `max_events` in all replicates, and
    `max_memory` gigabytes of result. Ctrl-C raises `patchpop.Interrupted`, whose `partial` holds
    the finished replicates.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if agent is not None and method == "direct":
        raise InputError('only Mesa can run an agent class. Use method="mesa".')
    method = "mesa" if method == "mesa" or agent is not None else "direct"
    threads = _cores() if threads is None else checks.whole("threads", threads, 1, 4096)
    asked = {"individuals": individuals, "histories": histories, "paths": paths}
    for name, wanted in asked.items():
        if not isinstance(wanted, bool):
            raise InputError(
                f"{name} is True or False here. `patchpop.save_table` writes the file."
            )
    job = plan(
        load(model),
        replicates=replicates,
        seed=seed,
        points=points,
        times=times,
        tables=tuple(name for name, wanted in asked.items() if wanted),
        follow=follow,
        trait_sample=trait_sample,
        max_population=max_population,
        max_events=max_events,
        max_memory=max_memory,
    )
    if method == "mesa" and max_population is None:
        job = replace(job, max_population=_MOST_AGENTS)
    try:
        harvest = Harvest(job)
        if method == "direct":
            return _run(Driver(harvest, compiled_engine(harvest)), method, threads, progress)
        from ibm.agents.batch import AgentBatch

        # Python agents would only take turns on more threads.
        runs = _run(
            Driver(harvest, Engine(partial(AgentBatch, harvest, agent))), method, 1, progress
        )
        return runs if agent is None else runs.assign_attrs(agent=repr(agent))
    except MemoryError:
        raise LimitError(
            f"{job.model.source}: this machine has too little memory for the result. "
            "Lower --points, --replicates or --size."
        ) from None


def plan(
    model: Model,
    *,
    replicates: int = 1,
    seed: int | None = None,
    points: int | None = None,
    times: ArrayLike | None = None,
    tables: tuple[str, ...] = (),
    follow: int = 1,
    trait_sample: int | None = None,
    max_population: float | None = None,
    max_events: float | None = None,
    max_memory: float = results.DEFAULT_MAX_MEMORY,
) -> Job:
    """Check the options, and fill in their defaults."""
    replicates, start = checks.whole("replicates", replicates, 1, 10**15), model.initial_counts()
    if model.noises:
        warn(f"{model.source}: `noise` is for the ODE alone, and individuals run without it.")
    if trait_sample is None:
        trait_sample = max(1, 64 // len(model.patches))
    trait_sample = checks.whole("trait_sample", trait_sample, 0, 10**9)
    if max_population is None:
        # Individuals with records take memory, and counts take none.
        with_records = float(f"{2e9 / (8 * record_width(model)):.1g}")
        max_population = with_records if model.traits or tables else max(1e8, 100.0 * start.sum())
    each_time = replicates * bytes_per_time(model, trait_sample)
    return Job(
        model=model,
        start=start,
        times=results.output_times(model, points, times, each_time, max_memory),
        replicates=replicates,
        seed=checks.chosen_seed(seed),
        max_population=min(checks.positive("max_population", max_population), 9e15),
        max_events=math.inf if max_events is None else checks.positive("max_events", max_events),
        max_memory=max_memory,
        tables=tables,
        follow=checks.whole("follow", follow, 1, 10**9) * ("paths" in tables),
        trait_sample=trait_sample,
    )


def compiled_engine(harvest: Harvest) -> Engine:
    job = harvest.job
    start: Any
    if job.model.traits or job.tables:
        start = partial(with_identities.IndividualBatch, harvest, with_identities.Program(job))
        numbers, side_by_side = numbers_of, 1
    else:
        program = counts.program(job.model)
        start, numbers = partial(counts.CountBatch, harvest, program), count_numbers
        side_by_side = LANES * PACKS if program.in_lanes else 1
    if job.model.random and job.model.processes:
        return Engine(partial(ChangingBatch, job, start, numbers))
    return Engine(start, side_by_side)


def seconds_per_event(model: Model) -> float:
    """A rough cost in an ensemble, on one core. It is a formula, so that plans made from it are repeatable."""
    return (with_identities if model.traits else counts).seconds_per_event(model)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(driver: Driver, method: str, threads: int, progress: bool | None) -> "xr.Dataset":
    job, harvest = driver.job, driver.harvest
    label = f"{job.replicates} runs at epsilon {job.model.epsilon:g}, size {job.model.size:g}"
    try:
        with progress_bar(label, progress) as report:
            driver.run(threads, report)
    except KeyboardInterrupt:
        raise Interrupted(harvest.dataset(method) if harvest.finished.any() else None) from None
    return harvest.dataset(method)
