"""A map from a few free parameters to a model's other numbers, with its exact derivatives.

A *slope* is a derivative, with a first axis for the free parameters, in their order. A *site* is a
patch or link where a process happens. A *slot* is a constant part of a formula, evaluated
beforehand. A *brood* is the mean number of offspring that an event makes. *Pieces* are the
expressions of one written value, each with the patches that it is for.
"""

import graphlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, unknown
from patchpop.expressions.derivatives import Dual, differentiating
from patchpop.expressions.evaluation import OPERATIONS, evaluator, read
from patchpop.expressions.formula import hoist
from patchpop.expressions.tree import Apply, Node, Number, Slot
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process
from patchpop.model.lowered.values import Overrides, Pieces, evaluated, pieces_of, uses_of
from patchpop.model.written.dependencies import dependents, words_in
from patchpop.model.written.overrides import split_target

# The arithmetic of dual numbers, which carry a value and its derivatives.
_DIFFERENTIATING = differentiating(OPERATIONS)
# The key under which a dual number holds its slopes.
_FREE = "free"


class ParameterMap:
    """The other numbers of a model as functions of its `free` parameters.

    `free` are names as `--set` takes them: parameters or starts, in all patches or in one. Only the
    parameters that depend on those are worked out again.
    """

    def __init__(self, model: Model, free: Collection[str]) -> None:
        self.model, self.free, written = model, list(free), model.written_parameters
        self._targets = [split_target(target) for target in self.free]
        known = [*written, *(f"{name}.initial" for name in model.species)]
        if "epsilon" in self.free and "epsilon" not in words_in(_expressions_of(model)):
            known.append("epsilon")  # It then only sets the speed of the fast processes.
        for name in (name for name, _ in self._targets if name not in known):
            raise unknown("parameter or start", name, known)
        following = dependents(written, [name for name, _ in self._targets]) & written.keys()
        self._pieces = {name: pieces_of(written[name], model.scope) for name in following}
        uses = {name: uses_of(pieces) & following for name, pieces in self._pieces.items()}
        self._order = list(graphlib.TopologicalSorter(uses).static_order())

    def values(self, overrides: Overrides) -> dict[str, Array]:
        """Return every parameter by patch, with the `overrides` wherever those are not NaN.

        Only the free parameters, and those that depend on them, can be overridden.
        """
        values = dict(self.model.values)
        for name in self._order:
            computed = evaluated(self._pieces[name], values, self.model.scope, checked=False)
            given = overrides.get(name)
            values[name] = computed if given is None else np.where(np.isnan(given), computed, given)
        return values

    def read_by_rates(self, stop: str | None = None) -> set[str]:
        """Return the free parameters that a rate may use, or the condition `stop`."""
        model = self.model
        words = words_in((model.species, model.predation, model.reactions, stop))
        definitions = {**model.totals, **model.outputs, **model.parameters}
        return {name for name in self.free if dependents(definitions, [name]) & words}

    def at(self, values: Sequence[float]) -> "ParameterMap":
        """Return the map of the model in which the free parameters have these values."""
        changes = dict(zip(self.free, map(float, values), strict=True))
        return ParameterMap(self.model.renumbered(changes), self.free)

    @cached_property
    def parameter_slopes(self) -> dict[str, Array]:
        """The slopes `[free, patch]` of each parameter that depends on a free one."""
        slopes = dict[str, Array]()
        if "epsilon" in self.free:
            slopes["epsilon"] = self._of_written("epsilon", [], slopes)
        for name in self._order:
            slopes[name] = self._of_written(name, self._pieces[name], slopes)
        return slopes

    def slopes(self) -> tuple[Array, dict[Process, list[Array]]]:
        """Return the slopes of the start `[free, species, patch]`, and of each process's numbers.

        Those are `[free, slot, site]`: first of its rate, and then of any brood.
        """
        model, slopes = self.model, self.parameter_slopes
        starts = [
            self._of_written(f"{name}.initial", pieces_of(part.initial, model.scope), slopes)
            for name, part in model.species.items()
        ]
        by_process = {process: self._of_process(process, slopes) for process in model.processes}
        return np.stack(starts, axis=1) * model.home, by_process

    def _of_written(self, name: str, pieces: Pieces, slopes: Mapping[str, Array]) -> Array:
        """Return the slopes `[free, patch]` of the parameter or start `name`, given earlier `slopes`."""
        result = np.zeros((len(self.free), len(self.model.patches)))
        for tree, patches in pieces:
            if not isinstance(tree, np.ndarray):
                result[:, patches] = self._of_tree(tree, slopes, patches, patches)
        # Where it is itself free, its slope is 1 for itself and 0 for the others.
        for index, (target, patch) in enumerate(self._targets):
            if target == name:
                where = slice(None) if patch is None else self.model.scope.patch(patch)
                result[:, where] = 0
                result[index, where] = 1
        return result

    def _of_process(self, process: Process, slopes: Mapping[str, Array]) -> list[Array]:
        """Return the slopes `[free, slot, site]` of the constants in a process's rate, and in any brood."""
        formulas = [process.rate, process.brood] if process.brood else [process.rate]
        found = [np.zeros((len(self.free), *formula.values.shape)) for formula in formulas]
        for site in range(len(process.patch)):
            place = process.patch[[site]], process.dest[[site]]
            trees = process.tree_at(site, guarded=True), process.brood_tree
            for formula, tree, formula_slopes in zip(formulas, trees, found, strict=False):
                if tree is None or hoist(tree, self.model.values, *place).tree != formula.tree:
                    raise InputError(
                        f"{self.model.source}: {process.written[site][0]} has no exact derivative, "
                        "since it holds epsilon. Write it without, and with `fast` if need be."
                    )
                for slot, part in _slots(formula.tree, tree):
                    formula_slopes[:, slot, [site]] = self._of_tree(part, slopes, *place)
        return found

    def _of_tree(self, tree: Node, slopes: Mapping[str, Array], patch: Array, dest: Array) -> Any:
        """Return the slopes `[free, site]` of a constant expression, by forward differentiation.

        `patch` and `dest` give each site's patch and destination. The result is the number 0 if the
        expression uses none of the parameters in `slopes`.
        """

        def leaf(node: Any) -> Any:
            """Return a function that gives a parameter, as a dual number if it has slopes."""
            value = read(self.model.values[node.name], node.where, patch, dest)
            if node.name in slopes:
                return lambda _: Dual(
                    value, {_FREE: read(slopes[node.name], node.where, patch, dest)}
                )
            return lambda _: value

        with np.errstate(all="ignore"):
            result = evaluator(tree, leaf, _DIFFERENTIATING)(None)
        return result.slopes[_FREE] if isinstance(result, Dual) else 0.0


def _expressions_of(model: Model) -> tuple[Any, ...]:
    """Return the parts of a model whose expressions decide its solution."""
    parts = model.species, model.predation, model.reactions, model.interventions
    return (*parts, model.parameters, model.outputs, model.totals)


def _slots(shape: Node, tree: Node) -> Iterator[tuple[int, Node]]:
    """Yield each slot of a formula's `shape`, with the part of `tree` that it stands for."""
    if isinstance(shape, Slot) and not isinstance(tree, Number):
        yield shape.index, tree
    elif isinstance(shape, Apply) and isinstance(tree, Apply):
        for pair in zip(shape.args, tree.args, strict=True):
            yield from _slots(*pair)
