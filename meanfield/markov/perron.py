"""This module finds the leading (Perron) eigenvalue and vectors of a Metzler matrix.

Such a matrix has no negative entry off its diagonal. Each strongly connected class is solved by
Noda's (1971) inverse iteration. It keeps every entry of the vectors accurate, where a general
solver loses the eigenvalue itself on a long river with drift.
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

# This is the error that rounding may leave in a row's sum, relative to the size of its terms.
_ROUNDING = 2e-14
# The iteration gives up after this many shifts, each of which needs an LU factorisation.
_MOST_FACTORISATIONS = 400
# Solves are cheaper than factorisations, so each vector is improved by this many.
_SOLVES = 16
# A class whose upper bound is within this share of the best value may tie, so it is solved too.
_TIE_MARGIN = 1e-12
# These floors keep the importance and the vectors' entries above 0, so that they have logarithms.
_LEAST_IMPORTANCE, _LEAST_ENTRY = 1e-320, 1e-290
# With fewer rows than this, a sparse factorisation does not repay its overhead.
_LEAST_SPARSE_ROWS = 100


class Mode(NamedTuple):
    """This is the leading mode of `dn/dt = n @ matrix`.

    `value` is the eigenvalue, and `error` is how far rounding may have moved it. `shares` is the
    left eigenvector, and `importance` is the value's derivative by each diagonal entry; each adds
    up to 1. `ties` counts the strongly connected classes that have this value.
    """

    value: float
    shares: Array
    importance: Array
    error: float
    ties: int = 1


def leading_mode(matrix: Any) -> Mode:
    """Return the leading mode of `matrix`, which is square and may be dense or sparse.

    Strongly connected classes that tie share the importance by their sizes.
    """
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    labels = connected_components(matrix, connection="strong")[1]
    classes = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    inner = labels[entries.row] == labels[entries.col]
    sums = np.bincount(entries.row[inner], entries.data[inner], len(labels))
    # A class's largest row sum bounds its eigenvalue, so classes with low bounds can be skipped.
    bounds = np.array([sums[members].max() for members in classes])
    slack = 10 * _ROUNDING * np.abs(diagonal).max()
    modes: dict[int, Mode] = {}
    best = -np.inf
    for at in np.argsort(-bounds).tolist():
        if bounds[at] < best - slack - _TIE_MARGIN * abs(best):
            break
        states = classes[at]
        single_state = Mode(bounds[at], np.ones(1), np.ones(1), _ROUNDING * abs(bounds[at]))
        modes[at] = (
            single_state if len(states) == 1 else _noda_iteration(matrix[states][:, states].tocoo())
        )
        best = max(best, modes[at].value)
    error = max(mode.error for mode in modes.values() if mode.value == best) + slack / 10
    tied = [at for at, mode in modes.items() if mode.value >= best - mode.error - error]
    shares, importance = np.zeros((2, len(labels)))
    for at in tied:
        shares[classes[at]] = modes[at].shares * len(classes[at])
        importance[classes[at]] = modes[at].importance * len(classes[at])
    # When one of two tied classes leads to the other, the one downstream ends up holding all.
    is_tied = np.isin(labels, tied)
    leads_on = downstream(
        matrix.T, np.isin(np.arange(len(labels)), entries.row[~inner & is_tied[entries.col]])
    )
    shares[leads_on], sources = 0, is_tied & ~leads_on
    # The states downstream of the tied classes get the shares that their inflow sustains.
    below = np.flatnonzero(downstream(matrix, sources) & ~sources)
    if len(below):
        draining = best * sparse.eye_array(len(below)) - matrix[below][:, below]
        shares[below] = _lu_solver(draining)((shares @ matrix)[below], True)
    return Mode(best, shares / shares.sum(), importance / importance.sum(), error, len(tied))


def _noda_iteration(matrix: Any) -> Mode:
    """Return the leading mode of one strongly connected class, given as a COO matrix.

    The matrix is rescaled by a diagonal similarity until its rows have equal sums. The scales,
    which are kept as logarithms, are then the right eigenvector.
    """
    count, logs, previous_bound = matrix.shape[0], np.zeros(matrix.shape[0]), np.inf
    signs, log_magnitudes = np.sign(matrix.data), np.log(np.abs(matrix.data))
    for _ in range(_MOST_FACTORISATIONS):
        rescaled = signs * np.exp(log_magnitudes + logs[matrix.col] - logs[matrix.row])
        data = np.where(logs[matrix.col] == logs[matrix.row], matrix.data, rescaled)
        sums = np.bincount(matrix.row, data, count)
        unit = np.bincount(matrix.row, np.abs(data), count).max()
        # The least and the largest row sum bracket the eigenvalue.
        bound, error = sums.max(), _ROUNDING * (1 + np.ptp(logs) / 20) * unit
        scaled = sparse.coo_array((data / unit, matrix.coords), matrix.shape)
        solve = _lu_solver((bound + error) / unit * sparse.eye_array(count) - scaled)
        right = _inverse_iteration(solve, count, False)
        logs += np.log(right)
        if previous_bound - bound <= error or bound - sums.min() <= error:
            left = _inverse_iteration(solve, count, True)
            importance = left * right
            shares = np.log(np.maximum(importance, _LEAST_IMPORTANCE)) - logs
            shares = np.exp(shares - shares.max())
            value = float(left @ (scaled @ right) / importance.sum() * unit)
            return Mode(value, shares / shares.sum(), importance / importance.sum(), 2 * error)
        previous_bound = bound
    raise LimitError(
        "the leading eigenvalue was not found. Look for rates of vastly different sizes."
    )


def _inverse_iteration(solve: Callable[[Array, bool], Array], count: int, from_left: bool) -> Array:
    """Return the positive vector, with a largest entry of 1, that repeated solves make of ones."""
    vector = np.ones(count)
    for _ in range(_SOLVES):
        vector = np.abs(solve(vector, from_left))
        vector = np.maximum(vector / vector.max(), _LEAST_ENTRY)
    return vector


def _lu_solver(matrix: Any) -> Callable[[Array, bool], Array]:
    """Factorise `matrix`, and return a function `solve(side, left)` for its linear systems.

    That solves `x @ matrix = side` if `left` is true, and `matrix @ x = side` otherwise. The sparse
    factorisation does not pivot, which suits a matrix whose rows are diagonally dominant.
    """
    if matrix.shape[0] < _LEAST_SPARSE_ROWS or matrix.nnz > matrix.shape[0] ** 2 / 8:
        factors = linalg.lu_factor(matrix.toarray().T, overwrite_a=True, check_finite=False)
        return lambda side, left: linalg.lu_solve(factors, side, 1 - left, check_finite=False)
    lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda side, left: lu.solve(side, "T" if left else "N")
