"""Sparse matrices for the ODEs of landscapes."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from patchpop.arrays import Array
from patchpop.model.core import Model


def is_large(model: Model) -> bool:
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
    return len(model.patches) > (24 if model.traits else 60)


def matmul(values: Array, matrix: Any) -> Array:
    """`values @ matrix`, for any leading axes and either kind of matrix."""
    if values.ndim <= 2 or isinstance(matrix, np.ndarray):
        return values @ matrix
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], -1)


def factorised(matrix: Any) -> Any:
    """Moves make the diagonal dominant and the pattern nearly symmetric, which allows far less fill."""
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.001, options={"SymmetricMode": True})


def sampled_rows(model: Model, states: Array) -> Array:
    """Of a solution, as many as can have every rate worked out at once."""
    values = (
        sum(len(process.patch) for process in model.processes)
        * states.shape[1]
        / model.initial.size
    )
    count = min(int(np.clip(3e6 / (1 + values), 6, 1e5)), len(states))
    return np.linspace(0, len(states) - 1, count).round().astype(int)
