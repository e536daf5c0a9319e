"""Gillespie's direct method for a handful of patches, with all counts held in registers."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ibm.kernels.common import BAD_RATE, FINISHED, PAUSED, TOO_MANY, Block, helper, record
from ibm.kernels.streams import exponential, litter, load_stream, store_stream, uniform
from patchpop.arrays import Array
from patchpop.model.rates import MAX_BROOD

if TYPE_CHECKING:
    from ibm.kernels.generated import brood, changed, choose, load, running_rates, store, tally


class Tables(NamedTuple):
    """A channel is one process at one site."""

    size: float
    numbers: Array  # the constants in the rates
    process: Array  # [channel]
    changes: Array  # [channel, cell]
    newborn: Array  # [channel, cell]: 1 where a brood goes
    breeds: Array  # [channel]


@helper
def advance_one(
    block: Block, replicate: int, tables: Tables, times: Array, most: float, budget: int
) -> tuple[int, int]:
    counts = load(block.counts[replicate])
    stream = load_stream(block.streams[replicate])
    clock = block.clock[replicate]
    next_output = min(times[block.recorded[replicate]], block.horizon[0])
    status, events = PAUSED, 0
    while events < budget:
        running, lowest = running_rates(counts, tables.numbers, tables.size)
        total = running[-1]
        if not (lowest >= 0 and total < np.inf):
            status = BAD_RATE
            break
        wait, drawn = exponential(stream)
        then = clock + wait / abs(total)  # abs, because -0.0 is a valid rate
        if then > next_output:
            store(counts, block.counts[replicate])
            if record(block, replicate, times, then):
                status = FINISHED
                break
            if then > block.horizon[0]:
                clock, stream = block.horizon[0], drawn
                break
            next_output = min(times[block.recorded[replicate]], block.horizon[0])
        clock = then
        draw, stream = uniform(
            drawn
        )  # the wait is spent only now, so a longer run can go on from here
        channel = np.uint64(choose(running, draw * total))  # unsigned spares a wrap-around check
        if tables.breeds[channel]:
            mean = brood(channel, counts, tables.numbers, tables.size)
            if not 0 <= mean < MAX_BROOD:
                status = BAD_RATE
                break
            born, stream = litter(mean, stream)
            counts = changed(counts, tables.newborn[channel], born)
        counts = changed(counts, tables.changes[channel], 1.0)
        block.fired[replicate, tables.process[channel]] += 1
        events += 1
        if tally(counts) > most:
            status = TOO_MANY
            break
    store(counts, block.counts[replicate])
    store_stream(stream, block.streams[replicate])
    block.clock[replicate] = clock
    return status, events
