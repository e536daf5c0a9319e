"""The leading eigenvalue and vectors of a matrix with no negative entry off its diagonal.

Each strongly connected class is solved by Noda's (1971) inverse iteration. It keeps every entry of the
vectors accurate, where a general solver loses the eigenvalue itself on a long river with drift.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from meanfield.markov.classes import downstream
from patchpop.arrays import Array
from patchpop.errors import LimitError

_ROUNDING, _MOST_FACTORISATIONS, _SOLVES = 2e-14, 400, 16


class Mode(NamedTuple):
    """Of `dn/dt = n @ matrix`."""

    value: float
    shares: Array  # the left vector, which adds up to 1
    importance: Array  # the value's derivative by each diagonal entry, which adds up to 1
    error: float  # of the value, from rounding
    ties: int = 1  # classes that have that value


def leading_mode(matrix: Any) -> Mode:
    """Classes that tie share the importance by their sizes."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    labels = connected_components(matrix, connection="strong")[1]
    classes = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    inner = labels[entries.row] == labels[entries.col]
    sums = np.bincount(entries.row[inner], entries.data[inner], len(labels))
    bounds = np.array([sums[members].max() for members in classes])
    slack = 10 * _ROUNDING * np.abs(diagonal).max()
    modes: dict[int, Mode] = {}
    best = -np.inf
    for at in np.argsort(-bounds).tolist():
        if bounds[at] < best - slack - 1e-12 * abs(best):
            break
        own = classes[at]
        alone = Mode(bounds[at], np.ones(1), np.ones(1), _ROUNDING * abs(bounds[at]))
        modes[at] = alone if len(own) == 1 else _of_class(matrix[own][:, own].tocoo())
        best = max(best, modes[at].value)
    error = max(mode.error for mode in modes.values() if mode.value == best) + slack / 10
    tied = [at for at, mode in modes.items() if mode.value >= best - mode.error - error]
    shares, importance = np.zeros((2, len(labels)))
    for at in tied:
        shares[classes[at]] = modes[at].shares * len(classes[at])
        importance[classes[at]] = modes[at].importance * len(classes[at])
    # Of two that tie, the one downstream ends up holding all.
    is_tied = np.isin(labels, tied)
    leads_on = downstream(
        matrix.T, np.isin(np.arange(len(labels)), entries.row[~inner & is_tied[entries.col]])
    )
    shares[leads_on], sources = 0, is_tied & ~leads_on
    if len(below := np.flatnonzero(downstream(matrix, sources) & ~sources)):
        draining = best * sparse.eye_array(len(below)) - matrix[below][:, below]
        shares[below] = _solver(draining)((shares @ matrix)[below], True)
    return Mode(best, shares / shares.sum(), importance / importance.sum(), error, len(tied))


def _of_class(matrix: Any) -> Mode:
    """It rescales the matrix until its rows add up alike. The scales are then the right vector."""
    count, logs, before = matrix.shape[0], np.zeros(matrix.shape[0]), np.inf
    signs, sizes = np.sign(matrix.data), np.log(np.abs(matrix.data))
    for _ in range(_MOST_FACTORISATIONS):
        moved = signs * np.exp(sizes + logs[matrix.col] - logs[matrix.row])
        data = np.where(logs[matrix.col] == logs[matrix.row], matrix.data, moved)
        sums = np.bincount(matrix.row, data, count)
        unit = np.bincount(matrix.row, np.abs(data), count).max()
        bound, error = sums.max(), _ROUNDING * (1 + np.ptp(logs) / 20) * unit
        scaled = sparse.coo_array((data / unit, matrix.coords), matrix.shape)
        solve = _solver((bound + error) / unit * sparse.eye_array(count) - scaled)
        right = _iterated(solve, count, False)
        logs += np.log(right)
        if before - bound <= error or bound - sums.min() <= error:
            left = _iterated(solve, count, True)
            importance = left * right
            shares = np.log(np.maximum(importance, 1e-320)) - logs
            shares = np.exp(shares - shares.max())
            value = float(left @ (scaled @ right) / importance.sum() * unit)
            return Mode(value, shares / shares.sum(), importance / importance.sum(), 2 * error)
        before = bound
    raise LimitError(
        "the leading eigenvalue was not found. Look for rates of vastly different sizes."
    )


def _iterated(solve: Callable[[Array, bool], Array], count: int, from_left: bool) -> Array:
    vector = np.ones(count)
    for _ in range(_SOLVES):
        vector = np.abs(solve(vector, from_left))
        vector = np.maximum(vector / vector.max(), 1e-290)
    return vector


def _solver(matrix: Any) -> Callable[[Array, bool], Array]:
    """For a matrix with dominant rows, which needs no pivoting. The flag solves from the left."""
    if matrix.shape[0] < 100 or matrix.nnz > matrix.shape[0] ** 2 / 8:
        factors = linalg.lu_factor(matrix.toarray().T, overwrite_a=True, check_finite=False)
        return lambda side, left: linalg.lu_solve(factors, side, 1 - left, check_finite=False)
    lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda side, left: lu.solve(side, "T" if left else "N")
