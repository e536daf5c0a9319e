"""The engine for individuals that are all alike, so that counts say everything."""

import math
from typing import Any

import numpy as np

from ibm.kernels.common import Block, Status
from ibm.kernels.windows import BEHIND, END, MISSES, START, first_window
from ibm.methods.program import CountProgram
from ibm.methods.tree import codegen as tree
from ibm.methods.unrolled import codegen as unrolled
from ibm.methods.unrolled import lanes
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.disturbance import Disturbance, Rng, has_reason_to_stop
from ibm.runtime.runner import STEPS_WORTH_COMPILING, Runner
from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.interventions.schedule import InterventionState
from patchpop.model.rates import diagnose

# Beyond these, recomputing every rate at every event costs more than the tree does.
_MOST_UNROLLED_CHANNELS = 40
_MOST_UNROLLED_CELLS = 16
GAIN_IN_LANES, _STEPS_WORTH_LANES = 4, STEPS_WORTH_COMPILING


def program(model: Model, occupancy: bool = False) -> CountProgram:
    return (
        unrolled.program(model) if _fits_unrolled(model) and not occupancy else tree.program(model)
    )


def seconds_per_event(model: Model) -> float:
    channels, patches = _channels(model), len(model.patches)
    if _fits_unrolled(model):
        return 1e-9 * (8 + channels) / (GAIN_IN_LANES if runs_in_lanes(model) else 1)
    return 1e-9 * (25 + (10 + 3 * math.log2(patches)) * tree.leaves_per_event(model))


def runs_in_lanes(model: Model) -> bool:
    """Say whether a model is small enough for its replicates to run side by side.

    Parameters
    ----------
    model
        The model.

    Returns
    -------
    bool
        Whether it is.
    """
    return _fits_unrolled(model) and not (
        model.random or model.reads_time or model.resolved_interventions
    )


def _channels(model: Model) -> int:
    return sum(len(process.patch) for process in model.processes)


def _fits_unrolled(model: Model) -> bool:
    return (
        _channels(model) <= _MOST_UNROLLED_CHANNELS and model.initial.size <= _MOST_UNROLLED_CELLS
    )


class CountBatch:
    def __init__(
        self,
        buffers: ResultBuffers,
        program: CountProgram,
        replicates: range,
        starts_in_leaps: bool = False,
    ) -> None:
        job = self.job = buffers.job
        self.replicates, self._buffers = replicates, buffers
        self.done, self.clock = 0, 0.0
        rows, count = slice(replicates.start, replicates.stop), len(replicates)
        self._fired = buffers.fired[rows]
        self._block = Block(
            counts=job.starts(replicates).reshape(count, -1).astype(float),
            clock=np.zeros(count),
            recorded=np.zeros(count, dtype=np.int64),
            status=np.full(count, Status.PAUSED),
            streams=job.streams(replicates),
            # Threads that count events side by side in one array would fight over its cache lines.
            fired=np.zeros((count + 16, self._fired.shape[1]), dtype=np.int64)[8:-8],
            output=buffers.counts[rows],
            occupied=buffers.occupied[rows],
            turnover=buffers.turnover[rows],
            windows=np.tile(
                [*first_window(job.model.until), *[-1.0] * 2 * len(job.start)], (count, 1)
            ),
            horizon=np.full(count, np.inf),
            extinction_times=buffers.extinction_times[rows],
            stops=job.stops,
            sums_counted=job.sums_counted,
            waiting=np.zeros(0, bool),
            numbers=np.zeros((0, 0)),
        )
        self._tables = program.tables()
        self._expected_steps = 0.0 if starts_in_leaps else buffers.expected_events
        self._alone = Runner(program.source, job, self._expected_steps)
        self._together = program.in_lanes and Runner(program.in_lanes, job, math.inf)
        self.interventions: InterventionState | None = None
        self.is_paused = False

    def set_coefficients(self, numbers: Array, horizon: float) -> None:
        self._tables = self._tables._replace(numbers=np.ascontiguousarray(numbers))
        self._block.horizon[0] = horizon
        self._renew_bounds(0)

    def begin_rounds(self) -> Block:
        """Let every replicate wait at t = 0, and return the block that holds their state."""
        self._block = self._block._replace(waiting=np.ones(len(self.replicates), bool))
        self._block.horizon[:], self.done = 0.0, len(self.replicates)
        return self._block

    def set_numbers(self, numbers: Array) -> None:
        """Give each replicate its own numbers for the rates, `[replicate, number]`."""
        self._tables = self._tables._replace(numbers=self._tables.numbers.copy())  # it is scratch
        self._block = self._block._replace(numbers=np.ascontiguousarray(numbers))

    def resume(self, rows: Array, horizons: Array, struck: tuple[int, Array] | None) -> None:
        """Begin a round, in which these rows go on to their horizons.

        If nothing has changed but the counts in one patch, `struck` has that patch and the new totals.
        """
        block, tables = self._block, self._tables
        block.horizon[rows], block.waiting[rows], block.status[rows] = (
            horizons,
            False,
            Status.PAUSED,
        )
        self.done = int(rows[0])
        if struck and hasattr(tables, "owner"):
            tables.struck[0], tables.totals[:] = struck
            block.windows[rows, BEHIND] = 0
        else:
            self._renew_bounds(rows)

    def _renew_bounds(self, rows: int | Array) -> None:
        """After the counts or the numbers have been changed from outside the kernel."""
        windows, clock = self._block.windows, self._block.clock[rows]
        windows[rows, : MISSES + 1] = first = first_window(self.job.model.until)
        windows[rows, START], windows[rows, END] = clock, clock + first[END]
        if hasattr(self._tables, "owner"):
            self._tables.owner[0] = -1

    def counts(self) -> Array:
        return self._block.counts[self.done].reshape(self.job.start.shape)

    @property
    def extinction_times(self) -> Array:
        return self._block.extinction_times[0]

    def snapshot(self) -> dict[str, Any]:
        return {"done": self.done, "clock": self.clock, "arrays": self._state()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.done, self.clock = snapshot["done"], snapshot["clock"]
        for array, saved in zip(self._state(), snapshot["arrays"], strict=True):
            array[...] = saved

    def _state(self) -> list[Array]:
        """All that a kernel changes and the buffers do not hold."""
        block, tables = self._block, self._tables
        own = [block.counts, block.clock, block.recorded, block.status, block.streams, block.fired]
        own += [block.windows, block.horizon, block.waiting]
        if hasattr(tables, "owner"):
            own += [tables.owner, tables.struck, tables.ahead, tables.totals, *tables.tree[:2]]
        return own

    def members(self, _: Rng, /) -> None:
        return None

    def disturb(self, disturbance: Disturbance) -> None:
        self._block.counts[0] = disturbance.after.ravel()
        disturbance.count_turnover(self._block.turnover.reshape(-1, 3))

    def advance(self, budget: int, rows: int) -> tuple[int, int]:
        job, block = self.job, self._block
        status, self.done, steps = self._work(budget, job.times[:rows])
        self._buffers.steps += steps
        events = int(block.fired.sum() - self._fired.sum())
        self._fired[:] = block.fired
        self.clock = float(block.clock[min(self.done, len(block.clock) - 1)])
        self.is_paused = status == Status.BAD_RATE or self.clock >= block.horizon[0]
        if status == Status.TOO_MANY:
            raise job.too_many(self.counts(), job.when(self.clock, self.replicates[self.done]))
        if status == Status.BAD_RATE and not has_reason_to_stop(
            self.interventions, self.clock, self.counts()
        ):
            model = self.interventions.realised() if self.interventions else job.model
            raise diagnose(
                model, self.counts(), self.clock, job.when(self.clock, self.replicates[self.done])
            )
        return steps, events

    def _work(self, budget: int, times: Array) -> tuple[int, int, int]:
        last = len(self.replicates)
        return self._call(
            self._direct(), self._tables, last, times, self.job.max_population, budget
        )

    def _call(
        self, run: Runner, tables: Any, last: int, *rest: Any, **own: Array
    ) -> tuple[int, int, int]:
        """A kernel ends with the last replicate that has a clock. `own` are its fields of the block."""
        block = self._block._replace(clock=self._block.clock[:last], **own)
        return run(lambda machine: (block, self.done, tables._replace(machine=machine or 0), *rest))

    def _direct(self) -> Runner:
        """Lanes must be compiled, so a small job does without. The numbers are the same."""
        is_long = max(self._buffers.steps, self._expected_steps) > _STEPS_WORTH_LANES
        enough = len(self.replicates) >= lanes.FEWEST_SIDE_BY_SIDE
        repays = (self.job.is_one_of_many and not self.interventions) or (enough and is_long)
        is_in_rounds = len(self._block.waiting) > 0
        return self._together if self._together and repays and not is_in_rounds else self._alone
