"""Turn parameters and starting densities into one number per patch.

A `written` value is as the model file has it. `values` are the parameters evaluated so far, by
patch, and `scope` holds the names that an expression may use. To *bind* an expression is to parse
it and resolve those names.
"""

import graphlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, listed, within
from patchpop.expressions.binding import Scope, bind, parameters_in
from patchpop.expressions.evaluation import constant
from patchpop.expressions.tree import Node, Number

# Pairs of an expression (or an array of plain numbers) and the patches that it gives a value for.
Pieces = list[tuple[Node | Array, Array]]
# By name: values `[..., patch]` in place of a parameter's own, which stays wherever they are NaN.
Overrides = Mapping[str, Array]
# A rate or an amount above this counts as infinite.
LARGEST_VALUE = 1e300
# A whole number above this has no float, so it is bound singly, which reports it.
_LARGEST_FLOAT = 1e308


def parameter_values(
    written: Mapping[str, Any], scales: Mapping[str, float], scope: Scope, overrides: Overrides
) -> dict[str, Array]:
    """Return the value in each patch of every `written` parameter, and of the `scales`.

    The `scales` are epsilon and size. Each parameter is evaluated after those that it uses, so the
    `overrides` carry through.
    """
    pieces, uses = {}, {}
    for name, value in written.items():
        with within(f"parameters.{name}"):
            pieces[name] = pieces_of(value, scope)
            if isinstance(value, Mapping) and (
                missing := [p for p in scope.patches if p not in value]
            ):
                raise InputError(f"has no value for {listed(missing)}. Give one for every patch.")
        uses[name] = uses_of(pieces[name]) - {*scales}
    values = {name: np.full(len(scope.patches), scale) for name, scale in scales.items()}
    values |= {name: overrides[name] for name in scales if name in overrides}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise InputError(f"parameters: {circle} is a circle. Give one of them a number.") from None
    for name in order:
        with within(f"parameters.{name}"):
            values[name] = evaluated(pieces[name], values, scope, checked=not overrides)
        if name in overrides:
            values[name] = np.where(np.isnan(overrides[name]), values[name], overrides[name])
        values[name].flags.writeable = False
    return values


def initial_density(
    written: Any, home: Array, values: Mapping[str, Array], scope: Scope, signed: bool = False
) -> Array:
    """Return a species' starting density in each patch.

    A single value serves each patch in the mask `home`, where the species can live, and a table may
    leave patches empty. Only a `signed` species may start below 0.
    """
    pieces = pieces_of(written, scope)
    if not isinstance(written, tuple | Mapping):
        pieces = [(pieces[0][0], np.flatnonzero(home))]
    density = evaluated(pieces, values, scope)
    for patch, start, at_home in zip(scope.patches, density, home, strict=True):
        if not 0 <= (abs(start) if signed else start) < np.inf:
            raise InputError(
                f"is {start:g} in patch {patch!r}. A start must be finite and 0 or more."
            )
        if start and not at_home:
            raise InputError(
                f"is {start:g} in patch {patch!r}, which lives_in leaves out. "
                "Make it 0 there, or add the patch to lives_in."
            )
    return density


def uses_of(pieces: Pieces) -> set[str]:
    """Return the names of the parameters that these expressions use."""
    return {
        used
        for tree, _ in pieces
        if not isinstance(tree, np.ndarray)
        for used in parameters_in(tree)
    }


def pieces_of(written: Any, scope: Scope) -> Pieces:
    """Bind a value that is written once, as a list or as a table, with the patches of each part."""
    count = len(scope.patches)
    if isinstance(written, Mapping):
        return [(bind(item, scope), np.array([scope.patch(key)])) for key, item in written.items()]
    if not isinstance(written, tuple):
        return [(bind(written, scope), np.arange(count))]
    if len(written) != count:
        raise InputError(
            f"the list has length {len(written)} but needs length {count}, one value for each of: "
            f"{listed(scope.patches)}. A single value serves all patches."
        )
    if {*map(type, written)} <= {int, float} and max(map(abs, written)) < _LARGEST_FLOAT:
        return [(np.array(written, dtype=float), np.arange(count))]  # at once, for a landscape
    return [(bind(item, scope), np.array([index])) for index, item in enumerate(written)]


def evaluated(
    pieces: Pieces, values: Mapping[str, Array], scope: Scope, checked: bool = True
) -> Array:
    """Return the values `[..., patch]` of the `pieces`. If `checked`, NaN is an error."""
    parts: list[Any] = []
    for tree, patch in pieces:
        if isinstance(tree, np.ndarray):
            parts.append(tree)
        elif isinstance(tree, Number):
            parts.append(tree.value)
        else:
            parts.append(constant(tree, values, patch, patch))
    leading = np.broadcast_shapes(*(np.shape(part)[:-1] for part in parts))
    result = np.zeros((*leading, len(scope.patches)))
    for part, (_, patch) in zip(parts, pieces, strict=True):
        result[..., patch] = part
    if checked and np.isnan(result).any():
        name = list(scope.patches)[np.isnan(result).argmax()]
        raise InputError(f"is not a number in patch {name!r}. Look for 0/0 or a negative root.")
    return result
