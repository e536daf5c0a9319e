# What codegen.py writes for a model. A test holds the two together.

from typing import Any

from patchpop.arrays import Array

TIMED: bool  # whether a rate reads the time

# Rates are per actor.
def rate_of(tables: Any, counts: Array, clock: float, traits: Array, channel: int) -> float: ...
def brood_of(tables: Any, counts: Array, clock: float, traits: Array, channel: int) -> float: ...
def bound_on(
    tables: Any, ranges: Array, window: Array, box: Array, channel: int
) -> tuple[float, float]: ...
