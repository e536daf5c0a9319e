"""The engine for individuals with identities and traits."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ibm.cache import compiled
from ibm.codegen import individuals as codegen
from ibm.job import Harvest, Job
from ibm.kernels import population as store
from ibm.kernels.common import BAD_RATE, FINISHED, FULL, OUT_OF_BOUNDS, TOO_MANY
from ibm.kernels.observation import Outputs
from ibm.kernels.streams import seed_streams
from ibm.kernels.sum_tree import empty_tree
from ibm.kernels.thinning import WIDEST_SLACK
from ibm.lives import Lives, record_width
from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.rates import Actor, diagnose


def seconds_per_event(model: Model) -> float:
    return 1e-9 * (80 + 12 * math.log2(len(model.patches)) + 2 * record_width(model))


class Program:
    def __init__(self, job: Job) -> None:
        tables, groups = codegen.tables(job.model, "histories" in job.tables, job.follow)
        self.tables, self.start = (
            store.packed(tables),
            store.packed(_first_state(job, tables, groups)),
        )
        self.source = f"{codegen.source(job.model)}\n\n# {self.tables.dtype} {self.start.dtype}\n"


class IndividualBatch:
    def __init__(self, harvest: Harvest, program: Program, replicates: range) -> None:
        self.job, self.harvest, self.program, self.replicates = (
            harvest.job,
            harvest,
            program,
            replicates,
        )
        self.done, self.clock = 0, 0.0
        self._begun: int | None = None
        self._arena: Array = np.empty(0)
        self._tables = program.tables.copy()
        self.current_model = lambda: self.job.model

    def hold(self, numbers: Array, horizon: float) -> None:
        if self._begun is None:
            self._begin(self.replicates[0])
        self._tables["numbers"], self._state["now"][["horizon", "stale"]] = numbers, (horizon, 1)

    def advance(self, budget: int, rows: int) -> tuple[int, int]:
        job, harvest, replicate = self.job, self.harvest, self.replicates[self.done]
        if self._begun != replicate:
            self._begin(replicate)
        state, now = self._state[0], self._state[0]["now"][0]
        before = int(now["events"])
        outputs = Outputs(
            *(a[replicate] for a in (harvest.counts, harvest.mean, harvest.sd, harvest.sample))
        )
        arguments = (
            self._tables,
            self._state,
            self._arena,
            outputs,
            job.times[:rows],
            job.max_population,
            budget,
        )
        status, steps = compiled(self.program.source, arguments)(*arguments)
        self.clock = float(now["clock"])
        if status in (BAD_RATE, TOO_MANY, OUT_OF_BOUNDS):
            raise self._explain(status, job.when(self.clock, replicate))
        if now["logged"]:
            self._lives.add(state["log"][: now["logged"]].copy())
            now["logged"] = 0
        if status == FULL and now["used"] + now["population"] + 8 > len(self._arena):
            self._arena = _enlarged(state, self._arena)
        if status == FINISHED:
            harvest.fired[replicate] = state["fired"]
            if job.tables:
                self._lives.finish(_living(state, self._arena, len(job.model.species)))
            self.done += 1
        return steps, int(now["events"]) - before

    def _begin(self, replicate: int) -> None:
        job = self.job
        self._begun, self._state, self._lives = (
            replicate,
            self.program.start.copy(),
            Lives(self.harvest, replicate),
        )
        self._state["stream"] = seed_streams(job.seed, range(replicate, replicate + 1))
        # Rows that are never written take no memory, so the arena can be roomy.
        self._arena = np.empty(
            (4 * int(min(job.start.sum(), job.max_population)) + 4096, record_width(job.model))
        )
        self._arena[0] = np.nan  # the actor of events that have none

    def _explain(self, status: int, when: str) -> Exception:
        model, state = self.current_model(), self._state[0]
        counts, now = (
            state["counts"][: self.job.start.size].reshape(self.job.start.shape),
            state["now"][0],
        )
        if status == TOO_MANY:
            return self.job.too_many(counts, when)
        if status == OUT_OF_BOUNDS:
            return model.traits[now["culprit"]].out_of_bounds(model.source)
        group = state["groups"][now["culprit"]]
        species = int(group["species"]) if group["species"] < len(model.species) else None
        # With no fault, it is the sum that overflowed, and patch -1 matches no rate.
        patch = int(group["patch"]) if now["fault"] else -1
        return diagnose(
            model, counts, when, Actor(species, patch, state["parents"][-1, store.TRAITS :])
        )


def _first_state(job: Job, tables: store.Tables, groups: Array) -> store.State:
    width, population = record_width(job.model), int(job.start.sum())
    counts = np.append(job.start, job.start.sum(axis=1)).astype(float)
    due = np.zeros((job.start.size, 3), dtype=np.int64)
    filled = np.argwhere(job.start)[::-1]  # a stack, so that ids rise with species and patch
    due[: len(filled)] = np.column_stack([filled, job.start[tuple(filled.T)]])
    now = np.zeros(1, store.NOW)
    now[["slack", "population", "due", "used", "stale"]] = (
        WIDEST_SLACK,
        population,
        len(filled),
        1,
        1,
    )
    now["horizon"] = np.inf
    # One row for each species and for events with no actor, one for a child, and one for a culprit.
    parents = np.zeros((len(job.model.species) + 3, width))
    parents[:, store.ID] = np.nan
    most_notes = int(tables.effects.sum(axis=(1, 2)).max(initial=0)) + 2
    return store.State(
        now=now,
        stream=np.zeros(4, dtype=np.uint64),
        counts=counts,
        windows=np.zeros((len(counts), 2)),
        groups=groups,
        chunks=np.zeros((len(groups), store.CHUNKS), dtype=np.int64),
        boxes=np.zeros((len(groups), width - store.TRAITS, 2)),
        bounds=np.zeros((groups["channels"] + 1).sum()),
        sums=empty_tree(len(groups)),
        parents=parents,
        due=due,
        log=np.zeros((2 * most_notes + 512, store.RECORD + width)),
        fired=np.zeros(len(job.model.processes), dtype=np.int64),
    )


def _filled_chunks(state: Any) -> Iterator[tuple[Array, slice]]:
    """Each group, with each run of the arena's rows that its members fill."""
    for index in np.flatnonzero(state["groups"]["size"]):
        left, chunk = int(state["groups"]["size"][index]), 0
        while left > 0:
            first, length = int(state["chunks"][index, chunk]), store.FIRST_CHUNK << chunk
            yield state["groups"][index], slice(first, first + min(left, length))
            left, chunk = left - length, chunk + 1


def _enlarged(state: Any, arena: Array) -> Array:
    now = state["now"][0]
    larger = np.empty((3 * int(now["used"] + now["population"]), arena.shape[1]))
    for _, rows in _filled_chunks(state):
        larger[rows] = arena[rows]
    return larger


def _living(state: Any, arena: Array, species_count: int) -> Iterator[tuple[int, int, Array]]:
    for group, rows in _filled_chunks(state):
        if group["species"] < species_count:
            yield int(group["species"]), int(group["patch"]), arena[rows]
