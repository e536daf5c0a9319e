"""This register machine runs a model's generated functions, so that new rates need no compile.

It does the same arithmetic in the same order as the compiled functions, and so gives the same bits.
Kernels call `ibm.kernels.interpreter` by its address, so that they share one compile of it.

In these functions, `tables` holds the model's fixed arrays: `machine` is the `Machine`, and
`numbers` has the rates' coefficients. A *site* is a patch and a destination, and a *channel* is one
process at one site.
"""

from typing import Any, NamedTuple

from ibm.kernels.common import helper
from ibm.kernels.intrinsics import call_address
from patchpop.arrays import Array

# The first registers hold a function's arguments.
INPUTS = ("process", "patch", "dest", "offset", "patches", "size", "clock")
# These are the operations' codes. The first four load from the arrays of the same names. The codes
# of operations on numbers count up from ON_NUMBERS, and those on intervals from ON_INTERVALS.
COUNTS, NUMBERS, WINDOW, EXTRA, SKIP_UNLESS, RETURN, ON_NUMBERS = range(7)
ON_INTERVALS = 100


class Machine(NamedTuple):
    """A model's generated functions as instructions, with the registers that they work on."""

    code: Array  # [instruction, 5]: the operation, and the registers of the result and operands
    entries: Array  # [function]: its first instruction
    constants: Array  # A compiled kernel would have these whole numbers in its source.
    registers: Array  # These are overwritten, so each thread needs its own.
    interpreter: int = 0  # This is the address of the compiled interpreter.


@helper
def set_site(tables: Any, process: Any, patch: Any, dest: Any, offset: Any) -> None:
    """Put a process and its site in the input registers. `offset` is where its coefficients start."""
    registers = tables.machine.registers
    registers[0], registers[1], registers[2], registers[3] = process, patch, dest, offset
    registers[4], registers[5] = tables.patches, tables.size


@helper
def set_channel(tables: Any, channel: int) -> None:
    """Put the process and the site of the channel with this index in the input registers."""
    site = tables.channels[channel]
    set_site(tables, site.process, site.patch, site.dest, site.offset)


@helper
def interpret(
    tables: Any, function: int, clock: float, counts: Array, window: Array, extra: Array
) -> int:
    """Run the function with this index at the time `clock`, and return its first result's register.

    The function can read the three arrays and `tables.numbers`. Its further results are in the
    following registers, and other functions do not overwrite them.

    `window` holds the ranges in which bounds on the rates must hold. `extra` is whatever else the
    function reads, such as an individual's traits. Any array can stand in for one that is not read.
    """
    machine = tables.machine
    machine.registers[6] = clock
    arrays = machine.code, machine.registers, counts, tables.numbers, window, extra
    return call_address(machine.interpreter, machine.entries[function], arrays)


@helper
def result(tables: Any, register: int) -> float:
    """Return the value in a register."""
    return tables.machine.registers[register]
