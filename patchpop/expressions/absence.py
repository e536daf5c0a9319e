"""What an expression comes to as one species falls to 0, whatever the other densities are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.evaluation import OPERATIONS, Evaluator, Operations
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import COMPARISONS, Density


def _comparison(name: str) -> Callable[[Any, Any], Any]:
    # A tie, as of `N > 0`, says nothing of the side from which it is reached.
    return lambda a, b: np.where(np.isnan(a + b) | (a == b), np.nan, OPERATIONS[name](a, b))


def _zero_if_either(name: str) -> Callable[[Any, Any], Any]:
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
    """Its value at each site as the species vanishes from that site's `patch`; NaN if not known."""

    def leaf(node: Any) -> Evaluator:
        is_own = isinstance(node, Density) and node.species == species
        absent = is_own and (
            patch == node.where if isinstance(node.where, int) else node.where == "here"
        )
        return lambda _: np.where(absent, 0.0, np.nan)

    with np.errstate(all="ignore"):
        return formula.evaluator(leaf, _OPERATIONS)(None) + np.zeros(len(patch))
