"""This module runs replicates on threads, in slices short enough for Ctrl-C and a progress bar.

The *job* holds the model and the options. A *batch* is a range of its replicates that one thread
runs. A *slice* is one call that advances a batch, and its *budget* is the number of steps (the
engine's units of work) after which that call returns.
"""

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

# The budget of steps is adapted so that one call of a kernel takes about this long.
_SLICE_SECONDS = 0.02
_FIRST_BUDGET = 100  # A worker thread starts with this budget.
_FIRST_TIMED_BUDGET = 10_000  # `run_for` starts with this budget.
# The main thread reports the progress and checks the deadline at this interval.
_REPORT_SECONDS = 0.1
# After an interruption, each thread has this long to write its checkpoint.
_SECONDS_TO_SAVE = 60
# A batch has at most this many replicates, unless the engine runs more than that at once.
_LARGEST_BATCH = 256
# To bound its memory, a batch holds at most about this many counts (replicates, species, patches).
_MOST_CELLS = 500_000
# Each thread's share is cut into about this many batches, so that the threads finish together.
_BATCHES_PER_THREAD = 16
_CHECKPOINT_BATCHES = 64  # A job with checkpoints has about this many batches.
_CHECKPOINT_BATCHES_SIDE_BY_SIDE = 8  # It has this many if the engine runs several at once.
_BATCH_GROWTH = 4  # `run_for` makes each batch this many times as large as the last.
_GROWING_SHARE = 1 / 8  # The batches stop growing once this share of its time is spent.


class Driver:
    """A driver hands out a job's replicates in batches, which the `engine` runs into `buffers`."""

    def __init__(
        self, buffers: ResultBuffers, engine: Engine, checkpoint: "Checkpoint | None" = None
    ) -> None:
        self.job, self.buffers, self._engine = buffers.job, buffers, engine
        self._checkpoint, self._cancelled = checkpoint, threading.Event()
        replicate_limit = max(_LARGEST_BATCH, engine.side_by_side)
        self._largest_batch = min(replicate_limit, 1 + _MOST_CELLS // self.job.start.size)
        self._times_reached = np.zeros(self.job.replicates)
        self._lock = threading.Lock()
        self._next_replicate = self._events = 0
        # Replicates from here on are abandoned. Those before a failed one go on, so that the
        # error reported is the first replicate's, whatever the threads.
        self._stop_at = self.job.replicates
        self._error: BaseException | None = None

    def run(self, threads: int, report: Callable[[float], None]) -> None:
        """Run all replicates on this many `threads`, and raise the error of the first that fails.

        `report` is called now and then with the share of the simulated time that is done.
        """
        threads = min(threads, self.job.replicates)
        per_thread = -(-self.job.replicates // threads)  # This rounds up.
        batch_size = max(
            per_thread // _BATCHES_PER_THREAD, min(per_thread, self._engine.side_by_side)
        )
        if self._checkpoint:
            # A run may resume with another number of threads, and must find the same batches.
            is_side_by_side = self._engine.side_by_side > 1
            batches = _CHECKPOINT_BATCHES_SIDE_BY_SIDE if is_side_by_side else _CHECKPOINT_BATCHES
            batch_size = max(1, self.job.replicates // batches)
        # Ctrl-C during Thread.join can mark a running thread as ended, so each has a flag.
        ended = [threading.Event() for _ in range(threads)]
        try:
            # The workers compile too, because LLVM would hold up Ctrl-C on this thread.
            for flag in ended:
                arguments = (min(batch_size, self._largest_batch), flag)
                threading.Thread(target=self._work, args=arguments, daemon=True).start()
            for flag in ended:
                while not flag.wait(_REPORT_SECONDS):
                    deadline.spend()
                    report(float(self._times_reached.mean() / self.job.model.until))
        except BaseException:
            self._cancelled.set()
            if self._checkpoint:
                for flag in ended:
                    flag.wait(_SECONDS_TO_SAVE)
            raise
        if self._error is not None:
            raise self._error

    def run_for(self, seconds: float, cancelled: threading.Event) -> None:
        """Run replicates on this thread until all are done, the `seconds` pass, or `cancelled` is set.

        The time is checked only between batches, so it can be overrun.
        """
        self._cancelled, began = cancelled, time.perf_counter()
        size, budget = self._engine.side_by_side, _FIRST_TIMED_BUDGET
        while replicates := self._claim(min(size, self._largest_batch)):
            budget = self._run_batch(replicates, budget)
            spent = time.perf_counter() - began
            if spent > seconds:
                break
            if spent < seconds * _GROWING_SHARE:
                size *= _BATCH_GROWTH
        if self._error is not None:
            raise self._error

    def _work(self, batch_size: int, ended: threading.Event) -> None:
        """Claim and run batches until none is left, and then set `ended`. Each thread runs this."""
        try:
            budget = _FIRST_BUDGET
            while replicates := self._claim(batch_size):
                budget = self._run_batch(replicates, budget)
        except BaseException as error:
            self._fail(-1, error)
        ended.set()

    def _claim(self, count: int) -> range:
        """Return up to `count` replicates that no thread has taken, or none if the work is over."""
        with self._lock:
            self._next_replicate += count
            last = 0 if self._cancelled.is_set() else min(self._next_replicate, self._stop_at)
            return range(self._next_replicate - count, last)

    def _fail(self, replicate: int, error: BaseException) -> None:
        """Keep the error if no earlier replicate has failed. A `replicate` of -1 abandons them all."""
        with self._lock:
            if replicate < self._stop_at:
                self._stop_at, self._error = replicate, error

    def _run_batch(self, replicates: range, budget: int) -> int:
        """Run these replicates in slices of `budget` steps, saving any checkpoint as they go.

        Return the budget, which has been doubled or halved to keep each slice near `_SLICE_SECONDS`.
        """
        batch, checkpoint = self._engine.start(replicates), self._checkpoint
        if checkpoint:
            checkpoint.restore(self.buffers, replicates, batch)
        saved_at, is_saved = time.perf_counter(), True
        self.record_progress(replicates, batch)
        while self.should_continue(replicates, batch):
            began, is_saved = time.perf_counter(), False
            try:
                steps, events = batch.advance(budget, len(self.job.times))
            except PatchpopError as error:
                self._fail(replicates[batch.done], error)
                self.record_progress(replicates, batch)
                return budget
            if steps >= budget:
                was_quick = time.perf_counter() - began < _SLICE_SECONDS
                budget = 2 * budget if was_quick else max(1, budget // 2)
            self._count_events(events)
            if getattr(batch, "is_failing", False):
                # The last checkpoint is kept, so that a resumed run meets the same failure.
                checkpoint = None
            if checkpoint and time.perf_counter() - saved_at > checkpoint.every:
                checkpoint.save(self.buffers, replicates, batch)
                saved_at, is_saved = time.perf_counter(), True
            self.record_progress(replicates, batch)
        if checkpoint and not is_saved:
            checkpoint.save(self.buffers, replicates, batch)
        return budget

    def record_progress(self, replicates: range, batch: Batch) -> None:
        """Mark the batch's finished replicates, and record the time that the running ones have reached."""
        current = replicates.start + batch.done
        self.buffers.finished[replicates.start : current] = True
        self._times_reached[replicates.start : current] = self.job.model.until
        self._times_reached[current : min(current + self._engine.side_by_side, replicates.stop)] = (
            batch.clock
        )

    def should_continue(self, replicates: range, batch: Batch) -> bool:
        """Return whether the batch has a replicate left that is neither abandoned nor cancelled."""
        current = replicates.start + batch.done
        return current < min(replicates.stop, self._stop_at) and not self._cancelled.is_set()

    def _count_events(self, events: int) -> None:
        """Add to the count of events, and fail the whole job if that passes its limit."""
        with self._lock:
            self._events += events
        if self._events > self.job.max_events:
            self._fail(-1, self.job.too_many_events())
