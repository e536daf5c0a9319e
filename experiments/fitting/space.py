"""This module maps the estimated parameters to the *coordinates* in which a fit works.

A value x has the coordinate asinh(x / scale). That is a logarithm for values far from 0, so a step of
0.1 is about 10% in any unit. Unlike a logarithm, it can reach 0 and pass through it. A *point* is an
array with a coordinate for each parameter.
"""

from collections.abc import Sequence

import numpy as np

from patchpop.arrays import Array
from patchpop.laws import LAWS
from patchpop.model.lowered.fitting.priors import Free

# For a parameter of one sign, the coordinate is logarithmic down to this share of its usual size.
_LOGARITHMIC_DOWN_TO = 1e-3
# Where there is no bound, values are tried up to this many times the usual size.
_REACH = 1e4
# With neither a range nor a prior, starts are drawn within this distance of the file's value.
_SPREAD_OF_STARTS = 2.5
# A coordinate that is this close to a bound is on it.
_ON_BOUND = 1e-6


class Space:
    """The box of coordinates from `low` to `high` for the `free` parameters.

    `written` holds their values in the file, with NaN for one that is no number. `start` is that
    point, brought into the box. `bounds` holds the bounds as values, `[parameter, 2]`, which may be
    infinite.
    """

    def __init__(self, free: Sequence[Free], written: Sequence[float]) -> None:
        self.free, self.names = free, [each.target for each in free]
        self._priors = [each.prior for each in free]
        self.bounds = np.array([(each.low, each.high) for each in free]).reshape(-1, 2)
        usual = np.array([self._usual_size(index, value) for index, value in enumerate(written)])
        nearest = np.abs(self.bounds).min(axis=1)
        has_one_sign = (self.bounds[:, 0] >= 0) | (self.bounds[:, 1] <= 0)
        smallest = np.where(nearest > 0, nearest, usual)
        self._scale = np.where(has_one_sign, _LOGARITHMIC_DOWN_TO * smallest, usual)
        reach = _REACH * np.outer(usual, [-1, 1])
        self.low, self.high = self.point_of(np.where(np.isinf(self.bounds), reach, self.bounds).T)
        signs = np.where(self.bounds[:, 1] <= 0, -1, 1)
        self.start = self.clipped(
            self.point_of(np.where(np.isnan(written), signs * usual, written))
        )

    def __len__(self) -> int:
        return len(self.free)

    def point_of(self, values: Array) -> Array:
        return np.arcsinh(values / self._scale)

    def values_at(self, point: Array) -> Array:
        """Return the values at `point`. One on a bound is that bound exactly, in spite of rounding."""
        values = np.clip(self._scale * np.sinh(point), *self.bounds.T)
        for bound, edge in zip(self.bounds.T, (self.low, self.high), strict=True):
            values = np.where((point == edge) & np.isfinite(bound), bound, values)
        return values

    def slopes_at(self, point: Array) -> Array:
        """Return each value's derivative by its own coordinate."""
        return self._scale * np.cosh(point)

    def clipped(self, point: Array) -> Array:
        return np.clip(point, self.low, self.high)

    def reflected(self, points: Array) -> Array:
        """Return `points`, with any outside the box mirrored into it, so that none pile up on a bound."""
        return self.clipped(2 * self.clipped(points) - points)

    def holds(self, point: Array) -> Array:
        return ((point >= self.low) & (point <= self.high)).all(axis=-1)

    def is_on_bound(self, point: Array) -> Array:
        """Say for each parameter whether `point` is at an end of the box."""
        return np.minimum(point - self.low, self.high - point) < _ON_BOUND

    def log_priors(self, point: Array) -> Array:
        """Return each coordinate's log prior density, up to a constant. The last axis is the parameter."""
        values, found = self._scale * np.sinh(point), np.log(np.cosh(point))
        for index, prior in enumerate(self._priors):
            if prior:
                found[..., index] += LAWS[prior.kind].log_density(values[..., index], *prior.args)
        return found

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` points that are spread evenly over the priors, or else over the box."""
        # This is a Latin hypercube: each parameter has one point in each of `count` equal parts.
        parts = rng.permuted(np.tile(np.arange(count), (len(self), 1)), axis=1).T
        levels = (parts + rng.random(parts.shape)) / count
        is_bounded = np.isfinite(self.bounds).all(axis=1)
        low = np.where(is_bounded, self.low, self.clipped(self.start - _SPREAD_OF_STARTS))
        high = np.where(is_bounded, self.high, self.clipped(self.start + _SPREAD_OF_STARTS))
        points = low + levels * (high - low)
        for index, prior in enumerate(self._priors):
            if prior:
                points[:, index] = np.arcsinh(
                    self._quantile(index, levels[:, index]) / self._scale[index]
                )
        return self.clipped(points)

    def _quantile(self, index: int, level: Array) -> Array:
        """Return quantiles of a parameter's prior, when that is cut off at its bounds."""
        prior = self._priors[index]
        assert prior is not None
        law = prior.in_scipy()
        first, last = law.cdf(self.bounds[index])
        return law.ppf(first + level * (last - first))

    def _usual_size(self, index: int, written: float) -> float:
        """Return the size of a parameter: that of its `written` value, its prior or its bounds."""
        low, high = self.bounds[index]
        if written and low <= written <= high:
            return abs(written)
        known = (
            self._quantile(index, np.array([0.25, 0.75]))
            if self._priors[index]
            else np.array([low, high])
        )
        return float(np.abs(known[np.isfinite(known)]).max(initial=0)) or 1.0
