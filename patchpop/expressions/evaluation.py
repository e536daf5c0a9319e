"""Evaluate a bound expression over NumPy arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions import series
from patchpop.expressions.tree import (
    COMPARISONS,
    NUMPY_NAMES,
    Apply,
    Density,
    Node,
    Number,
    Parameter,
    Time,
    TraitValue,
    Where,
)

Evaluator = Callable[[Any], Any]
Operations = Mapping[str, Callable[..., Any]]


def _as_number(compare: Callable[..., Any]) -> Callable[..., Any]:
    # NumPy adds booleans as `or`, but (a < b) + (c < d) must be able to reach 2.
    return lambda left, right: compare(left, right) * 1.0


OPERATIONS: Operations = {
    **{operation: getattr(np, name) for operation, name in NUMPY_NAMES.items()},
    **{operation: _as_number(getattr(np, name)) for operation, name in COMPARISONS.items()},
    "if": np.where,
    "series": series.value_at,
}


def evaluator(
    node: Node, leaf: Callable[[Any], Evaluator], operations: Operations = OPERATIONS
) -> Evaluator:
    """A function of a state that evaluates `node`. `leaf` says how to read each leaf from it."""
    if isinstance(node, Number):
        return lambda _: node.value
    if not isinstance(node, Apply):
        return leaf(node)
    operation = operations[node.operation]
    args = [evaluator(arg, leaf, operations) for arg in node.args]
    if len(args) == 2:  # the usual case, and the ODE solver's inner loop
        left, right = args
        return lambda state: operation(left(state), right(state))
    return lambda state: operation(*[arg(state) for arg in args])


def read(by_patch: Array, where: Where, patch: Array, dest: Array) -> Array:
    """Pick from the last axis of `by_patch` what each site sees at `where`."""
    if where == "link":  # by site already
        return by_patch
    if where == "total":
        return by_patch.sum(axis=-1, keepdims=True)
    return by_patch.take(patch if where == "here" else dest if where == "dest" else [where], -1)


def constant(node: Node, values: Mapping[str, Array], patch: Array, dest: Array) -> Array:
    """The value at each site of an expression of parameters alone, which may have leading axes."""

    def leaf(parameter: Parameter) -> Evaluator:
        return lambda _: read(values[parameter.name], parameter.where, patch, dest)

    with np.errstate(all="ignore"):
        return evaluator(node, leaf)(None) + np.zeros(patch.shape)


def in_state(
    node: Node,
    values: Mapping[str, Array],
    density: Array,
    time: Any,
    patch: Array,
    size: float | None = None,
    traits: Array | None = None,
) -> Array:
    """The value in each of these patches, at densities `[..., species, patch]`.

    With `size`, densities are of whole individuals, and totals are rounded just as in a kernel.
    With `traits[class, column]`, the value is by class and patch.
    """

    def leaf(part: Parameter | Density | Time | TraitValue) -> Evaluator:
        if isinstance(part, Time):
            return lambda _: np.asarray(time)
        if isinstance(part, TraitValue):
            assert traits is not None
            return lambda _: traits[:, np.atleast_1d(part.column_at(patch, patch))]
        if isinstance(part, Density) and size:
            counts = read(np.rint(density[..., part.species, :] * size), part.where, patch, patch)
            itself = part.without_actor * (
                patch == part.where if isinstance(part.where, int) else 1
            )
            return lambda _: (counts - itself) / size
        by_patch = (
            values[part.name] if isinstance(part, Parameter) else density[..., part.species, :]
        )
        return lambda _: read(by_patch, part.where, patch, patch)

    with np.errstate(all="ignore"):
        return evaluator(node, leaf)(None) + np.zeros(patch.shape)
