"""This module smooths noisy values of a log-likelihood into a *surrogate*, which can be climbed and profiled.

It is a Gaussian process (Rasmussen and Williams 2006): a quadratic, plus a smooth departure from it
whose size and reach are chosen by the marginal likelihood. It is trusted only within the *cloud* of
points at which the filter was run, and is made to fall away outside it.
"""

import itertools

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from experiments.fitting.chains import root_of_spread
from experiments.fitting.climbing import Objective
from experiments.fitting.space import Space
from patchpop.arrays import Array

# These are the choices for the departure's reach, in the cloud's standard deviations, for its size, and
# for the factor by which the noise exceeds that at the peak.
_REACHES, _SIZES, _NOISE_FACTORS = (
    (1.0, 2.0, 4.0),
    (0.3, 1.0, 3.0, 10.0, 30.0),
    (0.7, 1.0, 1.5, 2.5),
)
# The quadratic's coefficients have this standard deviation, which is wide enough to leave them free.
_FREE_COEFFICIENT = 100.0
# The cloud ends this many standard deviations beyond a typical point. Points count up to the second.
_EDGE, _FURTHEST = 2.0, 4.0
# Beyond its edge the surrogate falls by this many times the square of the distance.
_STEEPNESS = 10.0
# A value that lies further below the top than is of interest is trusted only to this share of the excess.
_DOUBT = 0.3
# Only this many of the latest points are used, since the cost grows as their cube.
_MOST_POINTS = 900
# Drawing from the surrogate takes this many steps of a random walk.
_WALK_STEPS = 40


class Surrogate(Objective):
    """A smooth function through the noisy `values` at `points`, whose standard deviation is `noise`.

    Values are of interest down to `depth` below the top. The cloud is made of the last `recent` such points.
    """

    def __init__(
        self, space: Space, points: Array, values: Array, noise: float, depth: float, recent: int
    ) -> None:
        self.space, count = space, len(space)
        is_finite = np.isfinite(values)
        points, values = points[is_finite], values[is_finite]
        # The top is taken from below the very best values, which are partly luck.
        self._top = float(np.sort(values)[-1 - min(len(values) // 10, 10)])
        enough = np.sort(values)[-min(4 * count + 4, len(values))]
        depth = max(depth, self._top - enough)
        self.cloud = points[values >= self._top - depth][-recent:]
        self._centre, self._root = self.cloud.mean(axis=0), root_of_spread(self.cloud)
        self._whitening = solve_triangular(self._root, np.eye(count), lower=True).T
        used = np.flatnonzero(self._radii(points) < np.sqrt(count) + _FURTHEST)[-_MOST_POINTS:]
        self._inputs, heights = self._whitened(points[used]), values[used] - self._top
        self._fit(heights, noise, (_DOUBT * np.maximum(-heights - depth, 0)) ** 2)

    def value(self, point: Array) -> float:
        return float(self.values(point[None])[0])

    def values(self, points: Array) -> Array:
        outside = np.maximum(self._radii(points) - np.sqrt(len(self.space)) - _EDGE, 0)
        smooth = self._covariances(self._whitened(points), self._inputs) @ self._weights
        return self._top + smooth - _STEEPNESS * outside**2

    def covers(self, point: Array) -> bool:
        """Say whether `point` lies within the cloud, where the surrogate rests on filters that were run."""
        return bool(self._radii(point[None])[0] < np.sqrt(len(self.space)) + _EDGE)

    def error_of_fall(self, peak: Array, point: Array) -> float:
        """Return the standard error of the fall in log-likelihood from `peak` to `point`."""
        pair, contrast = self._whitened(np.array([peak, point])), np.array([1.0, -1.0])
        with_inputs = contrast @ self._covariances(pair, self._inputs)
        before = contrast @ self._covariances(pair, pair) @ contrast
        return float(np.sqrt(max(before - with_inputs @ cho_solve(self._factors, with_inputs), 0)))

    def drawn(self, count: int, temperature: float, rng: np.random.Generator) -> Array:
        """Draw points whose density is about the surrogate's likelihood to the power 1 / `temperature`."""
        points = self.cloud[rng.integers(len(self.cloud), size=count)]
        heights = self.values(points)
        for _ in range(_WALK_STEPS):
            lengths = 2 * rng.random((count, 1)) / np.sqrt(len(self.space))
            trial = points + lengths * rng.standard_normal(points.shape) @ self._root.T
            found = np.where(self.space.holds(trial), self.values(trial), -np.inf)
            is_taken = (found - heights) / temperature > -rng.exponential(size=count)
            points[is_taken], heights[is_taken] = trial[is_taken], found[is_taken]
        return points

    def _fit(self, heights: Array, noise: float, doubts: Array) -> None:
        """Choose the departure's reach and size, and the noise, under which the `heights` are likeliest."""
        quadratic, best = _quadratic(self._inputs, self._inputs), -np.inf
        squares = cdist(self._inputs, self._inputs, "sqeuclidean")
        for reach in _REACHES:
            departure = np.exp(-squares / (2 * reach**2))
            for size, factor in itertools.product(_SIZES, _NOISE_FACTORS):
                factors = cho_factor(
                    quadratic + size**2 * departure + np.diag((factor * noise) ** 2 + doubts),
                    check_finite=False,
                )
                weights = cho_solve(factors, heights, check_finite=False)
                evidence = -heights @ weights / 2 - np.log(factors[0].diagonal()).sum()
                if evidence > best:
                    best, self._reach, self._size, self._factors, self._weights = (
                        evidence,
                        reach,
                        size,
                        factors,
                        weights,
                    )

    def _covariances(self, first: Array, second: Array) -> Array:
        departure = np.exp(-cdist(first, second, "sqeuclidean") / (2 * self._reach**2))
        return _quadratic(first, second) + self._size**2 * departure

    def _whitened(self, points: Array) -> Array:
        return (points - self._centre) @ self._whitening

    def _radii(self, points: Array) -> Array:
        return np.linalg.norm(self._whitened(points), axis=1)


def _quadratic(first: Array, second: Array) -> Array:
    """Return the covariances, between two sets of points, of a quadratic with free coefficients."""
    return _FREE_COEFFICIENT**2 * (1 + first @ second.T) ** 2
