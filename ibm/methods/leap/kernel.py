"""This kernel takes exact leaps, by thinning against bounds that hold in a box of counts.

While the state is in the box, the events of each *channel* (one process at one site) split into
sure ones, at the propensity's least value, and doubtful ones. A leap runs to the first doubtful
event. The sure ones before it are Poisson, and are applied together if no order of them could leave
the box. The state is then known, and the doubtful event is accepted or not against the true
propensity.

This kernel reports no invalid rate and no trigger. Near one it returns DOES_NOT_PAY, and the direct
method meets it.

In these functions, `block` holds the state of several replicates, `replicate` is an index into it,
and `tables` holds the model's numbers and scratch arrays. A function that takes a random `stream`
returns it last, advanced past the draws that it made.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from ibm.kernels.common import (
    Block,
    Status,
    has_stopped,
    helper,
    hold_still,
    note_in_block,
    note_turnover,
    record,
    routine,
)
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.poisson import poisson
from ibm.kernels.streams import Stream, exponential, load_stream, store_stream, uniform
from ibm.kernels.windows import BEHIND, LENGTH, later
from patchpop.arrays import Array

if TYPE_CHECKING:
    from ibm.methods.leap.box import (
        HIGH,
        LOW,
        Tables,
        add_flows,
        checked_bounds,
        clear_flows,
        close_box,
        expect_flows,
        open_box,
        split_into_bands,
    )

# The span aims at this expected number of doubtful events, which gives the most sure ones per leap.
_DOUBTFUL_IN_A_LEAP = 1.26
# The span changes by a factor between these, so that one unusual leap cannot throw it far off.
_LEAST_SPAN_FACTOR, _MOST_SPAN_FACTOR = 0.5, 2.0


@helper
def advance_one(
    block: Block, replicate: int, tables: "Tables", times: Array, most: float, budget: int
) -> tuple[int, int]:
    """Run one replicate in leaps for about `budget` steps, and return the status and the steps.

    `times` are the output times, and `most` is the population limit. A leap counts as two steps for
    each channel, and one more. The window's LENGTH is the span of the next leap, or 0 before the
    first.
    """
    counts, window = block.counts[replicate], block.windows[replicate]
    stream, clock = load_stream(block.streams[replicate]), block.clock[replicate]
    status, steps = Status.PAUSED, 0
    while status == Status.PAUSED and not has_stopped(block.extinction_times[replicate]):
        close_box(tables, counts, window, clock)
        population = 0.0
        for species in range(len(counts), len(tables.ranges)):
            population += tables.ranges[species, LOW]
        if population > most:
            status = Status.TOO_MANY
        elif record(block, replicate, times, np.inf, clock):
            status = Status.FINISHED
        elif clock >= block.horizon[replicate] or steps >= budget:
            break
        else:
            steps += 2 * len(tables.channels) + 1
            total = expect_flows(tables, window)
            window[LENGTH] = window[LENGTH] or max(math.sqrt(population), 2 * tables.fewest) / total
            if tables.fewest <= total * window[LENGTH] < np.inf:
                end = min(times[block.recorded[replicate]], block.horizon[replicate])
                clock, stream = leap(block, replicate, tables, clock, end, stream)
            else:
                status = Status.DOES_NOT_PAY
    store_stream(stream, block.streams[replicate])
    block.clock[replicate] = clock
    has_ended = has_stopped(block.extinction_times[replicate])
    return hold_still(block, replicate) if has_ended else status, steps


@helper
def leap(
    block: Block, replicate: int, tables: "Tables", clock: float, end: float, stream: Stream
) -> tuple[float, Stream]:
    """Take one leap from the time `clock`, to `end` at the latest, and return the new time.

    The box must be closed, with each cell's expected flows tallied. The span of the next leap is
    adjusted. If the bounds are not finite, the span is halved and no time passes.
    """
    counts, window = block.counts[replicate], block.windows[replicate]
    time_left = (end - clock) + window[BEHIND]
    span = min(window[LENGTH], time_left)
    open_box(tables, counts, window, span)
    doubtful = split_into_bands(tables, window)
    if not doubtful < np.inf:
        window[LENGTH] = span / 2
        return clock, stream
    # The doubtful events in a leap go as the square of its span.
    change = math.sqrt(_DOUBTFUL_IN_A_LEAP / abs(doubtful * span))
    if span == window[LENGTH] or change < 1:
        window[LENGTH] = span * min(max(change, _LEAST_SPAN_FACTOR), _MOST_SPAN_FACTOR)
    wait, stream = exponential(stream)
    is_cut = wait < doubtful * span
    length = wait / doubtful if is_cut else span
    fits, stream = draw_sure_events(tables, counts, length, stream)
    if fits:
        for cell in range(len(counts)):
            counts[cell] += tables.flows[cell].gain - tables.flows[cell].loss
        for channel in range(len(tables.channels)):
            drawn = tables.bands[channel].drawn
            block.fired[replicate, tables.channels[channel].process] += int(drawn[0] + drawn[1])
    else:
        left_after, stream = play_in_order(block, replicate, tables, clock, length, stream)
        if left_after >= 0:  # What was drawn beyond that time is dropped.
            length, is_cut = left_after, False
    if length == time_left:
        clock, window[BEHIND] = end, 0.0
    else:
        clock, window[BEHIND] = later(clock, window[BEHIND], length, np.inf)
        clock = min(clock, end)
    if is_cut:
        draw, stream = uniform(stream)
        settle_doubt(block, replicate, tables, clock, draw * doubtful)
    return clock, stream


@helper
def draw_sure_events(
    tables: "Tables", counts: Array, length: float, stream: Stream
) -> tuple[bool, Stream]:
    """Draw the sure events in a time `length`, and return whether every order stays in the box.

    Their numbers go to `tables.bands`, and their gains and losses to `tables.flows`. The `counts`
    are not changed.
    """
    clear_flows(tables)
    for channel in range(len(tables.channels)):
        band = tables.bands[channel]
        for outcome in range(2):
            band.drawn[outcome] = 0
            if band.sure[outcome] > 0:
                band.drawn[outcome], stream = poisson(band.sure[outcome] * length, stream)
        events = band.drawn[0] + band.drawn[1]
        add_flows(tables, tables.channels[channel], events, band.brood, band.drawn[1])
    fits = True
    for cell in range(len(counts)):
        fits &= counts[cell] - tables.flows[cell].loss >= tables.ranges[cell, LOW]
        fits &= counts[cell] + tables.flows[cell].gain <= tables.ranges[cell, HIGH]
    return fits, stream


@routine
def play_in_order(
    block: Block, replicate: int, tables: "Tables", clock: float, length: float, stream: Stream
) -> tuple[float, Stream]:
    """Apply the drawn events one by one, until one of them leaves the box.

    They come in a random order, at uniformly random times within `length` after `clock`. Return how
    long after `clock` the box was left, or -1 if it never was.
    """
    keep_apart()
    counts, left, elapsed = block.counts[replicate], 0.0, 0.0
    for channel in range(len(tables.channels)):
        left += tables.bands[channel].drawn[0] + tables.bands[channel].drawn[1]
    while left > 0:
        wait, stream = exponential(stream)
        draw, stream = uniform(stream)
        # The times are sorted exponential draws, which expm1 below turns into sorted uniform ones.
        elapsed += wait / left
        target, place = draw * left, 0
        left -= 1
        while target >= tables.bands[place // 2].drawn[place % 2]:
            target -= tables.bands[place // 2].drawn[place % 2]
            place += 1
        band, after = tables.bands[place // 2], -length * math.expm1(-elapsed)
        then, _ = later(clock, block.windows[replicate, BEHIND], after, np.inf)
        band.drawn[place % 2] -= 1
        fire(block, replicate, tables, place // 2, band.brood + place % 2, then)
        for cell in range(len(counts)):
            if not tables.ranges[cell, LOW] <= counts[cell] <= tables.ranges[cell, HIGH]:
                return after, stream
    return -1.0, stream


@helper
def settle_doubt(
    block: Block, replicate: int, tables: "Tables", clock: float, target: float
) -> None:
    """Accept or reject a doubtful event at the time `clock`, against the true propensity.

    `target` is uniform between 0 and the total doubtful rate, and picks the channel and the brood.
    Each brood is accepted at the amount by which its true rate exceeds its sure one.
    """
    channel, window = 0, block.windows[replicate]
    for other in range(len(tables.channels) - 1):
        channel += tables.bands[other].doubtful <= target
    target -= tables.bands[channel - 1].doubtful if channel else 0.0
    close_box(tables, block.counts[replicate], window, clock)
    _, rate, _, mean = checked_bounds(tables, window, channel)
    band, brood = tables.bands[channel], np.floor(mean)
    for born in (brood, brood + 1):
        sure = band.sure[0] * (born == band.brood) + band.sure[1] * (born == band.brood + 1)
        target -= rate * (1 - abs(mean - born)) - sure
        if target < 0:
            fire(block, replicate, tables, channel, born, clock)
            break


@helper
def fire(
    block: Block, replicate: int, tables: "Tables", channel: int, born: float, clock: float
) -> None:
    """Apply one event of `channel` with `born` offspring at the time `clock`.

    Extinctions are noted, and so is the turnover of patches if it is counted.
    """
    counts, site = block.counts[replicate], tables.channels[channel]
    block.fired[replicate, site.process] += 1
    if site.newborn >= 0:
        counts[site.newborn] += born
    # Gains come first, so that a move never looks like an extinction.
    for index in range(site.first, site.last):
        cell, change = tables.effects[index].cell, tables.effects[index].change
        counts[cell] += change
        if len(block.turnover):
            note_turnover(
                block.turnover[replicate], cell, counts[cell] - change, counts[cell], clock
            )
        if counts[cell] == 0:
            species, alive = np.int64(cell) // tables.patches, 0.0
            for patch in range(tables.patches):
                alive += counts[species * tables.patches + patch]
            if alive == 0:
                note_in_block(block, replicate, tables.patches, species, clock)
