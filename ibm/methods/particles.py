"""Many runs of counts, taken through their interventions and draws together.

Work goes in *rounds*. In one, the kernel takes each run to its own next stop, and then all that is
due there is done for all of them at once. So Python is entered once for a round, and not once for
each run. Every run has its own streams, and so does not depend on the others.

At a stop, a run's clock is at that very time, and its wait has been spent. Waits have no memory, so
that is exact, and it lets a particle filter copy one run over another there.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ibm.kernels.common import Status
from ibm.methods.counts import CountBatch
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.job import Job
from ibm.runtime.many_pulses import Instant, Sites, pulse_streams
from patchpop.arrays import Array
from patchpop.errors import LimitError, PatchpopError
from patchpop.expressions.tree import reads_time
from patchpop.model.core import Model
from patchpop.model.interventions.environment import Environment, random_timetables
from patchpop.model.interventions.schedule import Schedule, firing_of, with_parameters
from patchpop.model.lowered.interventions import STOP, ResolvedIntervention
from patchpop.model.parameter_map import ParameterMap
from patchpop.model.rates import diagnose

_MOST_TOGETHER, _MOST_NUMBERS, _EVENTS_TOGETHER = 1024, 4e6, 3e7
LANDSCAPE = 2000  # cells, from which runs go one by one, so that a strike renews one patch's rates
_FEW_PLACES = 64  # that a strike on one patch can touch
_STEPS_PER_ROUND, _STEPS_AT_ONCE = 10_000, 10_000_000  # the first is what a round's Python costs


def takes(job: Job) -> bool:
    """Say whether a job's interventions can go in rounds: all at set or random times, and a stop."""
    model = job.model
    return not (model.habitats or job.intervene) and not any(
        each.priority or (each.condition and (each.key != STOP or reads_time(each.condition)))
        for each in model.resolved_interventions
    )


def most_together(model: Model, schedule: Schedule, events_in_a_run: float) -> int:
    """Return how many runs share their rounds. It changes the speed and the memory, and no number."""
    if model.initial.size >= LANDSCAPE:
        return 1
    sites = sum(process.rate.values.size for process in model.processes) + model.initial.size
    strikes = sum(e.rates.sum() for e in model.resolved_interventions if e.rates is not None)
    numbers = len(schedule.draws) * sites + strikes * model.until
    fitting = min(_MOST_NUMBERS / numbers, _EVENTS_TOGETHER / (1 + events_in_a_run))
    return int(np.clip(fitting, 1, _MOST_TOGETHER))


class Particles:
    """Runs that can be advanced together, given new parameters, and copied over each other.

    `batch` holds their counts and runs their events. `numbers_of` gives its kernel's numbers for
    some processes. `free` names the parameters that `set_parameters` may be given.
    """

    def __init__(
        self,
        buffers: ResultBuffers,
        schedule: Schedule,
        batch: CountBatch,
        numbers_of: Callable[[Any], Array],
        free: Collection[str] = (),
    ) -> None:
        job = self.job = buffers.job
        self._buffers, self._schedule, self._numbers_of = buffers, schedule, numbers_of
        self._batch, self._block, model = batch, batch.begin_rounds(), job.model
        count, first = len(batch.replicates), job.first + batch.replicates.start
        own = range(first, first + count)
        self.counts = self._block.counts.reshape(count, *model.initial.shape)
        self.errors: dict[int, PatchpopError] = {}  # by row, for each run that has failed
        self._streams, self._goal = pulse_streams(job.seed, own), np.inf
        names = dict.fromkeys([*model.random, *sorted(model.names_set - {*model.species}), *free])
        self._map = ParameterMap(model, names)
        self._overrides = {name: np.full((count, len(model.patches)), np.nan) for name in names}
        self._values: Mapping[str, Array] | None = None
        self._in_rates = self._map.read_by_rates(job.stop)
        self._are_numbers_stale = bool(self._in_rates)
        self._draws = _Draws(model, schedule, job.seed, own)
        self._drawn_numbers = None
        if self._in_rates and self._in_rates <= model.random.keys() - {*free}:
            self._drawn_numbers = numbers_of(model.varied(self._draws.values)[1])
        self._strikes = _strikes(model, job.seed, own)
        self._shown = np.zeros(count, np.int64)  # the output times whose parameters are noted
        self._is_ready = np.zeros(count, bool)  # to go on from a stop that has been dealt with
        self._stop = next((e for e in model.resolved_interventions if e.key == STOP), None)
        self._has_begun = np.zeros(1, bool)
        self._stops = np.append(schedule.stops, np.inf)
        self._struck = np.full(1, -1)  # on a landscape, the one patch that the last stop changed

    @property
    def clock(self) -> Array:
        return self._block.clock

    @property
    def has_ended(self) -> Array:
        """By row: whether the run has finished, or failed."""
        return self._block.status == Status.FINISHED

    def run_to(self, time: float) -> None:
        """Take every run to `time`, with all that is due then. A failure goes in `errors`."""
        self._goal = time
        while self.advance(_STEPS_AT_ONCE)[0]:
            pass

    def set_parameters(self, values: Mapping[str, Array]) -> None:
        """Give free parameters new values, which are by row and patch or broadcast to that."""
        for name, own in values.items():
            self._overrides[name][:] = own
        self._values, self._are_numbers_stale = None, bool(self._in_rates)

    def reorder(self, index: Array) -> None:
        """Make row i a copy of row `index[i]`. It keeps its own streams, and its own future draws."""
        block = self._block
        state = block.counts, block.clock, block.status, block.recorded, block.extinction_times
        for array in (*state, self._is_ready, self._draws.reached, *self._overrides.values()):
            array[:] = array[index]
        if self.errors:
            failed = np.flatnonzero(np.isin(index, list(self.errors))).tolist()
            self.errors = {row: self.errors[index[row]] for row in failed}
        for times, _, passed in self._strikes.values():
            passed[:] = (times <= block.clock[:, None]).sum(axis=1)
        self._drawn_numbers, self._values, self._are_numbers_stale = (
            None,
            None,
            bool(self._in_rates),
        )

    def abandon_from(self, row: int) -> None:
        self._block.status[row:], self._block.waiting[row:], self._is_ready[row:] = (
            Status.FINISHED,
            1,
            0,
        )

    def advance(self, budget: int) -> tuple[int, int]:
        """Work for about `budget` steps. Return the steps, which are 0 at the end, and the events."""
        batch, steps, events = self._batch, 0, 0
        while steps < budget:
            if batch.done == len(self.counts):
                if not self._has_begun:  # every run is at its first stop, which is at t = 0
                    self._has_begun[:] = True
                    self._end_round()
                if not self._begin_round():
                    break
                steps += _STEPS_PER_ROUND
            try:
                more_steps, more_events = batch.advance(max(budget - steps, 1), len(self.job.times))
            except LimitError as error:
                self._fail(batch.done, error)
                return steps + 1, events
            steps, events = steps + more_steps + 1, events + more_events
            if batch.done == len(self.counts):
                self._end_round()
                if self.errors:
                    break
        return steps, events

    def arrays(self) -> list[Array]:
        """Return all that changes, besides the batch's own state, for a checkpoint to fill or keep."""
        own = [
            self._has_begun,
            self._struck,
            self._streams,
            self._shown,
            self._is_ready,
            self._draws.reached,
        ]
        return [*own, *self._overrides.values(), *(each[2] for each in self._strikes.values())]

    def _begin_round(self) -> bool:
        """Send the runs that are ready on to their next stops. False if there are none."""
        block = self._block
        has_stopped = block.extinction_times[:, -1] >= 0  # the kernel has yet to fill its outputs
        rows = np.flatnonzero(self._is_ready & ((block.clock < self._goal) | has_stopped))
        if not len(rows):
            return False
        # A run that has grown costly goes on alone, so that it ends, or fails, without waiting.
        if block.fired[rows[0]].sum() > _EVENTS_TOGETHER / _MOST_TOGETHER + _STEPS_PER_ROUND * (
            self._schedule.stops.searchsorted(block.clock[rows[0]])
        ):
            rows = rows[:1]
        next_stop = self._stops[self._stops.searchsorted(block.clock[rows], "right")]
        for times, _, passed in self._strikes.values():
            next_stop = np.minimum(next_stop, times[rows, passed[rows]])
        if self._are_numbers_stale:
            self.renew_numbers()
        self._is_ready[rows] = False
        patch = int(self._struck[0])
        struck = (patch, self.counts[rows[0]].sum(axis=1)) if patch >= 0 else None
        self._batch.resume(rows, np.minimum(next_stop, self._goal), struck)
        return True

    def renew_numbers(self) -> None:
        """Give the kernel the numbers that follow from each run's parameters."""
        self._values = None
        if not self._in_rates:
            return
        every = np.arange(len(self.counts))
        if self._drawn_numbers is not None:
            numbers = self._drawn_numbers[every, self._draws.reached]
        else:
            numbers = self._numbers_of(self.job.model.varied(self._overrides)[1])
        self._batch.set_numbers(numbers)
        self._are_numbers_stale = False

    def _end_round(self) -> None:
        """Do what is due in each run that has come to a stop, in the order of the model's file."""
        block, job = self._block, self.job
        self._note_parameters()
        has_come = (block.status != Status.FINISHED) & ~self._is_ready
        if not has_come.any():
            return
        self._is_ready |= has_come
        rows = np.flatnonzero(has_come & (block.clock >= block.horizon))
        if redrawn := self._draws.renew(rows, block.clock[rows], self._overrides):
            self._changed(redrawn)
        instant = Instant(job, self.counts, block.clock, self._streams, self._fail)
        must_stop = self._meets_stop(instant, np.flatnonzero(has_come))
        for row in np.flatnonzero(has_come & (block.clock < block.horizon) & ~must_stop).tolist():
            self._fail(row, self._diagnosed(row))
        for each in job.model.resolved_interventions:
            for sites, numbers, destinations in self._firings(each, rows):
                values = {**self._parameter_values(), **numbers}
                for name, own in instant.fire(each, values, sites, destinations).items():
                    self._overrides[name][sites] = own
                    self._changed([name])
                must_stop |= self._meets_stop(
                    instant, sites.rows[np.diff(sites.rows, prepend=-1) > 0]
                )
        self._record(instant, must_stop)

    def _record(self, instant: Instant, must_stop: Array) -> None:
        block = self._block
        instant.count_turnover(block.turnover)
        before, after = instant.totals_before, instant.totals
        # Each species, and then each sum, as in `note_extinction`.
        were, are = (np.hstack([own, own @ self.job.sums_counted.T]) for own in (before, after))
        is_gone, ends = (were > 0) & (are == 0), block.extinction_times[:, :-1]
        np.copyto(ends, block.clock[:, None], where=is_gone & np.isnan(ends))
        must_stop = must_stop | (is_gone & self.job.stops).any(axis=1)
        block.extinction_times[must_stop, -1] = block.clock[must_stop]
        self._struck[0] = -1
        if (
            self.job.model.initial.size >= LANDSCAPE
            and len(self.counts) == 1
            and not self._in_rates
        ):
            touched = np.concatenate([np.zeros(0, int), *(places for places, _ in instant.touched)])
            patches = np.unique(touched[:_FEW_PLACES] % len(self.job.model.patches))
            if len(patches) == 1 and len(touched) <= _FEW_PLACES:
                self._struck[0] = patches[0]

    def _firings(
        self, each: ResolvedIntervention, rows: Array
    ) -> Iterator[tuple[Sites, Mapping[str, Array], Mapping[str, Array]]]:
        """Yield the sites where an intervention is due, with its table's numbers and destinations."""
        clock = self._block.clock[rows]
        if each in self._strikes:
            times, patches, passed = self._strikes[each]
            while len(due := rows[times[rows, passed[rows]] <= clock]):
                yield Sites(due, patches[due, passed[due]]), {}, {}
                passed[due] += 1
        if not len(each.times):
            return
        is_due = each.times[each.times.searchsorted(clock).clip(max=len(each.times) - 1)] == clock
        if each.timetable is None:
            if is_due.any():
                yield Sites.of(rows[is_due], each.patches), {}, {}
            return
        for time in np.unique(clock[is_due]).tolist():
            due = rows[clock == time]
            for lines in each.timetable.rounds(time):
                firing = firing_of(each, each.timetable, lines, len(self.job.model.patches))
                ends = {name: np.tile(own, len(due)) for name, own in firing.destinations.items()}
                yield Sites.of(due, firing.patches), firing.numbers, ends

    def _meets_stop(self, instant: Instant, rows: Array) -> Array:
        """By row: whether it is one of `rows`, and the condition that ends a run holds in it."""
        holds = np.zeros(len(self.counts), bool)
        if self._stop is not None and self._stop.condition is not None:
            sites = Sites.of(rows, self._stop.sites)
            truth = instant.evaluated(self._stop.condition, self._parameter_values(), sites)
            holds[sites.rows[truth > 0]] = True
        return holds

    def _parameter_values(self) -> Mapping[str, Array]:
        if self._values is None:
            self._values = self._map.values(self._overrides)
        return self._values

    def _changed(self, names: Collection[str]) -> None:
        self._values = None
        self._are_numbers_stale |= not self._in_rates.isdisjoint(names)

    def _note_parameters(self) -> None:
        """Note the parameters at the output times that have been passed, for the model's outputs."""
        if not self._buffers.parameters:
            return
        block, first = self._block, self._batch.replicates.start
        reached = np.where(block.status == Status.FINISHED, len(self.job.times), block.recorded)
        new = reached - self._shown
        rows = np.arange(len(new)).repeat(new)
        times = np.arange(len(rows)) + (reached - new.cumsum())[rows]
        for name, noted in self._buffers.parameters.items():
            noted[first + rows, times] = self._overrides[name][rows]
        self._shown[:] = reached

    def _diagnosed(self, row: int) -> PatchpopError:
        values = {name: own[row] for name, own in self._overrides.items()}
        model = with_parameters(self.job.model, values) if values else self.job.model
        return diagnose(model, self.counts[row], float(self._block.clock[row]), self._when(row))

    def _when(self, row: int) -> str:
        return self.job.when(self._block.clock[row], self._batch.replicates[row])

    def _fail(self, row: int, error: PatchpopError | None = None) -> None:
        """End a run. With no `error`, it has passed the limit on its population."""
        self.errors.setdefault(
            int(row), error or self.job.too_many(self.counts[row], self._when(row))
        )
        self._block.status[row], self._block.waiting[row], self._is_ready[row] = (
            Status.FINISHED,
            1,
            0,
        )


class _Draws:
    """The random parameters of some replicates: `values[name][row, interval, patch]`."""

    def __init__(self, model: Model, schedule: Schedule, seed: int, replicates: range) -> None:
        drawn = [Environment(model, schedule.draws, seed, k) for k in replicates if model.random]
        self.values = {name: np.array([own.values[name] for own in drawn]) for name in model.random}
        self.reached = np.full(len(replicates), -1)  # by row: its interval
        self._starts, self._numbers = schedule.draws, drawn[0].draw_numbers if drawn else {}

    def renew(self, rows: Array, clock: Array, overrides: Mapping[str, Array]) -> list[str]:
        """Put the draws that are due into `overrides`, and return the names of those that changed."""
        before, now, names = self.reached[rows], self._starts.searchsorted(clock, "right") - 1, []
        self.reached[rows] = now
        for name, numbers in self._numbers.items():
            if (is_due := (numbers[now] != numbers[before]) | (before < 0)).any():
                overrides[name][rows[is_due]] = self.values[name][rows[is_due], now[is_due]]
                names.append(name)
        return names


def _strikes(
    model: Model, seed: int, replicates: range
) -> dict[ResolvedIntervention, tuple[Array, Array, Array]]:
    """Return each random intervention's times and patches `[row, strike]`, and how many have passed."""
    drawn = [random_timetables(model, seed, k) for k in replicates if model.has_random_times]
    strikes = {}
    for each in drawn[0] if drawn else ():
        shape = len(drawn), 1 + max(len(tables[each].times) for tables in drawn)
        times, patches = np.full(shape, np.inf), np.zeros(shape, np.int64)
        for row, table in enumerate(tables[each] for tables in drawn):
            assert table.patches is not None
            times[row, : len(table.times)], patches[row, : len(table.times)] = (
                table.times,
                table.patches,
            )
        strikes[each] = times, patches, np.zeros(len(drawn), np.int64)
    return strikes
