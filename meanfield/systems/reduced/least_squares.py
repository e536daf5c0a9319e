"""Many small linear systems at once, which may have rows to spare or no single solution."""

from typing import Any

import numpy as np

from patchpop.arrays import Array


def least_solution(matrix: Array, targets: Array, row_sizes: Array | None = None) -> Array:
    """`[..., column, target]`: the least `x` with `matrix @ x = targets`, by damped least squares.

    Rows are weighed by their largest entry, unless `row_sizes` are given.
    """
    size = matrix.shape[-1]
    if row_sizes is None:
        row_sizes = np.abs(matrix).max(axis=-1, keepdims=True)
        row_sizes = np.where(row_sizes > 0, row_sizes, np.inf)
    rows = np.clip(np.concatenate([matrix, targets], axis=-1) / row_sizes, -1e100, 1e100)
    damping = 1e-11 * np.eye(size, rows.shape[-1])
    damping = np.broadcast_to(damping, (*rows.shape[:-2], *damping.shape))
    upper: Any = np.linalg.qr(np.concatenate([rows, damping], axis=-2), "r")
    return np.linalg.solve(upper[..., :size, :size], upper[..., :size, size:])
