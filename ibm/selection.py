"""Choose the compiled engine for a job."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from ibm.forecast import first_pace, is_worth_a_forecast, lazy_is_faster
from ibm.methods import counts
from ibm.methods.individuals import batch as individuals
from ibm.methods.lazy.batch import LazyBatch, LazyProgram
from ibm.methods.lazy.codegen import LazyModel, lazy_model
from ibm.methods.lazy.ratios import NotLazyError
from ibm.methods.leap.batch import LeapBatch, LeapProgram
from ibm.methods.table import AUTO, DIRECT, LAZY, LEAP
from ibm.methods.unrolled.lanes import LANES, PACKS
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.interventions import InterventionBatch
from ibm.runtime.job import Engine
from patchpop.model.core import Model
from patchpop.model.features import Feature
from patchpop.model.schedule import InterventionState, Schedule
from patchpop.model.values import Overrides


def compiled_engine(buffers: ResultBuffers) -> Engine:
    job, model = buffers.job, buffers.job.model
    start: Any
    program: Any
    censuses = 0 if job.totals_only else len(job.times)
    lazy, side_by_side = None, 1
    if job.method in (AUTO, LAZY):
        lazy = _lazy_if_chosen(model, job.stop, job.method is LAZY, job.features, censuses)
    if not job.is_one_of_many:
        buffers.expected_events = job.replicates * first_pace(model, with_moves=not lazy)
    if lazy:
        job = buffers.job = replace(job, max_population=job.max_stored)
        start = partial(LazyBatch, buffers, LazyProgram(job, lazy))
    elif model.traits or job.tables:
        start = partial(individuals.IndividualBatch, buffers, program := individuals.program(job))
    else:
        program = direct = counts.program(model, job.occupancy)
        # A leap run is a direct one until it is large, so `auto` needs no forecast to choose.
        if job.method is DIRECT:
            start = partial(counts.CountBatch, buffers, direct)
        else:
            start = partial(LeapBatch, buffers, program := LeapProgram(model, direct))
        side_by_side = LANES * PACKS if direct.in_lanes else 1

    def numbers(overrides: Overrides, interventions: InterventionState) -> Any:
        if lazy:
            try:
                return LazyProgram(job, lazy_model(interventions.realised()))
            except NotLazyError as reason:
                raise LAZY.refusal(model, f"after an intervention, {reason}") from None
        return program.numbers(model.varied(overrides)[1])

    method = LAZY if lazy else LEAP if job.method is LEAP else DIRECT
    if model.resolved_interventions or model.random:
        return Engine(method, partial(InterventionBatch, buffers, Schedule(model), start, numbers))
    return Engine(method, start, side_by_side)


@lru_cache(maxsize=8)  # the forecast would cost more than a short run
def _lazy_if_chosen(
    model: Model, _stop: str | None, is_named: bool, asked: frozenset[Feature], censuses: int
) -> LazyModel | None:
    """`_stop` is for the cache: models that differ only in it are equal."""
    if not (is_named or is_worth_a_forecast(model)):
        return None
    try:
        lazy = lazy_model(model, asked)
    except NotLazyError as reason:
        if is_named:
            raise LAZY.refusal(model, reason) from None
        return None
    return lazy if is_named or lazy_is_faster(lazy, censuses, Feature.LIVES in asked) else None
