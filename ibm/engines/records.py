"""What the engines that keep a record of each individual share."""

from typing import Any

import numpy as np

from ibm.cache import compiled
from ibm.job import Harvest, Job
from ibm.kernels import population as store
from ibm.kernels.common import BAD_RATE, FINISHED, FULL, OUT_OF_BOUNDS, TOO_MANY
from ibm.kernels.observation import Outputs
from ibm.kernels.streams import seed_streams
from ibm.lives import Lives, record_width
from patchpop.arrays import Array
from patchpop.model.rates import Actor, diagnose


class Program:
    def __init__(self, source: str, tables: Any, start: Any, numbers: Any = None) -> None:
        self.numbers = numbers
        self.tables, self.start = store.packed(tables), store.packed(start)
        self.source = f"{source}\n\n# {self.tables.dtype} {self.start.dtype}\n"


def common_state(job: Job, effects: Array) -> dict[str, Array]:
    """The first state's fields that `ibm.kernels.heredity` and the log use."""
    due = np.zeros((job.start.size + 1, 3), dtype=np.int64)
    filled = np.argwhere(job.start)[::-1]  # a stack, so that ids rise with species and patch
    due[: len(filled)] = np.column_stack([filled, job.start[tuple(filled.T)]])
    now = np.zeros(1, store.NOW)
    now[["due", "stale", "horizon"]] = len(filled), 1, np.inf
    # One row for each species and for events with no actor, one for a child, and one for a culprit.
    parents = np.zeros((len(job.model.species) + 3, record_width(job.model)))
    parents[:, store.ID] = np.nan
    most_notes = int(effects.sum(axis=(1, 2)).max(initial=0)) + 2
    return {
        "now": now,
        "stream": np.zeros(4, dtype=np.uint64),
        "parents": parents,
        "due": due,
        "log": np.zeros((2 * most_notes + 512, store.RECORD + parents.shape[1])),
        "fired": np.zeros(len(effects), dtype=np.int64),
    }


class RecordBatch:
    """Runs its replicates one after another. A subclass says how individuals are stored."""

    def __init__(self, harvest: Harvest, program: Program, replicates: range) -> None:
        self.job, self.harvest, self.program = harvest.job, harvest, program
        self.replicates, self.done, self.clock = replicates, 0, 0.0
        self.current_model = lambda: self.job.model
        self.processes = np.arange(len(self.job.model.processes))  # those that the kernel fires
        self._begun: int | None = None
        self._tables = program.tables.copy()

    def advance(self, budget: int, rows: int) -> tuple[int, int]:
        job, harvest, replicate = self.job, self.harvest, self.replicates[self.done]
        if self._begun != replicate:
            self._begin(replicate)
        state, now = self._state[0], self._state[0]["now"][0]
        before = int(now["events"])
        outputs = Outputs(
            *(
                a[replicate]
                for a in (
                    harvest.counts,
                    harvest.occupied,
                    harvest.mean,
                    harvest.sd,
                    harvest.sample,
                )
            )
        )
        arguments = (
            self._tables,
            self._state,
            self._storage,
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
            log = state["log"][: now["logged"]].copy()
            deaths = log[:, store.WHAT] >= 0
            log[deaths, store.WHAT] = self.processes[log[deaths, store.WHAT].astype(int)]
            self._lives.add(log)
            now["logged"] = 0
        if status == FULL:
            self._make_room()
        if status == FINISHED:
            harvest.fired[replicate, self.processes] = state["fired"]
            if job.occupancy:
                harvest.turnover[replicate] = state["turnover"]
            if job.tables:
                self._lives.finish(self._living())
            self.done += 1
        return steps, int(now["events"]) - before

    def _begin(self, replicate: int) -> None:
        self._begun, self._state = replicate, self.program.start.copy()
        self._lives = Lives(self.harvest, replicate)
        self._state["stream"] = seed_streams(self.job.seed, range(replicate, replicate + 1))
        # Rows that are never written take no memory, so the storage can be roomy.
        self._storage = self._empty(
            4 * int(min(self.job.start.sum(), self.job.max_population)) + 4096
        )

    def _explain(self, status: int, when: str) -> Exception:
        model, state = self.current_model(), self._state[0]
        if status == TOO_MANY:
            return self.job.too_many(self._counts(), when)
        if status == OUT_OF_BOUNDS:
            return model.traits[state["now"][0]["culprit"]].out_of_bounds(model.source)
        # With no fault, it is the sum that overflowed, and patch -1 matches no rate.
        species, patch = self._culprit() if state["now"][0]["fault"] else (None, -1)
        return diagnose(
            model, self._counts(), when, Actor(species, patch, state["parents"][-1, store.TRAITS :])
        )

    def _empty(self, rows: int) -> Any:
        raise NotImplementedError

    def _make_room(self) -> None:
        raise NotImplementedError

    def _living(self) -> Any:
        """Yields species, patch and records."""
        raise NotImplementedError

    def _counts(self) -> Array:
        raise NotImplementedError

    def _culprit(self) -> tuple[int | None, int]:
        raise NotImplementedError
