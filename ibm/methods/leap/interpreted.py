"""This module stands in for the generated function, by running it on a register machine.

One compiled kernel then serves every model. `tables` holds the model's numbers and the machine.

A *channel* is one process in one patch or on one link. Its *propensity* is its events per unit
time, and its *brood* is the offspring of one event.
"""

from typing import Any

from ibm.kernels.common import helper
from ibm.kernels.machine import interpret, set_channel
from patchpop.arrays import Array

INTERPRETED = "bounds_of"


@helper
def bounds_of(tables: Any, ranges: Array, window: Array, channel: int) -> Any:
    """Return the least and largest propensity of `channel`, and its least and largest mean brood.

    They hold for counts within `ranges` and times within `window`.
    """
    set_channel(tables, channel)
    first, registers = interpret(tables, 0, 0.0, ranges, window, window), tables.machine.registers
    return registers[first], registers[first + 1], registers[first + 2], registers[first + 3]
