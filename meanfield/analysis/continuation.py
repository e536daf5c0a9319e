"""Follow a branch of equilibria through folds, by pseudo-arclength continuation."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from meanfield.analysis.parametrised import ParametrisedSystem
from meanfield.analysis.search import row_sizes
from meanfield.analysis.stability import Spectrum
from patchpop.arrays import Array

_LONGEST_STEP, _SHORTEST_STEP, _MOST_POINTS = 0.025, 1e-7, 1500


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
        if self.logarithmic:
            return self.low * (self.high / self.low) ** np.asarray(position)
        return self.low + (self.high - self.low) * np.asarray(position)


@dataclass(frozen=True, eq=False)
class Point:
    place: Array  # the state, and then the position
    tangent: Array  # in units of `units`
    units: Array
    spectrum: Spectrum

    @property
    def growing(self) -> int:
        return self.spectrum.growing

    @property
    def stable(self) -> bool:
        return self.spectrum.kind.startswith("stable")


class Continuation:
    """Traces the branch through `seed`, on which the populations absent at the seed stay absent."""

    def __init__(self, parametrised: ParametrisedSystem, span: Span, seed: Array) -> None:
        self.parametrised, self.span, self.seed = parametrised, span, seed
        self.free = np.append(seed[:-1] > 0, True)
        self.lost_at: list[Point] = []

    def trace(self) -> list[Point]:
        start = self._point(self.seed, self._linearised(self.seed, self._units(self.seed))[1], None)
        onward, closed = self._walk(start)
        back = [] if closed else self._walk(_reversed(start))[0]
        return [*map(_reversed, back[::-1]), start, *onward]

    def step(self, point: Point, length: float) -> Point | None:
        """The point of the branch that lies `length` ahead along the tangent."""
        free, place = self.free, point.place + length * point.tangent * point.units
        for _ in range(7):
            if (place[:-1][free[:-1]] <= 0).any():
                return None
            residual, rows = self._linearised(place, point.units)
            if not (np.isfinite(rows).all() and np.isfinite(residual).all()):
                return None
            matrix = np.vstack([rows, point.tangent[free]])
            correction = np.linalg.lstsq(matrix, np.append(-residual, 0), 1e-13)[0]
            place[free] += correction * point.units[free]
            if np.abs(correction).max() < 1e-8:
                is_root = np.abs(residual).max(initial=0) < 1e-6
                return (
                    self._point(place, rows / point.units[free] * self._units(place)[free], point)
                    if is_root
                    else None
                )
        return None

    def crossing(
        self, before: Point, after: Point, mark: Callable[[Point], Any] = attrgetter("growing")
    ) -> tuple[Point, Point]:
        """Two points just either side of where `mark` first changes: by default, where an
        eigenvalue crosses the imaginary axis."""
        near, far = 0.0, float(before.tangent @ ((after.place - before.place) / before.units))
        early, late = before, after
        for _ in range(22):
            if (middle := self.step(before, (near + far) / 2)) is None:
                break
            if mark(middle) == mark(before):
                near, early = (near + far) / 2, middle
            else:
                far, late = (near + far) / 2, middle
        return early, late

    def _walk(self, point: Point) -> tuple[list[Point], bool]:
        start, length, peak = point, _LONGEST_STEP / 4, point.place[:-1]
        points: list[Point] = []
        while len(points) < _MOST_POINTS:
            heading, state = point.tangent * point.units, point.place[:-1]
            to_end = ((heading[-1] > 0) - point.place[-1]) / heading[-1] if heading[-1] else np.inf
            reach = np.where(heading[:-1] < 0, state, np.inf) / np.maximum(-heading[:-1], 1e-300)
            to_zero, peak = reach.min(), np.maximum(peak, state)
            is_faint = state[reach.argmin()] < 1e-4 * peak[reach.argmin()]
            if to_end < 1e-9 or (is_faint and abs(to_zero * heading[-1]) < 1e-6):
                return points, False
            ahead = self.step(point, min(length, to_end, 0.95 * to_zero))
            # A bend that short steps do not smooth out is a kink in a rate.
            if ahead is None or ahead.tangent @ point.tangent < (0.97 if length > 1e-6 else 0):
                length = min(length, to_end, to_zero) / 2
                if length < _SHORTEST_STEP:
                    break
                continue
            point, length = ahead, min(1.6 * length, _LONGEST_STEP)
            points.append(point)
            if len(points) > 5 and _passes(points[-2], point, start.place):
                return [*points[:-1], start], True
            is_vast = point.place[:-1] > 1e3 * np.maximum(self.seed[:-1], self.parametrised.scale)
            if (is_vast & (point.tangent[:-1] > 100 * abs(point.tangent[-1]))).any():
                break
        self.lost_at.append(point)
        return points, False

    def _linearised(self, place: Array, units: Array) -> tuple[Array, Array]:
        """The equations, and their Jacobian in these units with a last column for the position.

        Parameters are folded into the formulas' numbers, so that column alone is a difference. It
        only steers the steps.
        """
        nudge = 1e-7 if place[-1] < 0.5 else -1e-7
        settings = self.span.value(place[-1] + np.array([[0], [nudge]]))
        residual, jacobian, terms = self.parametrised.equations(
            np.tile(place[:-1], (2, 1)), settings
        )
        with np.errstate(all="ignore"):
            rows = np.column_stack([jacobian[0], (residual[1] - residual[0]) / nudge]) * units
            # A patch that was empty adds no equation, but must stay at rest.
            absent = np.flatnonzero(~self.free)
            rows[absent], residual[0, absent] = 0, np.where(residual[0, absent] == 0, 0, np.nan)
            sizes = row_sizes(rows[:, self.free], 1e4 * terms[0])
            return residual[0] / sizes[:, 0], rows[:, self.free] / sizes

    def _units(self, place: Array) -> Array:
        """Steps change a species by up to 7% of its size at the seed, and by no more than half."""
        own, seed = (self.parametrised.sizes(each[:-1]) for each in (place, self.seed))
        return np.append(np.minimum(3 * np.maximum(own, seed), 20 * own), 1.0)

    def _point(self, place: Array, rows: Array, previous: Point | None) -> Point:
        units, tangent = self._units(place), np.zeros(len(place))
        padded = np.vstack([np.nan_to_num(rows), np.zeros(rows.shape[1])])
        tangent[self.free] = np.linalg.svd(padded)[2][-1]
        tangent *= np.copysign(1, tangent[-1] if previous is None else tangent @ previous.tangent)
        spectra = self.parametrised.spectra(place[None, :-1], self.span.value(place[None, -1:]))
        return Point(place, tangent, units, spectra.of(0))


def lies_on(branch: list[Point], place: Array) -> bool:
    same_face = ((branch[0].place[:-1] > 0) == (place[:-1] > 0)).all()
    return bool(same_face) and any(
        _passes(a, b, place) for a, b in zip(branch, branch[1:] or branch, strict=False)
    )


def _passes(one: Point, other: Point, place: Array) -> bool:
    chord, offset = (other.place - one.place) / one.units, (place - one.place) / one.units
    along = np.clip(offset @ chord / (chord @ chord + 1e-300), 0, 1)
    return bool(np.linalg.norm(offset - along * chord) < 0.05 * np.linalg.norm(chord) + 2e-5)


def _reversed(point: Point) -> Point:
    return Point(point.place, -point.tangent, point.units, point.spectrum)
