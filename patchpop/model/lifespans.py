"""How old a species gets, roughly. It sets the width of age classes, and no result's law."""

import numpy as np

from patchpop.model.core import Model
from patchpop.model.lowered.traits import ResolvedTrait
from patchpop.model.rates import at_counts

_OUTLIVED = 14.0  # the cumulative hazard that one in a million survives


def oldest_founder(age: ResolvedTrait) -> float:
    """But for one in a million."""
    laws = (law.points() for law in set(age.draw.values()))
    return max(float(ages[np.searchsorted(weights.cumsum(), 1 - 1e-6)]) for ages, weights in laws)


def usual_oldest(model: Model, age: ResolvedTrait) -> float:
    """A guess at the age that few outlive, from the deaths at the starting densities."""
    founder = oldest_founder(age)
    grid = (founder + model.until) * np.geomspace(1e-5, 1, 120)
    traits = np.zeros(age.column + 1)
    for trait in (each for each in model.traits if each.species == age.species and not each.is_age):
        for patch, mean in trait.means().items():
            traits[trait.column_in(patch)] = mean
    counts, hazards = (
        np.maximum(model.initial * model.size, 1),
        np.zeros((len(grid), len(model.patches))),
    )
    for process in (
        each for each in model.processes if each.actor == age.species and each.actor_dies
    ):
        for hazard, years in zip(hazards, grid.tolist(), strict=True):
            traits[age.column] = 0 if model.is_dated else years
            rates = at_counts(process.rate, process, counts, model.size, traits, years)
            each = process.scaled(rates, model.epsilon, model.size)
            hazard[process.patch] += (
                each if process.per_capita else each / counts[age.species, process.patch]
            )
    least = np.clip(np.nan_to_num(hazards[:, model.home[age.species]]), 0, 1e100).min(axis=1)
    reached = np.searchsorted(np.cumsum(least * np.diff(grid, prepend=0)), _OUTLIVED)
    return max(float(grid[min(int(reached), len(grid) - 1)]), founder)
