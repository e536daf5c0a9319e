"""This module sets a box of counts that a leap is unlikely to leave, and bounds the rates in it.

A *cell* is one species in one patch, and a *channel* is one process at one site. The *box* is a
range for each cell's count, and goes with a `window` of time. Inside it, a channel's events are
*sure* up to its least propensity, and *doubtful* from there up to its largest. An *outcome* is a
channel's event with a given brood: the whole part of the least mean, or one more. The functions
keep their results in the scratch arrays of `tables`.

A *leap* applies many events at once. A *site* is a patch or a link, a *propensity* is a channel's
events per unit time, and a *brood* is the offspring of one event. A box is *closed* if it has no
width. A channel's *band* holds its sure and doubtful rates, and a cell's *flow* tallies its
changes.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ibm.kernels.common import helper
from ibm.kernels.population import fields
from ibm.kernels.windows import END, START
from patchpop.arrays import Array
from patchpop.model.rates import MAX_BROOD

if TYPE_CHECKING:
    from ibm.methods.leap.generated import bounds_of

# These are the columns of `Tables.ranges`.
LOW, HIGH = range(2)
# `first` and `last` locate a channel's effects. `newborn` is the cell that takes its brood, or -1.
CHANNEL = fields(u4="process patch dest offset first last", i4="newborn")
EFFECT = fields(u8="cell", f8="change")
# A band holds a channel's smaller brood, the sure rate and the number drawn for each outcome, and
# the running sum of the doubtful rates up to this channel.
BAND = np.dtype([("brood", "f8"), ("sure", "f8", 2), ("drawn", "f8", 2), ("doubtful", "f8")])
# A flow tallies a cell's gains, losses and events, and the largest change in one event.
FLOW = fields(f8="gain loss events jump")
# Leaving a large box is dearer, since its events must then be played one by one. So beyond this
# expected change in a count, the margin is wider by this factor.
_LARGE_CHANGE, _LARGE_MARGIN_FACTOR = 1000, 1.5
# A count that expects fewer events than this in a leap will probably not change, and gets no width.
_FEWEST_EVENTS_FOR_WIDTH = 0.5


class Tables(NamedTuple):
    """The numbers that the model fixes, and the scratch arrays for one leap."""

    size: float  # the system size, which converts densities to counts
    patches: int
    numbers: Array  # the rates' coefficients
    channels: Array
    effects: Array  # the changes that events make to cells, which `channels` point into
    fewest: float  # the expected events in a leap, below which single events are faster
    margin: float  # of the box, in standard deviations
    # The next three are overwritten in each leap.
    ranges: Array  # [cell and then species, low or high]: the box
    flows: Array  # [cell]
    bands: Array  # [channel]
    machine: Any = 0  # see ibm.kernels.machine


@helper
def close_box(tables: Tables, counts: Array, window: Array, clock: float) -> None:
    """Shrink the box to the present `counts`, and the `window` to the time `clock`.

    With no width, the bounds on the propensities are their true values.
    """
    window[START] = window[END] = clock
    for cell in range(len(counts)):
        tables.ranges[cell, LOW] = tables.ranges[cell, HIGH] = counts[cell]
    add_up_totals(tables, len(counts))


@helper
def add_up_totals(tables: Tables, cells: int) -> None:
    """Set the range of each species' total from those of the cells, of which there are `cells`."""
    ranges, cell = tables.ranges, np.uint64(0)
    for total in range(cells, len(ranges)):
        low = high = 0.0
        for _ in range(tables.patches):
            low += ranges[cell, LOW]
            high += ranges[cell, HIGH]
            cell += np.uint64(1)
        ranges[total, LOW], ranges[total, HIGH] = low, high


@helper
def checked_bounds(
    tables: Tables, window: Array, channel: int
) -> tuple[float, float, float, float]:
    """Return the least and largest propensity of `channel`, and its least and largest mean brood.

    They hold within the box and the `window`. The largest propensity is NaN if a rate or a brood
    could be invalid anywhere there. All four are 0 if the event cannot happen.
    """
    low_rate, high_rate, low_brood, high_brood = bounds_of(tables, tables.ranges, window, channel)
    if high_rate == 0 and low_rate == 0:
        return 0.0, 0.0, 0.0, 0.0
    is_valid = (
        (low_rate >= 0) & (low_rate <= high_rate) & (low_brood >= 0) & (high_brood < MAX_BROOD)
    )
    return low_rate, high_rate if is_valid else np.nan, low_brood, high_brood


@helper
def clear_flows(tables: Tables) -> None:
    """Reset each cell's tally of gains, losses and events."""
    for cell in range(len(tables.flows)):
        flow = tables.flows[cell]
        flow.gain = flow.loss = flow.events = flow.jump = 0.0


@helper
def add_flow(flow: Any, events: float, change: float) -> None:
    """Add to a cell's tally `flow` a number of `events` that each alter its count by `change`."""
    flow.gain += events * max(change, 0.0)
    flow.loss += events * max(-change, 0.0)
    flow.events += events
    flow.jump = max(flow.jump, abs(change))


@helper
def add_flows(tables: Tables, site: Any, events: float, brood: float, with_one_more: float) -> None:
    """Add a number of `events` of the channel `site` to the tallies of the cells that they change.

    Each has `brood` offspring, except that `with_one_more` of them have one more.
    """
    for index in range(site.first, site.last):
        effect = tables.effects[index]
        add_flow(tables.flows[effect.cell], events, effect.change)
    if site.newborn >= 0:
        add_flow(tables.flows[site.newborn], (events - with_one_more) * (brood > 0), brood)
        add_flow(tables.flows[site.newborn], with_one_more, brood + 1)


@helper
def expect_flows(tables: Tables, window: Array) -> float:
    """Tally each cell's expected changes per unit time, and return the total propensity.

    The box and the `window` must be closed, so that the propensities are the true ones.
    """
    clear_flows(tables)
    total = 0.0
    for channel in range(len(tables.channels)):
        _, rate, _, mean = checked_bounds(tables, window, channel)
        add_flows(
            tables, tables.channels[channel], rate, np.floor(mean), rate * (mean - np.floor(mean))
        )
        total += rate
    return total


@helper
def reach(tables: Tables, expected: float, jump: float) -> float:
    """Return how far the box must reach on one side, for an `expected` gain or loss in a leap.

    `jump` is the largest change in one event, so that `jump * expected` bounds the variance.
    """
    margin = tables.margin * (_LARGE_MARGIN_FACTOR if expected > _LARGE_CHANGE else 1.0)
    return np.ceil(expected + margin * math.sqrt(jump * expected) + jump * (expected > 0))


@helper
def open_box(tables: Tables, counts: Array, window: Array, span: float) -> None:
    """Widen the closed box around `counts`, and the `window`, for a leap of duration `span`.

    A count that seldom changes, or that could touch 0, gets no width. Events that change it then
    end a leap, which keeps a rare species cheap, and extinctions and colonisations exact.
    """
    window[END] = window[START] + span
    for cell in range(len(counts)):
        flow = tables.flows[cell]
        low = counts[cell] - reach(tables, flow.loss * span, flow.jump)
        if flow.events * span >= _FEWEST_EVENTS_FOR_WIDTH and low >= 1:
            tables.ranges[cell, LOW] = low
            tables.ranges[cell, HIGH] = counts[cell] + reach(tables, flow.gain * span, flow.jump)
    add_up_totals(tables, len(counts))


@helper
def has_width(tables: Tables, cell: Any) -> bool:
    """Return whether the box lets the count of `cell` change."""
    return tables.ranges[cell, LOW] < tables.ranges[cell, HIGH]


@helper
def split_into_bands(tables: Tables, window: Array) -> float:
    """Split each channel's propensity into sure and doubtful parts, and return the doubtful total.

    The parts go to `tables.bands`. An outcome that changes a cell with no width has no sure part.
    The total is NaN if a rate could be invalid within the box and the `window`.
    """
    doubtful = 0.0
    for channel in range(len(tables.channels)):
        site, band = tables.channels[channel], tables.bands[channel]
        low_rate, high_rate, low_brood, high_brood = checked_bounds(tables, window, channel)
        for index in range(site.first, site.last):
            low_rate *= has_width(tables, tables.effects[index].cell)
        brood, can_breed = (
            np.floor(low_brood),
            site.newborn >= 0 and has_width(tables, site.newborn),
        )
        # Each outcome's sure rate is the least propensity times its least chance within the box.
        plain = low_rate * max(brood + 1 - high_brood, 0.0) * (can_breed or brood == 0)
        one_more = low_rate * max(min(low_brood - brood, brood + 2 - high_brood), 0.0) * can_breed
        doubtful += high_rate - plain - one_more
        band.brood, band.sure[0], band.sure[1], band.doubtful = brood, plain, one_more, doubtful
    return doubtful
