"""What stands in for the generated functions when the rates are interpreted."""

from typing import Any

from ibm.kernels.common import helper, passed
from ibm.kernels.machine import interpret, result, set_site
from patchpop.arrays import Array

INTERPRETED = "patch_bounds link_bound rate_at brood_at"


@helper
def _run(tables: Any, function: int, counts: Array, window: Array, clock: float, site: Any) -> int:
    set_site(tables, site[0], site[1], site[2], site[3])
    return interpret(tables, function, clock, counts, window, tables.totals)


@helper
def patch_bounds(tables: Any, counts: Array, window: Array, patch: int, offset: Any) -> Any:
    at = _run(tables, 0, counts, window, 0.0, (0, patch, patch, offset))
    found = tables.machine.registers[at:]
    return found[: len(tables.local)], found[len(tables.local)]


@helper
def choose(running: Array, target: float) -> int:
    return passed(running[1:-1], target)


@helper
def link_bound(tables: Any, counts: Array, window: Array, *site: Any) -> float:
    return result(tables, _run(tables, 1, counts, window, 0.0, site))


@helper
def rate_at(tables: Any, counts: Array, clock: float, *site: Any) -> float:
    return result(tables, _run(tables, 2, counts, counts, clock, site))


@helper
def brood_at(tables: Any, counts: Array, clock: float, *site: Any) -> float:
    return result(tables, _run(tables, 3, counts, counts, clock, site))
