"""Hand out the replicates of a sweep that are not yet done, and keep the results as they come back.

A point is one combination of the varied settings, and a portion is the result of a range of
replicates at one point. The journal keeps portions on disk, so that an interrupted sweep can resume.
"""

import queue
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from experiments.sweeps.grid import Point
from experiments.sweeps.outcome import Outcome
from experiments.sweeps.pools import Cluster, Threads
from experiments.sweeps.portions import Portion
from patchpop.files.journal import Journal

# The dispatcher waits this long for a result before it reports progress and looks at the pool again.
_SECONDS_TO_WAIT = 0.1


@dataclass
class _Open:
    """This is a point that has been begun, and still has `missing` replicates to be accounted for."""

    index: int
    point: Point
    missing: int
    portions: dict[int, Portion] = field(default_factory=dict)  # The key is the first replicate.


class Dispatcher:
    """A dispatcher feeds tasks to `pool`, and adds each finished point to `outcome`.

    No task has more than `largest` replicates. `computed` counts the replicates that were simulated,
    and `reused` those that were read from `journal`.
    """

    def __init__(
        self, outcome: Outcome, pool: Threads | Cluster, journal: Journal | None, largest: int
    ) -> None:
        self._outcome, self._pool, self._journal, self._largest = outcome, pool, journal, largest
        self._unopened = deque(range(len(outcome.grid)))
        self._waiting: deque[tuple[_Open, range]] = deque()
        self._running: dict[Any, tuple[_Open, range]] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.computed = self.reused = self._settled = 0

    def run(self, report: Callable[[float], None]) -> None:
        """Complete every point, and call `report` with the share of replicates that are done."""
        everything = len(self._outcome.grid) * self._outcome.replicates
        while self._unopened or self._waiting or self._running:
            slots = self._pool.slots()
            # There are twice as many tasks as slots, so that no worker waits for this thread.
            if len(self._running) < 2 * slots and self._waiting:
                self._submit(slots)
            elif len(self._running) < 2 * slots and self._unopened:
                self._open(self._unopened.popleft())
            else:
                with suppress(queue.Empty):
                    self._collect(self._finished.get(timeout=_SECONDS_TO_WAIT))
            report(self._settled / everything)

    def _open(self, index: int) -> None:
        """Begin point `index`: reuse its portions in the journal, and queue the other replicates."""
        wanted = self._outcome.replicates
        own, reached = _Open(index, self._outcome.grid.point(index, self._outcome.seed), wanted), 0
        for first, last, kept in _saved_portions(self._journal, own.point, wanted):
            self._enqueue(own, range(reached, first))
            self._settle(own, first, last - first, kept)
            reached, self.reused = last, self.reused + last - first
        self._enqueue(own, range(reached, wanted))

    def _enqueue(self, own: _Open, replicates: range) -> None:
        """Put a range of replicates at the front of the queue, unless it is empty."""
        if replicates:
            self._waiting.appendleft((own, replicates))

    def _submit(self, slots: int) -> None:
        """Send the next range in the queue to the pool, or only its first part if that fills idle slots."""
        own, replicates = self._waiting.popleft()
        # Replicates before a failed one go on, so that the reason recorded is always the first one's.
        if any(
            "failure" in kept and first < replicates.start for first, kept in own.portions.items()
        ):
            self._settle(own, replicates.start, len(replicates), None)
            return
        idle = slots - len(self._running) - len(self._waiting) - len(self._unopened)
        # The double negation makes the division round up.
        count = min(self._largest, -(-len(replicates) // max(1, idle)))
        self._enqueue(own, replicates[count:])
        future = self._pool.submit(own.point.settings, own.point.seed, replicates[:count])
        self._running[future] = own, replicates[:count]
        future.add_done_callback(self._finished.put)

    def _collect(self, future: Any) -> None:
        """Record a finished task's portion, and queue again any replicates that it did not reach."""
        own, replicates = self._running.pop(future)
        portion, first = self._pool.result(future), replicates.start
        count = portion.get("count", len(replicates))
        # A failure is not kept, so the next command tries it again, perhaps with higher limits.
        if "failure" not in portion:
            self.computed += count
            if self._journal:
                self._journal.put(_key(own.point, first, first + count), portion)
        self._enqueue(own, replicates[count:])
        self._settle(own, first, count, portion)

    def _settle(self, own: _Open, first: int, count: int, portion: Portion | None) -> None:
        """Account for `count` replicates from `first`, and hand over the point once none is missing.

        `portion` is None for replicates that were skipped after an earlier one failed.
        """
        own.portions |= {first: portion} if portion else {}
        own.missing, self._settled = own.missing - count, self._settled + count
        if not own.missing:
            self._outcome.add(own.index, own.point, [own.portions[k] for k in sorted(own.portions)])


def _saved_portions(
    journal: Journal | None, point: Point, wanted: int
) -> Iterator[tuple[int, int, Portion]]:
    """Yield the journal's usable portions of a point in order, each after the ends of its range.

    A command that asked for another number of runs can leave portions that overlap, or that reach
    beyond the `wanted` replicates. Those are skipped.
    """
    if journal is None:
        return
    reached, spans = 0, (key.split() for key in journal.keys(point.key))
    for first, last in sorted((int(first), int(last)) for _, first, last in spans):
        if reached <= first and last <= wanted and (kept := journal.get(_key(point, first, last))):
            reached = last
            yield first, last, kept


def _key(point: Point, first: int, last: int) -> str:
    """Return the journal's key for the replicates from `first` up to, but not including, `last`."""
    return f"{point.key} {first} {last}"
