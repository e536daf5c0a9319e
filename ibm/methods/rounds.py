"""This module lets the driver run replicates that go through their interventions together.

They go in *rounds*: each replicate runs to its next intervention, and then the interventions act on
all of them at once. `Particles` does that for one group, and this module takes the groups in turn.

A `Particles` object applies the interventions, and a `CountBatch` simulates the events between
them. A *step* is the unit of work of that simulation, which is about one event.
"""

from collections.abc import Callable
from typing import Any

from ibm.methods.counts import CountBatch
from ibm.methods.particles import Particles


class RoundsBatch:
    """A batch that runs its `replicates` in groups of `together`.

    `start` takes a group's replicates, and returns their batch of counts and their particles.
    `done` counts the replicates before the first unfinished one, and `clock` is that one's time.
    """

    def __init__(
        self,
        start: Callable[[range], tuple[CountBatch, Particles]],
        together: int,
        replicates: range,
    ) -> None:
        self._start, self._together, self.replicates = start, together, replicates
        self.done, self.clock = 0, 0.0
        self._first, self._group = 0, start(replicates[:together])

    def advance(self, budget: int, rows: int) -> tuple[int, int]:
        """Run for about `budget` steps, and return the numbers of steps and of events.

        A replicate's error is raised only when all before it have finished, so that it is always
        the first failure that is reported. `rows`, the number of output times to fill, is ignored,
        since all are filled.
        """
        if self.done == self._first + len(self._group[1].counts):
            self._begin(self.done)
        particles = self._group[1]
        steps, events = particles.advance(budget)
        first_failed = min(particles.errors, default=len(particles.counts))
        particles.abandon_from(first_failed)
        has_ended = particles.has_ended[:first_failed]
        first_unfinished = first_failed if has_ended.all() else int(has_ended.argmin())
        self.done = self._first + first_unfinished
        if first_unfinished in particles.errors:
            raise particles.errors[first_unfinished]
        self.clock = float(particles.clock[min(first_unfinished, len(particles.clock) - 1)])
        return steps, events

    @property
    def is_failing(self) -> bool:
        """Whether a replicate has failed, and only waits for those before it to finish."""
        return bool(self._group[1].errors)

    def snapshot(self) -> dict[str, Any]:
        """Return the batch's state for a checkpoint. The arrays are not copied."""
        batch, particles = self._group
        progress = {"done": self.done, "clock": self.clock, "first": self._first}
        return progress | {"batch": batch.snapshot(), "particles": particles.arrays()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go back to the state that `snapshot` holds."""
        self.done, self.clock = snapshot["done"], snapshot["clock"]
        if snapshot["first"] != self._first:
            self._begin(snapshot["first"])
        batch, particles = self._group
        for array, saved in zip(particles.arrays(), snapshot["particles"], strict=True):
            array[...] = saved
        particles.renew_numbers()
        batch.restore(snapshot["batch"])

    def _begin(self, first: int) -> None:
        """Start the group whose first replicate is at position `first` in this batch."""
        self._first, self._group = first, self._start(self.replicates[first:][: self._together])
