"""This module replaces a distribution by a few values, or *nodes*, with weights.

It uses Gaussian quadrature where the nodes are free, and linear sharing on a fixed grid.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from patchpop.arrays import Array
from patchpop.model.lowered.distributions import Distribution

# Lanczos's method stops when its new vector is below this share of the values' range, since the
# distribution then has no more distinct values.
_BREAKDOWN = 1e-12
# This weight keeps a row's sum above 0, and is too small to matter otherwise.
_TRACE = 1e-300
# The bisection for the shrinking factor takes steps of 2^-k, for k below this.
_HALVINGS = 30


@lru_cache(maxsize=8192)
def gauss(distribution: Distribution, low: float, high: float, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a Gaussian quadrature rule for `distribution`.

    There are up to `count` nodes, found by Lanczos's method, and their weights add up to 1. The
    distribution is truncated to the range from `low` to `high`. A constant, or a `choice(...)`
    among listed values, keeps all its own values, whatever `count` is.
    """
    # This is a fine discretisation of the distribution, in ascending order.
    values, weights = distribution.points(low, high)
    if distribution.kind == "choice" or np.ptp(values) == 0:
        return values, weights
    # Individuals with low rates pile up, so a positive trait needs its nodes dense near 0. The rule
    # is therefore made for transformed values.
    transform: np.ufunc
    invert: np.ufunc
    transform, invert = (np.sqrt, np.square) if values[0] >= 0 else (np.positive, np.positive)
    if distribution.kind == "lognormal":
        transform, invert = np.log, np.exp
    scaled = transform(values)
    centre = weights @ scaled
    basis, diagonal, off_diagonal = [np.sqrt(weights)], [], []
    for _ in range(count):
        vector = (scaled - centre) * basis[-1]
        diagonal.append(vector @ basis[-1])
        for _ in range(2):  # Two passes are enough to stay orthogonal.
            vector -= np.transpose(basis) @ (basis @ vector)
        off_diagonal.append(np.linalg.norm(vector))
        if off_diagonal[-1] < _BREAKDOWN * np.ptp(scaled):
            break
        basis.append(vector / off_diagonal[-1])
    # The nodes are the eigenvalues, and the weights the squared first components (Golub-Welsch).
    nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal[:-1])
    return np.clip(invert(nodes + centre), low, high), vectors[0] ** 2


def on_grid(values: Array, weights: Array, grid: Array) -> Array:
    """Return the weights `[row, node]` of each row's `values` when they are moved onto `grid`.

    `values` and `weights` are `[row, point]`, and each value is shared between the two nodes beside
    it. Sharing keeps the mean but adds variance, which on a coarse grid would swamp a small
    mutation. So each row is first drawn in toward its mean, just enough to keep its variance too.
    """
    values = np.clip(values, grid[0], grid[-1])
    mean = (weights * values).sum(axis=1, keepdims=True)
    variance = (weights * (values - mean) ** 2).sum(axis=1, keepdims=True)
    # Bisection finds the factor by which each row is drawn in.
    shrink = np.full_like(mean, 0.5)
    for halving in range(2, _HALVINGS):
        drawn_in = mean + shrink * (values - mean)
        right = np.clip(np.searchsorted(grid, drawn_in), 1, len(grid) - 1)
        below, above = drawn_in - grid[right - 1], grid[right] - drawn_in
        variance_on_grid = shrink**2 * variance + (weights * below * above).sum(
            axis=1, keepdims=True
        )
        shrink += np.sign(variance - variance_on_grid) * 2.0**-halving
    result, rows = np.zeros((len(values), len(grid))), np.arange(len(values))[:, None]
    np.add.at(result, (rows, right - 1), weights * above / (below + above))
    np.add.at(result, (rows, right), weights * below / (below + above))
    return np.maximum(result, 0)


@lru_cache(maxsize=64)
def mutation_matrix(
    mutation: Distribution, low: float, high: float, nodes: tuple[float, ...]
) -> Array:
    """Return the chances `[parent's node, child's node]` on the grid of `nodes`.

    The child's value is the parent's plus a draw from `mutation`, conditioned on lying between
    `low` and `high`.
    """
    grid, (steps, weights) = np.array(nodes), mutation.points()
    # A continuous distribution comes as over a thousand points, of which every fourth is kept.
    if mutation.kind != "choice":
        steps, weights = steps[::4], weights[::4]
    # The parent's own value has a trace of weight, for a row that has no other.
    values = grid[:, None] + np.append(steps, 0.0)
    allowed = np.append(weights, _TRACE) * ((low <= values) & (values <= high))
    allowed[:, -1] = _TRACE
    return on_grid(values, allowed / allowed.sum(axis=1, keepdims=True), grid)
