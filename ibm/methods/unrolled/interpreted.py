"""This module stands in for the unrolled kernel's generated functions when rates are interpreted.

A register machine runs the model's rates, so that a new model needs no compile. A *channel* is one
process at one site. `counts` is an array with an entry for each species in each patch.

A *site* is a patch or a link, and a *brood* is the offspring of one event. `tables` holds the
model's arrays and the machine, and a `window` is the range of time in which bounds on the rates
hold.
"""

from typing import Any

from ibm.kernels.common import helper, passed
from ibm.kernels.machine import interpret, result, set_site
from patchpop.arrays import Array

# The machine numbers its functions in this order.
INTERPRETED = "spans_in running_rates rate_now brood"


@helper
def _run(tables: Any, function: int, channel: Any, clock: float, given: Array) -> int:
    """Interpret the function with this index, and return its first result's register.

    `given` is the array that the function reads, which is either the counts or the window of time.
    """
    set_site(tables, channel, 0, 0, 0)
    return interpret(tables, function, clock, given, given, given)


@helper
def spans_in(window: Array, tables: Any) -> float:
    """Work out the intervals, within the window, of the rates' parts that read only the time.

    They stay in the machine's registers, so the value returned is only a placeholder.
    """
    return result(tables, _run(tables, 0, 0, 0.0, window))


@helper
def running_rates(counts: Array, tables: Any, spans: float) -> tuple[Array, Array, float]:
    """Return the running sums of the rates, the sure levels, and the least of 0 and the rates.

    A rate that reads the time counts at its upper bound. A channel's sure level is the sum before
    it plus the lower bound on its rate.

    `spans` is the placeholder from `spans_in`, and is not used.
    """
    results = tables.machine.registers[_run(tables, 1, 0, 0.0, counts) :]
    channels = max(len(tables.process), 1)
    return results[:channels], results[channels : 2 * channels], results[2 * channels]


@helper
def rate_now(channel: Any, counts: Array, tables: Any, clock: float) -> float:
    """Return the exact rate, at the time `clock`, of a channel that reads the time."""
    return result(tables, _run(tables, 2, channel, clock, counts))


@helper
def brood(channel: Any, counts: Array, tables: Any, clock: float) -> float:
    """Return the channel's mean brood at the time `clock`."""
    return result(tables, _run(tables, 3, channel, clock, counts))


@helper
def choose(running: Array, target: float) -> int:
    """Return the channel in which `target` falls, given the `running` sums of the rates."""
    return passed(running[:-1], target)


@helper
def in_doubt(running: Array, sure: Array, target: float) -> bool:
    """Return whether `target` is at or above its channel's sure level, so the rate is needed."""
    return sure[choose(running, target)] <= target


@helper
def start_of(running: Array, channel: Any) -> float:
    """Return the sum of the rates before the channel."""
    return running[int(channel) - 1] if channel else 0.0


@helper
def load(row: Array) -> Array:
    """Return `row` itself, since this form changes the counts in place."""
    return row


@helper
def store(counts: Array, row: Array) -> None:
    """Do nothing, since the counts have been changed in place."""
    pass


@helper
def changed(counts: Array, row: Array, times: float) -> Array:
    """Add `row * times` to the counts in place, and return them."""
    for cell in range(len(counts)):
        counts[cell] += row[cell] * times
    return counts


@helper
def tally(counts: Array) -> float:
    """Return the sum of the counts."""
    total = 0.0
    for cell in range(len(counts)):
        total += counts[cell]
    return total


@helper
def present(counts: Array, tables: Any) -> int:
    """Return a mask with a bit for each species that has any individuals."""
    bits, patches = 0, tables.patches
    for species in range(len(counts) // patches):
        bits |= (tally(counts[species * patches : (species + 1) * patches]) > 0) << species
    return bits
