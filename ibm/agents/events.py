"""One kind of event in one place, and the rate that the model file gives each actor for it."""

from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.discontinuities import interval_of
from patchpop.expressions.evaluation import Evaluator
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import (
    Density,
    Slot,
    Time,
    TraitValue,
    patch_of,
    reads_time,
    trait_values,
)
from patchpop.model.core import Model


class Event:
    """One kind of event at one place, as an agent's methods are told of it.

    Its `kind` is birth, death, move, predation, reaction or redraw. `patch` and `dest` are names.

    Parameters
    ----------
    spec
        The model.
    index
        The process's place among the model's.
    site
        The place among that process's patches or links.
    """

    def __init__(self, spec: Model, index: int, site: int) -> None:
        self.index, self.process, self.site = index, spec.processes[index], site
        self.here, self.there = int(self.process.patch[site]), int(self.process.dest[site])
        self.kind, self.label = self.process.kind, self.process.label
        self.patch, self.dest = spec.patches[self.here], spec.patches[self.there]
        self.uses_traits = bool(trait_values(self.process.rate.tree))
        self.is_timed = reads_time(self.process.rate.tree)
        self._spec = spec
        self._rate = self._evaluator(self.process.rate)
        self._brood = self._evaluator(self.process.brood) if self.process.brood else None

    def __repr__(self) -> str:
        return f"<{self.label} in {self.patch}>"

    def can_happen(self, counts: Array) -> bool:
        return all(counts[species, self.here] >= n for species, n in self.process.reactants.items())

    def rate(self, counts: Array, traits: Array | None, time: float) -> Any:
        """Per actor, and per unit of slow time. `traits` is by actor and column."""
        return self._per_actor(self._rate((counts, traits, np.float64(time))), counts)

    def bound(self, counts: Array, traits: Array | None, start: float, end: float) -> float:
        """On the size of one actor's rate between two times."""

        def leaf(node: Any) -> Any:
            if isinstance(node, Time):
                return np.float64(start), np.float64(end)
            is_slot = isinstance(node, Slot)
            return (
                self.process.rate.values[node.index, self.site]
                if is_slot
                else self._leaf(node)((counts, traits)),
            ) * 2

        return float(
            self._per_actor(np.abs(interval_of(self.process.rate.tree, leaf)).max(), counts)
        )

    def _per_actor(self, rate: Any, counts: Array) -> Any:
        rate = self.process.scaled(rate, self._spec.epsilon, self._spec.size)
        is_shared = not self.process.per_capita and self.process.actor is not None
        return rate / counts[self.process.actor, self.here] if is_shared else rate

    def mean_brood(self, counts: Array, traits: Array, time: float) -> float:
        return float(self._brood((counts, traits, np.float64(time)))) if self._brood else 0.0

    def _evaluator(self, formula: Formula) -> Evaluator:
        return Formula(formula.tree, formula.values[:, self.site]).evaluator(self._leaf)

    def _leaf(self, node: Density | TraitValue | Time) -> Evaluator:
        if isinstance(node, Time):
            return lambda state: state[2]
        if isinstance(node, TraitValue):
            column = node.column_at(self.here, self.there)
            return lambda state: state[1][..., column]
        species, size = node.species, self._spec.size
        if node.where == "total":
            return lambda state: (np.sum(state[0][species]) - node.without_actor) / size
        patch = patch_of(node.where, self.here, self.there)
        itself = node.without_actor and patch == self.here
        return lambda state: (state[0][species, patch] - itself) / size
