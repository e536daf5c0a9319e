"""The engine for individuals that are all alike, so that counts say everything."""

import math
from typing import Any

import numpy as np

from ibm.codegen.source import Program
from ibm.kernels.common import BAD_RATE, PAUSED, TOO_MANY, Block
from ibm.kernels.windows import MISSES, first_window
from ibm.methods.tree import codegen as tree
from ibm.methods.unrolled import codegen as unrolled
from ibm.methods.unrolled import lanes
from ibm.runtime.buffers import ResultBuffers
from ibm.runtime.cache import compiled
from ibm.runtime.disturbance import Disturbance, has_reason_to_stop
from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.rates import diagnose
from patchpop.model.schedule import InterventionState

# Beyond these, recomputing every rate at every event costs more than the tree does.
_MOST_UNROLLED_CHANNELS = 40
_MOST_UNROLLED_CELLS = 16
GAIN_IN_LANES, _STEPS_WORTH_LANES = 4, 2e6


def program(model: Model, occupancy: bool = False) -> Program:
    return (
        unrolled.program(model) if _fits_unrolled(model) and not occupancy else tree.program(model)
    )


def seconds_per_event(model: Model) -> float:
    channels, patches = _channels(model), len(model.patches)
    if _fits_unrolled(model):
        return 1e-9 * (8 + channels) / (GAIN_IN_LANES if runs_in_lanes(model) else 1)
    return 1e-9 * (25 + (10 + 3 * math.log2(patches)) * tree.leaves_per_event(model))


def runs_in_lanes(model: Model) -> bool:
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
    def __init__(self, buffers: ResultBuffers, program: Program, replicates: range) -> None:
        job = self.job = buffers.job
        self.replicates, self._buffers = replicates, buffers
        self.done, self.clock = 0, 0.0
        rows, count = slice(replicates.start, replicates.stop), len(replicates)
        self._fired = buffers.fired[rows]
        self._block = Block(
            counts=np.tile(self.job.start.ravel().astype(float), (count, 1)),
            clock=np.zeros(count),
            recorded=np.zeros(count, dtype=np.int64),
            status=np.full(count, PAUSED),
            streams=job.streams(replicates),
            # Threads that count events side by side in one array would fight over its cache lines.
            fired=np.zeros((count + 16, self._fired.shape[1]), dtype=np.int64)[8:-8],
            output=buffers.counts[rows],
            occupied=buffers.occupied[rows],
            turnover=buffers.turnover[rows],
            windows=np.tile(
                [*first_window(job.model.until), *[-1.0] * 2 * len(job.start)], (count, 1)
            ),
            horizon=np.full(1, np.inf),
            extinction_times=buffers.extinction_times[rows],
            stops=job.stops,
        )
        self._program, self._tables = program, program.tables()
        self.interventions: InterventionState | None = None
        self.is_paused = False

    def hold(self, numbers: Array, horizon: float) -> None:
        self._tables = self._tables._replace(numbers=np.ascontiguousarray(numbers))
        self._block.horizon[0] = horizon
        self._block.windows[0, : MISSES + 1] = first_window(self.job.model.until, self.clock)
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
        own += [block.windows, block.horizon]
        if hasattr(tables, "owner"):
            own += [tables.owner, tables.ahead, tables.totals, *tables.tree[:2]]
        return own

    def disturb(self, disturbance: Disturbance) -> None:
        self._block.counts[0] = disturbance.after.ravel()
        disturbance.count_turnover(self._block.turnover.reshape(-1, 3))

    def advance(self, budget: int, rows: int) -> tuple[int, int]:
        job, block = self.job, self._block
        arguments = (block, self.done, self._tables, job.times[:rows], job.max_population, budget)
        status, self.done, steps = compiled(self._source(), arguments)(*arguments)
        self._buffers.steps += steps
        events = int(block.fired.sum() - self._fired.sum())
        self._fired[:] = block.fired
        self.clock = float(block.clock[min(self.done, len(block.clock) - 1)])
        self.is_paused = status == BAD_RATE or self.clock >= block.horizon[0]
        if status == TOO_MANY:
            raise job.too_many(self.counts(), job.when(self.clock, self.replicates[self.done]))
        if status == BAD_RATE and not has_reason_to_stop(
            self.interventions, self.clock, self.counts()
        ):
            model = self.interventions.realised() if self.interventions else job.model
            raise diagnose(
                model, self.counts(), self.clock, job.when(self.clock, self.replicates[self.done])
            )
        return steps, events

    def _source(self) -> str:
        """Lanes take longer to compile, so a small job does without. The numbers are the same."""
        if self._program.in_lanes and self.job.is_one_of_many and not self.interventions:
            return self._program.in_lanes
        enough = len(self.replicates) >= lanes.FEWEST_SIDE_BY_SIDE
        is_long = (
            max(self._buffers.steps, self._program.first_pace * self.job.replicates)
            > _STEPS_WORTH_LANES
        )
        return (
            self._program.in_lanes
            if self._program.in_lanes and enough and is_long
            else self._program.source
        )
