"""Solve many small linear systems at once, by damped least squares and a QR factorisation.

The systems may have rows to spare, or no single solution.
"""

from typing import Any

import numpy as np

from patchpop.arrays import Array

# Scaled entries are clipped to this, so that their squares do not overflow.
_LARGEST_ENTRY = 1e100
# This damping picks the shortest solution where there are many, and barely moves a unique one.
_DAMPING = 1e-11


def least_solution(matrix: Array, targets: Array, row_sizes: Array | None = None) -> Array:
    """Return the shortest `x[..., column, target]` that best solves `matrix @ x = targets`.

    Each row is divided by its largest entry, or by `row_sizes[..., row, 1]` if those are given.
    """
    size = matrix.shape[-1]
    if row_sizes is None:
        row_sizes = np.abs(matrix).max(axis=-1, keepdims=True)
        row_sizes = np.where(row_sizes > 0, row_sizes, np.inf)
    rows = np.clip(
        np.concatenate([matrix, targets], axis=-1) / row_sizes, -_LARGEST_ENTRY, _LARGEST_ENTRY
    )
    damping = _DAMPING * np.eye(size, rows.shape[-1])
    damping = np.broadcast_to(damping, (*rows.shape[:-2], *damping.shape))
    # The targets are factorised with the matrix, so the triangular factor holds both sides.
    upper: Any = np.linalg.qr(np.concatenate([rows, damping], axis=-2), "r")
    return np.linalg.solve(upper[..., :size, :size], upper[..., :size, size:])
