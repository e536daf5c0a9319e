"""Run a compiled engine through draws of random parameters, and interventions.

The kernel stops at each, and is given new numbers and counts. Waits have no memory, so that is exact.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Protocol

import numpy as np

from ibm.kernels.common import has_stopped
from ibm.runtime.buffers import Harvest
from ibm.runtime.disturbance import Disturbance, disturbance_rng
from patchpop.arrays import Array
from patchpop.model.schedule import Agenda, Course

_STEPS_PER_CHANGE = 1000  # about what a trip to Python costs


class Pausable(Protocol):
    """A batch of one replicate."""

    done: int
    clock: float
    course: Course | None

    def advance(self, budget: int, rows: int) -> tuple[int, int]: ...

    def hold(self, numbers: Any, horizon: float) -> None: ...

    def counts(self) -> Array: ...

    def snapshot(self) -> dict[str, Any]: ...

    def restore(self, snapshot: dict[str, Any]) -> None: ...

    @property
    def fates(self) -> Array: ...

    def disturb(self, disturbance: Disturbance) -> None: ...

    @property
    def is_paused(self) -> bool:
        """At the horizon, or for a condition that has changed."""


class ChangingBatch:
    def __init__(
        self,
        harvest: Harvest,
        agenda: Agenda,
        start: Callable[[range], Pausable],
        numbers: Callable[..., Any],
        replicates: range,
    ) -> None:
        self.harvest, self.replicates, self._agenda = harvest, replicates, agenda
        self._start, self._numbers_of = start, numbers
        self.done, self.clock, self._begun = 0, 0.0, -1

    def advance(self, budget: int, rows: int) -> tuple[int, int]:
        replicate, steps, events = self.replicates[self.done], 0, 0
        if self._begun != replicate:
            self._begin(replicate)
        inner = self._inner
        inner.done = 0
        while steps < budget and not inner.done:
            more_steps, more_events = inner.advance(budget - steps, rows)
            steps, events = steps + more_steps + _STEPS_PER_CHANGE, events + more_events
            if not inner.done and inner.is_paused and not has_stopped(inner.fates):
                self._act()
        self.done, self.clock = self.done + inner.done, inner.clock
        return steps, events

    def snapshot(self) -> dict[str, Any]:
        place = {"done": self.done, "clock": self.clock}
        if self.done == len(self.replicates) or self._begun != self.replicates[self.done]:
            return place
        return place | {
            "inner": self._inner.snapshot(),
            "course": self._course.snapshot(),
            "rng": self._rng().bit_generator.state,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.done, self.clock = snapshot["done"], snapshot["clock"]
        if "inner" in snapshot:
            self._begin(self.replicates[self.done])
            self._course.restore(snapshot["course"])
            self._rng().bit_generator.state = snapshot["rng"]
            self._hold()
            self._inner.restore(snapshot["inner"])

    def _begin(self, replicate: int) -> None:
        job = self.harvest.job
        self._begun, self._inner = replicate, self._start(range(replicate, replicate + 1))
        course = self._course = self._inner.course = Course(
            self._agenda, job.seed, job.first + replicate, whole=True
        )
        self.harvest.histories[replicate] = course.history
        self._rng = disturbance_rng(job.seed, job.first + replicate)
        # With nothing else to change them, the numbers for every draw can be worked out at once.
        self._drawn = (
            None
            if job.model.resolved_interventions
            else self._numbers_of(course.environment.values, course)
        )
        self._hold()

    def _act(self) -> None:
        inner, model = self._inner, self.harvest.job.model
        disturbance = Disturbance(
            self.harvest.job, inner.counts(), self._rng, inner.clock, self._begun
        )
        intervene = self.harvest.job.intervene
        instead = partial(intervene, self._rng(), inner.clock) if intervene else None
        self._course.act(inner.clock, disturbance.before / model.size, disturbance.realise, instead)
        if disturbance.changes_anything:
            inner.disturb(disturbance)
            disturbance.note_extinctions(inner.fates)
        if self._course.has_stopped:
            inner.fates[-1] = inner.clock
        self._hold()

    def _hold(self) -> None:
        course = self._course
        if self._drawn is not None:
            self._inner.hold(
                self._drawn[course.interval] if self._drawn.size else self._drawn, course.next_stop
            )
            return
        overrides = course.watching
        key: Hashable = (
            "numbers",
            *((name, np.asarray(values).tobytes()) for name, values in overrides.items()),
        )
        self._inner.hold(
            self._agenda.remembered(key, lambda: self._numbers_of(overrides, course)),
            course.next_stop,
        )
