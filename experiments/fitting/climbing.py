"""This module climbs to the nearest maximum of a smooth function within a box, by Fisher's scoring.

Each step maximises a quadratic model of the function, with the damping of Levenberg and Marquardt. It
needs far fewer evaluations than a quasi-Newton method, because the likelihood supplies the curvature,
and it steps back from points where the model cannot be solved.
"""

from abc import ABC, abstractmethod
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from experiments.fitting.space import Space
from patchpop.arrays import Array
from patchpop.deadline import OutOfTime

# By default a climb ends when it could gain less than this much in log-likelihood.
TOLERANCE = 1e-4
_MOST_STEPS = 150
# No coordinate changes by more than this in one step, which is a factor of 7.
_LONGEST_STEP = 2.0
# The damping starts at the first of these, and never falls below the second, so flat directions stay put.
_FIRST_DAMPING, _LEAST_DAMPING = 1.0, 1e-4
# The damping falls after a step that gains this share of its forecast, and rises below the second.
_GOOD_SHARE, _POOR_SHARE = 0.6, 0.25
# A climb along a curved ridge is over once so many steps together gain less than so many tolerances.
_SLOW_STEPS, _SLOW_GAIN = 8, 30
# A climb that can find no step up has settled if its model promises less than this.
_SETTLED_GAIN = 0.05
# Differences take steps of this length. It is long, since the master equation has only six digits.
_DIFFERENCE = 4e-3


class Expansion(NamedTuple):
    """A function's `value`, with its `gradient` and `information`, which is minus its curvature.

    Those two are None where they were not wanted or do not exist.
    """

    value: float
    gradient: Array | None = None
    information: Array | None = None


class Peak(NamedTuple):
    """Where a climb ended. `gain` is what one more step promised. `is_settled` is false if it gave up."""

    point: Array
    value: float
    information: Array
    gain: float
    is_settled: bool

    @classmethod
    def at(cls, point: Array, value: float) -> "Peak":
        """Return the record of a point from which no climb has been made."""
        return cls(point, value, np.zeros((len(point),) * 2), 0.0, False)

    def normal_draws(self, count: int, widest: Array | float, rng: np.random.Generator) -> Array:
        """Draw points from the normal approximation here, with no standard deviation above `widest`."""
        covariance = covariance_of(self.information, widest)
        return rng.multivariate_normal(self.point, covariance, count, "ignore", method="eigh")


class Objective(ABC):
    """A function on the points of `space`, which is to be maximised."""

    space: Space

    @abstractmethod
    def value(self, point: Array) -> float:
        """Return the value at `point`, which is minus infinity where there is none."""

    def expansion(self, point: Array, moving: Array, floor: float) -> Expansion:
        """Return the expansion at `point` in the coordinates that the mask `moving` picks.

        If the value is not above `floor`, the rest may be left out. By default it is found by central
        differences, about a centre that lies far enough inside the box.
        """
        value = self.value(point)
        if not value > floor:
            return Expansion(value)
        low, high, count = self.space.low, self.space.high, len(point)
        lengths = np.minimum(_DIFFERENCE, (high - low) / 2)
        centre = np.where(moving, np.clip(point, low + lengths, high - lengths), point)
        at_centre = value if np.array_equal(centre, point) else self.value(centre)
        steps, indices = np.diag(lengths), np.flatnonzero(moving)
        up, down, curvature = np.zeros(count), np.zeros(count), np.zeros((count, count))

        def rises(step: Array) -> tuple[float, float]:
            return self.value(centre + step) - at_centre, self.value(centre - step) - at_centre

        with np.errstate(invalid="ignore"):
            for index in indices:
                up[index], down[index] = rises(steps[index])
                curvature[index, index] = up[index] + down[index]
            for first, second in combinations(indices, 2):
                both = sum(rises(steps[first] + steps[second]))
                mixed = (both - curvature[first, first] - curvature[second, second]) / 2
                curvature[first, second] = curvature[second, first] = mixed
        if not np.isfinite(curvature).all():
            return Expansion(value)
        curvature /= np.outer(lengths, lengths)
        gradient = (up - down) / (2 * lengths) + curvature @ (point - centre)
        # Far from a peak the curvature may be upward. Its size still sets a sensible step.
        sizes, axes = np.linalg.eigh(curvature)
        return Expansion(value, gradient, axes * np.abs(sizes) @ axes.T)


def climb(
    objective: Objective, start: Array, held: int | None = None, tolerance: float = TOLERANCE
) -> Peak:
    """Climb from `start`, with the coordinate `held` fixed. If time runs out, return the point reached."""
    space, moving = objective.space, np.arange(len(start)) != held
    point = space.clipped(start)
    here = objective.expansion(point, moving, -np.inf)
    if here.information is None or not moving.any():
        return Peak.at(point, here.value)._replace(is_settled=here.information is not None)
    damping, values, is_settled = _FIRST_DAMPING, [here.value], False
    for _ in range(_MOST_STEPS):
        promised = _step(space, point, here, moving, _LEAST_DAMPING)[1]
        lately = here.value - values[-1 - _SLOW_STEPS] if len(values) > _SLOW_STEPS else np.inf
        if promised < tolerance or lately < _SLOW_GAIN * tolerance:
            is_settled = True
            break
        trial, forecast = _step(space, point, here, moving, damping)
        try:
            there = objective.expansion(trial, moving, here.value)
        except OutOfTime:
            break
        # With this much more damping, the step would be about half as long.
        halving = 2 * forecast / (np.sum((trial - point) ** 2) or 1)
        if there.information is None or not there.value > here.value:
            if forecast < tolerance:
                # A step that is possible and yet no higher shows a peak with a kink.
                is_settled = promised < _SETTLED_GAIN or there.value > -np.inf
                break
            damping = max(4 * damping, halving)
            continue
        if there.value - here.value > _GOOD_SHARE * forecast:
            damping = max(damping / 5, _LEAST_DAMPING)
        elif there.value - here.value < _POOR_SHARE * forecast:
            damping = max(2 * damping, halving / 2)
        point, here = trial, there
        values.append(here.value)
    assert here.information is not None
    gain = promised if promised < tolerance else 0.0
    return Peak(point, here.value, here.information, gain, is_settled)


def _step(
    space: Space, point: Array, here: Expansion, moving: Array, damping: float
) -> tuple[Array, float]:
    """Return the best point of the damped quadratic model within the box, and the gain that it forecasts."""
    assert here.gradient is not None and here.information is not None
    gradient, information = here.gradient[moving], here.information[np.ix_(moving, moving)]
    low = np.maximum(space.low - point, -_LONGEST_STEP)[moving]
    high = np.minimum(space.high - point, _LONGEST_STEP)[moving]
    sizes, axes = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(sizes, 0) + damping)
    step = axes @ (gradient @ axes / roots**2)
    if ((step < low) | (step > high)).any():
        step = lsq_linear((axes * roots).T, gradient @ axes / roots, (low, high), "bvls").x
    trial = point.copy()
    trial[moving] += step
    return space.clipped(trial), float(gradient @ step - step @ information @ step / 2)


def covariance_of(information: Array, widest: Array | float) -> Array:
    """Return the inverse of `information`, with no standard deviation above `widest`."""
    scaled = information * np.multiply.outer(widest, widest)
    sizes, axes = np.linalg.eigh(scaled)
    return axes / (np.maximum(sizes, 0) + 1) @ axes.T * np.multiply.outer(widest, widest)
