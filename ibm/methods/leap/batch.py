"""Leap where it pays, and elsewhere go event by event with the kernels of `direct`.

Each change from one to the other follows from the replicate's own state, and never from a pause, so a
run that stays small is the very run that `direct` gives.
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

_SMALL, _LEAPING, _WAITING = range(3)
LEAST_EVENTS_BETWEEN_TRIES = 20_000
_SECONDS_PER_CHANNEL, _EVENTS_PER_ROOT = 7e-8, 0.2  # in a leap


def least_population(model: Model) -> float:
    """Below this, leaps are not tried. Vector lanes make single events cheaper."""
    return (60 if counts.runs_in_lanes(model) else 10) * codegen.fewest_events(model) ** 2


def seconds_in_leaps(model: Model, population: float) -> float:
    """Forecast the time for one event, in leaps.

    Parameters
    ----------
    model
        The model.
    population
        That of its scarcest species.

    Returns
    -------
    float
        Seconds; infinite if it cannot leap.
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
    def __init__(self, model: Model, direct: CountProgram) -> None:
        self.model, self.direct, self.least_population = model, direct, least_population(model)

    @cached_property
    def leaps(self) -> CountProgram:
        """Made on first use, since most runs never need it."""
        return codegen.program(self.model)

    def numbers(self, processes: Sequence[Process]) -> Array:
        both = self.direct.numbers(processes), codegen.numbers_for(self.model, processes)
        return np.concatenate(both, axis=-1)


class LeapBatch(counts.CountBatch):
    def __init__(self, buffers: ResultBuffers, program: LeapProgram, replicates: range) -> None:
        self._least = program.least_population
        is_large = bool(buffers.job.start.sum() > self._least)
        super().__init__(buffers, program.direct, replicates, starts_in_leaps=is_large)
        self._program = program
        self._leap_numbers: Array | None = None
        self._numbers_by_row = np.zeros((0, 0))
        self._modes = np.full(len(replicates), _SMALL)
        self._next_try = np.zeros(len(replicates), dtype=np.int64)  # in events, for those waiting
        for row in range(len(replicates) * is_large):
            self._begin_leaps(row)

    def set_coefficients(self, numbers: Array, horizon: float) -> None:
        own = len(self._tables.numbers)
        super().set_coefficients(numbers[:own], horizon)
        self._leap_numbers, self._modes[0] = np.ascontiguousarray(numbers[own:]), _SMALL
        if self._block.counts[0].sum() > self._least:
            self._begin_leaps(0)

    def set_numbers(self, numbers: Array) -> None:
        own = len(self._tables.numbers)
        super().set_numbers(numbers[:, :own])
        self._numbers_by_row = np.ascontiguousarray(numbers[:, own:])
        self._leap_numbers = self._numbers_by_row[0].copy()

    def resume(self, rows: Array, horizons: Array, struck: tuple[int, Array] | None) -> None:
        populations = struck[1].sum() if struck else self._block.counts[rows].sum(axis=1)
        large = rows[np.broadcast_to(populations > self._least, len(rows))]
        # The bounds of `direct` hold only if it was `direct` that came to the stop.
        super().resume(rows, horizons, struck if self._modes[rows[0]] == _SMALL else None)
        self._modes[rows] = _SMALL
        self._begin_leaps(large)

    def _state(self) -> list[Array]:
        return [*super()._state(), self._modes, self._next_try]

    @cached_property
    def _leaps(self) -> tuple[Runner, Any]:
        program, root = self._program.leaps, max(self.job.start.sum(), 1) ** 0.5
        steps = self._buffers.expected_events * codegen.fewest_events(self.job.model) / 2
        return Runner(program.source, self.job, steps / (_EVENTS_PER_ROOT * root)), program.tables()

    def _work(self, budget: int, times: Array) -> tuple[int, int, int]:
        row, most = self.done, self.job.max_population
        if most <= self._least:
            return super()._work(budget, times)
        if self._modes[row] == _SMALL:
            return self._while_small(budget, times)
        fired = int(self._block.fired[row].sum())
        if self._modes[row] == _WAITING:
            if fired < self._next_try[row]:  # a step is at most one event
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
            between = max(LEAST_EVENTS_BETWEEN_TRIES, int(20 * tables.fewest))
            self._next_try[row] = self._block.fired[row].sum() + between
        return status, row, steps

    def _end_of_mode(self) -> int:
        """The replicates up to this one can all go to the same kernel."""
        rest = self._modes[self.done :]
        return self.done + int(np.append(rest != rest[0], True).argmax())

    def _while_small(self, budget: int, times: Array) -> tuple[int, int, int]:
        """Run all the small replicates that come next. One that grows large stops at Status.TOO_MANY."""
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
        self._modes[row], self._block.windows[row, LENGTH] = _LEAPING, 0
        self._buffers.has_leapt[self.replicates.start + row] = True
