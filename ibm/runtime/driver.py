"""Run replicates on threads, in slices short enough for Ctrl-C and a progress bar."""

import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.job import Batch, Engine
from patchpop import deadline
from patchpop.errors import PatchpopError

if TYPE_CHECKING:
    from ibm.runtime.checkpoint import Checkpoint

_SLICE_SECONDS, _SECONDS_TO_SAVE = 0.02, 60
_LARGEST_BATCH, _MOST_CELLS = 256, 500_000


class Driver:
    def __init__(
        self, buffers: ResultBuffers, engine: Engine, checkpoint: "Checkpoint | None" = None
    ) -> None:
        self.job, self.buffers, self._engine = buffers.job, buffers, engine
        self._checkpoint, self._cancelled = checkpoint, threading.Event()
        most = max(_LARGEST_BATCH, engine.side_by_side)
        self._largest = min(most, 1 + _MOST_CELLS // self.job.start.size)
        self._reached = np.zeros(self.job.replicates)
        self._lock = threading.Lock()
        self._next = self._events = 0
        # Replicates from here on are abandoned. Those before a failed one go on, so that the
        # error reported is the first replicate's, whatever the threads.
        self._stop_at = self.job.replicates
        self._error: BaseException | None = None

    def run(self, threads: int, report: Callable[[float], None]) -> None:
        threads = min(threads, self.job.replicates)
        share = -(-self.job.replicates // threads)
        size = max(share // 16, min(share, self._engine.side_by_side))
        if self._checkpoint:  # its batches must not depend on the threads
            size = max(1, self.job.replicates // (8 if self._engine.side_by_side > 1 else 64))
        # Ctrl-C during Thread.join can mark a running thread as ended, so each has a flag.
        ended = [threading.Event() for _ in range(threads)]
        try:
            # The workers compile too, because LLVM would hold up Ctrl-C on this thread.
            for flag in ended:
                arguments = (min(size, self._largest), flag)
                threading.Thread(target=self._work, args=arguments, daemon=True).start()
            for flag in ended:
                while not flag.wait(0.1):
                    deadline.spend()
                    report(float(self._reached.mean() / self.job.model.until))
        except BaseException:
            self._cancelled.set()
            for flag in ended if self._checkpoint else ():
                flag.wait(_SECONDS_TO_SAVE)
            raise
        if self._error is not None:
            raise self._error

    def run_for(self, seconds: float, cancelled: threading.Event) -> None:
        """On this thread, and only the first replicates if they fill the time."""
        self._cancelled, began = cancelled, time.perf_counter()
        size, budget = self._engine.side_by_side, 10_000
        while replicates := self._claim(min(size, self._largest)):
            budget = self._run_batch(replicates, budget)
            if (spent := time.perf_counter() - began) > seconds:
                break
            size *= 4 if spent < seconds / 8 else 1
        if self._error is not None:
            raise self._error

    def _work(self, batch_size: int, ended: threading.Event) -> None:
        try:
            budget = 100
            while replicates := self._claim(batch_size):
                budget = self._run_batch(replicates, budget)
        except BaseException as error:
            self._fail(-1, error)
        ended.set()

    def _claim(self, count: int) -> range:
        with self._lock:
            self._next += count
            last = 0 if self._cancelled.is_set() else min(self._next, self._stop_at)
            return range(self._next - count, last)

    def _fail(self, replicate: int, error: BaseException) -> None:
        with self._lock:
            if replicate < self._stop_at:
                self._stop_at, self._error = replicate, error

    def _run_batch(self, replicates: range, budget: int) -> int:
        batch, checkpoint = self._engine.start(replicates), self._checkpoint
        if checkpoint:
            checkpoint.restore(self.buffers, replicates, batch)
        saved, is_saved = time.perf_counter(), True
        while self._goes_on(replicates, batch):
            began, is_saved = time.perf_counter(), False
            try:
                steps, events = batch.advance(budget, len(self.job.times))
            except PatchpopError as error:
                self._fail(replicates[batch.done], error)
                self._goes_on(replicates, batch)
                return budget
            if steps >= budget:
                quick = time.perf_counter() - began < _SLICE_SECONDS
                budget = 2 * budget if quick else max(1, budget // 2)
            self._count(events)
            if getattr(batch, "is_failing", False):
                checkpoint = None  # the last one stands, from which the failure would come again
            if checkpoint and time.perf_counter() - saved > checkpoint.every:
                checkpoint.save(self.buffers, replicates, batch)
                saved, is_saved = time.perf_counter(), True
        if checkpoint and not is_saved:
            checkpoint.save(self.buffers, replicates, batch)
        return budget

    def _goes_on(self, replicates: range, batch: Batch) -> bool:
        """It notes the progress too."""
        ahead = replicates.start + batch.done
        self.buffers.finished[replicates.start : ahead] = True
        self._reached[replicates.start : ahead] = self.job.model.until
        self._reached[ahead : min(ahead + self._engine.side_by_side, replicates.stop)] = batch.clock
        return ahead < min(replicates.stop, self._stop_at) and not self._cancelled.is_set()

    def _count(self, events: int) -> None:
        with self._lock:
            self._events += events
        if self._events > self.job.max_events:
            self._fail(-1, self.job.too_many_events())
