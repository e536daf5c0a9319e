"""Where the parts of a rate that depend on the time alone jump, and how fast they can change.

It bisects with interval arithmetic, so no step or pulse lies unseen between two samples.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import LimitError
from patchpop.expressions import intervals, series
from patchpop.expressions.formula import Formula
from patchpop.expressions.intervals import RISING, Interval
from patchpop.expressions.tree import (
    COMPARISONS,
    NUMPY_NAMES,
    Apply,
    Node,
    Number,
    Slot,
    Time,
    forcing_terms,
    series_slots,
    walk,
)

STEPS = (*COMPARISONS, "floor", "ceil")
_BRANCHING = ("divide", "power", "sin", "cos", "mod", "equal", "not_equal", "choice")
_MOST_PIECES = 3_000_000  # a jump takes about a hundred


class SmoothInterval(NamedTuple):
    """Nothing jumps within it, and steps of `longest` see every change."""

    end: float
    longest: float


def interval_of(node: Node, leaf: Callable[[Any], Interval]) -> Interval:
    """A range that holds every value of `node`. `leaf` gives each leaf's, maybe as arrays."""
    if isinstance(node, Number):
        return node.value, node.value
    if not isinstance(node, Apply):
        return leaf(node)
    return _applied(node, [interval_of(arg, leaf) for arg in node.args])


def _applied(node: Apply, args: list[Interval]) -> Interval:
    name = NUMPY_NAMES.get(node.operation, "choice")
    if node.operation == "series":
        return series.range_over(args[0][0], *args[1])
    if node.operation in RISING:
        low, high = (getattr(np, name)(*(arg[end] for arg in args)) for end in (0, 1))
        return low, high
    if name in _BRANCHING and any(isinstance(arg[0], np.ndarray) for arg in args):
        if name == "divide" and np.array_equal(*args[1]):
            return intervals.between(args[0][0] / args[1][0], args[0][1] / args[1][0])
        return _for_arrays(name)(*(end for arg in args for end in arg))
    return getattr(intervals, name)(*args)


@cache
def _for_arrays(name: str) -> Callable[..., Interval]:
    def apply(*ends: float) -> Interval:
        numbers = np.array(ends)
        return getattr(intervals, name)(*zip(numbers[::2], numbers[1::2], strict=True))

    return np.vectorize(apply, otypes=[float, float])


def jump_times(formulas: Iterable[Formula], until: float) -> Array:
    """The first instant of each new value."""
    return np.unique(
        np.concatenate([np.empty(0), *(jumps for jumps, _ in _surveys(formulas, until))])
    )


def smooth_intervals(formulas: Sequence[Formula], until: float) -> list[SmoothInterval]:
    jumps = set(jump_times(formulas, until).tolist())
    surveys = [edges for _, edges in _surveys(formulas, until)]
    ends = np.unique(np.concatenate([[until], list(jumps), *(edges[1:] for edges in surveys)]))
    lengths = np.full(len(ends), np.inf)
    for edges in surveys:
        lengths = np.minimum(lengths, np.diff(edges)[np.searchsorted(edges, ends) - 1])
    intervals, least, most = [], math.inf, 0.0
    for at, (end, length) in enumerate(zip(ends.tolist(), lengths.tolist(), strict=True)):
        if max(most, length) > 16 * min(least, length):
            intervals.append(SmoothInterval(float(ends[at - 1]), least))
            least, most = math.inf, 0.0
        least, most = min(least, length), max(most, length)
        if end in jumps or end == until:
            intervals.append(SmoothInterval(end, least))
            least, most = math.inf, 0.0
    return intervals


def _surveys(formulas: Iterable[Formula], until: float) -> list[tuple[Array, Array]]:
    cases = set()
    for formula in formulas:
        for season in forcing_terms(formula.tree):
            slots = sorted({node.index for node in walk(season) if isinstance(node, Slot)})
            cases |= {
                (season, tuple(zip(slots, row, strict=True)))
                for row in formula.values[slots].T.tolist()
            }
    return [_survey(season, values, until) for season, values in cases]


@lru_cache(maxsize=8192)
def _survey(
    season: Node, values: tuple[tuple[int, float], ...], until: float
) -> tuple[Array, Array]:
    """The jumps; and the edges of pieces in which each smooth part changes by under half its size."""
    constants = {index: (np.float64(value),) * 2 for index, value in values}
    largest: dict[int, float] = {}
    tables = [series.table_of(constants[slot][0]) for slot in series_slots(season)]
    # A solver stops at each row, unless a comparison hides them and only its own jumps matter.
    shown = tables if getattr(season, "operation", "") not in STEPS else []
    rows = np.unique(np.concatenate([np.empty(0), *(table.knots(until) for table in shown)]))
    has_steps = any(not table.is_linear for table in tables)
    operations = {getattr(node, "operation", "") for node in walk(season)}
    if operations <= {"", "+", "-", "*", "series"} and [*walk(season)].count(Time()) == len(tables):
        return rows, np.array([0, until])  # between rows it is a polynomial
    # Unless the jump is its last step, a part may still change smoothly beside the jump.
    wraps_smoothly = getattr(season, "operation", "") not in STEPS and any(
        getattr(node, "operation", "") not in ("", "if", "and", "or", "mod", *STEPS)
        for node in walk(season)
    )

    def span(
        node: Node, time: Interval, found: list[tuple[Apply, Interval, bool]]
    ) -> tuple[Interval, bool]:
        """Its interval, and whether it may jump."""
        if not isinstance(node, Apply):
            return interval_of(
                node, lambda leaf: constants[leaf.index] if isinstance(leaf, Slot) else time
            ), False
        args, jumps = zip(*(span(arg, time, found) for arg in node.args), strict=True)
        low, high = own = _applied(node, list(args))
        wraps = node.operation == "mod" and args[0][0] // args[1][0] != args[0][1] // args[1][1]
        may_jump = any(jumps) or wraps or (node.operation in STEPS and low != high)
        found.append((node, own, may_jump))
        return own, may_jump

    def needs_halving(start: float, end: float, may_change: bool) -> tuple[bool, bool]:
        """To find a jump, and to resolve a smooth change."""
        points: list[tuple[Apply, Interval, bool]] = []
        parts: list[tuple[Apply, Interval, bool]] = []
        may_jump = span(season, (np.float64(start), np.float64(end)), parts)[1]
        if not may_change:
            return may_jump, False
        span(season, (np.float64((start + end) / 2),) * 2, points)
        for at, (_, (value, _), _) in enumerate(points):
            largest[at] = max(largest.get(at, 0.0), abs(value) if np.isfinite(value) else 0.0)
        changes = any(
            not jumps and high - low > 0.5 * largest[at] + 1e-200
            for at, (part, (low, high), jumps) in enumerate(parts)
            if not (has_steps and series_slots(part))
        )
        return may_jump, changes and end - start > 1e-13 * until

    jumps, edges, level, pieces = [], [0.0, until], [(0.0, until, True)], 0
    with np.errstate(all="ignore"):
        while level:
            if (pieces := pieces + len(level)) > _MOST_PIECES:
                raise LimitError(
                    "a rate jumps or swings too often for the ODE solver, whose limit is about "
                    "30,000 times in a run. Lower --until."
                )
            halves = []
            for start, end, may_change in level:
                (may_jump, changes) = needs_halving(start, end, may_change)
                middle = (start + end) / 2
                if not start < middle < end or end < 1e-25 * until:
                    jumps += [end] * bool(may_jump)
                elif may_jump or changes:
                    further = changes or (may_change and wraps_smoothly)
                    halves += [(start, middle, further), (middle, end, further)]
                    edges += [middle] * bool(changes)
            level = halves
    return np.union1d(jumps, rows), np.unique(edges)
