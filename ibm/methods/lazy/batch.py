"""The engine that draws positions only when they matter."""

from collections.abc import Iterator

import numpy as np

from ibm.kernels.population import TRAITS
from ibm.methods.lazy.codegen import LazyModel
from ibm.methods.lazy.state import Population, State
from ibm.methods.lazy.transitions import PLACE, SEEN
from ibm.methods.records import Program, RecordBatch, common_state
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.disturbance import Disturbance
from ibm.runtime.event_log import record_width
from ibm.runtime.job import Job
from ibm.runtime.runner import Runner
from patchpop.arrays import Array


class LazyProgram(Program):
    def __init__(self, job: Job, lazy: LazyModel) -> None:
        tables, species = lazy.tables("histories" in job.tables), len(job.model.species)
        self.records = bool(job.model.traits or job.tables)
        self.lazy = lazy
        self.transitions = np.concatenate([walk.transitions for walk in lazy.walks])
        self.processes = np.flatnonzero(
            [not process.changes_patch for process in job.model.processes]
        )
        extremes = np.stack([tables.fixed] * 2, axis=-1)
        extremes[tables.by_trait >= 0] = 1e300, 0.0
        start = State(
            **{name: np.zeros(species, dtype=np.int64) for name in ("alive", "slots", "fewest")},
            weights=np.zeros(len(tables.fixed)),
            extremes=extremes,
            bounds=np.zeros(tables.present.shape),
            highest=np.zeros(len(lazy.ratios)),
            running=np.zeros(len(lazy.ratios)),
            partners=np.zeros(species + 1, dtype=np.int64),
            tallies=np.zeros((tables.patches, 3)),
            **common_state(job, tables.effects),
            totals=np.zeros(len(job.model.species)),
        )
        super().__init__(lazy.source(tables, self.records), tables, start)


class LazyBatch(RecordBatch):
    program: LazyProgram

    def __init__(self, buffers: ResultBuffers, program: LazyProgram, replicates: range) -> None:
        super().__init__(buffers, program, replicates)
        self.processes = program.processes

    def set_coefficients(self, program: LazyProgram, horizon: float) -> None:
        if self._begun is None:
            self._begin(self.replicates[0])
        state = self._state[0]
        state["now"][["horizon", "stale"]] = horizon, 1
        if program is not self.program:
            self.program, self._tables = program, program.tables
            self._run = Runner(program.source, self.job, self.buffers.expected_events)
            self._storage = self._storage._replace(transitions=program.transitions)
            self._bound_traits()

    def disturb(self, disturbance: Disturbance) -> None:
        super().disturb(disturbance)
        self._bound_traits()

    def _bound_traits(self) -> None:
        state = self._state[0]
        state["extremes"] = self.program.start[0]["extremes"]
        for term, ratio, values in self.program.lazy.trait_terms(
            self._storage.records[..., TRAITS:], state["alive"]
        ):
            state["extremes"][term, ratio.process.patch] = np.column_stack(
                [values.min(axis=0), values.max(axis=0)]
            )

    def take(self, species: int, patch: int) -> Array:
        state, population = self._state[0], self._storage
        is_there = population.last_seen[species, : state["alive"][species], PLACE] == patch
        rows, kept = np.flatnonzero(is_there), np.flatnonzero(~is_there)
        gone = population.records[species, rows * self.program.records]
        for array in population[: 1 + self.program.records]:
            array[species, : len(kept)] = array[species, kept]
        state["alive"][species] = len(kept)
        state["now"]["population"] -= len(rows)
        return gone

    def put(self, species: int, patch: int, records: Array) -> None:
        state = self._state[0]
        state["now"]["population"] += len(records)
        self._make_room()
        rows = slice(state["alive"][species], state["alive"][species] + len(records))
        self._storage.last_seen[species, rows, [SEEN, PLACE]] = [[self.clock], [patch]]
        if self.program.records:
            self._storage.records[species, rows] = records
        state["alive"][species] += len(records)

    def _empty(self, rows: int) -> Population:
        species, width = len(self.job.model.species), record_width(self.job.model)
        records = np.zeros((species, rows if self.program.records else 1, width))
        return Population(np.empty((species, rows, 2)), records, self.program.transitions)

    def _filled(self) -> tuple[int, list[Array]]:
        return self._storage.last_seen.shape[1], [
            array[species, :alive]
            for array in self._storage[: 1 + self.program.records]
            for species, alive in enumerate(self._state[0]["alive"])
        ]

    def _make_room(self) -> None:
        state, population = self._state[0], self._storage
        if state["now"][0]["population"] >= population.last_seen.shape[1]:
            self._storage = larger = self._empty(3 * int(state["now"][0]["population"]))
            for species, alive in enumerate(state["alive"]):
                larger.last_seen[species, :alive] = population.last_seen[species, :alive]
                larger.records[species, :alive] = population.records[species, :alive]

    def _last_seen(self) -> list[Array]:
        rows = zip(self._storage.last_seen, self._state[0]["alive"], strict=True)
        return [last_seen[:alive, PLACE].astype(int) for last_seen, alive in rows]

    def _living(self) -> Iterator[tuple[int, int, Array]]:
        for species, places in enumerate(self._last_seen()):
            for patch in np.unique(places).tolist():
                yield species, patch, self._storage.records[species, : len(places)][places == patch]

    def counts(self) -> Array:
        patches = len(self.job.model.patches)
        counts = np.array([np.bincount(places, minlength=patches) for places in self._last_seen()])
        if self._state[0]["now"][0][
            "fault"
        ]:  # a rate is checked for patches that its actor may yet reach
            counts[:, self._culprit()[1]] = np.maximum(counts[:, self._culprit()[1]], 1)
        return counts

    def _culprit(self) -> tuple[int, int]:
        return divmod(int(self._state[0]["now"][0]["culprit"]), len(self.job.model.patches))
