"""This module records the counts and traits of a population of individuals at an output time.

Each individual's id and traits are a row of the `arena`. The individuals of one species in one
patch are split by their traits into groups, one for each *stratum*.
"""

import numpy as np

from ibm.kernels.common import routine, write_counts
from ibm.kernels.intrinsics import keep_apart
from ibm.kernels.outputs import Outputs, mean_and_sd
from ibm.kernels.population import TRAITS, State, Tables, anyone, row_of
from patchpop.arrays import Array


@routine
def observe(tables: Tables, state: State, arena: Array, outputs: Outputs) -> None:
    """Fill the next output time in `outputs` from the `state` and the records in `arena`.

    It writes the counts. If `outputs` has room for traits, it also writes each trait's mean,
    standard deviation and a sample of its values, in each patch. `tables` holds the model's
    numbers.
    """
    keep_apart()
    row = state.now[0].recorded
    state.now[0].recorded += 1
    species_count = len(tables.kinds) - 1
    write_counts(
        state.counts[: species_count * tables.patches], outputs.counts[row], outputs.occupied[row]
    )
    for species in range(species_count if outputs.mean.shape[1] else 0):
        kind = tables.kinds[species]
        for trait in range(kind.first_trait, kind.last_trait):
            for patch in range(tables.patches):
                count = state.counts[species * tables.patches + patch]
                column = (
                    TRAITS + tables.traits[trait].column + tables.traits[trait].per_patch * patch
                )
                # Sums are taken from the first value, so that the variance keeps its precision.
                origin, total, squares = np.nan, 0.0, 0.0
                first = patch * tables.strata + kind.first_stratum
                for group in range(first, first + kind.strata):
                    for member in range(state.groups[group].size):
                        value = arena[row_of(state, group, member), column]
                        origin = value if np.isnan(origin) else origin
                        total += value - origin
                        squares += (value - origin) ** 2
                mean, sd = mean_and_sd(origin, total, squares, count)
                outputs.mean[row, trait, patch], outputs.sd[row, trait, patch] = mean, sd
                sample = outputs.sample[row, trait, patch]
                # The sample is evenly spaced, so that observing uses no random numbers.
                for draw in range(len(sample)):
                    sample[draw] = np.nan
                    if count:
                        group, member = anyone(
                            tables, state, species, patch, (draw + 0.5) / len(sample)
                        )
                        sample[draw] = arena[row_of(state, group, member), column]
