"""Run a kernel's replicates on threads, in slices short enough for Ctrl-C and a progress bar."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibm.cache import compiled
from ibm.codegen.source import Program
from ibm.kernels.common import BAD_RATE, TOO_MANY, Block
from ibm.kernels.streams import seed_streams
from patchpop.arrays import Array
from patchpop.errors import EventLimitError, LimitError
from patchpop.model.core import Model
from patchpop.model.rates import diagnose

_SLICE_SECONDS = 0.02
_LARGEST_BLOCK = 256


@dataclass(frozen=True)
class Job:
    model: Model
    start: Array
    times: Array
    replicates: int
    seed: int
    max_population: float
    max_events: float


class Ensemble:
    """The replicates of one job. `output` and `fired` hold those that `finished` marks."""

    def __init__(self, job: Job, program: Program) -> None:
        self.job, self.program = job, program
        self.output = np.zeros((job.replicates, len(job.times), job.start.size), dtype=np.int64)
        self.fired = np.zeros((job.replicates, len(job.model.processes)), dtype=np.int64)
        self.finished = np.zeros(job.replicates, dtype=bool)
        self._reached = np.zeros(job.replicates)
        self._lock = threading.Lock()
        self._next = self._events = 0
        # Replicates from here on are abandoned. Those before a failed one go on, so that the
        # error reported is the first replicate's, whatever the threads.
        self._stop_at = job.replicates
        self._error: BaseException | None = None

    def run(self, threads: int, report: Callable[[float], None]) -> None:
        threads = min(threads, self.job.replicates)
        block = max(1, min(_LARGEST_BLOCK, self.job.replicates // (16 * threads)))
        # The workers compile too, because LLVM would hold up Ctrl-C on this thread.
        workers = [
            threading.Thread(target=self._work, args=(block,), daemon=True) for _ in range(threads)
        ]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                while worker.is_alive():
                    worker.join(0.1)
                    report(float(self._reached.mean() / self.job.model.until))
        except BaseException:
            self._stop_at = 0
            raise
        if self._error is not None:
            raise self._error

    def _work(self, block_size: int) -> None:
        try:
            tables, budget = self.program.tables(), 100
            while replicates := self._claim(block_size):
                budget = self._run_block(replicates, tables, budget)
        except BaseException as error:
            self._fail(-1, error)

    def _claim(self, count: int) -> range:
        with self._lock:
            self._next += count
            return range(self._next - count, min(self._next, self._stop_at))

    def _fail(self, replicate: int, error: BaseException) -> None:
        with self._lock:
            if replicate < self._stop_at:
                self._stop_at, self._error = replicate, error

    def _run_block(self, replicates: range, tables: Any, budget: int) -> int:
        job, rows, count = self.job, slice(replicates.start, replicates.stop), len(replicates)
        # Threads that count events side by side in one array would fight over its cache lines.
        fired = np.zeros((count + 16, self.fired.shape[1]), dtype=np.int64)[8:-8]
        block = Block(
            counts=np.tile(job.start.ravel().astype(float), (count, 1)),
            clock=np.zeros(count),
            recorded=np.zeros(count, dtype=np.int64),
            streams=seed_streams(job.seed, replicates),
            fired=fired,
            output=self.output[rows],
        )
        fixed = (tables, job.times, job.max_population)
        advance = compiled(self.program.source, (block, 0, *fixed, budget))
        at = 0
        while at < count and replicates[at] < self._stop_at:
            began = time.perf_counter()
            status, at, events = advance(block, at, *fixed, budget)
            if events == budget:
                quick = time.perf_counter() - began < _SLICE_SECONDS
                budget = 2 * budget if quick else max(1, budget // 2)
            self.fired[rows], self._reached[rows] = fired, block.clock
            self._reached[rows][:at], self.finished[rows][:at] = job.model.until, True
            self._count(events)
            if status in (BAD_RATE, TOO_MANY):
                when = (
                    f"at t = {block.clock[at]:.6g} in replicate {replicates[at]} of seed {job.seed}"
                )
                self._fail(replicates[at], self._explain(status, block.counts[at], when))
        return budget

    def _count(self, events: int) -> None:
        with self._lock:
            self._events += events
        if self._events > self.job.max_events:
            raise EventLimitError(
                f"{self.job.model.source}: the replicates need more than {self.job.max_events:.3g} "
                "events in all, the limit that was set. Raise --max-events."
            )

    def _explain(self, status: int, cells: Array, when: str) -> Exception:
        model, counts = self.job.model, cells.reshape(self.job.start.shape)
        if status == BAD_RATE:
            return diagnose(model, counts, when)
        largest = list(model.species)[counts.sum(axis=1).argmax()]
        return LimitError(
            f"{model.source}: the population, mostly {largest}, passed the limit of "
            f"{self.job.max_population:,.0f} individuals {when}. If it is meant to grow so large, "
            "raise --max-population; if not, check its deaths, or lower --until or --size."
        )
