"""A Markov chain's generator, and its spectral gap: how fast the chain forgets its start."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from meanfield.markov.classes import communicating_classes


def generator(rates: Any) -> Any:
    """From `rates[from, to]`: the matrix that gives the change of a column of densities."""
    return (rates.T - sparse.diags_array(rates.sum(axis=1))).tocsr()


def slowest_mixing(rates: Any) -> float:
    """The least rate at which any unevenness fades, in fast time: the chain's spectral gap."""
    component, is_closed = communicating_classes(rates)
    order = np.argsort(component, kind="stable")
    matrix, ends = generator(rates)[order][:, order], np.bincount(component).cumsum()
    sizes, leaving = np.diff(ends, prepend=0), -matrix.diagonal()
    alone = leaving[ends[sizes == 1] - 1]
    slowest = alone[alone > 0].min(initial=np.inf)
    for index in np.flatnonzero(sizes > 1):
        own = slice(ends[index] - sizes[index], ends[index])
        values = np.sort(-_least_eigenvalues(matrix[own, own]).real)
        # Below the floor, an eigenvalue cannot be told from rounding.
        slowest = min(slowest, max(values[int(is_closed[index])], 1e-15 * leaving[own].max()))
    return float(slowest)


def _least_eigenvalues(matrix: Any) -> Any:
    if matrix.shape[0] <= 300:
        return np.linalg.eigvals(matrix.toarray())
    shift = -1e-10 * matrix.diagonal().min()
    start = np.random.default_rng(0).random(matrix.shape[0])
    try:
        return eigs(
            matrix.tocsc(),
            3,
            sigma=shift,
            v0=start,
            tol=1e-6,
            maxiter=100,
            return_eigenvectors=False,
        )
    except ArpackNoConvergence:  # many lie within the shift of 0
        return np.full(2, -shift)
