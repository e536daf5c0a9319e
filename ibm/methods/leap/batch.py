"""This module runs replicates in exact leaps where that pays, and elsewhere by the direct method.

Each change from one to the other follows from the replicate's own state, and never from a pause, so
a run that stays small is the very run that `direct` gives.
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

# A replicate is too small to leap, or is leaping, or takes single events until its next try.
_SMALL, _LEAPING, _WAITING = range(3)
# After leaps stop paying, at least this many single events come before the next try, and at least
# so many times the events that a leap must expect. Failed tries then cost little.
LEAST_EVENTS_BETWEEN_TRIES = 20_000
_LEAPS_WORTH_BETWEEN_TRIES = 20
# A leap takes about this long for each channel, and holds about this many events times the square
# root of the population.
_SECONDS_PER_CHANNEL, _EVENTS_PER_ROOT = 7e-8, 0.2
# A leap's events grow as the root of the population. So leaps are tried above one of these factors
# times the square of the events that a leap must expect.
_POPULATION_FACTOR, _POPULATION_FACTOR_IN_LANES = 10, 60


def least_population(model: Model) -> float:
    """Return the population of `model` up to which leaps are not tried.

    It is higher if replicates can run side by side in vector lanes, where single events are
    cheaper.
    """
    factor = _POPULATION_FACTOR_IN_LANES if counts.runs_in_lanes(model) else _POPULATION_FACTOR
    return factor * codegen.fewest_events(model) ** 2


def seconds_in_leaps(model: Model, population: float) -> float:
    """Forecast the time for one event, in leaps.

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
    return (
        _SECONDS_PER_CHANNEL
        * codegen.fewest_events(model)
        / 4
        / (_EVENTS_PER_ROOT * population**0.5)
    )


class LeapProgram:
    """A model's two programs: the one for the direct method, and the one for leaps."""

    def __init__(self, model: Model, direct: CountProgram) -> None:
        self.model, self.direct, self.least_population = model, direct, least_population(model)

    @cached_property
    def leaps(self) -> CountProgram:
        """The program for leaps. It is made on first use, since most runs never need it."""
        return codegen.program(self.model)

    def numbers(self, processes: Sequence[Process]) -> Array:
        """Return the coefficients of `processes` for the direct method, and then for leaps."""
        both = self.direct.numbers(processes), codegen.numbers_for(self.model, processes)
        return np.concatenate(both, axis=-1)


class LeapBatch(counts.CountBatch):
    """A batch of replicates, each of which switches between leaps and single events.

    A *row* is a replicate's index within the batch.
    """

    def __init__(self, buffers: ResultBuffers, program: LeapProgram, replicates: range) -> None:
        self._least = program.least_population
        is_large = bool(buffers.job.start.sum() > self._least)
        super().__init__(buffers, program.direct, replicates, starts_in_leaps=is_large)
        self._program = program
        self._leap_numbers: Array | None = None
        self._numbers_by_row = np.zeros((0, 0))
        self._modes = np.full(len(replicates), _SMALL)
        # A waiting replicate tries leaps again once it has had this number of events in all.
        self._next_try = np.zeros(len(replicates), dtype=np.int64)
        if is_large:
            for row in range(len(replicates)):
                self._begin_leaps(row)

    def set_coefficients(self, numbers: Array, horizon: float) -> None:
        """Use `numbers`, the coefficients for both kernels, until the time `horizon`.

        The batch's first replicate then leaps if its population is large enough.
        """
        own = len(self._tables.numbers)
        super().set_coefficients(numbers[:own], horizon)
        self._leap_numbers, self._modes[0] = np.ascontiguousarray(numbers[own:]), _SMALL
        if self._block.counts[0].sum() > self._least:
            self._begin_leaps(0)

    def set_numbers(self, numbers: Array) -> None:
        """Give each replicate its own coefficients for both kernels, as `[replicate, number]`."""
        own = len(self._tables.numbers)
        super().set_numbers(numbers[:, :own])
        self._numbers_by_row = np.ascontiguousarray(numbers[:, own:])
        self._leap_numbers = self._numbers_by_row[0].copy()

    def resume(self, rows: Array, horizons: Array, struck: tuple[int, Array] | None) -> None:
        """Let the replicates in `rows` go on to their `horizons`, in leaps if they are large.

        If nothing has changed but the counts in one patch, `struck` has that patch and the new
        totals.
        """
        populations = struck[1].sum() if struck else self._block.counts[rows].sum(axis=1)
        large = rows[np.broadcast_to(populations > self._least, len(rows))]
        # The bounds of `direct` hold only if it was `direct` that came to the stop.
        super().resume(rows, horizons, struck if self._modes[rows[0]] == _SMALL else None)
        self._modes[rows] = _SMALL
        self._begin_leaps(large)

    def _state(self) -> list[Array]:
        """Return the arrays that a snapshot must keep, with each replicate's mode and next try."""
        return [*super()._state(), self._modes, self._next_try]

    @cached_property
    def _leaps(self) -> tuple[Runner, Any]:
        """The runner of the leap kernel and its tables, which are made on first use."""
        program, root = self._program.leaps, max(self.job.start.sum(), 1) ** 0.5
        steps = self._buffers.expected_events * codegen.fewest_events(self.job.model) / 2
        return Runner(program.source, self.job, steps / (_EVENTS_PER_ROOT * root)), program.tables()

    def _work(self, budget: int, times: Array) -> tuple[int, int, int]:
        """Run the kernel that suits the present replicate's mode, for about `budget` steps.

        `times` are the output times. Return the status, the row reached, and the steps taken. A
        replicate whose leaps have stopped paying goes back to single events.
        """
        row, most = self.done, self.job.max_population
        if most <= self._least:
            return super()._work(budget, times)
        if self._modes[row] == _SMALL:
            return self._while_small(budget, times)
        fired = int(self._block.fired[row].sum())
        if self._modes[row] == _WAITING:
            if fired < self._next_try[row]:  # A step is at most one event.
                budget = min(budget, int(self._next_try[row]) - fired)
                return self._call(self._alone, self._tables, row + 1, times, most, budget)
            self._begin_leaps(row)
        run, tables = self._leaps
        if self._leap_numbers is not None:
            tables = tables._replace(numbers=self._leap_numbers)
        status, row, steps = self._call(
            run, tables, self._end_of_mode(), times, most, budget, numbers=self._numbers_by_row
        )
        if status == Status.DOES_NOT_PAY:
            self._renew_bounds(row)
            self._modes[row] = _WAITING if self._block.counts[row].sum() > self._least else _SMALL
            between = max(
                LEAST_EVENTS_BETWEEN_TRIES, int(_LEAPS_WORTH_BETWEEN_TRIES * tables.fewest)
            )
            self._next_try[row] = self._block.fired[row].sum() + between
        return status, row, steps

    def _end_of_mode(self) -> int:
        """Return the first later row whose mode differs from the present replicate's, or the end.

        The replicates before it can all go to the same kernel.
        """
        rest = self._modes[self.done :]
        return self.done + int(np.append(rest != rest[0], True).argmax())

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
        """Switch the replicate or replicates in `row` to leaps, with their span still to choose."""
        self._modes[row], self._block.windows[row, LENGTH] = _LEAPING, 0
        self._buffers.has_leapt[self.replicates.start + row] = True
