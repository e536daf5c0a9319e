"""This module evaluates and differentiates a process's formulas for the ODEs.

Slopes, which are derivatives by densities, come from dual numbers (forward automatic
differentiation). Sums that would lose their digits by cancellation use compensated arithmetic.

A `Switch` is a condition on densities at which a formula jumps or bends. A jump may be smoothed
into a *ramp*, which is a narrow linear rise. A `Slot` is a constant in a formula.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from meanfield.systems.scales import Scales
from meanfield.systems.switches import JUMPS, Condition, Switch, bends_in
from patchpop.arrays import Array
from patchpop.expressions.absence import without
from patchpop.expressions.compensated import compensated, rounded
from patchpop.expressions.derivatives import Dual, differentiating
from patchpop.expressions.evaluation import OPERATIONS, Evaluator, Operations
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import (
    Apply,
    Density,
    Node,
    Slot,
    TraitValue,
    densities,
    reads_time,
    trait_values,
    walk,
)
from patchpop.model.lowered.processes import Process


def _blend(weight: Any, yes: Any, no: Any) -> Any:
    """Return `yes` where `weight` is 1 or more, `no` where it is 0 or less, and a mix between."""
    return np.where(weight >= 1, yes, np.where(weight <= 0, no, weight * yes + (1 - weight) * no))


# A jump may be smoothed into a narrow ramp, on which its condition is between 0 and 1.
PLAIN: Operations = {**OPERATIONS, "if": _blend}
DIFFERENTIATING, _COMPENSATED = differentiating(PLAIN), compensated(PLAIN)
# A sum is checked for cancellation only if it holds one of these operations.
_CURVED = {"exp", "tanh", "cos", "sqrt", "log", "^", "/"}
# A result below this share of its first term has lost enough digits to need compensation.
_CANCELLED = 1e-3


class Clock:
    """This holds the time `now` at which a system's fluxes are evaluated.

    `matters` says whether any rate depends on the time.
    """

    def __init__(self, matters: bool = False) -> None:
        self.now, self.matters = 0.0, matters

    def moments(self, times: Array) -> Iterator[slice]:
        """Yield slices of `times` that can be evaluated together, and set `now` for each.

        If the time matters, each row comes alone. Otherwise they all come at once.
        """
        for row in range(len(times) if self.matters else 1):
            self.now = float(times[row])
            yield slice(row, row + 1) if self.matters else slice(None)


@dataclass(frozen=True)
class _TimeForcing:
    """This marks a part of a formula that depends on the time alone.

    The solver stops at its jumps, so they need no ramps.
    """

    tree: Node


class _Cancelling(NamedTuple):
    """This marks a sum, a difference or a logarithm that can be far smaller than its terms."""

    tree: Apply


class Rate:
    """This is a `formula` of `process`, as a function of densities `[..., species, patch]`.

    It has a value at each of the process's sites, which are patches or links. With `traits[class,
    column]` it has one for each class too. `scales` gives each species' typical density, and
    `clock` gives the time. The attribute `reads` lists the densities in the formula.
    """

    def __init__(
        self, formula: Formula, process: Process, scales: Scales, traits: Array | None, clock: Clock
    ) -> None:
        self.formula, self._scales, self._clock = formula, scales, clock
        # This reads the densities and traits that each site sees.
        self._place = Condition(formula, process.patch, process.dest, traits)
        self._jumps: dict[Node, Switch] = {}
        self.cancelling: list[Apply] = []  # These parts may need compensated arithmetic.
        self._tree = self._marked(formula.tree)
        self._value = self._evaluator(self._tree, False)
        self.reads = list(dict.fromkeys(map(_as_variable, densities(formula.tree))))

    def __call__(self, density: Array) -> Array:
        return self._value(density)

    @cached_property
    def differentiated(self) -> Evaluator:
        """Return a function of densities that gives the value with its slopes by `reads`."""
        return self._evaluator(self._tree, True)

    @cached_property
    def switches(self) -> list[Switch]:
        """Return the conditions at which the formula jumps or bends, except those like `N > 0`."""
        bends = [self._switch(bend, False) for bend in bends_in(self.formula.tree)]
        return [each for each in (*self._jumps.values(), *bends) if not each.tests_presence]

    @cached_property
    def tested_for_presence(self) -> set[int]:
        """Return the species that appear in conditions such as `N > 0`."""
        tests = (each.node for each in self._jumps.values() if each.tests_presence)
        return {read.species for node in tests for read in densities(node)}

    def density(self, node: Density, density: Array, as_variable: bool) -> Any:
        """Return the value that `node` reads from `density` at each site.

        If `as_variable` is true, it is a dual number whose slope by itself is 1.
        """
        seen = self._place.seen(node, density)
        return Dual(seen, {_as_variable(node): 1.0}) if as_variable else seen

    def _marked(self, node: Node, is_compensated: bool = False) -> Any:
        """Return the tree with a special leaf for each part that plain arithmetic cannot serve.

        Those are functions of time alone, jumps, and sums that may cancel. `is_compensated` is true
        inside a part whose cancellation needs no further marks.
        """
        if not (densities(node) or trait_values(node)):
            return _TimeForcing(node) if reads_time(node) else node
        if not isinstance(node, Apply):
            return node
        if _tests_wholeness(node):  # It is true only for instants, so its jumps add nothing.
            return node
        if node.operation in JUMPS and densities(node):
            if node not in self._jumps:
                self._jumps[node] = self._switch(node, True)
            return self._jumps[node]
        if node.operation == "mod" and densities(node):
            # Written as a - b * floor(a / b), it has the jumps of the floor.
            wraps = Apply("floor", (Apply("/", node.args),))
            return self._marked(Apply("-", (node.args[0], Apply("*", (node.args[1], wraps)))), True)
        cancels = not is_compensated and self._cancels(node)
        if cancels:
            self.cancelling.append(node)
        args = tuple(self._marked(arg, is_compensated or cancels) for arg in node.args)
        return _Cancelling(Apply(node.operation, args)) if cancels else Apply(node.operation, args)

    def _switch(self, node: Apply, is_jump: bool) -> Switch:
        """Return the `Switch` for the condition `node`, which marks a jump or else a bend."""
        sides = [self._marked(side) for side in node.args]
        return Switch(
            replace(self._place, formula=Formula(node, self.formula.values)),
            self._scales,
            lambda with_slopes: [self._evaluator(side, with_slopes) for side in sides],
            is_jump,
        )

    def _cancels(self, node: Apply) -> bool:
        """Return whether `node` can be far smaller than its terms, and so lose digits.

        That happens where a curve levels off, as `1 + tanh(x)` does, or as a species vanishes.
        """
        if node.operation not in ("+", "-", "log"):
            return False
        operations_by_arg = [
            {getattr(part, "operation", "") for part in walk(arg)} for arg in node.args
        ]
        levelling = {"tanh", "exp"} if node.operation == "-" else {"tanh"}
        levels_off = [
            bool(operations & levelling) or isinstance(a, Slot)
            for a, operations in zip(node.args, operations_by_arg, strict=True)
        ]
        if node.operation != "log" and not _CURVED & set().union(*operations_by_arg):
            return False
        if node.operation != "log" and all(levels_off):
            return True
        # The result is compared with its first term, in the limit as each species vanishes.
        for species in {each.species for each in densities(node)}:
            result, first_term = (
                np.abs(without(Formula(part, self.formula.values), species, self._place.patch))
                for part in (node, node.args[0])
            )
            if ((result < _CANCELLED * first_term) & (first_term < np.inf)).any():
                return True
        return False

    def _evaluator(self, tree: Any, with_slopes: bool, operations: Any = None) -> Evaluator:
        """Return a function of densities that evaluates a marked tree, with slopes if asked.

        `operations` replaces the usual arithmetic, if it is given.
        """

        def leaf(node: Any) -> Evaluator:
            """Return the function of densities that gives one leaf's value."""
            if isinstance(node, _TimeForcing):
                sites = np.zeros(len(self._place.patch))
                return Formula(node.tree, self.formula.values).evaluator(
                    lambda _: lambda _: sites + self._clock.now
                )
            if isinstance(node, Switch):
                return node.differentiated if with_slopes else node
            if isinstance(node, _Cancelling):
                return self._compensated_evaluator(node.tree, with_slopes)
            if isinstance(node, TraitValue):
                values = self._place.trait(node)
                return lambda _: values
            return lambda density: self.density(node, density, with_slopes)

        operations = operations or (DIFFERENTIATING if with_slopes else PLAIN)
        return Formula(tree, self.formula.values).evaluator(leaf, operations)

    def _compensated_evaluator(self, tree: Apply, with_slopes: bool) -> Evaluator:
        """Return an evaluator that turns to compensated arithmetic when plain sums cancel."""
        terms = [self._evaluator(arg, False) for arg in tree.args]
        exact = self._evaluator(tree, False, _COMPENSATED)

        def value(density: Array) -> Array:
            parts = [term(density) for term in terms]
            rough = PLAIN[tree.operation](*parts)
            is_sound = (np.abs(rough) > _CANCELLED * np.abs(parts[0])).all()
            return rough if is_sound else rounded(exact(density))

        if not with_slopes:
            return value
        slopes = self._evaluator(tree, True)
        return lambda density: Dual(value(density), getattr(slopes(density), "slopes", {}))


def _tests_wholeness(node: Apply) -> bool:
    """Return whether `node` asks if a density is whole, as an exported `N == floor(N)` does."""
    return node.operation in ("==", "!=") and any(
        isinstance(one, Density) and other in (Apply("floor", (one,)), Apply("ceil", (one,)))
        for one, other in (node.args, node.args[::-1])
    )


def _as_variable(node: Density) -> Density:
    """Return the density that `node` reads, without any mark that it leaves out the actor.

    In an ODE one individual counts for nothing, so the others are everyone.
    """
    return Density(node.species, node.where)
