"""This module runs replicates of the direct method for individuals with identities and traits.

It sets up the kernel's state, and lets interventions change the population between calls of the
kernel. Each individual's record is a row of one array, the *arena*. A *group* holds the individuals
of one species in one patch that have similar traits, in *chunks* of rows that double in size.

A *job* is the request for a simulation, and the kernel's *tables* are the arrays that describe its
model. An individual's *record* holds its id, its parent's id, its time of birth and its traits. A
group's *box* is a range for each trait that holds its members' values. An event's *actor* is the
individual whose rate it is. `self._storage` is the arena, and `self._state[0]` is the replicate's
state, whose field `now` holds scalars such as the clock.
"""

import math
from collections.abc import Iterator

import numpy as np

from ibm.kernels import population as store
from ibm.kernels.windows import first_window
from ibm.methods.individuals import codegen
from ibm.methods.individuals.sum_tree import empty_tree
from ibm.methods.individuals.thinning import WIDEST_SLACK
from ibm.methods.records import Program, RecordBatch, common_state
from ibm.runtime.disturbance import Disturbance
from ibm.runtime.event_log import record_width
from ibm.runtime.job import Job
from patchpop.arrays import Array
from patchpop.model.lowered.model import LoweredModel

# The forecast of an event's cost is written in nanoseconds.
_SECONDS_PER_NANOSECOND = 1e-9
# An emptied group may keep this many rows, and offers the rest to other groups.
_ROWS_KEPT_WHEN_EMPTY = 16 * store.FIRST_CHUNK
# The kernel stops for room unless the arena has this many rows to spare, so the two must agree.
_SPARE_ARENA_ROWS = 8


def seconds_per_event(model: LoweredModel) -> float:
    """Return a forecast of the seconds that one event of `model` takes with this method."""
    nanoseconds = 80 + 12 * math.log2(len(model.patches)) + 2 * record_width(model)
    return _SECONDS_PER_NANOSECOND * nanoseconds


def program(job: Job) -> Program:
    """Return the kernel's source, its tables and a replicate's first state for this `job`."""
    channels = codegen.channels_of(job.model)
    tables, groups = codegen.tables(job.model, channels, "histories" in job.tables, job.follow)
    counts = np.append(job.start, job.start.sum(axis=1)).astype(float)
    common = common_state(job, tables.effects)
    # One row of the arena is in use from the start, for the events that have no actor.
    common["now"][["slack", "population", "used"]] = WIDEST_SLACK, job.start.sum(), 1
    start = store.State(
        counts=counts,
        ranges=np.zeros((len(counts), 2)),
        window=np.array(first_window(job.model.until)),
        turnover=np.zeros((job.start.size * job.occupancy, 3)),
        groups=groups,
        chunks=np.zeros((len(groups), store.CHUNKS), dtype=np.int64),
        spare=np.zeros((store.CHUNKS, store.MOST_SPARE + 1), dtype=np.int64),
        boxes=np.zeros((len(groups), record_width(job.model) - store.TRAITS, 2)),
        bounds=np.zeros((groups["channels"] + 1).sum()),
        sums=empty_tree(len(groups)),
        **common,
    )
    return Program(codegen.source(job.model, channels), tables, start, channels.numbers)


def _chunks_in(group: Array) -> int:
    """Return the number of chunks that the group owns, from the number of rows it has room for."""
    return (int(group["room"]) // store.FIRST_CHUNK + 1).bit_length() - 1


class IndividualBatch(RecordBatch):
    """A run of replicates, one after another, that stores individuals in groups in the arena."""

    def set_coefficients(self, numbers: Array, horizon: float) -> None:
        """Use `numbers` as the rates' coefficients until the time `horizon`, with fresh bounds."""
        if self._begun is None:
            self._begin(self.replicates[0])
        self._tables["numbers"] = numbers
        # `stale` asks for new bounds, and `slack` is how far counts may stray before they expire.
        self._state["now"][["horizon", "stale", "slack"]] = horizon, 1, WIDEST_SLACK
        self._state["window"] = first_window(self.job.model.until, self.clock)

    def disturb(self, disturbance: Disturbance) -> None:
        """Take on the counts after `disturbance`, whose individuals are already changed."""
        super().disturb(disturbance)
        self._count(disturbance.after)
        disturbance.count_turnover(self._state[0]["turnover"])

    def _start_from(self, counts: Array) -> None:
        """Start the replicate from `counts[species, patch]` instead of the job's usual start."""
        super()._start_from(counts)
        self._count(counts)

    def _count(self, counts: Array) -> None:
        """Set the state's counts, species totals and population from `counts[species, patch]`."""
        self._state[0]["counts"] = np.append(counts, counts.sum(axis=1))
        self._state[0]["now"]["population"] = counts.sum()

    def take(self, species: int, patch: int) -> Array:
        """Remove all individuals of `species` from `patch`, and return their records.

        The counts are left for `disturb` to update.
        """
        state = self._state[0]
        sizes, kind = state["groups"]["size"], self._tables[0]["kinds"][species]
        first = patch * self._tables[0]["strata"] + kind["first_stratum"]
        filled = (first + np.flatnonzero(sizes[first : first + kind["strata"]])).tolist()
        chunks = [self._storage[rows] for index in filled for rows in self._chunks_of(index)]
        records = np.vstack([self._storage[:0], *chunks])
        sizes[filled] = 0
        for index in filled:
            group, first_rows = state["groups"][index], state["chunks"][index]
            while group["room"] > _ROWS_KEPT_WHEN_EMPTY:
                if not store.free_chunk(group, first_rows, state["spare"], _chunks_in(group) - 1):
                    break
        return records

    def put(self, species: int, patch: int, records: Array) -> None:
        """Add individuals of `species` with these `records` to their groups in `patch`.

        It does for many at once what `ibm.kernels.population.append` does for one. The counts are
        left for `disturb` to update.
        """
        state, now = self._state[0], self._state[0]["now"][0]
        group_indices = store.groups_for(self._tables[0], species, patch, records)
        for index in np.unique(group_indices).tolist():
            newcomers = records[group_indices == index]
            group, box = state["groups"][index], state["boxes"][index]
            old_size, size = int(group["size"]), int(group["size"]) + len(newcomers)
            while group["room"] < size:
                store.add_chunk(
                    now, group, state["chunks"][index], state["spare"], _chunks_in(group)
                )
            self._make_room()
            group["size"] = size
            rows = np.concatenate([np.arange(r.start, r.stop) for r in self._chunks_of(index)])
            self._storage[rows[old_size:]] = newcomers
            values = newcomers[:, store.TRAITS :]
            if old_size:  # The box must still hold the traits of the earlier members.
                values = np.vstack([values, box.T])
            box[:] = np.column_stack([values.min(axis=0), values.max(axis=0)])

    def _empty(self, rows: int) -> Array:
        """Return a new arena with this number of rows."""
        arena = np.empty((rows, record_width(self.job.model)))
        arena[0] = np.nan  # This row stands in for the actor of events that have none.
        return arena

    def _filled(self) -> tuple[int, list[Array]]:
        """Return the arena's length, and views of the parts that hold individuals."""
        return len(self._storage), [self._storage[rows] for _, rows in self._filled_chunks()]

    def _make_room(self) -> None:
        """Move the records to a larger arena if the next step could run out of rows."""
        now = self._state[0]["now"][0]
        needed = int(now["used"] + now["population"])
        if needed + _SPARE_ARENA_ROWS > len(self._storage):
            larger = self._empty(3 * needed)
            for _, rows in self._filled_chunks():
                larger[rows] = self._storage[rows]
            self._storage = larger

    def _living(self) -> Iterator[tuple[int, int, Array]]:
        """Yield the species, the patch and the records of each chunk of living individuals."""
        for group, rows in self._filled_chunks():
            if group["species"] < len(self.job.model.species):
                yield int(group["species"]), int(group["patch"]), self._storage[rows]

    def counts(self) -> Array:
        """Return the present counts, as an array `[species, patch]`."""
        return self._state[0]["counts"][: self.job.start.size].reshape(self.job.start.shape)

    def _culprit(self) -> tuple[int | None, int]:
        """Return the species and patch of the invalid rate. With no actor, the species is None."""
        group = self._state[0]["groups"][self._state[0]["now"][0]["culprit"]]
        has_actor = group["species"] < len(self.job.model.species)
        return int(group["species"]) if has_actor else None, int(group["patch"])

    def _filled_chunks(self) -> Iterator[tuple[Array, slice]]:
        """Return an iterator that pairs each group with each run of rows that its members fill."""
        groups = self._state[0]["groups"]
        return (
            (groups[i], rows)
            for i in np.flatnonzero(groups["size"]).tolist()
            for rows in self._chunks_of(i)
        )

    def _chunks_of(self, group: int) -> Iterator[slice]:
        """Yield the rows that the members of the group with this index fill, chunk by chunk."""
        left, chunk = int(self._state[0]["groups"]["size"][group]), 0
        while left > 0:
            first, length = int(self._state[0]["chunks"][group, chunk]), store.FIRST_CHUNK << chunk
            yield slice(first, first + min(left, length))
            left, chunk = left - length, chunk + 1
