"""Hand out the replicates that are not yet done, and keep each portion as it comes back."""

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


@dataclass
class _Open:
    """A point that has been begun."""

    index: int
    point: Point
    missing: int
    portions: dict[int, Portion] = field(default_factory=dict)  # by first replicate


class Dispatcher:
    def __init__(
        self, outcome: Outcome, pool: Threads | Cluster, journal: Journal | None, largest: int
    ) -> None:
        self._outcome, self._pool, self._journal, self._largest = outcome, pool, journal, largest
        self._unopened = deque(range(len(outcome.grid)))
        self._waiting: deque[tuple[_Open, range]] = deque()
        self._running: dict[Any, tuple[_Open, range]] = {}
        self._back: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.computed = self.reused = self._settled = 0

    def run(self, report: Callable[[float], None]) -> None:
        everything = len(self._outcome.grid) * self._outcome.replicates
        while self._unopened or self._waiting or self._running:
            slots = self._pool.slots()
            # Twice the slots, so that no worker waits for this thread.
            if len(self._running) < 2 * slots and self._waiting:
                self._submit(slots)
            elif len(self._running) < 2 * slots and self._unopened:
                self._open(self._unopened.popleft())
            else:
                with suppress(queue.Empty):
                    self._take(self._back.get(timeout=0.1))
            report(self._settled / everything)

    def _open(self, index: int) -> None:
        wanted = self._outcome.replicates
        own, reached = _Open(index, self._outcome.grid.point(index, self._outcome.seed), wanted), 0
        for first, last, kept in _kept(self._journal, own.point, wanted):
            self._wait(own, range(reached, first))
            self._settle(own, first, last - first, kept)
            reached, self.reused = last, self.reused + last - first
        self._wait(own, range(reached, wanted))

    def _wait(self, own: _Open, replicates: range) -> None:
        if replicates:
            self._waiting.appendleft((own, replicates))

    def _submit(self, slots: int) -> None:
        own, replicates = self._waiting.popleft()
        # Replicates before a failed one go on, so that the reason recorded is always the first one's.
        if any(
            "failure" in kept and first < replicates.start for first, kept in own.portions.items()
        ):
            self._settle(own, replicates.start, len(replicates), None)
            return
        idle = slots - len(self._running) - len(self._waiting) - len(self._unopened)
        count = min(self._largest, -(-len(replicates) // max(1, idle)))
        self._wait(own, replicates[count:])
        future = self._pool.submit(own.point.settings, own.point.seed, replicates[:count])
        self._running[future] = own, replicates[:count]
        future.add_done_callback(self._back.put)

    def _take(self, future: Any) -> None:
        own, replicates = self._running.pop(future)
        portion, first = self._pool.result(future), replicates.start
        count = portion.get("count", len(replicates))
        # A failure is not kept, so the next command tries it again, perhaps with higher limits.
        if "failure" not in portion:
            self.computed += count
            if self._journal:
                self._journal.put(_key(own.point, first, first + count), portion)
        self._wait(own, replicates[count:])
        self._settle(own, first, count, portion)

    def _settle(self, own: _Open, first: int, count: int, portion: Portion | None) -> None:
        own.portions |= {first: portion} if portion else {}
        own.missing, self._settled = own.missing - count, self._settled + count
        if not own.missing:
            self._outcome.add(own.index, own.point, [own.portions[k] for k in sorted(own.portions)])


def _kept(journal: Journal | None, point: Point, wanted: int) -> Iterator[tuple[int, int, Portion]]:
    """Portions can overlap or reach too far, after a command that asked for another number of runs."""
    if journal is None:
        return
    reached, spans = 0, (key.split() for key in journal.keys(point.key))
    for first, last in sorted((int(first), int(last)) for _, first, last in spans):
        if reached <= first and last <= wanted and (kept := journal.get(_key(point, first, last))):
            reached = last
            yield first, last, kept


def _key(point: Point, first: int, last: int) -> str:
    return f"{point.key} {first} {last}"
