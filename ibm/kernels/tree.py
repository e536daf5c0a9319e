"""Gillespie's direct method for many patches: a sum tree picks the patch, a scan the channel."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ibm.kernels.common import BAD_RATE, FINISHED, PAUSED, TOO_MANY, Block, helper, record
from ibm.kernels.streams import exponential, litter, load_stream, store_stream, uniform
from ibm.kernels.sum_tree import choose_leaf, set_leaf
from patchpop.arrays import Array
from patchpop.model.rates import MAX_BROOD

if TYPE_CHECKING:
    from ibm.kernels.generated import brood_at, rate_at


class Tables(NamedTuple):
    """A channel is one process at one site. Channels are sorted by the actor's patch."""

    size: float
    numbers: Array  # the constants in the rates
    first: Array  # [patch + 1]: where each patch's channels start
    process: Array  # [channel]
    dest: Array  # [channel]
    offset: Array  # [channel]: where its numbers start
    changes: Array  # [process, species], in the actor's patch
    mover: Array  # [process]: the species that arrives at dest, or -1
    breeder: Array  # [process]: the species that has a brood, or -1
    first_watcher: Array  # [patch + 1]
    watchers: Array  # the patches whose rates read each patch, itself among them
    stirs_all: Array  # [process]: whether it changes a total that some rate reads
    # Scratch, rebuilt on each call:
    totals: Array  # [species]
    running: Array  # [channel]: running sums of the rates within each patch
    sums: Array  # the sum tree, with patches for leaves


@helper
def patch_rate(tables: Tables, counts: Array, patch: int) -> float:
    total = 0.0
    for channel in range(tables.first[patch], tables.first[patch + 1]):
        rate = rate_at(tables, counts, channel, patch)
        total += rate if rate >= 0 else np.nan  # NaN reaches the root, where it is seen
        tables.running[channel] = total
    return total


@helper
def refresh_around(tables: Tables, counts: Array, patch: int) -> None:
    for at in range(tables.first_watcher[patch], tables.first_watcher[patch + 1]):
        watcher = tables.watchers[at]
        set_leaf(tables.sums, watcher, patch_rate(tables, counts, watcher))


@helper
def refresh_all(tables: Tables, counts: Array) -> None:
    for patch in range(len(tables.first) - 1):
        tables.sums[len(tables.sums) // 2 + patch] = patch_rate(tables, counts, patch)
    for node in range(len(tables.sums) // 2 - 1, 0, -1):
        tables.sums[node] = tables.sums[2 * node] + tables.sums[2 * node + 1]


@helper
def choose_channel(tables: Tables, patch: int, draw: float) -> int:
    start, stop = tables.first[patch], tables.first[patch + 1]
    target, channel = draw * tables.running[stop - 1], start
    for other in range(start, stop - 1):
        channel += tables.running[other] <= target
    return channel


@helper
def advance_one(
    block: Block, replicate: int, tables: Tables, times: Array, most: float, budget: int
) -> tuple[int, int]:
    counts, totals = block.counts[replicate], tables.totals
    patches = len(tables.first) - 1
    for species in range(len(totals)):
        totals[species] = 0
        for patch in range(patches):
            totals[species] += counts[species * patches + patch]
    refresh_all(tables, counts)
    stream = load_stream(block.streams[replicate])
    status, events = PAUSED, 0
    while events < budget:
        total = tables.sums[1]
        if not total < np.inf:
            status = BAD_RATE
            break
        wait, drawn = exponential(stream)
        then = block.clock[replicate] + wait / total
        if record(block, replicate, times, then):
            status = FINISHED
            break
        if then > block.horizon[0]:
            block.clock[replicate], stream = block.horizon[0], drawn
            break
        block.clock[replicate] = then
        draw, stream = uniform(drawn)
        patch = choose_leaf(tables.sums, draw * total)
        draw, stream = uniform(stream)
        channel = choose_channel(tables, patch, draw)
        process, dest = tables.process[channel], tables.dest[channel]
        arrives, arrivals = tables.mover[process], 1.0
        if tables.breeder[process] >= 0:
            mean = brood_at(tables, counts, channel, patch)
            if not 0 <= mean < MAX_BROOD:
                status = BAD_RATE
                break
            arrives = tables.breeder[process]
            arrivals, stream = litter(mean, stream)
        population = 0.0
        for species in range(len(totals)):
            arriving = arrivals if species == arrives else 0.0
            counts[species * patches + patch] += tables.changes[process, species]
            counts[species * patches + dest] += arriving
            totals[species] += tables.changes[process, species] + arriving
            population += totals[species]
        block.fired[replicate, process] += 1
        events += 1
        if population > most:
            status = TOO_MANY
            break
        if tables.stirs_all[process]:
            refresh_all(tables, counts)
        else:
            for end in range(1 + (dest != patch)):
                refresh_around(tables, counts, dest if end else patch)
    store_stream(stream, block.streams[replicate])
    return status, events
