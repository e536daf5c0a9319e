"""Turn a model's rates into SymPy expressions, with the parameters as numbers or as symbols.

A *cell* is one species in one patch. A *site* is a patch or a link at which a process acts. The
*actor* is the species whose individuals perform a process, and the *brood* is the mean number of
further offspring that the actor has at each event, as a predator does at a kill.
"""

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
# This gives the density of a species in a patch, or its total if the patch is None.
Densities = Callable[[int, int | None], Any]
# This stands in for the limit where a formula is undefined at an epsilon of exactly 0.
_TINY_EPSILON = 2.0**-300


class TraitSymbol(sympy.Symbol):
    """A symbol that stands for a trait of the acting individual."""

    pass


class Rates:
    """The rates of `model` as formulas. If `symbolic` is true, parameters appear by name.

    `values` holds the number for each parameter's symbol that has been used so far. `kept` holds
    the parameters that stay numbers, because they are infinite or switch a term on or off.
    """

    def __init__(self, model: Model, symbolic: bool) -> None:
        self.model, self.symbolic = model, symbolic
        self.values: dict[Any, float] = {EPSILON: model.epsilon, UNIT_EPSILON: model.epsilon}
        self.kept: dict[str, float] = {}
        fast = {text for p in model.processes if p.is_fast and symbolic for text in p.texts}
        self._in_fast_rates = used_by(fast, model.parameters)
        self._depend_on_epsilon = dependents(model.parameters, {"epsilon"})
        trees = (tree for p in model.processes if symbolic for tree in p.trees.values())
        self._flags = {name for tree in trees for name in _tested_for_truth(tree)}
        # This is `_parameter_at`, with its results remembered.
        self._parameter = cache(self._parameter_at)

    def changes(
        self, process: Process, site: int, density: Densities, order: int = 0
    ) -> list[tuple[int, Any]]:
        """Return pairs of a cell and the rate at which `process` changes it from one `site`.

        The rates are on the process's own time scale, and `density(species, patch)` supplies the
        densities. At `order` 0 they are the limits as epsilon goes to 0, and at `order` 1 they are
        the derivatives with respect to epsilon there.
        """
        flux, count = self.rate(process, site, density, at_limit=False), len(self.model.patches)
        patch = int(process.patch[site])
        if process.per_capita and process.actor is not None:
            flux *= density(process.actor, patch)
        changes = [(s * count + int(places[site]), n * flux) for s, places, n in process.jumps()]
        if process.brood and process.actor is not None:
            brood = self._value(process, site, density, is_brood=True)
            changes.append((process.actor * count + patch, flux * brood))
        return [(cell, _coefficient(change, order)) for cell, change in changes]

    def rate(self, process: Process, site: int, density: Densities, at_limit: bool = True) -> Any:
        """Return the rate of `process` at `site`, with the densities that `density` supplies.

        If `at_limit` is true, the result is the limit as epsilon goes to 0.
        """
        rate = self._value(process, site, density, is_brood=False)
        return _coefficient(rate, 0) if at_limit else rate

    def _value(self, process: Process, site: int, density: Densities, is_brood: bool) -> Any:
        """Return the formula for the process's rate at `site`, or for its brood if `is_brood`."""
        leaf = self._leaf(process.actor, int(process.patch[site]), int(process.dest[site]), density)
        formula = process.brood if is_brood else process.rate
        assert formula is not None
        if self.symbolic or process.varies_with_epsilon:
            tree = process.brood_tree if is_brood else process.tree_at(site)
            assert tree is not None
            return from_tree(tree, leaf)
        return at_site(formula, site, leaf)

    def amount(self, action: ResolvedAction, patch: int, density: Densities) -> Any:
        """Return the amount of a pulse's `action` in `patch`, with densities from `density`."""
        amount = from_tree(action.amount, self._leaf(action.actor, patch, patch, density))
        if self.model.is_small.any():  # An amount of the order of epsilon then counts.
            return amount.xreplace({EPSILON: self._parameter(OWN_EPSILON, patch)})
        return _coefficient(amount, 0)

    def _leaf(
        self, actor: int | None, patch: int, dest: int, density: Densities
    ) -> Callable[[Any], Any]:
        """Return a function that translates the leaves of an expression tree into SymPy.

        The expression is evaluated for the species `actor` in `patch`. A move leads to `dest`.
        """
        model = self.model

        def leaf(node: Any) -> Any:
            """Return the formula for the time, a trait, a parameter or a density."""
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
        """Return a parameter in the patch that `node` refers to, or its sum over all patches."""
        if node.where == "total":
            return sympy.Add(
                *(self._parameter(node.name, p) for p in range(len(self.model.patches)))
            )
        return self._parameter(node.name, patch_of(node.where, patch, dest))

    def _parameter_at(self, name: str, patch: int) -> Any:
        """Return the symbol, number or formula for the parameter `name` in `patch`.

        A symbol has the name that `--set` uses. A parameter that is defined by others is written
        out in terms of them, if the rates are symbolic or it depends on epsilon.
        """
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
        if names_in(written) - {"pi"} and (self.symbolic or name in self._depend_on_epsilon):
            tree: Node = bind(written, model.scope)
            return from_tree(tree, lambda node: self._read(node, patch, patch))
        if not self.symbolic or name.strip() in model.series:
            return number(value)
        label = f"{name}[{model.patches[patch]}]" if by_patch or name in model.random else name
        # A 0 in one patch, or in a fast rate, switches a term off, so it stays a number.
        is_off = value == 0 and (by_patch or name in self._in_fast_rates)
        if np.isinf(value) or is_off or name in self._flags:
            self.kept[label] = value
            return number(value)
        self.values[sympy.Symbol(label)] = value
        return sympy.Symbol(label)


def _tested_for_truth(tree: Node) -> Iterator[str]:
    """Yield the names of the parameters that `tree` uses as flags, by testing them against 0."""
    for node in walk(tree):
        match node:
            case Apply("!=", (Parameter(name), Number(0.0))):
                yield name


def _coefficient(expression: Any, order: int) -> Any:
    """Return the coefficient of epsilon^order, for `order` 0 or 1, in the Taylor series at 0."""
    if not expression.has(EPSILON):
        return sympy.S.Zero if order else expression
    term = sympy.together(exact(expression))
    term = sympy.together(term.diff(EPSILON)) if order else term
    limit = term.xreplace({EPSILON: sympy.S.Zero})
    if limit.has(sympy.nan, sympy.zoo):  # This happens for exp(-1/epsilon), for example.
        limit = term.xreplace({EPSILON: sympy.Float(_TINY_EPSILON)})
    return limit
