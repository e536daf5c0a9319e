# This file declares what codegen.py writes for a model. A test checks that the two agree.
# The bounds hold within `window`, and `offset` is where the coefficients of a site start.

from typing import Any

from patchpop.arrays import Array

Floats = tuple[float, ...]
TIMED: bool  # This says whether any rate reads the time.

SPECIES: int  # This is the number of species.
SUMMED: int  # This has a bit for each species whose total is read.
WATCHED: bool  # This says whether any leaf reads a patch other than its own, or is a link.

ROW: int  # This is the number of coefficients for each patch.
LOCAL: Array  # These are the processes in a patch's leaf, followed by a spare 0.

def patch_bounds(
    tables: Any, counts: Array, window: Array, patch: int, offset: Any
) -> tuple[Floats, float]:
    """Return the running sums, from 0, of the bounds on a patch's rates, and their total.

    The total is NaN if a rate is invalid.
    """

def link_bound(
    tables: Any, counts: Array, window: Array, process: int, patch: int, dest: int, offset: Any
) -> float:
    """Return the bound on the rate along a link that is a leaf of its own."""

def rate_at(
    tables: Any, counts: Array, clock: float, process: int, patch: int, dest: int, offset: Any
) -> float:
    """Return the exact rate of a process that reads the time or a total."""

def brood_at(
    tables: Any, counts: Array, clock: float, process: int, patch: int, dest: int, offset: Any
) -> float:
    """Return the mean brood of a process."""

def choose(running: Floats, target: float) -> int:
    """Return the position, among a patch's processes, of the one in which `target` falls."""
