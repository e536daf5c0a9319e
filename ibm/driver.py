"""Run replicates on threads, in slices short enough for Ctrl-C and a progress bar."""

import threading
import time
from collections.abc import Callable

import numpy as np

from ibm.job import Engine, Harvest
from patchpop.errors import EventLimitError, PatchpopError

_SLICE_SECONDS = 0.02
_LARGEST_BATCH, _MOST_CELLS = 256, 500_000


class Driver:
    def __init__(self, harvest: Harvest, engine: Engine) -> None:
        self.job, self.harvest, self._engine = harvest.job, harvest, engine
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
        size = min(
            _LARGEST_BATCH,
            1 + _MOST_CELLS // self.job.start.size,
            max(share // 16, min(share, self._engine.side_by_side)),
        )
        # The workers compile too, because LLVM would hold up Ctrl-C on this thread.
        workers = [
            threading.Thread(target=self._work, args=(size,), daemon=True) for _ in range(threads)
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

    def _work(self, batch_size: int) -> None:
        try:
            budget = 100
            while replicates := self._claim(batch_size):
                budget = self._run_batch(replicates, budget)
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

    def _run_batch(self, replicates: range, budget: int) -> int:
        batch = self._engine.start(replicates)
        while batch.done < len(replicates) and replicates[batch.done] < self._stop_at:
            began = time.perf_counter()
            try:
                steps, events = batch.advance(budget, len(self.job.times))
            except PatchpopError as error:
                self._fail(replicates[batch.done], error)
                break
            if steps >= budget:
                quick = time.perf_counter() - began < _SLICE_SECONDS
                budget = 2 * budget if quick else max(1, budget // 2)
            ahead = replicates.start + batch.done
            self.harvest.finished[replicates.start : ahead] = True
            self._reached[replicates.start : ahead] = self.job.model.until
            self._reached[ahead : min(ahead + self._engine.side_by_side, replicates.stop)] = (
                batch.clock
            )
            self._count(events)
        return budget

    def _count(self, events: int) -> None:
        with self._lock:
            self._events += events
        if self._events > self.job.max_events:
            raise EventLimitError(
                f"{self.job.model.source}: the replicates need more than {self.job.max_events:.3g} "
                "events in all, the limit that was set. Raise --max-events."
            )
