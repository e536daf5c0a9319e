"""Estimate how old a species gets. That sets the width of age classes, and no result's law."""

import numpy as np

from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.traits import ResolvedTrait
from patchpop.model.rates import at_counts

_ONE_IN_A_MILLION = 1e-6
# One in a million survives this cumulative hazard.
_OUTLIVED = 14.0
# Hazards are tried at this many ages, on a log scale from this share of the greatest possible age.
_AGES_TRIED, _YOUNGEST = 120, 1e-5
# Hazards are capped, so that their sum stays finite.
_GREATEST_HAZARD = 1e100


def oldest_founder(age: ResolvedTrait) -> float:
    """Return the starting age that only one founder in a million exceeds."""
    laws = (law.points() for law in set(age.draw.values()))
    return max(
        float(ages[np.searchsorted(weights.cumsum(), 1 - _ONE_IN_A_MILLION)])
        for ages, weights in laws
    )


def usual_oldest(model: LoweredModel, age: ResolvedTrait) -> float:
    """Guess the age that few outlive, from the death rates at the starting densities."""
    founder = oldest_founder(age)
    grid = (founder + model.until) * np.geomspace(_YOUNGEST, 1, _AGES_TRIED)
    traits = np.zeros(age.column + 1)
    for trait in (each for each in model.traits if each.species == age.species and not each.is_age):
        for patch, mean in trait.means().items():
            traits[trait.column_in(patch)] = mean
    counts = np.maximum(model.initial * model.size, 1)
    hazards = np.zeros((len(grid), len(model.patches)))
    deaths = [each for each in model.processes if each.actor == age.species and each.actor_dies]
    for process in deaths:
        for hazard, years in zip(hazards, grid.tolist(), strict=True):
            traits[age.column] = 0 if model.is_dated else years
            rates = at_counts(process.rate, process, counts, model.size, traits, years)
            each = process.scaled(rates, model.epsilon, model.size)
            hazard[process.patch] += (
                each if process.per_capita else each / counts[age.species, process.patch]
            )
    least = np.clip(np.nan_to_num(hazards[:, model.home[age.species]]), 0, _GREATEST_HAZARD).min(
        axis=1
    )
    reached = np.searchsorted(np.cumsum(least * np.diff(grid, prepend=0)), _OUTLIVED)
    return max(float(grid[min(int(reached), len(grid) - 1)]), founder)
