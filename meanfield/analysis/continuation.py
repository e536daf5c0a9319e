"""Follow a branch of equilibria through folds, by pseudo-arclength continuation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from meanfield.analysis.equilibria import neutral_band
from meanfield.analysis.family import Family
from patchpop.arrays import Array

_LONGEST_STEP, _SHORTEST_STEP, _MOST_POINTS = 0.025, 1e-7, 1500


class Span(NamedTuple):
    """A parameter's range, which positions from 0 to 1 run along."""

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
    eigenvalues: Array

    @property
    def growing(self) -> int:
        return int((self.eigenvalues.real > 0).sum())

    @property
    def stable(self) -> bool:
        return bool((self.eigenvalues.real < -neutral_band(self.eigenvalues)).all())


class Tracer:
    """Traces the branch through `seed`, on which the populations absent at the seed stay absent."""

    def __init__(self, family: Family, span: Span, seed: Array) -> None:
        self.family, self.span, self.seed = family, span, seed
        self.free = np.append(seed[:-1] > 0, True)
        self.lost_at: list[Point] = []

    def trace(self) -> list[Point]:
        start = self._point(self.seed, self._linearised(self.seed)[1], None)
        onward, closed = self._walk(start)
        back = [] if closed else self._walk(_reversed(start))[0]
        return [*map(_reversed, back[::-1]), start, *onward]

    def step(self, point: Point, length: float) -> Point | None:
        """The point of the branch that lies `length` ahead along the tangent."""
        free, place = self.free, point.place + length * point.tangent * point.units
        for _ in range(7):
            if (place[:-1][free[:-1]] <= 0).any():
                return None
            change, jacobian = self._linearised(place)
            if not (np.isfinite(jacobian[free[:-1]][:, free]).all() and np.isfinite(change).all()):
                return None
            if change[~free[:-1]].any():  # something now flows into a patch that was empty
                return None
            matrix = np.vstack([(jacobian * point.units)[free[:-1]], point.tangent])[:, free]
            try:
                correction = np.linalg.solve(matrix, np.append(-change[free[:-1]], 0))
            except np.linalg.LinAlgError:
                return None
            place[free] += correction * point.units[free]
            if np.abs(correction).max() < 1e-7:
                return self._point(place, jacobian, point)
        return None

    def crossing(self, before: Point, after: Point) -> tuple[Point, Point]:
        """Two points just either side of where an eigenvalue first crosses the imaginary axis."""
        near, far = 0.0, float(before.tangent @ ((after.place - before.place) / before.units))
        early, late = before, after
        for _ in range(22):
            if (middle := self.step(before, (near + far) / 2)) is None:
                break
            if middle.growing == before.growing:
                near, early = (near + far) / 2, middle
            else:
                far, late = (near + far) / 2, middle
        return early, late

    def _walk(self, point: Point) -> tuple[list[Point], bool]:
        start, length = point, _LONGEST_STEP / 4
        points: list[Point] = []
        while len(points) < _MOST_POINTS:
            heading = point.tangent * point.units
            to_end = ((heading[-1] > 0) - point.place[-1]) / heading[-1] if heading[-1] else np.inf
            falling = heading[:-1] < 0
            to_zero = (point.place[:-1][falling] / -heading[:-1][falling]).min(initial=np.inf)
            if to_end < 1e-9 or to_zero < 1e-5:
                return points, False
            ahead = self.step(point, min(length, to_end, 0.95 * to_zero))
            if ahead is None or ahead.tangent @ point.tangent < 0.97:
                length = min(length, to_end, to_zero) / 2
                if length < _SHORTEST_STEP:
                    break
                continue
            point, length = ahead, min(1.6 * length, _LONGEST_STEP)
            points.append(point)
            if len(points) > 5 and _passes(points[-2], point, start.place):
                return [*points[:-1], start], True
            if point.place[:-1].max() > 1e3 * max(self.seed[:-1].max(), self.family.scale):
                break
        self.lost_at.append(point)
        return points, False

    def _linearised(self, place: Array) -> tuple[Array, Array]:
        """The derivative, and its Jacobian with a last column for the position."""
        nudge = 1e-7 if place[-1] < 0.5 else -1e-7
        settings = self.span.value(place[-1] + np.array([[0], [nudge]]))
        change, jacobian = self.family.linearised(np.tile(place[:-1], (2, 1)), settings)
        return change[0], np.column_stack([jacobian[0], (change[1] - change[0]) / nudge])

    def _point(self, place: Array, jacobian: Array, previous: Point | None) -> Point:
        owners = self.family.system.owners
        sizes = self.family.totals(np.maximum(place[:-1], self.seed[:-1]))[owners]
        units = np.append(3 * np.maximum(sizes, self.family.scale), 1.0)
        rows = np.nan_to_num(jacobian * units)[self.free[:-1]][:, self.free]
        tangent = np.zeros(len(place))
        tangent[self.free] = np.linalg.svd(np.vstack([rows, np.zeros(rows.shape[1])]))[2][-1]
        tangent *= np.copysign(1, tangent[-1] if previous is None else tangent @ previous.tangent)
        return Point(place, tangent, units, self.family.eigenvalues(jacobian[:, :-1]))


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
    return Point(point.place, -point.tangent, point.units, point.eigenvalues)
