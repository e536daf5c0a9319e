"""Find the first moment in a solver's step at which a condition changes, however briefly.

Interval arithmetic rules out the stretches in which it cannot change, and the rest are cut up
further. A *site* is one place where a condition is evaluated, such as a patch or a link, and a
*class* is a trait or age class. A *switch* is a condition inside a rate. The solver holds it at one
value, except where the solution slides along its threshold: there the jump becomes a narrow *ramp*.

An *offset* is a time measured from when the solver last started. A *piece* is a range of offsets
within one step. A condition's two sides are *tied* where they stay too close to tell apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from meanfield.systems.switches import Condition, Switch
from patchpop.arrays import Array

# A path takes offsets into the step, and returns the times and the densities `[offset, species, patch]`.
Path = Callable[[Array], tuple[Array, Array]]
_CUTS, _LEVELS = 8, 16  # A doubtful piece is cut in 8, and that is repeated up to 16 times.
# With more doubtful pieces at one site, the condition's two sides are taken as tied, as by symmetry.
_MOST_DOUBTFUL = 60
_AWAY = 1000  # A sliding switch is held again once it is this many ramp widths from its threshold.
_JUST_PAST = 1e-10  # This share of a step is so far past a change that rounding cannot undo it.


@dataclass(eq=False)
class Watch:
    """A condition that the solver watches, with the value that it is expected to keep."""

    condition: Condition
    expected: Array  # [class, site]; NaN where it is not watched
    tied: Array | bool = False  # where the last search could not tell its sides apart

    def doubts(self, density: tuple[Array, Array], time: tuple[Array, Array]) -> Array:
        """Return `[piece, class, site]`: whether the condition may differ from its expected value.

        `density` and `time` each give the lower and upper bounds in every piece of a step.
        """
        low, high = self.condition.bounds(density, time)  # type: ignore[arg-type]
        return (low < self.expected) | (high > self.expected)


def value_at(condition: Condition, time: Array, density: Array) -> Array:
    """Return the condition's value `[class, site]` at one time `[1]` and density `[1, species, patch]`."""
    return condition.bounds((density[:, None],) * 2, (time[:, None, None],) * 2)[0][0]  # type: ignore[arg-type]


def first_change(watches: Sequence[Watch], path: Path, start: float, end: float) -> float | None:
    """Return the first offset between `start` and `end` at which a watch has changed, or None.

    It also sets each watch's `tied`, at the sites where the search could not tell the two sides
    apart.
    """
    for watch in watches:
        watch.tied = False
    if not watches or not end > start:
        return None
    pieces, found = np.array([[start, end]]), None
    for depth in range(_LEVELS):
        edges = pieces[:, :1] + np.diff(pieces) * np.linspace(0, 1, _CUTS + 1)
        edges[:, -1] = pieces[:, 1]
        time, density = path(edges.ravel())
        time = time.reshape(*edges.shape, 1, 1)
        density = density.reshape(*edges.shape, 1, *density.shape[1:])
        # Between samples a curve strays from its chord by an eighth of its second difference.
        margin = np.abs(np.diff(density, 2, axis=1)).max(axis=1, keepdims=True) / 4
        least = np.minimum(density[:, :-1], density[:, 1:])
        low = np.where(least < 0, least - margin, np.maximum(least - margin, 0))
        high = np.maximum(density[:, :-1], density[:, 1:]) + margin
        if not depth:  # In most steps, one test of the whole step rules out any change.
            step_bounds = (low.min(axis=1), high.max(axis=1)), (time[:, 0], time[:, -1])
            watches = [watch for watch in watches if watch.doubts(*step_bounds).any()]
            if not watches:
                return None
        low, high, last, before, after = (
            each.reshape(-1, *each.shape[2:])
            for each in (low, high, density[:, 1:], time[:, :-1], time[:, 1:])
        )
        pieces = np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()])
        changed = np.any(
            [w.doubts((last, last), (after, after)).any(axis=(1, 2)) for w in watches], 0
        )
        # Pieces after the first that ends in a change no longer matter.
        kept = np.zeros(len(pieces), dtype=bool)
        count = int(changed.argmax()) + 1 if changed.any() else len(pieces)
        if changed.any():
            kept[count - 1], found = True, float(pieces[count - 1, 1])
        for watch in watches:
            doubtful = watch.doubts((low, high), (before, after))[:count]
            watch.tied = watch.tied | (doubtful.sum(axis=0) > _MOST_DOUBTFUL)
            kept[:count] |= (doubtful & ~watch.tied).any(axis=(1, 2))
        pieces = pieces[kept & (pieces[:, 1] > np.nextafter(pieces[:, 0], np.inf))]
        if not len(pieces):
            break
    return found


def just_past(
    watches: Sequence[Watch], path: Path, offset: float, start: float, end: float
) -> float:
    """Return an offset so far past the change at `offset` that rounding cannot undo it.

    If the change does not last that long, return `offset` itself. The step runs from `start` to
    `end`.
    """
    offsets = np.array([offset, min(offset + _JUST_PAST * (end - start), end)])
    time, density = path(offsets)
    values = ([value_at(w.condition, time[[at]], density[[at]]) for at in (0, 1)] for w in watches)
    is_lasting = all(
        ((now == w.expected) | (now == later)).all()
        for w, (now, later) in zip(watches, values, strict=True)
    )
    return float(offsets[int(is_lasting)])


class Flip(NamedTuple):
    """The first change of a switch within a step."""

    offset: float
    # This is False if a rate only bends there. In that case nothing was held, and the step may have
    # missed what led up to the bend.
    is_jump: bool


class SwitchGuard:
    """This holds the rates' switches while a solver runs, and frees those on which it slides."""

    def __init__(self, switches: Sequence[Switch]) -> None:
        self._switches = switches
        # This is how far each switch has been from its threshold since it last changed, in ramp
        # widths, by class and site.
        self._furthest: dict[Switch, Array] = {}

    def hold(self, time: Array, density: Array) -> None:
        """Hold each switch at its value for this time and density, as the solver starts afresh.

        A switch that has flipped back without leaving its ramp is sliding, which is marked by NaN.
        """
        for switch in self._switches:
            value = value_at(switch.condition, time, density)
            if switch.held is None:
                switch.held, self._furthest[switch] = value, np.full(value.shape, np.inf)
                continue
            flipped = np.abs(value - switch.held) > 0
            slides = np.isnan(switch.held) | (flipped & (self._furthest[switch] < 1))
            switch.held = np.where(slides, np.nan, value)
            self._furthest[switch][flipped] = 0

    def release(self) -> list[Array | None]:
        """Stop holding the switches, and return the values that they had, for `restore`."""
        held = [switch.held for switch in self._switches]
        self.restore([None] * len(held))
        return held

    def restore(self, held: Sequence[Array | None]) -> None:
        """Hold each switch at the given values `[class, site]`, or not at all for None."""
        for switch, values in zip(self._switches, held, strict=True):
            switch.held = values

    def first_flip(self, path: Path, start: float, end: float) -> Flip | None:
        """Return the first change of a held switch between the offsets `start` and `end`, or None.

        It also holds again the sliding switches that have moved far from their thresholds, and frees
        those whose sides are tied on the ramp.
        """
        if not self._switches:
            return None
        watches = [Watch(s.condition, s.held) for s in self._switches if s.held is not None]
        offset, is_jump = first_change(watches, path, start, end), True
        last = end if offset is None else offset
        time, density = path(np.array([(start + last) / 2, last]))
        for switch, watch in zip(self._switches, watches, strict=True):
            distance = switch.distance(density[:, None]) + np.zeros((2, *watch.expected.shape))
            self._furthest[switch] = np.maximum(self._furthest[switch], distance.max(axis=0))
            leaves = np.isnan(watch.expected) & (distance[1] > _AWAY)
            if offset is not None or leaves.any():
                value = value_at(switch.condition, time[1:], density[1:])
                is_jump &= switch.is_jump or not (np.abs(value - watch.expected) > 0).any()
                switch.held = np.where(leaves, value, watch.expected)
            if np.any(watch.tied):
                switch.held = np.where(watch.tied & (distance[1] < 1), np.nan, switch.held)  # type: ignore[arg-type]
        return None if offset is None else Flip(offset, is_jump)
