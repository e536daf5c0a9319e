"""Follow a branch of equilibria through folds, by pseudo-arclength continuation.

A *position* runs from 0 to 1 along the parameter's range. A *place* is a state with its position
appended. A point's *units* are the scales by which the entries of its place are divided when
lengths and angles are measured. A *walk* follows the branch in one direction. A
`ParametrisedSystem` is the model's ODE as a function of its state and of the parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from meanfield.analysis.parametrised import ParametrisedSystem
from meanfield.analysis.search import row_sizes
from meanfield.analysis.stability import Spectrum
from patchpop.arrays import Array

# Steps are measured along the tangent, in a point's units. None is longer than this.
_LONGEST_STEP = 0.025
# A branch is lost if it needs a step shorter than this.
_SHORTEST_STEP = 1e-7
# It is also lost if a walk needs more points than this.
_MOST_POINTS = 1500

# A walk starts cautiously, and its step grows by this factor after each success.
_FIRST_STEP = _LONGEST_STEP / 4
_STEP_GROWTH = 1.6
# A step fails if Newton's method needs more iterations than this to return to the branch.
_MOST_CORRECTIONS = 7
# A singular value below this share of the largest counts as 0.
_SINGULAR = 1e-13
# Newton's method stops at a correction below this.
_CONVERGED = 1e-8
# It has then found a root if the scaled residual is below this.
_ROOT_RESIDUAL = 1e-6
# These halvings locate a crossing to within about 2e-7 of a step.
_BISECTIONS = 22
# This keeps a divisor above 0.
_TINY = 1e-300
# A walk has reached the end of the range when it is less than this step away.
_AT_END = 1e-9
# It also ends where a density is below this share of its peak, and would reach 0 within this share
# of the range.
_FAINT = 1e-4
_AT_EXTINCTION = 1e-6
# A step goes at most this part of the way to a density of 0.
_MOST_TOWARD_ZERO = 0.95
# The cosine between successive tangents must reach this, unless the step is at most `_KINK_STEP`.
_LEAST_COSINE = 0.97
_KINK_STEP = 1e-6
# A walk needs more points than this before passing its start means that it has closed a loop.
_POINTS_BEFORE_LOOP = 5
# A branch runs off to infinity if a density is this many times its seed and its scale, and rises
# this many times faster than the position changes.
_VAST = 1e3
_STEEP = 100
# The slope by the position is a difference over this distance, toward the middle of the range.
_NUDGE = 1e-7
# In scaling a row of the Jacobian, the size of its residual's terms is multiplied by this.
_TERMS_WEIGHT = 1e4
# A variable's unit is this many times the larger of its sizes here and at the seed.
_UNIT_OF_LARGER = 3
# But it is at most this many times its size here.
_UNIT_OF_CURRENT = 20
# A place lies on a chord if it is within this share of the chord's length, plus a margin.
_CHORD_SHARE = 0.05
_CHORD_MARGIN = 2e-5


class Span(NamedTuple):
    """A parameter's range, which positions from 0 to 1 run along.

    Parameters
    ----------
    low
        Its lower end.
    high
        Its upper end.
    logarithmic
        Whether the positions are even on a logarithmic scale.
    """

    low: float
    high: float
    logarithmic: bool

    def value(self, position: Array | float) -> Array:
        """Return the parameter's value at a position from 0 to 1."""
        if self.logarithmic:
            return self.low * (self.high / self.low) ** np.asarray(position)
        return self.low + (self.high - self.low) * np.asarray(position)


@dataclass(frozen=True, eq=False)
class Point:
    """An equilibrium on a branch, with its eigenvalues.

    `place` is the state and then the position. `tangent` is the branch's direction, as a vector of
    length 1 when each entry is measured in its `units`.
    """

    place: Array
    tangent: Array
    units: Array
    spectrum: Spectrum

    @property
    def growing(self) -> int:
        """The number of eigenvalues whose real part is clearly positive."""
        return self.spectrum.growing

    @property
    def stable(self) -> bool:
        return self.spectrum.kind.startswith("stable")


class Continuation:
    """Traces the branch through the place `seed`. Populations that are absent there stay absent.

    `lost_at` collects the points beyond which the branch could not be followed. `free` marks the
    entries of a place that may change: the positive densities and the position.
    """

    def __init__(self, parametrised: ParametrisedSystem, span: Span, seed: Array) -> None:
        self.parametrised, self.span, self.seed = parametrised, span, seed
        self.free = np.append(seed[:-1] > 0, True)
        self.lost_at: list[Point] = []

    def trace(self) -> list[Point]:
        """Follow the branch both ways from the seed, and return its points in order."""
        start = self._point(self.seed, self._linearised(self.seed, self._units(self.seed))[1], None)
        onward, closed = self._walk(start)
        back = [] if closed else self._walk(_reversed(start))[0]
        return [*map(_reversed, back[::-1]), start, *onward]

    def step(self, point: Point, length: float) -> Point | None:
        """Return the point of the branch that lies `length` ahead along the tangent of `point`.

        Newton's method corrects the prediction, at right angles to the tangent. Return None if that
        fails.
        """
        free, place = self.free, point.place + length * point.tangent * point.units
        for _ in range(_MOST_CORRECTIONS):
            if (place[:-1][free[:-1]] <= 0).any():
                return None
            residual, rows = self._linearised(place, point.units)
            if not (np.isfinite(rows).all() and np.isfinite(residual).all()):
                return None
            matrix = np.vstack([rows, point.tangent[free]])
            correction = np.linalg.lstsq(matrix, np.append(-residual, 0), _SINGULAR)[0]
            place[free] += correction * point.units[free]
            if np.abs(correction).max() < _CONVERGED:
                is_root = np.abs(residual).max(initial=0) < _ROOT_RESIDUAL
                return (
                    self._point(place, rows / point.units[free] * self._units(place)[free], point)
                    if is_root
                    else None
                )
        return None

    def crossing(
        self, before: Point, after: Point, mark: Callable[[Point], Any] = attrgetter("growing")
    ) -> tuple[Point, Point]:
        """Return two points just either side of where `mark` changes between `before` and `after`.

        They are found by bisection. By default, that is where an eigenvalue crosses the imaginary
        axis.
        """
        near, far = 0.0, float(before.tangent @ ((after.place - before.place) / before.units))
        early, late = before, after
        for _ in range(_BISECTIONS):
            middle = self.step(before, (near + far) / 2)
            if middle is None:
                break
            if mark(middle) == mark(before):
                near, early = (near + far) / 2, middle
            else:
                far, late = (near + far) / 2, middle
        return early, late

    def _walk(self, point: Point) -> tuple[list[Point], bool]:
        """Return the points that follow `point` along its tangent, and whether they close a loop.

        The walk ends at an end of the range, where a density reaches 0, or where the branch is
        lost.
        """
        start, length, peak = point, _FIRST_STEP, point.place[:-1]
        points: list[Point] = []
        while len(points) < _MOST_POINTS:
            heading, state = point.tangent * point.units, point.place[:-1]
            # These are the lengths of step that would reach the end of the range, and that would
            # bring each falling density to 0.
            to_end = ((heading[-1] > 0) - point.place[-1]) / heading[-1] if heading[-1] else np.inf
            steps_to_zero = np.where(heading[:-1] < 0, state, np.inf) / np.maximum(
                -heading[:-1], _TINY
            )
            to_zero, peak = steps_to_zero.min(), np.maximum(peak, state)
            is_faint = state[steps_to_zero.argmin()] < _FAINT * peak[steps_to_zero.argmin()]
            if to_end < _AT_END or (is_faint and abs(to_zero * heading[-1]) < _AT_EXTINCTION):
                return points, False
            ahead = self.step(point, min(length, to_end, _MOST_TOWARD_ZERO * to_zero))
            # A bend that short steps do not smooth out is a kink in a rate.
            if ahead is None or ahead.tangent @ point.tangent < (
                _LEAST_COSINE if length > _KINK_STEP else 0
            ):
                length = min(length, to_end, to_zero) / 2
                if length < _SHORTEST_STEP:
                    break
                continue
            point, length = ahead, min(_STEP_GROWTH * length, _LONGEST_STEP)
            points.append(point)
            if len(points) > _POINTS_BEFORE_LOOP and _passes(points[-2], point, start.place):
                return [*points[:-1], start], True
            is_vast = point.place[:-1] > _VAST * np.maximum(self.seed[:-1], self.parametrised.scale)
            if (is_vast & (point.tangent[:-1] > _STEEP * abs(point.tangent[-1]))).any():
                break
        self.lost_at.append(point)
        return points, False

    def _linearised(self, place: Array, units: Array) -> tuple[Array, Array]:
        """Return the scaled residuals at a place, and their Jacobian in `units`.

        The Jacobian has a column for each free entry, of which the last is the position. Parameters
        are folded into the formulas' constants, so that column alone is a finite difference. It
        only steers the steps.
        """
        nudge = _NUDGE if place[-1] < 0.5 else -_NUDGE
        settings = self.span.value(place[-1] + np.array([[0], [nudge]]))
        residual, jacobian, terms = self.parametrised.equations(
            np.tile(place[:-1], (2, 1)), settings
        )
        with np.errstate(all="ignore"):
            rows = np.column_stack([jacobian[0], (residual[1] - residual[0]) / nudge]) * units
            # A patch that was empty adds no equation, but must stay at rest.
            absent = np.flatnonzero(~self.free)
            rows[absent], residual[0, absent] = 0, np.where(residual[0, absent] == 0, 0, np.nan)
            sizes = row_sizes(rows[:, self.free], _TERMS_WEIGHT * terms[0])
            return residual[0] / sizes[:, 0], rows[:, self.free] / sizes

    def _units(self, place: Array) -> Array:
        """Return the unit in which steps measure each entry of a place.

        The longest step then changes a species by about 7% of its size here or at the seed,
        whichever is larger, and by no more than half of its size here.
        """
        current, seed = (self.parametrised.sizes(each[:-1]) for each in (place, self.seed))
        return np.append(
            np.minimum(_UNIT_OF_LARGER * np.maximum(current, seed), _UNIT_OF_CURRENT * current), 1.0
        )

    def _point(self, place: Array, rows: Array, previous: Point | None) -> Point:
        """Return the `Point` at a place, whose tangent is the null vector of the Jacobian `rows`.

        The tangent points the way of the `previous` one, or else toward higher positions.
        """
        units, tangent = self._units(place), np.zeros(len(place))
        padded = np.vstack([np.nan_to_num(rows), np.zeros(rows.shape[1])])
        tangent[self.free] = np.linalg.svd(padded)[2][-1]
        tangent *= np.copysign(1, tangent[-1] if previous is None else tangent @ previous.tangent)
        spectra = self.parametrised.spectra(place[None, :-1], self.span.value(place[None, -1:]))
        return Point(place, tangent, units, spectra.of(0))


def lies_on(branch: list[Point], place: Array) -> bool:
    """Say whether a place lies on a branch, with the same populations present."""
    same_populations = ((branch[0].place[:-1] > 0) == (place[:-1] > 0)).all()
    return bool(same_populations) and any(
        _passes(a, b, place) for a, b in zip(branch, branch[1:] or branch, strict=False)
    )


def _passes(one: Point, other: Point, place: Array) -> bool:
    """Say whether the chord between two points passes close to a place."""
    chord, offset = (other.place - one.place) / one.units, (place - one.place) / one.units
    along = np.clip(offset @ chord / (chord @ chord + _TINY), 0, 1)
    return bool(
        np.linalg.norm(offset - along * chord)
        < _CHORD_SHARE * np.linalg.norm(chord) + _CHORD_MARGIN
    )


def _reversed(point: Point) -> Point:
    """Return the same point with its tangent turned round."""
    return Point(point.place, -point.tangent, point.units, point.spectrum)
