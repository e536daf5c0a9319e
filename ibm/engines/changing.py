"""Run a compiled engine while random parameters change.

The kernel stops at each change and is given new numbers. Waits have no memory, so that is exact.
"""

from collections.abc import Callable, Sequence

from ibm.engines.counts import CountBatch
from ibm.engines.individuals import IndividualBatch
from ibm.job import Job
from patchpop.arrays import Array
from patchpop.model.environment import Environment, change_times
from patchpop.model.processes import Process

_STEPS_PER_CHANGE = 1000  # about what a trip to Python costs


class ChangingBatch:
    def __init__(
        self,
        job: Job,
        start: Callable[[range], CountBatch | IndividualBatch],
        numbers: Callable[[Sequence[Process]], Array],
        replicates: range,
    ) -> None:
        self.job, self.replicates, self._start, self._numbers_of = job, replicates, start, numbers
        self.done, self.clock = 0, 0.0
        self._starts, self._begun = change_times(job.model), -1

    def advance(self, budget: int, rows: int) -> tuple[int, int]:
        replicate, steps, events = self.replicates[self.done], 0, 0
        if self._begun != replicate:
            self._begin(replicate)
        inner = self._inner
        inner.done = 0
        while steps < budget and not inner.done:
            if inner.clock >= self._environment.end_of(self._interval):
                self._enter(self._interval + 1)
            more_steps, more_events = inner.advance(budget - steps, rows)
            steps, events = steps + more_steps + _STEPS_PER_CHANGE, events + more_events
        self.done, self.clock = self.done + inner.done, inner.clock
        return steps, events

    def _begin(self, replicate: int) -> None:
        model = self.job.model
        self._begun = replicate
        self._inner: CountBatch | IndividualBatch = self._start(range(replicate, replicate + 1))
        self._environment: Environment = Environment(model, self._starts, self.job.seed, replicate)
        self._numbers = self._numbers_of(model.varied(self._environment.values)[1])
        self._inner.current_model = lambda: self._environment.realised(self._interval)
        self._enter(0)

    def _enter(self, interval: int) -> None:
        self._interval: int = interval
        self._inner.hold(self._numbers[interval], self._environment.end_of(interval))
