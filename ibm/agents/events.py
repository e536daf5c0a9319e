"""This module describes one kind of event in one place, and works out each actor's rate for it.

The actor is the individual that performs the event, and its brood is the offspring that the event
gives it. A site is a patch, or for a move a link between patches. `here` and `there` are the
indices of the actor's patch and of its destination.
"""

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
from patchpop.model.lowered.model import LoweredModel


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

    def __init__(self, spec: LoweredModel, index: int, site: int) -> None:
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
        """Return whether the patch holds all the reactants, given `counts[species, patch]`."""
        return all(counts[species, self.here] >= n for species, n in self.process.reactants.items())

    def rate(self, counts: Array, traits: Array | None, time: float) -> Any:
        """Return the rate for each actor at `time`, per unit of slow time.

        `counts` is `[species, patch]`. `traits` is `[actor, column]`, or None if the rate reads no
        traits, in which case one number serves all actors.
        """
        return self._per_actor(self._rate((counts, traits, np.float64(time))), counts)

    def bound(self, counts: Array, traits: Array | None, start: float, end: float) -> float:
        """Return an upper bound on one actor's absolute rate between the times `start` and `end`.

        It is found by interval arithmetic. `counts` is `[species, patch]`, and `traits` holds that
        actor's values.
        """

        def leaf(node: Any) -> Any:
            """Return the least and the largest value of a leaf of the formula."""
            if isinstance(node, Time):
                return np.float64(start), np.float64(end)
            if isinstance(node, Slot):  # A slot is a constant, with a value for each site.
                value = self.process.rate.values[node.index, self.site]
            else:
                value = self._leaf(node)((counts, traits))
            return value, value

        return float(
            self._per_actor(np.abs(interval_of(self.process.rate.tree, leaf)).max(), counts)
        )

    def _per_actor(self, rate: Any, counts: Array) -> Any:
        """Scale a formula's value to events per unit of slow time, for one actor."""
        rate = self.process.scaled(rate, self._spec.epsilon, self._spec.size)
        # A rate that is not per capita is the whole patch's, and is divided among the actors there.
        is_shared = not self.process.per_capita and self.process.actor is not None
        return rate / counts[self.process.actor, self.here] if is_shared else rate

    def mean_brood(self, counts: Array, traits: Array, time: float) -> float:
        """Return the mean brood size of an actor with these `traits`, or 0 if the event has no brood."""
        return float(self._brood((counts, traits, np.float64(time)))) if self._brood else 0.0

    def _evaluator(self, formula: Formula) -> Evaluator:
        """Return the formula at this site, as a function of the tuple `(counts, traits, time)`."""
        return Formula(formula.tree, formula.values[:, self.site]).evaluator(self._leaf)

    def _leaf(self, node: Density | TraitValue | Time) -> Evaluator:
        """Return a function that reads a density, a trait or the time from `(counts, traits, time)`."""
        if isinstance(node, Time):
            return lambda state: state[2]
        if isinstance(node, TraitValue):
            column = node.column_at(self.here, self.there)
            return lambda state: state[1][..., column]
        # A density may leave out the actor, in which case True is subtracted from the count as 1.
        species, size = node.species, self._spec.size
        if node.where == "total":
            return lambda state: (np.sum(state[0][species]) - node.without_actor) / size
        patch = patch_of(node.where, self.here, self.there)
        leaves_out_actor = node.without_actor and patch == self.here
        return lambda state: (state[0][species, patch] - leaves_out_actor) / size
