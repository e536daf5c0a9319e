"""What stands in for the generated functions when the rates are interpreted."""

from typing import Any

from ibm.kernels.common import helper, passed
from ibm.kernels.machine import interpret, result, set_site
from patchpop.arrays import Array

INTERPRETED = "spans_in running_rates rate_now brood"


@helper
def _run(tables: Any, function: int, channel: Any, clock: float, given: Array) -> int:
    """`given` is the counts, or the window."""
    set_site(tables, channel, 0, 0, 0)
    return interpret(tables, function, clock, given, given, given)


@helper
def spans_in(window: Array, tables: Any) -> float:
    """They stay in the registers."""
    return result(tables, _run(tables, 0, 0, 0.0, window))


@helper
def running_rates(counts: Array, tables: Any, spans: float) -> tuple[Array, Array, float]:
    found = tables.machine.registers[_run(tables, 1, 0, 0.0, counts) :]
    channels = max(len(tables.process), 1)
    return found[:channels], found[channels : 2 * channels], found[2 * channels]


@helper
def rate_now(channel: Any, counts: Array, tables: Any, clock: float) -> float:
    return result(tables, _run(tables, 2, channel, clock, counts))


@helper
def brood(channel: Any, counts: Array, tables: Any, clock: float) -> float:
    return result(tables, _run(tables, 3, channel, clock, counts))


@helper
def choose(running: Array, target: float) -> int:
    return passed(running[:-1], target)


@helper
def in_doubt(running: Array, sure: Array, target: float) -> bool:
    return sure[choose(running, target)] <= target


@helper
def start_of(running: Array, channel: Any) -> float:
    return running[int(channel) - 1] if channel else 0.0


@helper
def load(row: Array) -> Array:
    """The counts are changed where they lie, so there is nothing to store."""
    return row


@helper
def store(counts: Array, row: Array) -> None:
    pass


@helper
def changed(counts: Array, row: Array, times: float) -> Array:
    for cell in range(len(counts)):
        counts[cell] += row[cell] * times
    return counts


@helper
def tally(counts: Array) -> float:
    total = 0.0
    for cell in range(len(counts)):
        total += counts[cell]
    return total


@helper
def present(counts: Array, tables: Any) -> int:
    bits, patches = 0, tables.patches
    for species in range(len(counts) // patches):
        bits |= (tally(counts[species * patches : (species + 1) * patches]) > 0) << species
    return bits
