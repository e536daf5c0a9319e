"""This module stands in for the generated rate functions, by running them on a register machine.

One compiled kernel then serves every model. A `channel` is the index of one process in one patch or
on one link, and `tables` holds the model's arrays and the machine. An event's *actor* is the
individual whose rate it is, and its *brood* is the offspring that the actor has in it.
"""

from typing import Any

from ibm.kernels.common import helper
from ibm.kernels.machine import interpret, result, set_channel
from patchpop.arrays import Array

# The machine numbers its functions in this order.
INTERPRETED = "rate_of brood_of bound_on"


@helper
def rate_of(tables: Any, counts: Array, clock: float, traits: Array, channel: int) -> float:
    """Return the channel's rate for one actor with these `traits`, at `counts` and `clock`."""
    set_channel(tables, channel)
    return result(tables, interpret(tables, 0, clock, counts, counts, traits))


@helper
def brood_of(tables: Any, counts: Array, clock: float, traits: Array, channel: int) -> float:
    """Return the channel's mean brood for an actor with these `traits`, at `counts` and `clock`."""
    set_channel(tables, channel)
    return result(tables, interpret(tables, 1, clock, counts, counts, traits))


@helper
def bound_on(tables: Any, ranges: Array, window: Array, box: Array, channel: int) -> Any:
    """Return a lower and an upper bound on the channel's rate for one actor.

    They hold for counts within `ranges`, times within `window`, and traits within `box`.
    """
    set_channel(tables, channel)
    at = interpret(tables, 2, 0.0, ranges, window, box)
    return result(tables, at), result(tables, at + 1)
