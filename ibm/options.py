"""Check a simulation's options, fill in their defaults, and choose its engine."""

import math
import re
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ibm.methods import counts
from ibm.methods.individuals import batch as individuals
from ibm.methods.lazy.batch import LazyBatch, LazyProgram
from ibm.methods.lazy.codegen import MOST_PATCHES, LazyModel, lazy_model
from ibm.methods.lazy.ratios import NotLazyError
from ibm.methods.unrolled.lanes import LANES, PACKS
from ibm.runtime.buffers import Harvest, bytes_per_time
from ibm.runtime.event_log import record_width
from ibm.runtime.interventions import ChangingBatch
from ibm.runtime.job import Engine, Job
from ibm.selection import lazy_is_faster
from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, unknown, warn, within
from patchpop.model.core import Model
from patchpop.model.schedule import Agenda, Course
from patchpop.model.values import Overrides
from patchpop.results.dataset import DEFAULT_MAX_MEMORY, check_memory, output_times

_MOST_AGENTS = 1e5


def plan(
    model: Model,
    *,
    method: str = "auto",
    replicates: int = 1,
    seed: int | None = None,
    points: int | None = None,
    times: ArrayLike | None = None,
    tables: tuple[str, ...] = (),
    follow: int = 1,
    trait_sample: int | None = None,
    totals_only: bool = False,
    occupancy: bool | None = None,
    stop: str | None = None,
    max_population: float | None = None,
    max_events: float | None = None,
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> Job:
    """Check the options, and fill in their defaults."""
    replicates, start = checks.whole("replicates", replicates, 1, 10**15), model.initial_counts()
    for process in (process for process in model.processes if process.net):
        raise InputError(
            f"{model.source}: {process.written[0][0].removesuffix('.rate')}, {process.label}, "
            "has a reversible net rate, which "
            "individuals cannot follow. Split it into one reaction each way, or use `solve`."
        )
    if model.noises:
        warn(f"{model.source}: `noise` is for the ODE alone, and individuals run without it.")
    if trait_sample is None:
        trait_sample = max(1, 64 // len(model.patches))
    trait_sample = checks.whole("trait_sample", trait_sample, 0, 10**9)
    if max_population is None and method == "mesa":
        max_population = _MOST_AGENTS
    elif max_population is None:
        # Individuals with records take memory, and counts take none.
        with_records = float(f"{2e9 / (8 * record_width(model)):.1g}")
        max_population = with_records if model.traits or tables else max(1e8, 100.0 * start.sum())
    if occupancy is None:
        occupancy = len(model.patches) > MOST_PATCHES and not totals_only and method != "aggregated"
    check_memory(model, replicates * 48 * start.size * occupancy, max_memory)
    each_time = replicates * bytes_per_time(model, trait_sample, totals_only)
    stops, condition = _stop_rule(model, stop)
    with within(model.source):
        watching = model.watching(condition) if model.interventions or condition else model
    return Job(
        model=watching,
        stop=stop,
        stops=stops,
        start=start,
        times=output_times(model, points, times, each_time, max_memory),
        replicates=replicates,
        seed=checks.chosen_seed(seed),
        max_population=min(checks.positive("max_population", max_population), 9e15),
        max_events=math.inf if max_events is None else checks.positive("max_events", max_events),
        max_memory=max_memory,
        tables=tables,
        follow=checks.whole("follow", follow, 1, 10**9) * ("paths" in tables),
        trait_sample=trait_sample,
        totals_only=bool(totals_only),
        occupancy=bool(occupancy),
    )


def _stop_rule(model: Model, stop: str | None) -> tuple[Array, str | None]:
    """The species whose extinction ends a run, or else the condition that does."""
    if stop is not None and not (isinstance(stop, str) and stop.strip()):
        raise InputError(
            f'stop is text, such as "extinction", "N" or "total(N) > 30", not {stop!r}.'
        )
    names = [name.strip() for name in (stop or "").split(",")]
    if names == ["extinction"] and "extinction" not in model.species:
        names = list(model.species)
    if len(names) > 1 and all(name.isidentifier() for name in names):
        for name in (name for name in names if name not in model.species):
            raise InputError(f"{model.source}: stop: {unknown('species', name, model.species)}")
    if len(model.patches) > 1 and (empty := re.fullmatch(r"\s*(\w+)\s*[=<]=\s*0\s*", stop or "")):
        warn(
            f"stop: {stop} holds once any one patch is empty. For extinction, give {empty[1]} alone."
        )
    stops = np.isin(list(model.species), names if set(names) <= set(model.species) else [])
    return stops, None if stops.any() else stop


def _not_lazy(model: Model, reason: str) -> InputError:
    return InputError(
        f"{model.source}: the method lazy does not apply: {reason}. Use direct or auto."
    )


def compiled_engine(harvest: Harvest, method: str = "auto") -> Engine:
    job, model = harvest.job, harvest.job.model
    start: Any
    program: Any
    censuses = 0 if job.totals_only else len(job.times)
    if lazy := _lazy_if_chosen(model, job.stop, method, job.tables, job.occupancy, censuses):
        start = partial(LazyBatch, harvest, LazyProgram(job, lazy))
    elif model.traits or job.tables:
        start = partial(individuals.IndividualBatch, harvest, program := individuals.program(job))
    else:
        start = partial(counts.CountBatch, harvest, program := counts.program(model, job.occupancy))

    def numbers(overrides: Overrides, course: Course) -> Any:
        if lazy:
            try:
                return LazyProgram(job, lazy_model(course.realised()))
            except NotLazyError as reason:
                raise _not_lazy(model, f"after an intervention, {reason}") from None
        return program.numbers(model.varied(overrides)[1])

    method = "lazy" if lazy else "direct"
    if model.resolved_interventions or model.random:
        return Engine(method, partial(ChangingBatch, harvest, Agenda(model), start, numbers))
    return Engine(
        method, start, LANES * PACKS if not lazy and getattr(program, "in_lanes", None) else 1
    )


@lru_cache(maxsize=8)  # the forecast would cost more than a short run
def _lazy_if_chosen(
    model: Model,
    _stop: str | None,
    method: str,
    tables: tuple[str, ...],
    occupancy: bool,
    censuses: int,
) -> LazyModel | None:
    """`_stop` is for the cache: models that differ only in it are equal."""
    # A parameter might be set to what rules the method out, halfway through a run.
    if method == "direct" or (method == "auto" and model.sets_parameters):
        return None
    try:
        lazy = lazy_model(model, "paths" in tables, occupancy)
    except NotLazyError as reason:
        if method == "auto":
            return None
        raise _not_lazy(model, str(reason)) from None
    return lazy if method == "lazy" or lazy_is_faster(lazy, censuses, bool(tables)) else None
