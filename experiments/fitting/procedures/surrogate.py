"""This module smooths noisy values of a log-likelihood into a *surrogate*, which can be climbed and profiled.

It is a Gaussian process (Rasmussen and Williams 2006): a quadratic, plus a smooth departure from it
whose size and reach are chosen by the marginal likelihood. It is trusted only within the *cloud* of
points at which the filter was run, and is made to fall away outside it.
"""

import itertools

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from experiments.fitting.charts import Chart, root_of_spread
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
# Up to this many of the highest values are put down to luck.
_LUCKY = 10
# The cloud has at least this many points for each parameter.
_LEAST_PER_PARAMETER = 4
# Noise above this usually comes of rare filters that win or lose much at one survey. The values are then
# smoothed again, with little weight for those that lie so many standard deviations out.
_HEAVY_TAILS, _OUTLIER = 3.0, 2.5
# A normal distribution's standard deviation is this many times its median absolute deviation.
_SD_PER_MEDIAN_DEVIATION = 1.4826
# Only this many of the latest points are used, since the cost grows as their cube.
_MOST_POINTS = 700
# Drawing from the surrogate takes this many steps of a random walk.
_WALK_STEPS = 40


def smoothed(
    space: Space, points: Array, values: Array, noise: float, depth: float, recent: int
) -> "Surrogate":
    """Return a surrogate through `values` at `points`, each of which has the standard deviation `noise`.

    Values are of interest down to `depth` below the top, and the last `recent` such points make the cloud.
    """
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    ordered, count = np.sort(values)[::-1], len(space)
    # The very best values are partly luck, so the top is taken from a little below them.
    top = float(ordered[min(len(values) // 10, _LUCKY)])
    depth = max(depth, top - ordered[: _LEAST_PER_PARAMETER * (count + 1)][-1])
    cloud = points[values >= top - depth][-recent:]
    both = [
        Surrogate(space, cloud, Chart(np.full(count, is_plain)), noise)
        for is_plain in (False, True)
    ]
    # Both are fitted to the same points, or their marginal likelihoods could not be compared.
    radii = np.min([each.radii(points) for each in both], axis=0)
    used = np.flatnonzero(radii < np.sqrt(count) + _FURTHEST)[-_MOST_POINTS:]
    doubts = _DOUBT * np.maximum(top - values[used] - depth, 0)
    points, values = points[used], values[used]
    best = max(both, key=lambda each: each.fit(points, values, top, doubts))
    if noise >= _HEAVY_TAILS:
        residuals = np.abs(values - best.values(points))
        best.noise = max(_SD_PER_MEDIAN_DEVIATION * float(np.median(residuals)), _HEAVY_TAILS)
        best.fit(
            points, values, top, np.where(residuals > _OUTLIER * best.noise, residuals, doubts)
        )
    return best


class Surrogate(Objective):
    """A smooth function about a `cloud` of points, on the scales of `chart`. It is ready after `fit`."""

    def __init__(self, space: Space, cloud: Array, chart: Chart, noise: float) -> None:
        self.space, self.cloud, self._chart, self.noise = space, cloud, chart, noise
        self._centre, self._root = chart.of(cloud).mean(axis=0), root_of_spread(chart.of(cloud))
        self._whitening = solve_triangular(self._root, np.eye(len(space)), lower=True).T

    def fit(self, points: Array, values: Array, top: float, doubts: Array) -> float:
        """Smooth `values`, each with these further `doubts`. Return the log of the marginal likelihood."""
        self._inputs, self._top = self._whitened(points), top
        heights, best = values - top, -np.inf
        quadratic = _quadratic(self._inputs, self._inputs)
        squares = cdist(self._inputs, self._inputs, "sqeuclidean")
        for reach in _REACHES:
            departure = np.exp(-squares / (2 * reach**2))
            for size, factor in itertools.product(_SIZES, _NOISE_FACTORS):
                errors = np.diag((factor * self.noise) ** 2 + doubts**2)
                factors = cho_factor(quadratic + size**2 * departure + errors, check_finite=False)
                weights = cho_solve(factors, heights, check_finite=False)
                evidence = -heights @ weights / 2 - np.log(factors[0].diagonal()).sum()
                if evidence > best:
                    best, self._reach, self._size = evidence, reach, size
                    self._factors, self._weights = factors, weights
        return best

    @property
    def best(self) -> Array:
        """The point of the cloud at which the surrogate is highest."""
        return self.cloud[self.values(self.cloud).argmax()]

    def value(self, point: Array) -> float:
        return float(self.values(point[None])[0])

    def values(self, points: Array) -> Array:
        outside = np.maximum(self.radii(points) - np.sqrt(len(self.space)) - _EDGE, 0)
        smooth = self._covariances(self._whitened(points), self._inputs) @ self._weights
        return self._top + smooth - _STEEPNESS * outside**2

    def covers(self, point: Array) -> bool:
        """Say whether `point` lies within the cloud, where the surrogate rests on filters that were run."""
        return bool(self.radii(point[None])[0] < np.sqrt(len(self.space)) + _EDGE)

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
            steps = lengths * rng.standard_normal(points.shape) @ self._root.T
            trial = self._chart.point_at(self._chart.of(points) + steps)
            found = np.where(self.space.holds(trial), self.values(trial), -np.inf)
            stretch = np.log(self._chart.slopes_at(points) / self._chart.slopes_at(trial)).sum(
                axis=1
            )
            is_taken = (found - heights) / temperature + stretch > -rng.exponential(size=count)
            points[is_taken], heights[is_taken] = trial[is_taken], found[is_taken]
        return points

    def _covariances(self, first: Array, second: Array) -> Array:
        departure = np.exp(-cdist(first, second, "sqeuclidean") / (2 * self._reach**2))
        return _quadratic(first, second) + self._size**2 * departure

    def _whitened(self, points: Array) -> Array:
        return (self._chart.of(points) - self._centre) @ self._whitening

    def radii(self, points: Array) -> Array:
        """Return how many of the cloud's standard deviations each point lies from its centre."""
        return np.linalg.norm(self._whitened(points), axis=1)


def _quadratic(first: Array, second: Array) -> Array:
    """Return the covariances, between two sets of points, of a quadratic with free coefficients."""
    return _FREE_COEFFICIENT**2 * (1 + first @ second.T) ** 2
