"""This module chooses the scales on which a cloud of points is straightest, and measures its spread.

A ridge along which the data fix a product is straight in logarithms, and one along which they fix a sum
is straight in plain values. A *position* is a point on the scales of a chart.
"""

import numpy as np

from patchpop.arrays import Array

# Each variance is raised by this much, and by this share, so that a covariance is never singular.
_LEAST_VARIANCE = 1e-12


class Chart:
    """Scales that take a parameter by its plain value where `is_plain`, and else by its coordinate."""

    def __init__(self, is_plain: Array) -> None:
        self._is_plain = is_plain

    @classmethod
    def fitted_to(cls, points: Array) -> "Chart":
        """Return the chart in which `points` look most like draws from a normal distribution."""
        count = points.shape[1]
        best = cls(np.zeros(count, bool))
        # All parameters are tried plain, and then each is switched in turn if that helps.
        for switched in (np.ones(count, bool), *np.eye(count, dtype=bool)):
            best = min(
                best, cls(best._is_plain ^ switched), key=lambda chart: chart._misfit(points)
            )
        return best

    def of(self, points: Array) -> Array:
        return np.where(self._is_plain, np.sinh(points), points)

    def point_at(self, position: Array) -> Array:
        return np.where(self._is_plain, np.arcsinh(position), position)

    def slopes_at(self, points: Array) -> Array:
        """Return each position's derivative by its coordinate."""
        return np.cosh(np.where(self._is_plain, points, 0))

    def _misfit(self, points: Array) -> float:
        """Return minus the mean log-density of `points` under its normal fit, up to a constant."""
        spread = np.log(root_of_spread(self.of(points)).diagonal()).sum()
        return spread - np.log(self.slopes_at(points)).sum(axis=1).mean()


def root_of_spread(points: Array) -> Array:
    """Return the Cholesky factor of the covariance of `points[row, coordinate]`."""
    covariance = np.atleast_2d(np.cov(points.T))
    least = _LEAST_VARIANCE * (1 + covariance.diagonal())
    return np.linalg.cholesky(covariance + np.diag(least))
