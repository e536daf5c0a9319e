"""This module gives each species a scale of density, so that no threshold depends on units."""

from typing import NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.absence import without
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Apply, walk
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process


class Scales(NamedTuple):
    """This holds the sizes against which a model's densities and times are judged.

    For each species, `typical` is its scale of density, `runs_out` says whether it can reach 0 in a
    finite time, as under a fixed harvest, and `signed` says whether it may be negative. `patches`
    is the number of patches, and `duration` is the length of the run.
    """

    typical: Array
    runs_out: Array
    patches: int
    duration: float
    signed: Array

    @property
    def density(self) -> Array:
        """Return densities `[species, patch]` with each species at its scale in every patch."""
        return np.repeat(self.typical[:, None], self.patches, axis=1)


def scales_of(model: LoweredModel) -> Scales:
    """Return the scales of `model`, where a species' scale is its largest initial density.

    A species that starts absent takes the least of the others' scales. If all start absent, they
    take the density of one individual.
    """
    starts = np.abs(model.initial).max(axis=1)
    least = starts[starts > 0].min() if starts.any() else 1 / model.size
    runs_out = np.zeros(len(starts), dtype=bool)
    for process in model.processes:
        losses = [species for species, change in process.changes.items() if change < 0]
        for species in losses:
            if species in limiting_reactants(process) or _divides_by(process, species):
                runs_out[species] = True
    typical = np.where(starts > 0, starts, least)
    return Scales(typical, runs_out & ~model.signed, len(model.patches), model.until, model.signed)


def limiting_reactants(process: Process) -> list[int]:
    """Find the reactants whose absence does not by itself bring a process's flux to 0.

    The flux is the number of events per unit time, as a density. A harvest `N ->` with a constant
    flux has N as such a reactant, so it must be stopped when N runs out. A reactant is included too
    if the rate's limit without it is unknown.

    Parameters
    ----------
    process
        The process.

    Returns
    -------
    list[int]
        The indices of those species.
    """
    # A per-capita rate is multiplied by the density of the actor, the species whose rate it is.
    # `without` gives the rate's limit in each patch as a species vanishes, or NaN if it is unknown.
    return [
        species
        for species in process.reactants
        if not (process.per_capita and species == process.actor)
        and (without(process.rate, species, process.patch) != 0).any()
    ]


def _divides_by(process: Process, species: int) -> bool:
    """Return whether the rate divides by something that is 0 when `species` is absent.

    A death rate of `h / N` does so, and is a fixed harvest.
    """
    divisors = (
        Formula(node.args[1], process.rate.values)
        for node in walk(process.rate.tree)
        if isinstance(node, Apply) and node.operation == "/"
    )
    return any((without(each, species, process.patch) == 0).any() for each in divisors)
