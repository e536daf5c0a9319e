"""What all kernels share: compiler options, statuses, and the arrays of a block of replicates."""

import math
from typing import Any, NamedTuple

from numba import njit, types
from numba.core.cgutils import alloca_once
from numba.extending import intrinsic

from patchpop.arrays import Array

# No fastmath, which would delete the checks for NaN. Kernels allocate nothing, so they need no
# reference counts (_nrt), which would otherwise cost an atomic operation per array passed.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
# Only compiled code may call a helper or a routine: from Python, the call would crash.
helper = njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
routine = njit(**_OPTIONS, forceinline=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
entry = njit(**_OPTIONS, cache=True, no_cfunc_wrapper=True)

FINISHED, PAUSED, BAD_RATE, TOO_MANY, FULL, OUT_OF_BOUNDS = range(6)


class Block(NamedTuple):
    """The whole state of some replicates, so that a pause does not change a path."""

    counts: Array  # [replicate, cell], as floats; a cell is species * patches + patch
    clock: Array  # [replicate]: the time of the last event
    recorded: Array  # [replicate]: how many output times are filled
    status: Array  # [replicate]: PAUSED until it finishes or fails
    streams: Array  # [replicate, 4]
    fired: Array  # [replicate, process]
    output: Array  # [replicate, time, cell]
    horizon: Array  # [1]: when the numbers next change. The kernel pauses there.


@helper
def write_counts(counts: Array, output: Array) -> None:
    """Write every cell, or each species' total if the output has room for no more."""
    together = len(counts) // len(output)
    for place in range(len(output)):
        total = 0.0
        for cell in range(place * together, (place + 1) * together):
            total += counts[cell]
        output[place] = total


@helper
def record(block: Block, replicate: int, times: Array, before: float) -> bool:
    """Fill the output times that come before the next event. True once all are filled."""
    row = block.recorded[replicate]
    while row < len(times) and times[row] < before and times[row] <= block.horizon[0]:
        write_counts(block.counts[replicate], block.output[replicate, row])
        row += 1
    block.recorded[replicate] = row
    return row == len(times)


@intrinsic
def keep_apart(_: Any) -> Any:
    """Keep the calling function from being inlined, where rare work would crowd the hot loop."""

    def mark(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), mark


@intrinsic(prefer_literal=True)
def on_stack(_: Any, planes: Any, rows: Any, columns: Any) -> Any:
    """An array of floats with a constant shape. The compiler knows that no other overlaps it."""
    kind, shape = types.float64[:, :, ::1], [n.literal_value for n in (planes, rows, columns)]

    def allocate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = alloca_once(builder, context.get_value_type(kind.dtype), math.prod(shape))
        room.align = 64
        lengths, strides = (
            [context.get_constant(types.intp, n) for n in each]
            for each in (shape, (8 * shape[1] * shape[2], 8 * shape[2], 8))
        )
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=room, shape=lengths, strides=strides, itemsize=8, meminfo=None
        )
        return array._getvalue()

    return kind(planes, rows, columns), allocate
