"""This module runs replicates in exact leaps where that is faster, and elsewhere event by event.

A *leap* applies many events at once, with no approximation. It *pays* if it is expected to hold at
least `codegen.fewest_events` events, the break-even number. Otherwise Gillespie's direct method
takes single events. A *kernel* is the compiled loop of either method, and a *channel* is one
process in one patch or on one link.

A replicate switches method because of its own state, and never because a kernel has returned to
Python. So a run that stays small is identical to the one that the method `direct` gives.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ibm.kernels.common import Status
from ibm.kernels.windows import LENGTH
from ibm.methods import counts
from ibm.methods.leap import codegen
from ibm.methods.program import CountProgram
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.runner import Runner
from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process

# These are a replicate's modes. It is too small to leap, or is leaping, or takes single events
# until it next tries to leap.
_SMALL, _LEAPING, _WAITING = range(3)
# After leaps stop paying, at least this many single events come before the next try, so that failed
# tries cost little.
LEAST_EVENTS_BETWEEN_TRIES = 20_000
# The single events between tries are also at least this multiple of the break-even number.
_LEAPS_WORTH_BETWEEN_TRIES = 20
# A leap takes about this many seconds for each channel.
_SECONDS_PER_CHANNEL = 7e-8
# A leap holds about this many events, times the square root of the population.
_EVENTS_PER_ROOT = 0.2
# Leaps are therefore tried once the population exceeds a factor times the square of the break-even
# number. The second factor applies if the direct method can use vector (SIMD) instructions.
_POPULATION_FACTOR, _POPULATION_FACTOR_IN_LANES = 10, 60


def least_population(model: Model) -> float:
    """Return the number of individuals that a run of `model` must exceed before leaps are tried.

    It is higher if the direct method can run several replicates at once in the lanes of vector
    (SIMD) instructions, since single events are then cheaper.
    """
    factor = _POPULATION_FACTOR_IN_LANES if counts.runs_in_lanes(model) else _POPULATION_FACTOR
    return factor * codegen.fewest_events(model) ** 2


def seconds_in_leaps(model: Model, population: float) -> float:
    """Forecast the computing time per event, when a model is simulated in leaps.

    Parameters
    ----------
    model
        The model.
    population
        The number of individuals of its scarcest species.

    Returns
    -------
    float
        The time in seconds, which is infinite if the model has traits or too few individuals.
    """
    if model.traits or population <= least_population(model):
        return math.inf
    # A quarter of the break-even number is the number of channels, plus 2.
    seconds_per_leap = _SECONDS_PER_CHANNEL * codegen.fewest_events(model) / 4
    events_per_leap = _EVENTS_PER_ROOT * population**0.5
    return seconds_per_leap / events_per_leap


class LeapProgram:
    """This holds a model's two programs: `direct` for the direct method, and `leaps` for leaps.

    A *program* is a kernel's source code, with the arrays (its *tables*) that describe the model to
    it.
    """

    def __init__(self, model: Model, direct: CountProgram) -> None:
        self.model, self.direct, self.least_population = model, direct, least_population(model)

    @cached_property
    def leaps(self) -> CountProgram:
        """The program for leaps. It is made on first use, since most runs never need it."""
        return codegen.program(self.model)

    def numbers(self, processes: Sequence[Process]) -> Array:
        """Return the constants in the rates of `processes`, for the direct method and then for leaps.

        `processes` are the model's own, perhaps with other parameter values. The two kernels'
        constants, or *coefficients*, are joined along the last axis.
        """
        both = self.direct.numbers(processes), codegen.numbers_for(self.model, processes)
        return np.concatenate(both, axis=-1)


class LeapBatch(counts.CountBatch):
    """This runs a batch of replicates, each of which switches between leaps and single events.

    `replicates` are their indices in the whole simulation, and a *row* is an index within the
    batch. `buffers` holds the checked options (the `job`) and receives the results. From the base
    class, `_block` holds the state of every row, and `done` is the row in progress.
    """

    def __init__(self, buffers: ResultBuffers, program: LeapProgram, replicates: range) -> None:
        self._least = program.least_population
        is_large = bool(buffers.job.start.sum() > self._least)
        super().__init__(buffers, program.direct, replicates, starts_in_leaps=is_large)
        self._program = program
        # These are the leap kernel's coefficients, once they have been set from outside. The second
        # array is empty unless each row has its own.
        self._leap_numbers: Array | None = None
        self._numbers_by_row = np.zeros((0, 0))
        self._modes = np.full(len(replicates), _SMALL)
        # A waiting replicate tries leaps again once it has had this number of events in all.
        self._next_try = np.zeros(len(replicates), dtype=np.int64)
        if is_large:
            for row in range(len(replicates)):
                self._begin_leaps(row)

    def set_coefficients(self, numbers: Array, horizon: float) -> None:
        """Use `numbers`, the coefficients for both kernels, and pause at the time `horizon`.

        This serves a batch that pauses for interventions, which has just one replicate. That
        replicate then leaps if its population is large enough.
        """
        direct_count = len(self._tables.numbers)
        super().set_coefficients(numbers[:direct_count], horizon)
        self._leap_numbers, self._modes[0] = np.ascontiguousarray(numbers[direct_count:]), _SMALL
        if self._block.counts[0].sum() > self._least:
            self._begin_leaps(0)

    def set_numbers(self, numbers: Array) -> None:
        """Give each replicate its own coefficients for both kernels, as `[replicate, number]`."""
        direct_count = len(self._tables.numbers)
        super().set_numbers(numbers[:, :direct_count])
        self._numbers_by_row = np.ascontiguousarray(numbers[:, direct_count:])
        self._leap_numbers = self._numbers_by_row[0].copy()

    def resume(self, rows: Array, horizons: Array, struck: tuple[int, Array] | None) -> None:
        """Let the replicates in `rows` run on, in leaps if they are large, until the times `horizons`.

        If nothing has changed since they paused but the counts in one patch, `struck` holds that
        patch's index and each species' new total. Otherwise it is None.
        """
        populations = struck[1].sum() if struck else self._block.counts[rows].sum(axis=1)
        large = rows[np.broadcast_to(populations > self._least, len(rows))]
        # `struck` lets the direct method keep the rates that it has stored for the other patches.
        # They may be stale unless the replicate was in the small mode when it paused.
        super().resume(rows, horizons, struck if self._modes[rows[0]] == _SMALL else None)
        self._modes[rows] = _SMALL
        self._begin_leaps(large)

    def _state(self) -> list[Array]:
        """Return the arrays that a snapshot must keep, with each replicate's mode and next try."""
        return [*super()._state(), self._modes, self._next_try]

    @cached_property
    def _leaps(self) -> tuple[Runner, Any]:
        """Return the callable that runs the leap kernel, and its tables. Both are made on first use."""
        program = self._program.leaps
        events_per_leap = _EVENTS_PER_ROOT * max(self.job.start.sum(), 1) ** 0.5
        # The runner compiles the rates at once if it expects many steps. A leap counts as about
        # half as many steps as the break-even number.
        steps = self._buffers.expected_events * codegen.fewest_events(self.job.model) / 2
        return Runner(program.source, self.job, steps / events_per_leap), program.tables()

    def _work(self, budget: int, times: Array) -> tuple[int, int, int]:
        """Run the kernel that suits the mode of the row in progress, for about `budget` steps.

        A *step* is a unit of work, about that of one single event. `times` are the output times.
        Return the kernel's `Status`, the row reached, and the steps taken. A replicate whose leaps
        have stopped paying goes back to single events.
        """
        row, max_population = self.done, self.job.max_population
        if max_population <= self._least:
            return super()._work(budget, times)
        if self._modes[row] == _SMALL:
            return self._while_small(budget, times)
        fired = int(self._block.fired[row].sum())
        if self._modes[row] == _WAITING:
            if fired < self._next_try[row]:  # A step is at most one event.
                budget = min(budget, int(self._next_try[row]) - fired)
                # `_alone` is the direct method's kernel for one replicate at a time.
                return self._call(self._alone, self._tables, row + 1, times, max_population, budget)
            self._begin_leaps(row)
        run, tables = self._leaps
        if self._leap_numbers is not None:
            tables = tables._replace(numbers=self._leap_numbers)
        status, row, steps = self._call(
            run,
            tables,
            self._end_of_mode(),
            times,
            max_population,
            budget,
            numbers=self._numbers_by_row,
        )
        if status == Status.DOES_NOT_PAY:
            self._renew_bounds(row)
            self._modes[row] = _WAITING if self._block.counts[row].sum() > self._least else _SMALL
            events_between_tries = max(
                LEAST_EVENTS_BETWEEN_TRIES, int(_LEAPS_WORTH_BETWEEN_TRIES * tables.fewest)
            )
            self._next_try[row] = self._block.fired[row].sum() + events_between_tries
        return status, row, steps

    def _end_of_mode(self) -> int:
        """Return the first later row whose mode differs from the present replicate's, or the end.

        The replicates before it can all go to the same kernel.
        """
        rest = self._modes[self.done :]
        differs = np.append(rest != rest[0], True)  # The last entry stands for the batch's end.
        return self.done + int(differs.argmax())

    def _while_small(self, budget: int, times: Array) -> tuple[int, int, int]:
        """Run the small replicates that come next event by event, and return as `_work` does.

        One that grows large stops the kernel with Status.TOO_MANY, and is switched to leaps.
        """
        block, last = self._block, self._end_of_mode()
        status, done, steps = self._call(
            self._direct(), self._tables, last, times, self._least, budget
        )
        if status == Status.TOO_MANY:
            block.status[done] = Status.TOO_MANY
        for row in np.flatnonzero(block.status == Status.TOO_MANY).tolist():
            block.status[row] = Status.PAUSED
            self._begin_leaps(row)
        return Status.PAUSED if status == Status.TOO_MANY else status, done, steps

    def _begin_leaps(self, row: int | Array) -> None:
        """Switch the replicate or replicates in `row` to leaps.

        The duration of the next leap is set to 0, which tells the kernel to choose one.
        """
        self._modes[row], self._block.windows[row, LENGTH] = _LEAPING, 0
        self._buffers.has_leapt[self.replicates.start + row] = True
