"""What stands in for the generated functions when the rates are interpreted."""

from typing import Any

from ibm.kernels.common import helper
from ibm.kernels.machine import interpret, result, set_channel
from patchpop.arrays import Array

INTERPRETED = "rate_of brood_of bound_on"


@helper
def rate_of(tables: Any, counts: Array, clock: float, traits: Array, channel: int) -> float:
    set_channel(tables, channel)
    return result(tables, interpret(tables, 0, clock, counts, counts, traits))


@helper
def brood_of(tables: Any, counts: Array, clock: float, traits: Array, channel: int) -> float:
    set_channel(tables, channel)
    return result(tables, interpret(tables, 1, clock, counts, counts, traits))


@helper
def bound_on(tables: Any, ranges: Array, window: Array, box: Array, channel: int) -> Any:
    set_channel(tables, channel)
    at = interpret(tables, 2, 0.0, ranges, window, box)
    return result(tables, at), result(tables, at + 1)
