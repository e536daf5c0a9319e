"""Each species' own scale of density, so that no threshold depends on the user's units."""

from typing import NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.absence import without
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Apply, walk
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process


class Scales(NamedTuple):
    typical: Array  # by species
    runs_out: Array  # by species: whether it can reach 0 in a finite time, as under a fixed harvest
    patches: int
    duration: float
    signed: Array  # by species: whether it may be negative

    @property
    def density(self) -> Array:
        """`[species, patch]`"""
        return np.repeat(self.typical[:, None], self.patches, axis=1)


def scales_of(model: Model) -> Scales:
    """A species' scale is its largest start. One that starts absent takes the least of the others'."""
    starts = np.abs(model.initial).max(axis=1)
    least = starts[starts > 0].min() if starts.any() else 1 / model.size
    runs_out = np.zeros(len(starts), dtype=bool)
    for process in model.processes:
        losses = [species for species, change in process.changes.items() if change < 0]
        runs_out[
            [s for s in losses if s in limiting_reactants(process) or _divides_by(process, s)]
        ] = True
    typical = np.where(starts > 0, starts, least)
    return Scales(typical, runs_out & ~model.signed, len(model.patches), model.until, model.signed)


def limiting_reactants(process: Process) -> list[int]:
    """Find the species that a process needs, but whose absence would not bring its flux to 0.

    Parameters
    ----------
    process
        The process.

    Returns
    -------
    list[int]
        Their indices.
    """
    return [
        species
        for species in process.reactants
        if not (process.per_capita and species == process.actor)
        and (without(process.rate, species, process.patch) != 0).any()
    ]


def _divides_by(process: Process, species: int) -> bool:
    """As in a death rate of `h / N`, which is a fixed harvest."""
    divisors = (
        Formula(node.args[1], process.rate.values)
        for node in walk(process.rate.tree)
        if isinstance(node, Apply) and node.operation == "/"
    )
    return any((without(each, species, process.patch) == 0).any() for each in divisors)
