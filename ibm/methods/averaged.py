"""This module simulates an aggregated chain whose rates are exact averages, by Gillespie's method.

A `Sampler` knows the chain's states, by index, and works out their rates as runs first reach them.
That needs Python, so the runs take their events side by side in NumPy arrays and not in a compiled
kernel. Each has its own random streams, so it depends only on the seed and its number.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ibm.runtime.job import Job
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.model.interventions.schedule import InterventionState, Schedule
from patchpop.model.lowered.model import whole_individuals
from patchpop.model.lowered.pulses import Pulse
from patchpop.model.totals import Sampler

# These keys keep the draws for events, and those that place individuals, apart from other streams.
_EVENT_STREAM, PLACING_STREAM = 2**31 + 5, 2**31 + 2
# This many runs go side by side, and each draws random numbers for this many events at a time.
_RUNS_TOGETHER, _EVENTS_PER_DRAW = 4000, 128
# One event of all the runs together takes about this many seconds, and this many more for each run.
SECONDS_PER_ROUND, SECONDS_PER_EVENT = 6e-5, 1e-7


class Runs(NamedTuple):
    """The outcome of some runs. Each array has a row for each.

    `counts` are by time, species and patch. `extinction_times` are by species, then by sum, and last
    for the stop. `fired` counts the events of each of the sampler's processes.
    """

    counts: Array
    extinction_times: Array
    fired: Array


def simulate_averaged(job: Job, sampler: Sampler) -> Iterator[Runs]:
    """Yield the outcomes of a job's replicates, some at a time and in order."""
    schedule, events = Schedule(job.model), 0
    for first in range(0, job.replicates, _RUNS_TOGETHER):
        replicates = range(first, min(first + _RUNS_TOGETHER, job.replicates))
        runs = AveragedBatch(job, sampler, schedule, replicates).finished(job.max_events - events)
        events += runs.fired.sum()
        yield runs


class AveragedBatch:
    """Some replicates in progress. A *row* is a replicate's index among them."""

    def __init__(self, job: Job, sampler: Sampler, schedule: Schedule, replicates: range) -> None:
        self.job, self.sampler, self.replicates = job, sampler, replicates
        rows, numbers = len(replicates), [job.first + each for each in replicates]
        self._event_rngs, self._rngs = (
            job.generators(replicates, key) for key in (_EVENT_STREAM, PLACING_STREAM)
        )
        self._interventions = [
            InterventionState(schedule, job.seed, k, whole=True)
            for k in (numbers if job.model.interventions else ())
        ]
        self.clock, self.next_stop = np.zeros(rows), np.full(rows, np.inf)
        self.state, self.filled = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
        self.states = np.zeros((rows, len(job.times)), np.int64)  # These are at the output times.
        self.extinction_times = np.full((rows, len(job.stops) + 1), np.nan)
        self.fired = np.zeros(
            (rows, len(sampler.labels) + 1), np.int64
        )  # The last counts no event.
        self._was_absent = np.zeros((rows, len(job.stops)), bool)
        for row, counts in enumerate(job.starts(replicates)):
            totals = counts.sum(axis=1)
            self._was_absent[row] = np.append(totals, job.sums_counted @ totals) == 0
            self._intervene(row, counts)

    def finished(self, most_events: float) -> Runs:
        """Run every replicate to the last output time, with at most so many events in all."""
        job, rows, rounds = self.job, self._going_on(np.arange(len(self.replicates))), 0
        uniforms = np.zeros((len(self.replicates), _EVENTS_PER_DRAW, 2))
        while len(rows):
            if rounds % _EVENTS_PER_DRAW == 0:
                deadline.spend(
                    _EVENTS_PER_DRAW * (SECONDS_PER_ROUND + SECONDS_PER_EVENT * len(rows))
                )
                for row in rows.tolist():
                    self._event_rngs[row].random(out=uniforms[row])
                if self.fired[:, :-1].sum() > most_events:
                    raise job.too_many_events()
            for_wait, for_choice = uniforms[rows, rounds % _EVENTS_PER_DRAW].T
            self.advance(rows, for_wait, for_choice, job.times[-1])
            rows, rounds = self._going_on(rows), rounds + 1
        if self.fired[:, :-1].sum() > most_events:
            raise job.too_many_events()
        counts = np.zeros((*self.states.shape, len(job.model.species), job.kept_patches), np.int64)
        for row, rng in enumerate(self._rngs):
            placed = self.sampler.placed(self.states[row], rng)
            counts[row] = placed.sum(axis=-1, keepdims=True) if job.totals_only else placed
        return Runs(counts, self.extinction_times, self.fired[:, :-1])

    def advance(self, rows: Array, for_wait: Array, for_choice: Array, end: float) -> None:
        """Take these rows on to their next event or stop, or to `end`, with two uniform draws for each."""
        rate, valid_until = self.sampler.bounds(self.state[rows], self.clock[rows])
        horizon = np.minimum(np.minimum(valid_until, self.next_stop[rows]), end)
        with np.errstate(all="ignore"):
            proposed = self.clock[rows] - np.log1p(-for_wait) / rate
        is_event = proposed < horizon
        self.clock[rows] = np.where(is_event, proposed, horizon)
        self._record(rows, self.clock[rows])
        jumping = rows[is_event]
        if len(jumping):
            levels = (for_choice * rate)[is_event]
            self.state[jumping], process = self.sampler.jumped(
                self.state[jumping], self.clock[jumping], levels
            )
            self.fired[jumping, process] += 1
        for row in rows[self.clock[rows] >= self.next_stop[rows]].tolist():
            self._intervene(row, self.sampler.placed(self.state[[row]], self._rngs[row])[0])

    def copy_rows(self, index: Array) -> None:
        """Make row i a copy of row `index[i]`, except for its random numbers and its outputs."""
        # Rows at the same time are at the same point in their interventions. A failed one is behind.
        for row in np.flatnonzero(self.next_stop != self.next_stop[index]).tolist():
            self._interventions[row].restore(
                copy.deepcopy(self._interventions[index[row]].snapshot())
            )
        for array in (self.state, self.clock, self.next_stop):
            array[:] = array[index]

    def _going_on(self, rows: Array) -> Array:
        """Note the extinctions and stops of these rows, and return those that have not finished."""
        job, clock = self.job, self.clock[rows]
        population, lacks, is_stopped = self.sampler.facts(self.state[rows])
        if population.max() > job.max_population:
            row = rows[population.argmax()]
            counts = self.sampler.placed(self.state[[row]], self._rngs[row])[0]
            raise job.too_many(counts, job.when(self.clock[row], self.replicates[row]))
        # What is absent from the start dies out only after it has appeared.
        dies_out = lacks & ~self._was_absent[rows]
        self._was_absent[rows] = lacks
        if dies_out.any() or is_stopped.any():
            now = np.where(np.column_stack([dies_out, is_stopped]), clock[:, None], np.nan)
            self.extinction_times[rows] = np.fmin(self.extinction_times[rows], now)
        is_finished = is_stopped | (clock >= job.times[-1])
        self._record(rows[is_finished], np.full(np.count_nonzero(is_finished), np.inf))
        return rows[~is_finished]

    def _record(self, rows: Array, until: Array) -> None:
        """Keep each row's present state for the output times that lie before `until`."""
        filled = np.searchsorted(self.job.times, until)
        is_due = filled > self.filled[rows]
        if is_due.any():
            rows, filled, columns = rows[is_due], filled[is_due], np.arange(len(self.job.times))
            is_new = columns >= self.filled[rows, None]
            self.states[rows] = np.where(is_new, self.state[rows, None], self.states[rows])
            self.filled[rows] = filled

    def _intervene(self, row: int, counts: Array) -> None:
        """Let any interventions that are due act on a row's `counts`, and then let those settle."""
        size, rng = self.job.model.size, self._rngs[row]

        def pulsed(pulse: Pulse) -> Array:
            return pulse.applied(whole_individuals(pulse.density * size), rng) / size

        if self._interventions:
            acting = self._interventions[row]
            density = acting.act(
                self.clock[row],
                counts / size,
                realise=lambda density, _: whole_individuals(density * size) / size,
                pulsed=pulsed,
            )
            counts, self.next_stop[row] = whole_individuals(density * size), acting.next_stop
        self.state[row] = self.sampler.entered(counts, rng)
