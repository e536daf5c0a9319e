"""This module turns a peak and its profiles into estimates, with all that must be said about them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from experiments.fitting.answer import Estimate, Fit
from experiments.fitting.climbing import Peak, covariance_of
from experiments.fitting.procedures.identifiability import combinations_of
from experiments.fitting.profiles import DEPTH, JUMPS, REACHES_BOUND, UNSETTLED, Side
from experiments.fitting.space import Space
from patchpop.arrays import Array

# A fit keeps this many draws for forecasts.
DRAWS = 1000
# If the curvature alone would give an interval this many times as wide, only bounds have closed it.
_CLOSED_BY_BOUNDS = 4
# A ridge is level while it falls by less than the first of these. It carries a parameter if that moves
# along it by the second share of its interval, which is twice what the fall alone would allow.
_LEVEL, _CARRIED = 0.2, 0.6
# The curvature is taken to leave a coordinate with at most this standard deviation.
_WIDEST = 1e3
# The sides of profiles go by the parameter's index and by -1 for the lower side or 1 for the upper.
Sides = Mapping[tuple[int, int], Side]


def at_point(fit: Fit, space: Space, point: Array) -> Fit:
    """Return `fit` with estimates at `point` that have no intervals yet."""
    values = space.values_at(point).tolist()
    return replace(
        fit,
        estimates={name: Estimate(value) for name, value in zip(space.names, values, strict=True)},
    )


def only_started(fit: Fit) -> Fit:
    """Return `fit` with a note that its values are not yet estimates."""
    return replace(fit, notes=[*fit.notes, "These values are only where the search starts."])


def with_intervals(
    fit: Fit, space: Space, peak: Peak, sides: Sides, rng: np.random.Generator
) -> Fit:
    """Return `fit` with the estimates at `peak`, and with the intervals that the `sides` give."""
    covariance, values = covariance_of(peak.information, _WIDEST), space.values_at(peak.point)
    estimates, profiles = {}, {}
    for index, name in enumerate(space.names):
        lower, upper = sides.get((index, -1)), sides.get((index, 1))
        low, high = _end_of(space, index, lower), _end_of(space, index, upper)
        identifiable = _is_identifiable(index, peak, sides, covariance[index, index])
        estimates[name] = Estimate(float(values[index]), low, high, identifiable)
        curves = [
            [space.values_at(s.points)[:, index], s.values - peak.value]
            for s in (lower, upper)
            if s
        ]
        if curves:
            curve = np.hstack(curves)
            profiles[name] = curve[:, np.unique(curve[0], return_index=True)[1]]
    is_loose = np.array([each.identifiable is False for each in estimates.values()])
    ridge = [
        _level_part(side, peak, DEPTH**2 / 2)
        for (index, _), side in sides.items()
        if is_loose[index]
    ]
    draws = None
    if all(each.identifiable for each in estimates.values()):
        points = peak.normal_draws(DRAWS, _WIDEST, rng)
        draws = pd.DataFrame(space.values_at(space.clipped(points)), columns=space.names)
    return replace(
        fit,
        estimates=estimates,
        profiles=profiles,
        notes=[*fit.notes, *_about_ends(space, peak.point, sides)],
        combinations=combinations_of(
            space, peak.point, peak.information, is_loose, np.vstack([peak.point, *ridge])
        ),
        draws=draws,
    )


def _is_identifiable(index: int, peak: Peak, sides: Sides, variance: float) -> bool | None:
    """Say whether the data fix a parameter, whose `variance` is from the curvature. None means unknown.

    They do not if its interval reaches a bound, or if only the bounds of others have closed it.
    """
    lower, upper = sides.get((index, -1)), sides.get((index, 1))
    ends = [side.ends if side else UNSETTLED for side in (lower, upper)]
    if REACHES_BOUND in ends:
        return False
    if not (lower and upper) or UNSETTLED in ends:
        return None
    width = upper.end[index] - lower.end[index]
    if JUMPS not in ends and 2 * DEPTH * np.sqrt(variance) > _CLOSED_BY_BOUNDS * width:
        return False
    # A parameter that is carried across its interval by a level ridge is no better known than that.
    ridge = [
        _level_part(side, peak, _LEVEL) for side in sides.values() if side.ends == REACHES_BOUND
    ]
    return bool(np.ptp(np.vstack([peak.point, *ridge])[:, index]) < _CARRIED * width)


def _level_part(side: Side, peak: Peak, fall: float) -> Array:
    """Return the points of a side that lie within `fall` of the peak's log-likelihood."""
    return side.points[peak.value - side.values < fall]


def _end_of(space: Space, index: int, side: Side | None) -> float | None:
    """Return the value at the end of a side, or None if it is unknown or the interval has no end there."""
    if side is None:
        return None
    is_upper = side.end[index] > (space.low[index] + space.high[index]) / 2
    if side.ends == REACHES_BOUND:
        bound = space.bounds[index, int(is_upper)]
        return float(bound) if np.isfinite(bound) else None
    return float(space.values_at(side.end)[index])


def _about_ends(space: Space, point: Array, sides: Sides) -> list[str]:
    """Return the notes on estimates that sit on a bound, and on intervals that reach one or end in a jump."""
    notes, values, is_on_bound = [], space.values_at(point), space.is_on_bound(point)
    for index in np.flatnonzero(is_on_bound):
        is_finite = np.isclose(values[index], space.bounds[index]).any()
        place = (
            f"sits on its bound, {values[index]:g}"
            if is_finite
            else f"ran off to {values[index]:g}, as far as is tried"
        )
        notes.append(
            f"The estimate of {space.names[index]} {place}. If it could lie beyond, widen its range in [fit]."
        )
    reaching = {
        space.names[i]: None
        for (i, _), side in sides.items()
        if side.ends == REACHES_BOUND and not is_on_bound[i]
    }
    if reaching:
        notes.append(
            f"For {', '.join(reaching)}, an end of the interval is only the bound in [fit]."
        )
    jumping = {space.names[index]: None for (index, _), side in sides.items() if side.ends == JUMPS}
    if jumping:
        notes.append(
            f"For {', '.join(jumping)}, the interval ends where the surveys become impossible, or where the "
            "model could not be solved."
        )
    return notes
