"""This module stands in for the tree kernel's generated functions when rates are interpreted.

A register machine runs the model's rates, so that a new model needs no compile. A *site* is a
process, a patch, a destination, and the offset at which their coefficients start. The `window`
holds the ranges of the time and of the totals within which bounds on the rates hold.

`tables` holds the model's arrays and the machine. A *leaf* is an entry in the kernel's sum tree of
rates, and a *brood* is the offspring of one event.
"""

from typing import Any

from ibm.kernels.common import helper, passed
from ibm.kernels.machine import interpret, result, set_site
from patchpop.arrays import Array

# The machine numbers its functions in this order.
INTERPRETED = "patch_bounds link_bound rate_at brood_at"


@helper
def _run(tables: Any, function: int, counts: Array, window: Array, clock: float, site: Any) -> int:
    """Interpret the function with this index at `site`, and return its first result's register."""
    set_site(tables, site[0], site[1], site[2], site[3])
    return interpret(tables, function, clock, counts, window, tables.totals)


@helper
def patch_bounds(tables: Any, counts: Array, window: Array, patch: int, offset: Any) -> Any:
    """Return the running sums, from 0, of the bounds on a patch's rates, and their total."""
    at = _run(tables, 0, counts, window, 0.0, (0, patch, patch, offset))
    results = tables.machine.registers[at:]
    return results[: len(tables.local)], results[len(tables.local)]


@helper
def choose(running: Array, target: float) -> int:
    """Return the position, among a patch's processes, of the one in which `target` falls."""
    return passed(running[1:-1], target)


@helper
def link_bound(tables: Any, counts: Array, window: Array, *site: Any) -> float:
    """Return the bound on the rate along a link that is a leaf of its own."""
    return result(tables, _run(tables, 1, counts, window, 0.0, site))


@helper
def rate_at(tables: Any, counts: Array, clock: float, *site: Any) -> float:
    """Return the exact rate, at the time `clock`, of a process that reads the time or a total."""
    return result(tables, _run(tables, 2, counts, counts, clock, site))


@helper
def brood_at(tables: Any, counts: Array, clock: float, *site: Any) -> float:
    """Return the mean brood of a process at the time `clock`."""
    return result(tables, _run(tables, 3, counts, counts, clock, site))
