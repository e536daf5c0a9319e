"""A register machine that runs a model's generated functions, so that new rates need no compile.

It does the same arithmetic in the same order as the compiled functions, and so gives the same bits.
Kernels call `ibm.kernels.interpreter` by its address, so that they share one compile of it.
"""

from typing import Any, NamedTuple

from ibm.kernels.common import helper
from ibm.kernels.intrinsics import call_address
from patchpop.arrays import Array

# The first registers hold a function's arguments.
INPUTS = ("process", "patch", "dest", "offset", "patches", "size", "clock")
# The operations. The first four load from those arrays.
COUNTS, NUMBERS, WINDOW, EXTRA, SKIP_UNLESS, RETURN, ON_NUMBERS = range(7)
ON_INTERVALS = 100


class Machine(NamedTuple):
    code: (
        Array  # [instruction]: the operation, the result's register, and three operands' registers
    )
    entries: Array  # [function]: its first instruction
    constants: Array  # those that a compiled kernel has in its source
    registers: Array  # scratch, so each thread needs its own
    interpreter: int = 0  # its address


@helper
def set_site(tables: Any, process: Any, patch: Any, dest: Any, offset: Any) -> None:
    held = tables.machine.registers
    held[0], held[1], held[2], held[3] = process, patch, dest, offset
    held[4], held[5] = tables.patches, tables.size


@helper
def set_channel(tables: Any, channel: int) -> None:
    site = tables.channels[channel]
    set_site(tables, site.process, site.patch, site.dest, site.offset)


@helper
def interpret(
    tables: Any, function: int, clock: float, counts: Array, window: Array, extra: Array
) -> int:
    """Returns the register of the function's first result. Other functions leave its results alone."""
    machine = tables.machine
    machine.registers[6] = clock
    arrays = machine.code, machine.registers, counts, tables.numbers, window, extra
    return call_address(machine.interpreter, machine.entries[function], arrays)


@helper
def result(tables: Any, register: int) -> float:
    return tables.machine.registers[register]
