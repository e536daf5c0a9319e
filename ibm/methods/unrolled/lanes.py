"""This kernel runs Gillespie's direct method for many replicates at once, in vector lanes.

A *lane* is one position in the processor's vector instructions. A *pack* is an array `[row, lane]`,
in which each *column* holds the state of one replicate.

A lane takes only ordinary events, with no branch, so that the compiler can vectorise the loop over
lanes. Before an output time, an extinction or a fault it waits, and `advance_one`, the unrolled
kernel for one replicate, takes that event. Both do the same arithmetic on the same draws, so a
replicate gives the same numbers alone as in a lane.

A *block* holds the replicates' state outside the lanes, and `tables` holds the model's arrays. A
*step* is one attempt at an event, and a *brood* is the offspring of one event. A *stream* is the
state of a random generator.

The kernel is *unrolled* in that it has its own lines of code for each *channel*, which is one
process in one patch or on one link. A replicate's status is PAUSED while it can go on, and FINISHED
once all its outputs are filled. Any other status is a failure.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from ibm.kernels.common import Block, Status, entry, helper, must_wait, routine
from ibm.kernels.intrinsics import keep_apart, on_stack, pick
from ibm.kernels.streams import as_bits, as_float, exponential, litter, next_bits, uniform
from patchpop.arrays import Array
from patchpop.model.rates import MAX_BROOD

if TYPE_CHECKING:
    # These are written for each model, and `generated.pyi` describes each of them.
    from ibm.methods.unrolled.generated import (
        FIRED,
        ROWS,
        count_fired,
        dies_out,
        indicators,
        load,
        mean_brood,
        moved_toward,
        running_rates,
        stepped,
        store,
        tally,
    )
    from ibm.methods.unrolled.kernel import Tables, advance_one

# One pack fills a 512-bit vector, and several keep the processor busy during a division.
LANES, PACKS = 8, 4
# With fewer replicates than this, most lanes would be idle, so each replicate runs alone.
FEWEST_SIDE_BY_SIDE = 3
# The lanes take this many steps between checks for those that wait, since a check costs time.
_STEPS_BETWEEN_VISITS = 16
# These are a pack's rows. WAITS is 1 if the lane waits, and DRAWN is its next exponential draw. The
# counts start at row COUNTS, and the number of events of each process at row FIRED.
CLOCK, NEXT_OUTPUT, REPLICATE, WAITS, DRAWN, STREAM, COUNTS = 0, 1, 2, 3, 4, 5, 9


@entry
def advance(
    block: Block, first: int, tables: "Tables", times: Array, most: float, budget: int
) -> tuple[int, int, int]:
    """Run the replicates of the `block`, from index `first` on, for about `budget` steps.

    `times` are the output times, and `most` is the population limit. The block must have no
    interventions. Return the status and the index of the first unfinished replicate, and the steps
    taken. If all have finished, the index is the number of replicates. If the block goes in rounds,
    its replicates must share their coefficients, and each waits at its horizon or at a bad rate.
    """
    packs = on_stack(PACKS, ROWS, LANES)
    packs[:] = 0
    # `busy` counts the lanes in use, and `next_replicate` is the next to enter one. None
    # enters from `stop` on, which is lowered to a replicate that has failed.
    spent, busy, next_replicate, stop = 0, 0, first, len(block.clock)
    while spent < budget:
        while busy < LANES * PACKS and next_replicate < stop:
            if not is_done(block, next_replicate):
                if block.status[next_replicate] == Status.PAUSED:
                    enter(block, next_replicate, times, packs[busy // LANES, :, busy % LANES])
                    busy += 1
                else:
                    stop = next_replicate
            next_replicate += 1
        if not busy:
            break
        too_few_for_lanes = busy < FEWEST_SIDE_BY_SIDE
        for _ in range(0 if too_few_for_lanes else _STEPS_BETWEEN_VISITS):
            # The logarithm is a long chain of steps. In a loop of its own, several overlap.
            for pack in range((busy + LANES - 1) // LANES):
                for lane in range(LANES):
                    packs[pack, DRAWN, lane] = exponential(stream_in(packs[pack, :, lane]))[0]
            for pack in range((busy + LANES - 1) // LANES):
                for lane in range(LANES):
                    step(packs[pack, :, lane], tables, most)
        spent += 0 if too_few_for_lanes else _STEPS_BETWEEN_VISITS * busy
        # Take each waiting replicate through its next step outside the lanes. If too few are left
        # for lanes, they all run outside, and share the remaining budget.
        for place in range(busy - 1, -1, -1):
            column = packs[place // LANES, :, place % LANES]
            if too_few_for_lanes or column[WAITS]:
                replicate = leave(block, column)
                allowed = max(1, (budget - spent) // busy) if too_few_for_lanes else 1
                spent += run_alone(block, replicate, tables, times, most, allowed)
                enter(block, replicate, times, column)
                if block.status[replicate] != Status.PAUSED or is_done(block, replicate):
                    if not is_done(block, replicate):
                        stop = min(stop, replicate)
                    # The last busy column fills the gap, so that the busy ones stay together.
                    busy -= 1
                    for row in range(ROWS):
                        column[row] = packs[busy // LANES, row, busy % LANES]
    for place in range(busy):
        leave(block, packs[place // LANES, :, place % LANES])
    for replicate in range(first, len(block.clock)):
        if not is_done(block, replicate):
            return block.status[replicate], replicate, spent
    return Status.FINISHED, len(block.clock), spent


@helper
def is_done(block: Block, replicate: int) -> bool:
    """Return whether a replicate has finished, or has no more to do in this round."""
    if len(block.waiting):
        return block.waiting[replicate]
    return block.status[replicate] == Status.FINISHED


@routine
def run_alone(
    block: Block, replicate: int, tables: "Tables", times: Array, most: float, budget: int
) -> int:
    """Run one replicate outside the lanes, store its status, and return the steps taken.

    It runs for about `budget` steps. `times` are the output times, and `most` is the population
    limit.
    """
    keep_apart()  # This stops the compiler from inlining the function.
    status, events = advance_one(block, replicate, tables, times, most, budget)
    block.status[replicate] = status
    if len(block.waiting):
        block.waiting[replicate] = must_wait(block, replicate, status)
    return events


@helper
def step(column: Array, tables: "Tables", most: float) -> None:
    """Take the next event of the replicate in `column`, if it is an ordinary one.

    If an output is due first, a rate or brood is invalid, the population would pass `most`, or a
    species would die out, the state is left as it was and the column is marked as waiting.
    """
    counts = load(column[COUNTS:])
    old_stream = stream_in(column)
    # `running` holds the cumulative sums of the channels' rates, and `lowest` is negative if any
    # rate is. The last argument is a placeholder, which only rates that depend on the time would
    # read.
    running, _, lowest = running_rates(counts, tables, (0.0,))
    wait, stream = column[DRAWN] / abs(running[-1]), next_bits(old_stream)[1]
    then = column[CLOCK] + wait
    draw, stream = uniform(stream)
    # `chosen` is 1 for the channel that fires, and 0 for the others.
    chosen = indicators(running, draw * running[-1])
    breeds, mean = mean_brood(chosen, counts, tables.numbers, tables.size)
    # The brood's size is its mean, rounded up or down at random.
    born, stream_after_brood = litter(mean, stream)
    new_counts = stepped(counts, chosen, born)
    valid = (lowest >= 0) & (running[-1] < np.inf) & (mean >= 0) & (mean < MAX_BROOD)
    # `tally` gives the number of individuals of all species.
    is_ordinary = valid & (then <= column[NEXT_OUTPUT]) & (tally(new_counts) <= most)
    is_ordinary &= not dies_out(counts, new_counts)
    # A plain choice between a new value and the stored one would be compiled to a masked store,
    # which is slow on AMD's AVX2. So changes are added to the counts, and the stream's words are
    # combined with a 0 that the compiler cannot recognise (the sign bit of `most`).
    stream, events_taken = pick(breeds, stream_after_brood, stream), pick(is_ordinary, 1.0, 0.0)
    zero = as_bits(most) >> np.uint64(63)
    kept = old_stream[0] | zero, old_stream[1] | zero, old_stream[2] | zero, old_stream[3] | zero
    keep_stream(pick(is_ordinary, stream, kept), column)
    # The new counts are stored if the event is ordinary, and otherwise the old ones.
    store(moved_toward(counts, new_counts, is_ordinary), column[COUNTS:])
    count_fired(chosen, events_taken, column[FIRED:])
    column[CLOCK], column[WAITS] = column[CLOCK] + pick(is_ordinary, wait, 0.0), 1.0 - events_taken


@helper
def stream_in(column: Array) -> Any:
    """Return the state of the column's random stream, whose four words are stored as floats."""
    a, b, c, d = column[STREAM], column[STREAM + 1], column[STREAM + 2], column[STREAM + 3]
    return as_bits(a), as_bits(b), as_bits(c), as_bits(d)


@helper
def keep_stream(stream: Any, column: Array) -> None:
    """Store the four words of a random `stream` in the `column`, bit for bit."""
    column[STREAM], column[STREAM + 1] = as_float(stream[0]), as_float(stream[1])
    column[STREAM + 2], column[STREAM + 3] = as_float(stream[2]), as_float(stream[3])


@helper
def enter(block: Block, replicate: int, times: Array, column: Array) -> None:
    """Copy a replicate's state from the `block` into a `column`, and zero its counts of events."""
    column[CLOCK], column[REPLICATE] = block.clock[replicate], replicate
    next_output = times[min(block.recorded[replicate], len(times) - 1)]
    column[NEXT_OUTPUT] = min(next_output, block.horizon[replicate])
    keep_stream(block.streams[replicate], column)
    store(load(block.counts[replicate]), column[COUNTS:])
    for row in range(FIRED, ROWS):
        column[row] = 0


@helper
def leave(block: Block, column: Array) -> int:
    """Copy the state in a `column` back into the `block`, and return the replicate's index."""
    replicate = int(column[REPLICATE])
    block.clock[replicate] = column[CLOCK]
    for word in range(4):
        block.streams[replicate, word] = as_bits(column[STREAM + word])
    store(load(column[COUNTS:]), block.counts[replicate])
    for process in range(ROWS - FIRED):
        block.fired[replicate, process] += int(column[FIRED + process])
    return replicate
