"""The conditions on densities at which a rate jumps or bends.

The solver holds a condition at one value, finds the moment when it changes, and starts again there.
Where the rates on both sides push the solution back to the threshold, it would change without end.
The jump is then a narrow ramp, on which the solution slides.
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
from patchpop.model.core import Model

JUMPS = ("<", "<=", ">", ">=", "floor", "ceil")
_RAMP = 1e-6  # its width, relative to a threshold
RAMP_AT_ZERO = 1e-10  # and relative to a species' scale, where the threshold may be 0


@dataclass(frozen=True, eq=False)
class Condition:
    """A formula whose values are whole numbers, at sites that are in `patch` and lead to `dest`."""

    formula: Formula
    patch: Array
    dest: Array
    traits: Array | None = None

    def bounds(self, density: Interval, time: Interval) -> tuple[Array, Array]:
        """`[piece, class, site]`, for ranges of densities `[piece, 1, species, patch]` and times."""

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
        return read(density[..., node.species, :], node.where, self.patch, self.dest)

    def trait(self, node: TraitValue) -> Array:
        assert self.traits is not None
        return self.traits[:, np.atleast_1d(node.column_at(self.patch, self.dest))]


class Switch:
    """One condition in a rate. `evaluators` gives plain, or differentiating, functions of its sides."""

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
        # By class and site, while a solver runs: its value, or NaN where it is a ramp.
        self.held: Array | None = None

    def __call__(self, density: Array) -> Array:
        if (held := self._held()) is not None and not np.isnan(held).any():
            return held
        value = self._ramp(*(side(density) for side in self._sides))[0]
        return value if held is None else np.where(np.isnan(held), value, held)

    def differentiated(self, density: Array) -> Dual:
        sides = [side(density) for side in self._differentiating]
        value, slope = self._ramp(*map(value_of, sides))
        if (held := self._held()) is not None:
            value, slope = np.where(np.isnan(held), value, held), slope * np.isnan(held)
        return chained(value, zip((slope, -slope), sides, strict=False), chooses=True)

    def unheld(self) -> "Switch":
        """One that marks the same place, and that the rate does not read."""
        return Switch(self.condition, self._scales, self._evaluators, False)

    def distance(self, density: Array) -> Array:
        """From the nearest threshold, in widths of the ramp."""
        left, *right = (side(density) for side in self._sides)
        threshold = right[0] if right else np.rint(left)
        return np.nan_to_num(np.abs(left - threshold) / self._width(left, threshold))

    @cached_property
    def tests_presence(self) -> bool:
        """As `N > 0` does. It needs no watching, since a density cannot pass through 0."""
        values = self.condition.formula.values

        def is_positive(node: Node) -> bool:
            if isinstance(node, Apply):
                return node.operation in ("+", "*", "/", "^") and all(map(is_positive, node.args))
            if isinstance(node, Slot):
                return bool((values[node.index] > 0).all())
            return isinstance(node, Density | Number)

        zero = [isinstance(a, Slot) and not values[a.index].any() for a in self.node.args]
        return any(zero) and is_positive(self.node.args[1 - zero.index(True)])

    def _held(self) -> Array | None:
        return (
            self.held[0] if self.held is not None and self.condition.traits is None else self.held
        )

    def _ramp(self, left: Any, right: Any = None) -> tuple[Array, Array]:
        """Its value, and its slope with respect to the left side. At a tie it is exact."""
        operation = self.node.operation
        sign = 1 if operation in (">", "<=", "ceil") else -1
        if right is None:
            right = sign * (np.ceil(sign * left) - 1)
        width, beyond = self._width(left, right), sign * (left - right)
        part = np.where(beyond > 0, np.minimum(beyond / width, 1.0), 0.0)
        slope = np.where((beyond > 0) & (part < 1), sign / width, 0.0)
        if operation in ("floor", "ceil"):
            return right + sign * part, sign * slope
        return (part, slope) if operation in ("<", ">") else (1 - part, -slope)

    def _width(self, left: Any, right: Any) -> Array:
        relative = _RAMP * np.minimum(np.abs(left), np.abs(right))
        if len(self.node.args) == 1:
            return np.minimum(relative + RAMP_AT_ZERO, 1.0)
        return relative + self._width_at_zero

    @cached_property
    def _differentiating(self) -> list[Callable[[Array], Any]]:
        return self._evaluators(True)

    @cached_property
    def _width_at_zero(self) -> Array:
        """In the units of the sides: how much they change when each density does by its scale."""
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
        return width + 1e-300


def bends_in(tree: Node) -> list[Apply]:
    """Conditions that mark where a rate that never jumps could still hide a narrow peak."""
    bends = list(dict.fromkeys(_bends(tree)))
    is_alone = len(bends) == 1 and not any(_is_jump(node) for node in walk(tree))
    return [] if is_alone and _is_monotone(bends[0]) else bends


def has_window(tree: Node) -> bool:
    """Whether it could differ, within a range of densities, from what it is on both sides."""
    marks = [node for node in walk(tree) if _is_jump(node)] + bends_in(tree)
    return len(marks) > 1 or not all(map(_is_monotone, marks))


def has_kinks(model: Model) -> bool:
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
    return isinstance(node, Apply) and node.operation in (*JUMPS, "mod") and bool(densities(node))


def _bends(tree: Node) -> Iterator[Apply]:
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
    """In each density, so far as its form shows."""
    reads = densities(node)
    turning = (getattr(n, "operation", "") in ("^", "sin", "cos", "mod", "abs") for n in walk(node))
    return len(reads) == len(set(reads)) and not any(turning)
