"""Run a compiled engine through draws of random parameters, and interventions.

The kernel stops at each, and is given new numbers and counts. Waits have no memory, so that is exact.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Protocol

import numpy as np

from ibm.kernels.common import has_stopped
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.disturbance import Disturbance, Members, Rng, disturbance_rng
from patchpop.arrays import Array
from patchpop.model.interventions.schedule import InterventionState, Schedule

_STEPS_PER_CHANGE = 1000  # about what a trip to Python costs


class Pausable(Protocol):
    """A batch of one replicate."""

    done: int
    clock: float
    interventions: InterventionState | None

    def advance(self, budget: int, rows: int) -> tuple[int, int]: ...

    def set_coefficients(self, numbers: Any, horizon: float) -> None: ...

    def counts(self) -> Array: ...

    def snapshot(self) -> dict[str, Any]: ...

    def restore(self, snapshot: dict[str, Any]) -> None: ...

    @property
    def extinction_times(self) -> Array: ...

    def members(self, rng: Rng, /) -> Members | None:
        """None if it keeps only counts."""

    def disturb(self, disturbance: Disturbance) -> None: ...

    @property
    def is_paused(self) -> bool:
        """At the horizon, or for a condition that has changed."""


class InterventionBatch:
    def __init__(
        self,
        buffers: ResultBuffers,
        schedule: Schedule,
        start: Callable[[range], Pausable],
        numbers: Callable[..., Any],
        replicates: range,
    ) -> None:
        self.buffers, self.replicates, self._schedule = buffers, replicates, schedule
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
            if not inner.done and inner.is_paused and not has_stopped(inner.extinction_times):
                self._act()
        self.done, self.clock = self.done + inner.done, inner.clock
        return steps, events

    def snapshot(self) -> dict[str, Any]:
        place = {"done": self.done, "clock": self.clock}
        if self.done == len(self.replicates) or self._begun != self.replicates[self.done]:
            return place
        return place | {
            "inner": self._inner.snapshot(),
            "interventions": self._interventions.snapshot(),
            "rng": self._rng().bit_generator.state,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.done, self.clock = snapshot["done"], snapshot["clock"]
        if "inner" in snapshot:
            self._begin(self.replicates[self.done])
            self._interventions.restore(snapshot["interventions"])
            self._rng().bit_generator.state = snapshot["rng"]
            self._hold()
            self._inner.restore(snapshot["inner"])

    def _begin(self, replicate: int) -> None:
        job = self.buffers.job
        self._begun, self._inner = replicate, self._start(range(replicate, replicate + 1))
        interventions = self._interventions = self._inner.interventions = InterventionState(
            self._schedule, job.seed, job.first + replicate, whole=True
        )
        self.buffers.histories[replicate] = interventions.history
        self._rng = disturbance_rng(job.seed, job.first + replicate)
        # With nothing else to change them, the numbers for every draw can be worked out at once.
        self._drawn = (
            None
            if job.model.resolved_interventions
            else self._numbers_of(interventions.environment.values, interventions)
        )
        self._hold()

    def _act(self) -> None:
        inner, model = self._inner, self.buffers.job.model
        disturbance = Disturbance(
            self.buffers.job,
            inner.counts(),
            self._rng,
            inner.clock,
            self._begun,
            inner.members(self._rng),
        )
        intervene = self.buffers.job.intervene
        instead = partial(intervene, self._rng(), inner.clock) if intervene else None
        density = disturbance.before / model.size
        self._interventions.act(
            inner.clock, density, disturbance.realise, disturbance.apply, instead
        )
        if disturbance.changes_anything:
            inner.disturb(disturbance)
            disturbance.note_extinctions(inner.extinction_times)
        if self._interventions.has_stopped:
            inner.extinction_times[-1] = inner.clock
        self._hold()

    def _hold(self) -> None:
        interventions = self._interventions
        if self._drawn is not None:
            self._inner.set_coefficients(
                self._drawn[interventions.interval] if self._drawn.size else self._drawn,
                interventions.next_stop,
            )
            return
        overrides = interventions.watching
        key: Hashable = (
            "numbers",
            *((name, np.asarray(values).tobytes()) for name, values in overrides.items()),
        )
        self._inner.set_coefficients(
            self._schedule.remembered(key, lambda: self._numbers_of(overrides, interventions)),
            interventions.next_stop,
        )
