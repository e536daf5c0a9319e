"""One kind of event in one place, and the rate that the model file gives each actor for it."""

from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.evaluation import Evaluator
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Density, TraitValue, trait_values
from patchpop.model.core import Model


class Event:
    """`kind` is birth, death, move, predation, reaction or redraw. `patch` and `dest` are names."""

    def __init__(self, spec: Model, index: int, site: int) -> None:
        self.index, self.process, self.site = index, spec.processes[index], site
        self.here, self.there = int(self.process.patch[site]), int(self.process.dest[site])
        self.kind, self.label = self.process.kind, self.process.label
        self.patch, self.dest = spec.patches[self.here], spec.patches[self.there]
        self.uses_traits = bool(trait_values(self.process.rate.tree))
        self._spec = spec
        self._rate = self._evaluator(self.process.rate)
        self._brood = self._evaluator(self.process.brood) if self.process.brood else None

    def __repr__(self) -> str:
        return f"<{self.label} in {self.patch}>"

    def can_happen(self, counts: Array) -> bool:
        return all(counts[species, self.here] >= n for species, n in self.process.needs.items())

    def rate(self, counts: Array, traits: Array | None) -> Any:
        """Per actor, and per unit of slow time. `traits` is by actor and column."""
        rate = self._rate((counts, traits))
        if self.kind == "move":
            return rate / self._spec.epsilon
        if self.process.per_capita:
            return rate
        actors = 1 if self.process.actor is None else counts[self.process.actor, self.here]
        return rate * self._spec.size / actors

    def mean_brood(self, counts: Array, traits: Array) -> float:
        return float(self._brood((counts, traits))) if self._brood else 0.0

    def _evaluator(self, formula: Formula) -> Evaluator:
        return Formula(formula.tree, formula.values[:, self.site]).evaluator(self._leaf)

    def _leaf(self, node: Density | TraitValue) -> Evaluator:
        if isinstance(node, TraitValue):
            column = node.column_at(self.here, self.there)
            return lambda state: state[1][..., column]
        species, size = node.species, self._spec.size
        if node.where == "total":
            return lambda state: (np.sum(state[0][species]) - node.without_actor) / size
        patch = (
            node.where
            if isinstance(node.where, int)
            else self.there
            if node.where == "dest"
            else self.here
        )
        itself = node.without_actor and patch == self.here
        return lambda state: (state[0][species, patch] - itself) / size
