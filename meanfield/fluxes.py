"""A process's flux in the ODE: its events per unit time, as a density, at each site."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.evaluation import OPERATIONS, Evaluator, Operations, read
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import (
    Apply,
    Density,
    Node,
    Number,
    TraitValue,
    reads_time,
    seasons_in,
)
from patchpop.model.core import Model
from patchpop.model.processes import Process

# A jump in a flux can pin the solution at the jump, where no solver can step. So each jump is a
# ramp, far narrower than anything that an output shows: this wide relative to a threshold,
_RAMP = 1e-6
# and this wide at zero, relative to the model's typical density.
_RAMP_AT_ZERO = 1e-10


def typical_density(model: Model) -> float:
    starts = [largest for largest in model.initial.max(axis=1) if largest > 0]
    return float(min(starts, default=1 / model.size))


class Clock:
    """The time at which a system's fluxes are worked out."""

    def __init__(self, matters: bool = False) -> None:
        self.now, self.matters = 0.0, matters

    def moments(self, times: Array) -> Iterator[slice]:
        """Rows of a solution that can be taken together. While it yields each, it shows their time."""
        for row in range(len(times) if self.matters else 1):
            self.now = float(times[row])
            yield slice(row, row + 1) if self.matters else slice(None)


@dataclass(frozen=True)
class _Season:
    """A part that depends on the time alone. The solver stops at its jumps, so they need no ramps."""

    tree: Node


class Flux:
    """Evaluates on densities `[..., species, patch]`, and leaves out the 1/epsilon of a move.

    With `traits[class, column]`, it gives for each class the flux if all actors were of it.
    """

    def __init__(
        self,
        process: Process,
        typical_density: float,
        traits: Array | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.process, self.traits, self.clock = process, traits, clock or Clock()
        self._width = _RAMP_AT_ZERO * typical_density
        self.rate = self._evaluator(process.rate)
        self.brood = self._evaluator(process.brood) if process.brood else None
        self.gates = [
            species
            for species in process.needs
            if not (process.per_capita and species == process.actor)
            and not _vanishes(process.rate.tree, species)
        ]
        self._products = [species for species, change in process.changes.items() if change > 0]

    def __call__(self, density: Array) -> Array:
        process, flux = self.process, self.rate(density)
        if process.per_capita:
            flux = flux * density[..., process.actor, :].take(process.patch, -1)
        gated = flux * self._supply(density, self.gates) if self.gates else flux
        if process.per_capita or not np.any(flux < 0):
            return gated
        # A net rate that runs backward uses up the products, and needs no reactants.
        return np.where(flux < 0, flux * self._supply(density, self._products), gated)

    def able(self, density: Array) -> Array:
        """By site: whether the species that the process needs are there."""
        needed = density[..., list(self.process.needs), :].take(self.process.patch, -1)
        return np.asarray((needed > 0).all(axis=-2))

    def _evaluator(self, formula: Formula) -> Evaluator:
        def leaf(node: Any) -> Evaluator:
            if isinstance(node, _Season):
                sites = np.zeros(len(self.process.patch))
                return Formula(node.tree, formula.values).evaluator(
                    lambda _: lambda _: sites + self.clock.now
                )
            return self._leaf(node)

        marked = Formula(_with_seasons_marked(formula.tree), formula.values)
        return marked.evaluator(leaf, _ramped_operations(self._width))

    def _supply(self, density: Array, species: list[int]) -> Array:
        present = density[..., species, :].take(self.process.patch, -1)
        return np.minimum(present / self._width, 1.0).prod(axis=-2)

    def _leaf(self, node: Density | TraitValue) -> Evaluator:
        patch, dest = self.process.patch, self.process.dest
        if isinstance(node, TraitValue):
            assert self.traits is not None
            values = self.traits[:, np.atleast_1d(node.column_at(patch, dest))]
            return lambda _: values
        return lambda density: read(density[..., node.species, :], node.where, patch, dest)


def _with_seasons_marked(node: Node) -> Any:
    if not reads_time(node):
        return node
    if seasons_in(node) == [node]:
        return _Season(node)
    assert isinstance(node, Apply)
    return Apply(node.operation, tuple(map(_with_seasons_marked, node.args)))


def _vanishes(node: Node, species: int) -> bool:
    """Whether the expression is sure to be 0 where the species is absent."""
    match node:
        case Density(where="here"):
            return node.species == species
        case Apply("*" | "min", args):
            return any(_vanishes(arg, species) for arg in args)
        case Apply("+" | "-" | "negate" | "sqrt" | "abs" | "tanh" | "sin", args):
            return all(_vanishes(arg, species) for arg in args)
        case Apply("/", (first, _)) | Apply("^", (first, Number())):
            return _vanishes(first, species)
    return False


def _ramped_operations(width_at_zero: float) -> Operations:
    def above(left: Any, right: Any) -> Any:
        width = _RAMP * np.minimum(np.abs(left), np.abs(right)) + width_at_zero
        return np.where(left > right, np.minimum((left - right) / width, 1.0), 0.0)

    def blend(weight: Any, yes: Any, no: Any) -> Any:
        return np.where(
            weight >= 1, yes, np.where(weight <= 0, no, weight * yes + (1 - weight) * no)
        )

    def floor(value: Any) -> Any:
        return np.floor(value) + 1 - above(np.floor(value) + 1, value)

    return {
        **OPERATIONS,
        "floor": floor,
        "ceil": lambda value: -floor(-value),
        ">": above,
        "<": lambda left, right: above(right, left),
        ">=": lambda left, right: 1 - above(right, left),
        "<=": lambda left, right: 1 - above(left, right),
        "if": blend,
    }
