"""This module builds a Markov chain's generator, and finds its spectral gap.

The gap is the rate at which the chain forgets its start.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from meanfield.markov.classes import communicating_classes

# Below this share of the fastest rate of leaving, an eigenvalue cannot be told from rounding.
_EIGENVALUE_FLOOR = 1e-15
# Up to this many states, it is cheap to find all the eigenvalues of a dense matrix.
_MOST_DENSE_STATES = 300
# A generator may be singular, so it is shifted by this share of the fastest rate of leaving.
_RELATIVE_SHIFT = 1e-10
# The gap serves only to compare time scales, so ARPACK needs few digits and few iterations.
_ARPACK_TOLERANCE, _ARPACK_ITERATIONS = 1e-6, 100


def generator(rates: Any) -> Any:
    """Return the sparse matrix G with `dn/dt = G @ n`, for the jump rates `rates[from, to]`."""
    return (rates.T - sparse.diags_array(rates.sum(axis=1))).tocsr()


def slowest_mixing(rates: Any) -> float:
    """Return the spectral gap of the chain whose jump rates are the sparse `rates[from, to]`.

    It is the least rate at which any departure from a stationary distribution fades, in the units
    of the rates. It is infinite if nothing moves.
    """
    component, is_closed = communicating_classes(rates)
    # The eigenvalues are those of the communicating classes, each taken apart. A class of one state
    # has only minus its rate of leaving.
    order = np.argsort(component, kind="stable")
    matrix, ends = generator(rates)[order][:, order], np.bincount(component).cumsum()
    sizes, leaving = np.diff(ends, prepend=0), -matrix.diagonal()
    singleton_rates = leaving[ends[sizes == 1] - 1]
    slowest = singleton_rates[singleton_rates > 0].min(initial=np.inf)
    for index in np.flatnonzero(sizes > 1):
        members = slice(ends[index] - sizes[index], ends[index])
        values = np.sort(-_least_eigenvalues(matrix[members, members]).real)
        # A closed class has the eigenvalue 0, which is skipped.
        slowest = min(
            slowest, max(values[int(is_closed[index])], _EIGENVALUE_FLOOR * leaving[members].max())
        )
    return float(slowest)


def _least_eigenvalues(matrix: Any) -> Any:
    """Return all the eigenvalues of a small generator, or the three nearest 0 of a large one.

    The latter come from shift-invert Arnoldi iteration. If that fails, two values of the size of
    the shift stand in for them.
    """
    if matrix.shape[0] <= _MOST_DENSE_STATES:
        return np.linalg.eigvals(matrix.toarray())
    shift = -_RELATIVE_SHIFT * matrix.diagonal().min()
    start = np.random.default_rng(0).random(matrix.shape[0])
    try:
        return eigs(
            matrix.tocsc(),
            3,
            sigma=shift,
            v0=start,
            tol=_ARPACK_TOLERANCE,
            maxiter=_ARPACK_ITERATIONS,
            return_eigenvectors=False,
        )
    except ArpackNoConvergence:  # Many eigenvalues lie within the shift of 0.
        return np.full(2, -shift)
