"""This module helps with the sparse matrices that the ODEs of large landscapes need."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from patchpop.arrays import Array
from patchpop.model.lowered.model import LoweredModel

# Beyond this many patches the matrices are sparse.
_MOST_DENSE_PATCHES = 60
# Trait classes multiply the equations, so a model with traits changes over sooner.
_MOST_DENSE_PATCHES_WITH_TRAITS = 24
# A diagonal entry is the pivot unless it is below this share of its column's largest, since pivots
# off the diagonal add fill.
_PIVOT_THRESHOLD = 0.001
# To bound the memory, about this many rates are evaluated at once.
_RATES_AT_ONCE = 3e6
# The number of rows sampled from a solution is kept within these limits, if it has that many.
_LEAST_ROWS, _MOST_ROWS = 6, 1e5


def is_large(model: LoweredModel) -> bool:
    """Say whether a model has so many patches that its ODEs take sparse matrices.

    Parameters
    ----------
    model
        The model.

    Returns
    -------
    bool
        Whether it has.
    """
    return len(model.patches) > (
        _MOST_DENSE_PATCHES_WITH_TRAITS if model.traits else _MOST_DENSE_PATCHES
    )


def matmul(values: Array, matrix: Any) -> Array:
    """Return `values @ matrix`, for any leading axes and for a dense or a sparse matrix."""
    if values.ndim <= 2 or isinstance(matrix, np.ndarray):
        return values @ matrix
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], -1)


def factorised(matrix: Any) -> Any:
    """Return the LU factorisation of the sparse `matrix`, by SuperLU in its symmetric mode.

    Moves make the diagonal dominant and the pattern nearly symmetric, which allows far less fill.
    """
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True})


def sampled_rows(model: LoweredModel, states: Array) -> Array:
    """Return the indices of evenly spaced rows of `states`, a solution of `model`.

    They are as many as can have every rate evaluated at once.
    """
    rates_per_row = (
        sum(len(process.patch) for process in model.processes)
        * states.shape[1]
        / model.initial.size
    )
    count = min(
        int(np.clip(_RATES_AT_ONCE / (1 + rates_per_row), _LEAST_ROWS, _MOST_ROWS)), len(states)
    )
    return np.linspace(0, len(states) - 1, count).round().astype(int)
