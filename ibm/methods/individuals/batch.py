"""The direct engine for individuals with identities and traits."""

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
from patchpop.model.core import Model


def seconds_per_event(model: Model) -> float:
    return 1e-9 * (80 + 12 * math.log2(len(model.patches)) + 2 * record_width(model))


def program(job: Job) -> Program:
    channels = codegen.channels_of(job.model)
    tables, groups = codegen.tables(job.model, channels, "histories" in job.tables, job.follow)
    counts = np.append(job.start, job.start.sum(axis=1)).astype(float)
    common = common_state(job, tables.effects)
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
    return (int(group["room"]) // store.FIRST_CHUNK + 1).bit_length() - 1


class IndividualBatch(RecordBatch):
    def set_coefficients(self, numbers: Array, horizon: float) -> None:
        if self._begun is None:
            self._begin(self.replicates[0])
        self._tables["numbers"] = numbers
        self._state["now"][["horizon", "stale", "slack"]] = horizon, 1, WIDEST_SLACK
        self._state["window"] = first_window(self.job.model.until, self.clock)

    def disturb(self, disturbance: Disturbance) -> None:
        super().disturb(disturbance)
        self._count(disturbance.after)
        disturbance.count_turnover(self._state[0]["turnover"])

    def _start_from(self, counts: Array) -> None:
        super()._start_from(counts)
        self._count(counts)

    def _count(self, counts: Array) -> None:
        self._state[0]["counts"] = np.append(counts, counts.sum(axis=1))
        self._state[0]["now"]["population"] = counts.sum()

    def take(self, species: int, patch: int) -> Array:
        state = self._state[0]
        sizes, kind = state["groups"]["size"], self._tables[0]["kinds"][species]
        first = patch * self._tables[0]["strata"] + kind["first_stratum"]
        filled = (first + np.flatnonzero(sizes[first : first + kind["strata"]])).tolist()
        chunks = [self._storage[rows] for index in filled for rows in self._chunks_of(index)]
        records, sizes[filled] = np.vstack([self._storage[:0], *chunks]), 0
        for index in filled:
            own = state["groups"][index], state["chunks"][index], state["spare"]
            while own[0]["room"] > 16 * store.FIRST_CHUNK and store.free_chunk(
                *own, _chunks_in(own[0]) - 1
            ):
                pass
        return records

    def put(self, species: int, patch: int, records: Array) -> None:
        """As `population.append` does, for many at once."""
        state, now = self._state[0], self._state[0]["now"][0]
        strata = store.groups_for(self._tables[0], species, patch, records)
        for index in np.unique(strata).tolist():
            own, group, box = (
                records[strata == index],
                state["groups"][index],
                state["boxes"][index],
            )
            held, size = int(group["size"]), int(group["size"]) + len(own)
            while group["room"] < size:
                store.add_chunk(
                    now, group, state["chunks"][index], state["spare"], _chunks_in(group)
                )
            self._make_room()
            group["size"] = size
            rows = np.concatenate([np.arange(r.start, r.stop) for r in self._chunks_of(index)])
            self._storage[rows[held:]] = own
            values = np.vstack([own[:, store.TRAITS :], box.T[: 2 * bool(held)]])
            box[:] = np.column_stack([values.min(axis=0), values.max(axis=0)])

    def _empty(self, rows: int) -> Array:
        arena = np.empty((rows, record_width(self.job.model)))
        arena[0] = np.nan  # the actor of events that have none
        return arena

    def _filled(self) -> tuple[int, list[Array]]:
        return len(self._storage), [self._storage[rows] for _, rows in self._filled_chunks()]

    def _make_room(self) -> None:
        now = self._state[0]["now"][0]
        if (needed := int(now["used"] + now["population"])) + 8 > len(self._storage):
            larger = self._empty(3 * needed)
            for _, rows in self._filled_chunks():
                larger[rows] = self._storage[rows]
            self._storage = larger

    def _living(self) -> Iterator[tuple[int, int, Array]]:
        for group, rows in self._filled_chunks():
            if group["species"] < len(self.job.model.species):
                yield int(group["species"]), int(group["patch"]), self._storage[rows]

    def counts(self) -> Array:
        return self._state[0]["counts"][: self.job.start.size].reshape(self.job.start.shape)

    def _culprit(self) -> tuple[int | None, int]:
        group = self._state[0]["groups"][self._state[0]["now"][0]["culprit"]]
        has_actor = group["species"] < len(self.job.model.species)
        return int(group["species"]) if has_actor else None, int(group["patch"])

    def _filled_chunks(self) -> Iterator[tuple[Array, slice]]:
        """Each group, with each run of the arena's rows that its members fill."""
        groups = self._state[0]["groups"]
        return (
            (groups[i], rows)
            for i in np.flatnonzero(groups["size"]).tolist()
            for rows in self._chunks_of(i)
        )

    def _chunks_of(self, group: int) -> Iterator[slice]:
        left, chunk = int(self._state[0]["groups"]["size"][group]), 0
        while left > 0:
            first, length = int(self._state[0]["chunks"][group, chunk]), store.FIRST_CHUNK << chunk
            yield slice(first, first + min(left, length))
            left, chunk = left - length, chunk + 1
