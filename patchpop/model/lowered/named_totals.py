"""The table `[totals]`: the user's names for sums that the fast processes conserve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.expressions.binding import Scope, bind
from patchpop.expressions.evaluation import constant
from patchpop.expressions.tree import Apply, Density, Node, is_constant


def weights_of(written: Any, scope: Scope, values: Mapping[str, Array], home: Array) -> Array:
    """Return each density's weight `[species, patch]` in the sum `written`, or refuse it.

    `scope` holds the names that it may use, and `values` the parameters by patch. The mask
    `home[species, patch]` says where each species can live, and the weight is 0 elsewhere.
    """
    patches = np.arange(home.shape[1])
    refusal = InputError(
        f'must be a sum of species with positive weights, such as "S + I" or "E + 2 * C", '
        f"not {written!r}."
    )

    def weights(node: Node) -> Array:
        """Return the weights of one part of the sum."""
        match node:
            case Density(species, where):
                indicator = np.zeros(home.shape)
                indicator[species, where if isinstance(where, int) else patches] = 1
                return indicator
            case Apply("+", (left, right)):
                return weights(left) + weights(right)
            case Apply("*", (left, right)) if is_constant(left):
                return constant(left, values, patches, patches) * weights(right)
            case Apply("*" | "/" as operation, (left, right)) if is_constant(right):
                factor = constant(right, values, patches, patches)
                return weights(left) * (factor if operation == "*" else 1 / factor)
        raise refusal

    with np.errstate(all="ignore"):
        found = np.where(home, weights(bind(written, replace(scope, is_rate=True))), 0.0)
    if not (found.any() and ((found >= 0) & (found < np.inf)).all()):
        raise refusal
    return found
