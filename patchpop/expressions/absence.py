"""This module finds an expression's limit as one species' density falls to 0.

The limit must hold whatever the other densities, the traits and the time are. So the expression is
evaluated with NaN for each of those, by operations that give a number where the unknown value does
not matter, as in 0 * NaN = 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.evaluation import OPERATIONS, Evaluator, Operations
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import COMPARISONS, Density


def _comparison(name: str) -> Callable[[Any, Any], Any]:
    """Return a version of the comparison `name` that gives NaN for a tie or an unknown side."""
    # A tie, as of `N > 0`, says nothing of the side from which it is reached.
    return lambda a, b: np.where(np.isnan(a + b) | (a == b), np.nan, OPERATIONS[name](a, b))


def _zero_if_either(name: str) -> Callable[[Any, Any], Any]:
    """Return a version of the operation `name` that gives 0 if either argument is 0."""
    return lambda a, b: np.where((a == 0) | (b == 0), 0.0, OPERATIONS[name](a, b))


# NaN stands for any value.
_OPERATIONS: Operations = {
    **OPERATIONS,
    **{name: _comparison(name) for name in COMPARISONS},
    **{name: _zero_if_either(name) for name in ("*", "min", "and")},
    "/": lambda a, b: np.where((a == 0) & (b != 0), 0.0, np.divide(a, b)),
    "if": lambda c, a, b: np.where(np.isnan(c), np.where(a == b, a, np.nan), np.where(c, a, b)),
}


def without(formula: Formula, species: int, patch: Array) -> Array:
    """Return the value of `formula` at each site as `species` vanishes, or NaN if it is unknown.

    A site is a patch or a link. `patch` gives the patch of each site, and the species vanishes from
    that patch only.
    """

    def leaf(node: Any) -> Evaluator:
        """Return a function that gives 0 where `node` reads the vanishing density, and else NaN."""
        is_that_species = isinstance(node, Density) and node.species == species
        absent: Any = False
        if is_that_species:
            absent = patch == node.where if isinstance(node.where, int) else node.where == "here"
        return lambda _: np.where(absent, 0.0, np.nan)

    with np.errstate(all="ignore"):
        return formula.evaluator(leaf, _OPERATIONS)(None) + np.zeros(len(patch))
