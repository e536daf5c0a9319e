"""This module evaluates a bound expression over NumPy arrays.

A *site* is a patch or a link at which an expression is evaluated. The arrays `patch` and `dest`
give each site's own patch and its destination.

A *bound* expression is a tree whose names have been given their meanings in a model.
"""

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
    """Return a version of the comparison `compare` that gives 0.0 or 1.0."""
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
    """Return a function that takes a state and evaluates `node` in it.

    `leaf` takes a leaf that is not a number, and returns the function that reads it from a state.
    `operations` gives the function that carries out each operation.
    """
    if isinstance(node, Number):
        return lambda _: node.value
    if not isinstance(node, Apply):
        return leaf(node)
    operation = operations[node.operation]
    args = [evaluator(arg, leaf, operations) for arg in node.args]
    if len(args) == 2:  # This usual case is kept fast, since it is the ODE solver's inner loop.
        left, right = args
        return lambda state: operation(left(state), right(state))
    return lambda state: operation(*[arg(state) for arg in args])


def read(by_patch: Array, where: Where, patch: Array, dest: Array) -> Array:
    """Return the values that the sites see at `where`, from the last axis of `by_patch`.

    `patch` and `dest` give each site's own patch and its destination. For a total or a fixed patch,
    which all sites see alike, the result's last axis has length 1.
    """
    if where == "link":  # A link's property already has one value for each site.
        return by_patch
    if where == "total":
        return by_patch.sum(axis=-1, keepdims=True)
    if where == "here":
        return by_patch.take(patch, -1)
    return by_patch.take(dest if where == "dest" else [where], -1)


def constant(node: Node, values: Mapping[str, Array], patch: Array, dest: Array) -> Array:
    """Return the value at each site of `node`, which reads nothing but parameters.

    `values` gives each parameter's values, with patches on the last axis; any axes before it are
    kept. `patch` and `dest` give each site's own patch and its destination.
    """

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
    """Return the value of `node` in each patch of `patch`, at one `time` or an array of them.

    `values` gives each parameter's values by patch, and `density` has the axes
    `[..., species, patch]`. With the system's `size`, densities are rounded to whole individuals,
    so that totals are rounded just as in a simulation kernel. With `traits[class, column]`, the
    value is by class and patch.
    """

    def leaf(part: Parameter | Density | Time | TraitValue) -> Evaluator:
        """Return the function that gives the value of one leaf, whatever its argument."""
        if isinstance(part, Time):
            return lambda _: np.asarray(time)
        if isinstance(part, TraitValue):
            assert traits is not None
            return lambda _: traits[:, np.atleast_1d(part.column_at(patch, patch))]
        if isinstance(part, Density) and size:
            counts = read(np.rint(density[..., part.species, :] * size), part.where, patch, patch)
            # This is 1 where `others(N)` must leave out the individual who acts, and else 0.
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
