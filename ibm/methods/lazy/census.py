"""This module records the lazy kernel's counts and traits at an output time.

The kernel knows only where each individual was last seen, so a census by patch must first draw
everyone's present patch. `tables` holds the model's numbers, `state` is the replicate's state, and
`population` holds its individuals.

*Records* hold individuals' ids and traits, and are kept only if the run needs them.
"""

from typing import TYPE_CHECKING

import numpy as np

from ibm.kernels.common import helper, routine
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.outputs import Outputs, mean_and_sd
from ibm.kernels.population import TRAITS
from ibm.kernels.streams import Stream
from ibm.methods.lazy.state import Population, State, Tables
from ibm.methods.lazy.transitions import PLACE, sample_patch

if TYPE_CHECKING:
    from ibm.methods.lazy.generated import RECORDS

# A patch's tally holds its first value, the number of individuals visited, and the number sampled.
# Sums are taken from the first value, so that the variance keeps its precision.
ORIGIN, PASSED, SAMPLED = range(3)


@routine
def place_everyone(tables: Tables, state: State, population: Population, stream: Stream) -> Stream:
    """Draw and note every individual's present patch, and return the advanced random `stream`."""
    keep_apart()
    for species in range(len(state.alive)):
        for row in range(state.alive[species]):
            stream = sample_patch(
                tables,
                population.transitions,
                species,
                population.last_seen[species, row],
                state.now[0].clock,
                stream,
            )[1]
    return stream


@routine
def take_census(
    tables: Tables, state: State, population: Population, outputs: Outputs, stream: Stream
) -> Stream:
    """Fill the next output time in `outputs`, and return the advanced random `stream`.

    Patches are drawn only if counts are kept by patch, or at the last time if records are kept.
    """
    keep_apart()
    now = state.now[0]
    counts, by_patch = outputs.counts[now.recorded], outputs.counts.shape[1] > len(state.alive)
    is_last = now.recorded + 1 == len(outputs.counts)
    if by_patch or (RECORDS and is_last):
        stream = place_everyone(tables, state, population, stream)
    for species in range(len(state.alive)):
        # The loop is empty if only totals are kept.
        for row in range(state.alive[species] * by_patch):
            counts[species * tables.patches + int(population.last_seen[species, row, PLACE])] += 1
        if not by_patch:
            counts[species] = state.alive[species]
        if RECORDS and outputs.mean.shape[1]:
            for trait in range(tables.kinds[species].first_trait, tables.kinds[species].last_trait):
                describe_trait(tables, state, population, outputs, species, trait)
    now.recorded += 1
    return stream


@helper
def describe_trait(
    tables: Tables, state: State, population: Population, outputs: Outputs, species: int, trait: int
) -> None:
    """Write the mean, standard deviation and a sample of the `trait` of `species` in each patch.

    The counts by patch must already be in `outputs`. The sample is evenly spaced among the
    individuals, so it uses no random numbers.
    """
    time = state.now[0].recorded
    counts, sample = outputs.counts[time, species * tables.patches :], outputs.sample[time, trait]
    mean, sd, draws = outputs.mean[time, trait], outputs.sd[time, trait], outputs.sample.shape[3]
    for patch in range(tables.patches):
        state.tallies[patch, ORIGIN] = np.nan
        state.tallies[patch, PASSED] = state.tallies[patch, SAMPLED] = 0
        for draw in range(draws):
            sample[patch, draw] = np.nan
    for row in range(state.alive[species]):
        patch = int(population.last_seen[species, row, PLACE])
        column = TRAITS + tables.traits[trait].column + tables.traits[trait].per_patch * patch
        value, tally = population.records[species, row, column], state.tallies[patch]
        tally[ORIGIN] = tally[ORIGIN] if tally[PASSED] else value
        # Until the last loop, `mean` and `sd` hold sums of differences and of their squares.
        mean[patch] += value - tally[ORIGIN]
        sd[patch] += (value - tally[ORIGIN]) ** 2
        tally[PASSED] += 1
        while (tally[SAMPLED] + 0.5) * counts[patch] < tally[PASSED] * draws:
            sample[patch, int(tally[SAMPLED])] = value
            tally[SAMPLED] += 1
    for patch in range(tables.patches):
        origin = state.tallies[patch, ORIGIN]
        mean[patch], sd[patch] = mean_and_sd(origin, mean[patch], sd[patch], counts[patch])
