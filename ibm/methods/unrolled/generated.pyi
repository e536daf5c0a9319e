# This file declares what codegen.py writes for a model. A test checks that the two agree.
# A channel is one process at one site, and `counts` has an entry for each species in each patch.

from typing import Any

from patchpop.arrays import Array

Floats = tuple[float, ...]
TIMED: bool  # This says whether any rate reads the time.

def load(row: Array) -> Floats:
    """Return the counts in `row` as a tuple, which the compiler can keep in registers."""

def store(counts: Floats, row: Array) -> None:
    """Write the counts into `row`."""

def tally(counts: Floats) -> float:
    """Return the number of individuals of all species."""

def present(counts: Floats, tables: Any) -> int:
    """Return a mask with a bit for each species that has any individuals."""

def totals_of(counts: Floats) -> Floats:
    """Return each species' total."""

def dies_out(before: Floats, after: Floats) -> bool:
    """Return whether any species is present `before` an event and absent `after` it."""

def changed(counts: Floats, row: Array, times: float) -> Floats:
    """Return `counts + row * times`."""

def running_rates(counts: Floats, tables: Any, spans: Any) -> tuple[Floats, Floats, float]:
    """Return the running sums of the rates, the sure levels, and the least of 0 and the rates.

    A rate that reads the time counts at its upper bound. A draw that falls in a channel, and below
    that channel's sure level, is accepted without working out the exact rate.
    """

def spans_in(window: Array, tables: Any) -> Any:
    """Return the intervals, within the window, of the rates' parts that read only the time."""

def in_doubt(running: Floats, sure: Floats, target: float) -> bool:
    """Return whether `target` falls between the lower and the upper bound of a channel's rate."""

def rate_now(channel: Any, counts: Floats, tables: Any, clock: float) -> float:
    """Return the exact rate of a channel that reads the time."""

def start_of(running: Floats, channel: Any) -> float:
    """Return the sum of the rates before a channel that reads the time."""

def choose(running: Floats, target: float) -> int:
    """Return the channel in which `target` falls."""

def brood(channel: Any, counts: Floats, tables: Any, clock: float) -> float:
    """Return the channel's mean brood."""

# The rest is for the lanes. `chosen` is 1 for the channel that fires, and 0 for the others.
FIRED: int  # This is the first of a pack's rows that count events.
ROWS: int  # This is the number of rows in a pack.

def indicators(running: Floats, target: float) -> Floats:
    """Return `chosen`, for the channel in which `target` falls."""

def mean_brood(chosen: Floats, counts: Floats, numbers: Array, size: float) -> tuple[bool, float]:
    """Return whether the chosen channel has a brood, and its mean."""

def stepped(counts: Floats, chosen: Floats, born: float) -> Floats:
    """Return the counts after the chosen channel fires with a brood of `born`."""

def moved_toward(counts: Floats, after: Floats, goes: Any) -> Floats:
    """Return `after` if `goes` is true, and otherwise `counts`."""

def count_fired(chosen: Floats, times: float, fired: Array) -> None:
    """Add `times` to the entry in `fired` for the chosen channel's process."""
