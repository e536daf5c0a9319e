"""Estimate how old a species gets.

The estimate sets the width of age classes, and affects the distribution of no result. `age` is the
trait that holds a species' age, and a *founder* is an individual that is there at the start.
"""

import numpy as np

from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.traits import ResolvedTrait
from patchpop.model.rates import at_counts

_ONE_IN_A_MILLION = 1e-6
# One in a million survives this cumulative hazard.
_OUTLIVED = 14.0
# Hazards are evaluated at this many ages, on a log scale.
_AGES_TRIED = 120
# The first of those ages is this share of the greatest possible age.
_YOUNGEST = 1e-5
# Hazards are capped, so that their sum stays finite.
_GREATEST_HAZARD = 1e100


def oldest_founder(age: ResolvedTrait) -> float:
    """Return the starting age that only one founder in a million exceeds."""
    # Each distribution of starting ages, as rising ages and their probabilities.
    laws = (law.points() for law in set(age.draw.values()))
    return max(
        float(ages[np.searchsorted(weights.cumsum(), 1 - _ONE_IN_A_MILLION)])
        for ages, weights in laws
    )


def usual_oldest(model: LoweredModel, age: ResolvedTrait) -> float:
    """Guess the age that few outlive, from the death rates at the starting densities."""
    founder_age = oldest_founder(age)
    ages = (founder_age + model.until) * np.geomspace(_YOUNGEST, 1, _AGES_TRIED)
    # Follow an individual with mean traits, and add up its death rates `[age, patch]`.
    traits = np.zeros(age.column + 1)
    for trait in (each for each in model.traits if each.species == age.species and not each.is_age):
        for patch, mean in trait.means().items():
            traits[trait.column_in(patch)] = mean
    counts = np.maximum(model.initial * model.size, 1)
    hazards = np.zeros((len(ages), len(model.patches)))
    deaths = [each for each in model.processes if each.actor == age.species and each.actor_dies]
    for process in deaths:
        for hazard, years in zip(hazards, ages.tolist(), strict=True):
            # A dated model holds the time of birth here, and its rates subtract that from the time.
            traits[age.column] = 0 if model.is_dated else years
            rates = at_counts(process.rate, process, counts, model.size, traits, years)
            death_rates = process.scaled(rates, model.epsilon, model.size)
            hazard[process.patch] += (
                death_rates
                if process.per_capita
                else death_rates / counts[age.species, process.patch]
            )
    # At each age, take the hazard of the safest patch in which the species can live.
    least_hazard = np.clip(
        np.nan_to_num(hazards[:, model.home[age.species]]), 0, _GREATEST_HAZARD
    ).min(axis=1)
    reached = np.searchsorted(np.cumsum(least_hazard * np.diff(ages, prepend=0)), _OUTLIVED)
    return max(float(ages[min(int(reached), len(ages) - 1)]), founder_age)
