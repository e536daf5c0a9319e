"""Check a simulation's options, fill in their defaults, and choose its engine."""

import math
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from ibm.choice import lazy_is_faster
from ibm.codegen.lazy import MOST_PATCHES, LazyModel, lazy_model
from ibm.codegen.ratios import NotLazyError
from ibm.engines import counts, individuals
from ibm.engines.changing import ChangingBatch
from ibm.engines.lazy import LazyBatch, LazyProgram
from ibm.job import Engine, Harvest, Job, bytes_per_time
from ibm.kernels.lanes import LANES, PACKS
from ibm.lives import record_width
from patchpop import checks, results
from patchpop.errors import InputError, warn
from patchpop.model.core import Model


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
    totals_only: bool = False,
    occupancy: bool | None = None,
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
    if occupancy is None:
        occupancy = len(model.patches) > MOST_PATCHES and not totals_only
    results.check_memory(model, replicates * 48 * start.size * occupancy, max_memory)
    each_time = replicates * bytes_per_time(model, trait_sample, totals_only)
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
        totals_only=totals_only,
        occupancy=occupancy,
    )


def compiled_engine(harvest: Harvest, method: str = "auto") -> Engine:
    job = harvest.job
    if lazy := _lazy_if_chosen(job, method):
        return Engine("lazy", partial(LazyBatch, harvest, LazyProgram(job, lazy)))
    start: Any
    if job.model.traits or job.tables:
        records = individuals.program(job)
        start, numbers = partial(individuals.IndividualBatch, harvest, records), records.numbers
        side_by_side = 1
    else:
        program = counts.program(job.model, job.occupancy)
        start, numbers = partial(counts.CountBatch, harvest, program), program.numbers
        side_by_side = LANES * PACKS if program.in_lanes else 1
    if job.model.random and job.model.processes:
        return Engine("direct", partial(ChangingBatch, job, start, numbers))
    return Engine("direct", start, side_by_side)


def _lazy_if_chosen(job: Job, method: str) -> LazyModel | None:
    if method == "direct":
        return None
    try:
        lazy = lazy_model(job.model, "paths" in job.tables, job.occupancy)
    except NotLazyError as reason:
        if method == "auto":
            return None
        raise InputError(
            f"{job.model.source}: the method lazy does not apply: {reason}. Use direct or auto."
        ) from None
    censuses = 0 if job.totals_only else len(job.times)
    return lazy if method == "lazy" or lazy_is_faster(lazy, censuses, bool(job.tables)) else None
