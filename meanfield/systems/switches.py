"""This module follows the conditions on densities at which a rate jumps or bends.

The solver holds a condition at one value, finds the moment when it changes, and starts again there.
Where the rates on both sides push the solution back to the threshold, it would change without end.
The jump is then a narrow linear *ramp*, on which the solution slides.

A *site* is a patch or a link where a process happens, a *slope* is a derivative by a density, and a
`Slot` is a constant in a formula.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from meanfield.systems.scales import Scales
from patchpop.arrays import Array
from patchpop.expressions.derivatives import Dual, chained, value_of
from patchpop.expressions.discontinuities import interval_of
from patchpop.expressions.evaluation import read
from patchpop.expressions.formula import Formula
from patchpop.expressions.intervals import Interval
from patchpop.expressions.tree import (
    COMPARISONS,
    Apply,
    Density,
    Node,
    Number,
    Slot,
    TraitValue,
    densities,
    walk,
)
from patchpop.model.lowered.model import LoweredModel

JUMPS = ("<", "<=", ">", ">=", "floor", "ceil")
# This is a ramp's width, relative to its threshold.
_RAMP = 1e-6
# Where the threshold may be 0, the width is relative to a species' scale instead.
RAMP_AT_ZERO = 1e-10
# This is added to a width, so that nothing is divided by 0.
_LEAST_WIDTH = 1e-300


@dataclass(frozen=True, eq=False)
class Condition:
    """This is a `formula` whose values are whole numbers, such as a comparison or a floor.

    It is evaluated at sites that are in `patch` and lead to `dest`. If it depends on traits,
    `traits[class, column]` gives their values.
    """

    formula: Formula
    patch: Array
    dest: Array
    traits: Array | None = None

    def bounds(self, density: Interval, time: Interval) -> tuple[Array, Array]:
        """Return lower and upper bounds `[piece, class, site]`, by interval arithmetic.

        `density` holds the least and greatest densities `[piece, 1, species, patch]` in each piece
        of a solution, and `time` holds the pieces' first and last times.
        """

        def leaf(node: Any) -> Any:
            if isinstance(node, Slot):
                return (self.formula.values[node.index],) * 2
            if isinstance(node, TraitValue):
                return (self.trait(node),) * 2
            return tuple(self.seen(node, end) for end in density) if densities(node) else time

        low, high = interval_of(self.formula.tree, leaf)
        sites = np.zeros((*np.shape(time[0])[:1], 1, len(self.patch)))
        return low + sites, high + sites

    def seen(self, node: Density, density: Any) -> Array:
        """Return the value that `node` reads at each site from `density[..., species, patch]`."""
        return read(density[..., node.species, :], node.where, self.patch, self.dest)

    def trait(self, node: TraitValue) -> Array:
        """Return the values of the trait that `node` reads, which broadcast to `[class, site]`."""
        assert self.traits is not None
        return self.traits[:, np.atleast_1d(node.column_at(self.patch, self.dest))]


class Switch:
    """This is one `condition` in a rate, as a function of densities `[..., species, patch]`.

    Its value is the one that the solver holds, or else that on the ramp. `evaluators(with_slopes)`
    returns a function for each side of the condition. `is_jump` is true if the rate jumps there,
    and false if it only marks a place. `scales` sets the ramp's width near 0.
    """

    def __init__(
        self,
        condition: Condition,
        scales: Scales,
        evaluators: Callable[[bool], list[Callable[[Array], Any]]],
        is_jump: bool,
    ) -> None:
        assert isinstance(condition.formula.tree, Apply)
        self.condition, self.node, self.is_jump = condition, condition.formula.tree, is_jump
        self._scales, self._evaluators, self._sides = scales, evaluators, evaluators(False)
        # While a solver runs, this is the value held by class and site, or NaN on a ramp.
        self.held: Array | None = None

    def __call__(self, density: Array) -> Array:
        held = self._held()
        if held is not None and not np.isnan(held).any():
            return held
        value = self._ramp(*(side(density) for side in self._sides))[0]
        return value if held is None else np.where(np.isnan(held), value, held)

    def differentiated(self, density: Array) -> Dual:
        """Return the value at `density` with its slopes, which are 0 where the value is held."""
        sides = [side(density) for side in self._differentiating]
        value, slope = self._ramp(*map(value_of, sides))
        held = self._held()
        if held is not None:
            value, slope = np.where(np.isnan(held), value, held), slope * np.isnan(held)
        return chained(value, zip((slope, -slope), sides, strict=False), chooses=True)

    def unheld(self) -> "Switch":
        """Return a copy that no rate reads, so that holding its value changes nothing."""
        return Switch(self.condition, self._scales, self._evaluators, False)

    def distance(self, density: Array) -> Array:
        """Return how far `density` is from the nearest threshold, in widths of the ramp."""
        left, *right = (side(density) for side in self._sides)
        threshold = right[0] if right else np.rint(left)
        return np.nan_to_num(np.abs(left - threshold) / self._width(left, threshold))

    @cached_property
    def tests_presence(self) -> bool:
        """Return whether the condition only asks if a species is present, as `N > 0` does.

        The solver need not look for its crossings, since a density cannot pass through 0.
        """
        values = self.condition.formula.values

        def is_positive(node: Node) -> bool:
            if isinstance(node, Apply):
                return node.operation in ("+", "*", "/", "^") and all(map(is_positive, node.args))
            if isinstance(node, Slot):
                return bool((values[node.index] > 0).all())
            return isinstance(node, Density | Number)

        # One side must be the constant 0, and the other built from densities and positive
        # constants.
        zero = [isinstance(a, Slot) and not values[a.index].any() for a in self.node.args]
        return any(zero) and is_positive(self.node.args[1 - zero.index(True)])

    def _held(self) -> Array | None:
        """Return the held values, if any, without the axis of classes if there are no traits."""
        return (
            self.held[0] if self.held is not None and self.condition.traits is None else self.held
        )

    def _ramp(self, left: Any, right: Any = None) -> tuple[Array, Array]:
        """Return the value on the ramp, and its slope with respect to the left side.

        The ramp lies to one side of the threshold, so that the value at a tie is exact. A floor or
        a ceiling has no right side, and takes a neighbouring whole number for it.
        """
        operation = self.node.operation
        sign = 1 if operation in (">", "<=", "ceil") else -1
        if right is None:
            # This is the whole number at which the ramp begins.
            right = sign * (np.ceil(sign * left) - 1)
        width, beyond = self._width(left, right), sign * (left - right)
        part = np.where(beyond > 0, np.minimum(beyond / width, 1.0), 0.0)
        slope = np.where((beyond > 0) & (part < 1), sign / width, 0.0)
        if operation in ("floor", "ceil"):
            return right + sign * part, sign * slope
        return (part, slope) if operation in ("<", ">") else (1 - part, -slope)

    def _width(self, left: Any, right: Any) -> Array:
        """Return the ramp's width at these values of the two sides, in their units."""
        relative = _RAMP * np.minimum(np.abs(left), np.abs(right))
        if len(self.node.args) == 1:
            return np.minimum(relative + RAMP_AT_ZERO, 1.0)
        return relative + self._width_at_zero

    @cached_property
    def _differentiating(self) -> list[Callable[[Array], Any]]:
        """Return a function for each side that gives its value with its slopes."""
        return self._evaluators(True)

    @cached_property
    def _width_at_zero(self) -> Array:
        """Return the part of the ramp's width that remains when the sides are 0.

        It is a small share of how much the sides change when each density changes by its scale. It
        is next to nothing where the threshold is a constant other than 0.
        """
        scales, width = self._scales, np.zeros(1)
        with np.errstate(all="ignore"):
            sides = [side(scales.density) for side in self._differentiating]
        for read_here, slope in (each for s in sides for each in getattr(s, "slopes", {}).items()):
            if scales.runs_out[read_here.species] or not self.tests_presence:
                rise = np.nan_to_num(np.abs(slope), posinf=0) * scales.typical[read_here.species]
                width = width + RAMP_AT_ZERO * rise
        for side in self.node.args:
            if isinstance(side, Slot):
                width = width * (self.condition.formula.values[side.index] == 0)
        return width + _LEAST_WIDTH


def bends_in(tree: Node) -> list[Apply]:
    """Return conditions that mark where `tree` could hide a narrow peak, even without jumping.

    One monotone bend, in a formula with no jump, can hide nothing and is left out.
    """
    bends = list(dict.fromkeys(_bends(tree)))
    is_only_bend = len(bends) == 1 and not any(_is_jump(node) for node in walk(tree))
    return [] if is_only_bend and _is_monotone(bends[0]) else bends


def has_window(tree: Node) -> bool:
    """Return whether `tree` could differ, in a range of densities, from its value on both sides.

    A solver could step over such a window without noticing it.
    """
    marks = [node for node in walk(tree) if _is_jump(node)] + bends_in(tree)
    return len(marks) > 1 or not all(map(_is_monotone, marks))


def has_kinks(model: LoweredModel) -> bool:
    """Say whether a rate jumps or bends sharply at some densities.

    Parameters
    ----------
    model
        The model.

    Returns
    -------
    bool
        Whether one does.
    """
    nodes = (node for formula in model.formulas for node in walk(formula.tree) if densities(node))
    sharp = (*COMPARISONS, *JUMPS, "mod", "abs", "min", "max")
    return any(isinstance(node, Apply) and node.operation in sharp for node in nodes)


def _is_jump(node: Node) -> bool:
    """Return whether `node` is an operation that jumps as densities change."""
    return isinstance(node, Apply) and node.operation in (*JUMPS, "mod") and bool(densities(node))


def _bends(tree: Node) -> Iterator[Apply]:
    """Yield a comparison for each place where `tree` can turn sharply as densities change.

    Those are the corners of `min`, `max` and `abs`, the middle of `tanh`, and the shoulder of an
    `exp` whose argument holds a difference.
    """
    for node in (node for node in walk(tree) if densities(node)):
        match node:
            case Apply("min" | "max", sides):
                yield Apply(">", sides)
            case Apply("abs" | "tanh", (inner,)):
                yield Apply(">", (inner, Number(0.0)))
            case Apply("exp", (inner,)) if any(
                getattr(n, "operation", "") == "-" for n in walk(inner)
            ):
                yield Apply(">", (inner, Number(-1.0)))


def _is_monotone(node: Node) -> bool:
    """Return whether `node` is monotone in each density, so far as its form shows."""
    reads = densities(node)
    turning = (getattr(n, "operation", "") in ("^", "sin", "cos", "mod", "abs") for n in walk(node))
    return len(reads) == len(set(reads)) and not any(turning)
