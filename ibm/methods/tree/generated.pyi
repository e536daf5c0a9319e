# What codegen.py writes for a model. A test holds the two together.

from typing import Any

from patchpop.arrays import Array

Floats = tuple[float, ...]
TIMED: bool  # whether a rate reads the time

# `SUMMED` has a bit for each species whose total is read.
SPECIES: int
SUMMED: int
WATCHED: bool

ROW: int  # of numbers, for each patch
LOCAL: Array  # the processes in a patch's leaf

def patch_bounds(
    tables: Any, counts: Array, window: Array, patch: int, offset: Any
) -> tuple[Floats, float]: ...
def link_bound(
    tables: Any, counts: Array, window: Array, process: int, patch: int, dest: int, offset: Any
) -> float: ...
def rate_at(
    tables: Any, counts: Array, clock: float, process: int, patch: int, dest: int, offset: Any
) -> float: ...
def brood_at(
    tables: Any, counts: Array, clock: float, process: int, patch: int, dest: int, offset: Any
) -> float: ...
def choose(running: Floats, target: float) -> int: ...
