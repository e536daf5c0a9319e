"""This module writes the leap kernel's one generated function, and builds its tables.

The function bounds each process's propensity and mean brood over a box of counts, by interval
arithmetic. A *channel* is one process at one site, and a *cell* is one species in one patch.

A *leap* applies many events at once. The *box* is a range for each cell's count, and the *window*
is a range of time. A *site* is a patch or a link, a *brood* is the offspring of one event, and the
*tables* are the arrays that the kernel reads.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ibm.codegen.channels import PREAMBLE, AnyChannel
from ibm.codegen.kernel_source import KernelSource
from ibm.codegen.source import Propensity, cases, flattened
from ibm.kernels.windows import END, START
from ibm.methods.leap.box import BAND, CHANNEL, EFFECT, FLOW, Tables
from ibm.methods.program import CountProgram
from patchpop.arrays import Array
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

# The box reaches this many standard deviations beyond the expected gains and losses, so that few
# leaps leave it. Any margin is exact.
MARGIN = 3.0
_FILES = "methods/leap/box", "methods/leap/kernel", "kernels/replicates"


def fewest_events(model: LoweredModel) -> float:
    """Return the events that a leap in `model` must expect, to cost less than single events."""
    return 8.0 + 4 * sum(len(process.patch) for process in model.processes)


def numbers_for(model: LoweredModel, processes: Sequence[Process]) -> Array:
    """Return the coefficients of `processes` in the order in which the kernel reads them.

    They are the processes of `model`, or the same processes with other values.
    """
    return flattened(Propensity(model, process).numbers for process in processes)


def program(model: LoweredModel) -> CountProgram:
    """Return the leap kernel's source for `model`, with makers of its tables and coefficients."""
    propensities = [Propensity(model, process) for process in model.processes]

    def side(column: int, end: int) -> AnyChannel:
        """Return how a rate reads this `column` of the box and this `end` of the window."""
        cell, totals = f"ranges[{{}}, {column}]", f"{len(model.species)} * patches + {{}}"
        return AnyChannel(cell, lambda s: cell.format(totals.format(s)), f"window[{end}]")

    def bounds(propensity: Propensity, lines: list[str]) -> str:
        """Append the statements for the four bounds to `lines`, and return their expression."""
        return ", ".join(propensity.write_over_box(side(0, START), side(1, END), lines))

    function = ["bounds_of(tables, ranges, window, channel)", *PREAMBLE]
    function += [*cases("process", propensities, bounds), "return 0.0, 0.0, 0.0, 0.0"]
    channels, effects = _channels(model, propensities)
    numbers, cells = numbers_for(model, model.processes), model.initial.size

    def with_own_scratch() -> Tables:
        """Return the tables with new scratch arrays, so that threads do not share them."""
        return Tables(
            size=model.size,
            patches=len(model.patches),
            numbers=numbers,
            channels=channels,
            effects=effects,
            fewest=fewest_events(model),
            margin=MARGIN,
            ranges=np.zeros((cells + len(model.species), 2)),
            flows=np.zeros(cells, FLOW),
            bands=np.zeros(len(channels), BAND),
        )

    source = KernelSource([function], _FILES, {}, "methods/leap/interpreted")
    return CountProgram(source, with_own_scratch, partial(numbers_for, model))


def _channels(model: LoweredModel, propensities: list[Propensity]) -> tuple[Array, Array]:
    """Return a record for each channel, and the changes to the cells that those records point to.

    Each channel's gains come before its losses, so that a move never looks like an extinction.
    """
    effects: list[tuple[int, int]] = []
    channels, offset, patches = [], 0, len(model.patches)
    for index, propensity in enumerate(propensities):
        process = propensity.process
        # A jump is a species, its patch at each site, and the change in its count.
        jumps = sorted(process.jumps(), key=lambda jump: -jump[2])
        for site, (patch, dest) in enumerate(zip(process.patch, process.dest, strict=True)):
            first = len(effects)
            effects += [(species * patches + at[site], change) for species, at, change in jumps]
            newborn = (process.actor or 0) * patches + patch if process.brood else -1
            channels.append((index, patch, dest, offset, first, len(effects), newborn))
            offset += len(propensity.numbers)
    return np.array(channels, CHANNEL), np.array(effects, EFFECT)
