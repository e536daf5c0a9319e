"""This module runs replicates of the lazy method, which draws positions only when they matter.

It sets up the kernel's state, and lets interventions change the population between calls of the
kernel. The kernel draws everyone's patch before it pauses for one, so the patches in which
individuals were last seen are then their true ones.

A *job* is the request for a simulation, and the kernel's *tables* are the arrays that describe its
model. An individual's *record* holds its id, its parent's id, its time of birth and its traits.
Each rate is a ratio of polynomials in the densities, and is bounded by using the *extremes*, the
least and largest value, of each term's coefficient. `self._storage` holds the individuals, and
`self._state[0]` the rest of the replicate's state.
"""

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

# A coefficient's least and largest value start reversed, so that the first individual sets both.
_EMPTY_RANGE = 1e300, 0.0


class LazyProgram(Program):
    """The lazy kernel's source, its tables and a replicate's first state, for a job and its model.

    `records` says whether individuals need records, for traits or for output tables. `processes`
    are the indices of the model's processes that the kernel fires, which are all but the moves.
    """

    def __init__(self, job: Job, lazy: LazyModel) -> None:
        tables, species = lazy.tables("histories" in job.tables), len(job.model.species)
        self.records = bool(job.model.traits or job.tables)
        self.lazy = lazy
        self.transitions = np.concatenate([walk.transitions for walk in lazy.walks])
        self.processes = np.flatnonzero(
            [not process.changes_patch for process in job.model.processes]
        )
        extremes = np.stack([tables.fixed] * 2, axis=-1)
        extremes[tables.by_trait >= 0] = _EMPTY_RANGE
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
    """A run of replicates, one after another, that stores where each individual was last seen."""

    program: LazyProgram

    def __init__(self, buffers: ResultBuffers, program: LazyProgram, replicates: range) -> None:
        super().__init__(buffers, program, replicates)
        self.processes = program.processes

    def set_coefficients(self, program: LazyProgram, horizon: float) -> None:
        """Go on until the time `horizon` with `program`, which holds the present rates."""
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
        """Renew the bounds after `disturbance`, whose individuals are already changed."""
        super().disturb(disturbance)
        self._bound_traits()

    def _bound_traits(self) -> None:
        """Reset the extremes of the coefficients that depend on traits to those of the living."""
        state = self._state[0]
        state["extremes"] = self.program.start[0]["extremes"]
        for term, ratio, values in self.program.lazy.trait_terms(
            self._storage.records[..., TRAITS:], state["alive"]
        ):
            state["extremes"][term, ratio.process.patch] = np.column_stack(
                [values.min(axis=0), values.max(axis=0)]
            )

    def take(self, species: int, patch: int) -> Array:
        """Remove all individuals of `species` from `patch`, and return their records.

        If no records are kept, each one is a copy of a placeholder.
        """
        state, population = self._state[0], self._storage
        is_there = population.last_seen[species, : state["alive"][species], PLACE] == patch
        rows, kept = np.flatnonzero(is_there), np.flatnonzero(~is_there)
        gone = population.records[species, rows if self.program.records else np.zeros_like(rows)]
        for array in self._arrays_by_individual():
            array[species, : len(kept)] = array[species, kept]
        state["alive"][species] = len(kept)
        state["now"]["population"] -= len(rows)
        return gone

    def put(self, species: int, patch: int, records: Array) -> None:
        """Add individuals of `species` with these `records`, as seen now in `patch`."""
        state = self._state[0]
        state["now"]["population"] += len(records)
        self._make_room()
        rows = slice(state["alive"][species], state["alive"][species] + len(records))
        self._storage.last_seen[species, rows, [SEEN, PLACE]] = [[self.clock], [patch]]
        if self.program.records:
            self._storage.records[species, rows] = records
        state["alive"][species] += len(records)

    def _arrays_by_individual(self) -> list[Array]:
        """Return the population's arrays that have a row for each individual."""
        if self.program.records:
            return [self._storage.last_seen, self._storage.records]
        return [self._storage.last_seen]

    def _empty(self, rows: int) -> Population:
        """Return an empty population with this number of rows for each species."""
        species, width = len(self.job.model.species), record_width(self.job.model)
        records = np.zeros((species, rows if self.program.records else 1, width))
        return Population(np.empty((species, rows, 2)), records, self.program.transitions)

    def _filled(self) -> tuple[int, list[Array]]:
        """Return the number of rows for each species, and views of those that are in use."""
        return self._storage.last_seen.shape[1], [
            array[species, :alive]
            for array in self._arrays_by_individual()
            for species, alive in enumerate(self._state[0]["alive"])
        ]

    def _make_room(self) -> None:
        """Move the individuals to larger arrays if the population has outgrown the rows."""
        state, population = self._state[0], self._storage
        if state["now"][0]["population"] >= population.last_seen.shape[1]:
            self._storage = larger = self._empty(3 * int(state["now"][0]["population"]))
            for species, alive in enumerate(state["alive"]):
                larger.last_seen[species, :alive] = population.last_seen[species, :alive]
                larger.records[species, :alive] = population.records[species, :alive]

    def _last_seen(self) -> list[Array]:
        """Return an array for each species of the patches where its individuals were last seen."""
        rows = zip(self._storage.last_seen, self._state[0]["alive"], strict=True)
        return [last_seen[:alive, PLACE].astype(int) for last_seen, alive in rows]

    def _living(self) -> Iterator[tuple[int, int, Array]]:
        """Yield the species, patch and records of the living, by where each was last seen."""
        for species, places in enumerate(self._last_seen()):
            for patch in np.unique(places).tolist():
                yield species, patch, self._storage.records[species, : len(places)][places == patch]

    def counts(self) -> Array:
        """Return the counts `[species, patch]`, by where each individual was last seen."""
        patches = len(self.job.model.patches)
        counts = np.array([np.bincount(places, minlength=patches) for places in self._last_seen()])
        if self._state[0]["now"][0]["fault"]:
            # A rate is checked even in patches that its actor has yet to reach. The patch at fault
            # is shown as occupied, so that the diagnosis can find the invalid rate there.
            _, patch = self._culprit()
            counts[:, patch] = np.maximum(counts[:, patch], 1)
        return counts

    def _culprit(self) -> tuple[int, int]:
        """Return the species and the patch of the invalid rate."""
        return divmod(int(self._state[0]["now"][0]["culprit"]), len(self.job.model.patches))
