"""A model's rates as SymPy expressions: in numbers, or in the parameters' names."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
import sympy

from meanfield.aggregation.formulas.symbolic import at_site, exact, from_tree, number
from patchpop.expressions.binding import bind
from patchpop.expressions.tree import (
    Apply,
    Node,
    Number,
    Parameter,
    Time,
    TraitValue,
    patch_of,
    walk,
)
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process
from patchpop.model.lowered.pulses import ResolvedAction
from patchpop.model.lowered.time_scales import OWN_EPSILON
from patchpop.model.written.dependencies import dependents, names_in, used_by

EPSILON, TIME = sympy.Symbol("epsilon"), sympy.Symbol("t")
# The unit in which a small species is measured prints as epsilon too, but no limit is taken of it.
UNIT_EPSILON = sympy.Symbol("epsilon", positive=True)
Densities = Callable[[int, int | None], Any]  # by species and patch, or None for all patches


class TraitSymbol(sympy.Symbol):
    pass


class Rates:
    """`values` has the number for each symbol so far used, and `kept` the parameters that stay
    numbers because they switch a term on or off."""

    def __init__(self, model: Model, symbolic: bool) -> None:
        self.model, self.symbolic = model, symbolic
        self.values: dict[Any, float] = {EPSILON: model.epsilon, UNIT_EPSILON: model.epsilon}
        self.kept: dict[str, float] = {}
        fast = {text for p in model.processes if p.is_fast and symbolic for text in p.texts}
        self._shape_the_sums = used_by(fast, model.parameters)
        self._follow_epsilon = dependents(model.parameters, {"epsilon"})
        trees = (tree for p in model.processes if symbolic for tree in p.trees.values())
        self._flags = {name for tree in trees for name in _tested_for_truth(tree)}
        self._parameter = cache(self._parameter_at)

    def changes(
        self, process: Process, site: int, density: Densities, order: int = 0
    ) -> list[tuple[int, Any]]:
        """How fast it changes each cell from one site, in its own time.

        At `order` 1 it gives the slope of that with respect to epsilon.
        """
        flux, count = self.rate(process, site, density, False), len(self.model.patches)
        patch = int(process.patch[site])
        if process.per_capita and process.actor is not None:
            flux *= density(process.actor, patch)
        changes = [(s * count + int(places[site]), n * flux) for s, places, n in process.jumps()]
        if process.brood and process.actor is not None:
            brood = self._value(process, site, density, is_brood=True)
            changes.append((process.actor * count + patch, flux * brood))
        return [(cell, _coefficient(change, order)) for cell, change in changes]

    def rate(self, process: Process, site: int, density: Densities, at_limit: bool = True) -> Any:
        rate = self._value(process, site, density, is_brood=False)
        return _coefficient(rate, 0) if at_limit else rate

    def _value(self, process: Process, site: int, density: Densities, is_brood: bool) -> Any:
        leaf = self._leaf(process.actor, int(process.patch[site]), int(process.dest[site]), density)
        formula = process.brood if is_brood else process.rate
        assert formula is not None
        if self.symbolic or process.varies_with_epsilon:
            tree = process.brood_tree if is_brood else process.tree_at(site)
            assert tree is not None
            return from_tree(tree, leaf)
        return at_site(formula, site, leaf)

    def amount(self, action: ResolvedAction, patch: int, density: Densities) -> Any:
        amount = from_tree(action.amount, self._leaf(action.actor, patch, patch, density))
        if self.model.is_small.any():  # an amount of the order of epsilon then counts
            return amount.xreplace({EPSILON: self._parameter(OWN_EPSILON, patch)})
        return _coefficient(amount, 0)

    def _leaf(
        self, actor: int | None, patch: int, dest: int, density: Densities
    ) -> Callable[[Any], Any]:
        model = self.model

        def leaf(node: Any) -> Any:
            if isinstance(node, Time):
                return TIME
            if isinstance(node, TraitValue):
                trait = next(
                    t for t in model.traits if (t.species, t.column) == (actor, node.column)
                )
                place = model.patches[node.column_at(patch, dest) - node.column]
                return TraitSymbol(f"{trait.name}[{place}]" if trait.per_patch else trait.name)
            if isinstance(node, Parameter):
                return self._read(node, patch, dest)
            where = None if node.where == "total" else patch_of(node.where, patch, dest)
            return density(node.species, where)

        return leaf

    def _read(self, node: Parameter, patch: int, dest: int) -> Any:
        if node.where == "total":
            return sympy.Add(
                *(self._parameter(node.name, p) for p in range(len(self.model.patches)))
            )
        return self._parameter(node.name, patch_of(node.where, patch, dest))

    def _parameter_at(self, name: str, patch: int) -> Any:
        """Named as `--set` names it. One that is written in terms of others is written out."""
        if name == "epsilon":
            return EPSILON
        if name == OWN_EPSILON:
            return UNIT_EPSILON if self.symbolic else number(self.model.epsilon)
        model, value = self.model, float(self.model.values[name][patch])
        written: Any = model.parameters.get(name, value)
        by_patch = isinstance(written, tuple | Mapping)
        if by_patch:
            place = model.patches[patch]
            written = written[patch if isinstance(written, tuple) else place]
        if names_in(written) - {"pi"} and (self.symbolic or name in self._follow_epsilon):
            tree: Node = bind(written, model.scope)
            return from_tree(tree, lambda node: self._read(node, patch, patch))
        if not self.symbolic or name.strip() in model.series:
            return number(value)
        label = f"{name}[{model.patches[patch]}]" if by_patch or name in model.random else name
        is_off = value == 0 and (by_patch or name in self._shape_the_sums)
        if np.isinf(value) or is_off or name in self._flags:
            self.kept[label] = value
            return number(value)
        self.values[sympy.Symbol(label)] = value
        return sympy.Symbol(label)


def _tested_for_truth(tree: Node) -> Iterator[str]:
    for node in walk(tree):
        match node:
            case Apply("!=", (Parameter(name), Number(0.0))):
                yield name


def _coefficient(expression: Any, order: int) -> Any:
    """Of epsilon^order, in its series."""
    if not expression.has(EPSILON):
        return sympy.S.Zero if order else expression
    term = sympy.together(exact(expression))
    term = sympy.together(term.diff(EPSILON)) if order else term
    limit = term.xreplace({EPSILON: sympy.S.Zero})
    if limit.has(sympy.nan, sympy.zoo):  # as for exp(-1/epsilon)
        limit = term.xreplace({EPSILON: sympy.Float(2.0**-300)})
    return limit
