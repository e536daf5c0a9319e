"""This module follows age in the ODEs by cohorts of equal width, which all move up at once.

Class k holds those born within half a `step` of k steps ago, at each whole step of time. They move
up halfway between those times. That follows the characteristics of the McKendrick-von Foerster
equation, so cohorts never blur, and the error is of second order in the step.

The *founders* are the individuals at the start, a *pulse* is an intervention that acts at an
instant, and a *site* is a patch or a link.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.discontinuities import jump_times
from patchpop.expressions.tree import Density, Node, Time, TraitValue, substituted
from patchpop.model.lifespans import oldest_founder, usual_oldest
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.traits import ResolvedTrait
from patchpop.model.rates import at_counts

# This is the index of class 0. One class lies before it, for those born in a pulse just before a
# move up.
NEWBORN = 1
# Jumps in a rate cut a class into at most this many parts.
_MOST_PARTS = 4
# A rate that is steep at birth is taken at this many ages in each part.
_STEEP_PARTS = 8
# The step is fitted to the pulses only if that takes at most this many times as many classes.
_MOST_REFINED = 4
# The pulses' period is sought in this many of the first times of each intervention.
_FIRST_PULSES = 20
# A period is too short to use if the shortest lifespan holds this many of it.
_MOST_PERIODS = 2000
# A remainder below this share of the longest span is rounding.
_ROUNDING = 1e-9
# Rounding with just under a half keeps the first move up strictly after the start.
_ALMOST_HALF = 0.499
# A rate is steep at birth if it more than halves between these two ages, which are in steps.
_AT_BIRTH, _SOON_AFTER = 1e-6, 0.25
# This is added to a divisor that may be 0.
_TINY = 1e-300
# The range of ages grows when the last class holds more than this share of the peak population.
_MOST_IN_LAST_CLASS = 1e-4
# It grows by this factor.
_GROWTH = 2.5
# An age counts as reached when more than this share of the peak is at least that old.
_REACHED_SHARE = 1e-6
# The range shrinks when less than this share of it is reached.
_LEAST_USED = 0.35
# It shrinks to the age reached times this.
_MARGIN = 1.3


class AgeRange(NamedTuple):
    """This says which ages the classes cover, and how their steps line up with the pulses.

    `oldest` has a limit for each species with age; the last class holds all beyond it. The step
    divides `period` where it can, so that pulses meet cohorts at their exact ages. `origin` is a
    time at a whole step. `is_tested` says whether a solution has shown how old individuals get.
    """

    oldest: tuple[float, ...]
    period: float
    origin: float
    is_tested: bool = False

    def step(self, until: float, classes: int, fraction: float) -> float:
        """Return the width of an age class, for about so many `classes` in a run of length `until`.

        A `fraction` below 1 takes that share of the classes, and so widens them.
        """
        wanted = min(max(min(self.oldest), max(self.oldest) / 4), 4 * until) / classes
        if wanted > _MOST_REFINED * self.period:
            return wanted / fraction
        parts = math.floor(math.ceil(self.period / wanted) * fraction)
        return self.period / (parts or fraction)


def age_range(model: LoweredModel) -> AgeRange:
    """Return a first guess at the ages to cover in `model`, with the period of its pulses.

    The founders' start falls on a whole step too, unless that would take far more classes.
    """
    oldest = tuple(usual_oldest(model, age) for age in model.ages)
    times = np.unique(
        np.concatenate([[], *(e.times[:_FIRST_PULSES] for e in model.resolved_interventions)])
    )
    for origin in (0.0, *times[:1].tolist()):
        period = _common_divisor(times - origin)
        if _MOST_PERIODS * period > min(oldest):
            return AgeRange(oldest, period, origin)
    return AgeRange(oldest, 1.0, 0.0)


def _common_divisor(spans: Array) -> float:
    """Return the greatest common divisor of `spans` to within rounding, by Euclid's algorithm.

    It is 0 if no span is longer than 0.
    """
    divisor, rounding = 0.0, _ROUNDING * spans.max(initial=0)
    for span in spans.tolist():
        while abs(span) > rounding:
            divisor, span = abs(span), math.remainder(divisor, span)
    return float(spans.max() / round(spans.max() / divisor)) if divisor else 0.0


class AgeClasses:
    """This holds the age classes of one species of `model`, whose age is the trait `age`.

    They are `step` wide and reach just beyond `oldest`, and `origin` is a time at a whole step. The
    attribute `nodes` holds their ages. Amounts are `[class, site]`, where the classes of other
    traits vary more slowly along the first axis than age does.
    """

    def __init__(
        self, model: LoweredModel, age: ResolvedTrait, oldest: float, step: float, origin: float
    ) -> None:
        self._model, self._age, self._oldest, self.step = model, age, oldest, step
        # The origin moves to the whole step that is nearest to the start.
        self.origin = origin - step * math.floor(origin / step + _ALMOST_HALF)
        self.nodes = step * np.arange(-NEWBORN, math.ceil(oldest / step) + 3)

    def founders(self) -> Array:
        """Return the founders' shares `[age class, patch]`.

        Each initial age is shared between the two classes beside it.
        """
        shares = np.zeros((len(self.nodes), len(self._model.patches)))
        for distribution in set(self._age.draw.values()):
            ages, weights = distribution.points()
            below, part = np.divmod(
                np.minimum((ages + self.origin) / self.step + NEWBORN, len(self.nodes) - 2), 1
            )
            by_class = np.bincount(below.astype(int), weights * (1 - part), len(self.nodes))
            by_class += np.bincount(below.astype(int) + 1, weights * part, len(self.nodes))
            shares[:, [p for p, each in self._age.draw.items() if each == distribution]] = by_class[
                :, None
            ]
        return shares

    def parts(self) -> tuple[Array, Array]:
        """Return the ages `[part, age class]` at which to take rates, and their weights.

        The weighted sum is a rate's mean over a class, by the midpoint rule. A class is cut into
        parts at the ages where a rate jumps.
        """
        low, high = (np.maximum(self.nodes + side * self.step / 2, 0) for side in (-1, 1))
        high[0] = high[NEWBORN]
        # Age is put in the place of time, so that the search for jumps in time finds those in age.
        # The time itself becomes a density, whose jumps that search ignores.
        as_time: dict[Node, Node] = {
            TraitValue(self._age.column, False): Time(),
            Time(): Density(0),
        }
        processes = (p for p in self._model.processes if p.actor == self._age.species)
        formulas = [
            replace(f, tree=substituted(f.tree, as_time))
            for p in processes
            for f in (p.rate, p.brood)
            if f
        ]
        jumps = jump_times(formulas, float(high[-1]))
        # `jumps[first:last]` lie inside a class. One with fewer cuts gets parts of no width.
        first, last = np.searchsorted(jumps, low, "right"), np.searchsorted(jumps, high)
        cuts = min(int((last - first).max()), _MOST_PARTS - 1)
        inner = [
            np.where(first + k < last, np.take(jumps, first + k, mode="clip"), high)
            for k in range(cuts)
        ]
        edges = np.array([low, *inner, high])
        weights = np.diff(edges, axis=0) / (high - low)
        middles = (edges[1:] + edges[:-1]) / 2
        if self._is_steep_at_birth():
            # Age as the fourth power of an even grid tames a hazard such as Weibull's.
            powers = np.where(edges[:-1] == 0, 4, 1)
            even = ((np.arange(_STEEP_PARTS) + 0.5) / _STEEP_PARTS)[:, None, None]
            middles = np.vstack([*(edges[:-1] + np.diff(edges, axis=0) * even**powers)])
            slopes = even ** (powers - 1)
            weights = np.vstack([*(weights * slopes / slopes.sum(axis=0))])
        return np.where(weights > 0, middles, middles[0]), weights

    def _is_steep_at_birth(self) -> bool:
        """Return whether one of the species' rates more than halves just after birth."""
        model, age = self._model, self._age
        counts = np.maximum(model.initial * model.size, 1)
        for process in (p for p in model.processes if p.actor == age.species):
            first, later = (
                at_counts(
                    process.rate, process, counts, model.size, np.append(np.ones(age.column), years)
                )
                for years in self.step * np.array([_AT_BIRTH, _SOON_AFTER])
            )
            if ((first > 2 * later) & (later > 0)).any():
                return True
        return False

    def moved_up(self, amounts: Array) -> Array:
        """Return `amounts` with each cohort one class older. The last class keeps its own too."""
        before = self._along(amounts)
        after = np.roll(before, 1, axis=1)
        after[:, -1] += after[:, 0]
        after[:, 0] = 0
        return after.reshape(amounts.shape)

    def born_at(self, amounts: Array, offset: float) -> Array:
        """Return the newborn `amounts`, shared between two classes so that their mean age is 0.

        `offset` is the time of their birth since the nearest whole step.
        """
        by_age, part = self._along(amounts), abs(offset) / self.step
        return (
            (1 - part) * by_age + part * np.roll(by_age, -1 if offset > 0 else 1, axis=1)
        ).reshape(amounts.shape)

    def oldest_needed(self, amounts: Array, may_shrink: bool) -> float:
        """Return the oldest age that the classes should cover, given `amounts[time, class]`.

        The range grows if too many in that solution outlive it. If `may_shrink` is true, it shrinks
        when few come near its end. Otherwise it stays as it is.
        """
        by_age = amounts.reshape(len(amounts), -1, len(self.nodes)).sum(axis=1)
        peak = np.maximum.accumulate(by_age.sum(axis=1)) + _TINY
        # This is the number at each age or older, as a share of the peak population so far.
        older = by_age[:, ::-1].cumsum(axis=1)[:, ::-1] / peak[:, None]
        largest_share_older, oldest_possible = (
            older.max(axis=0),
            self._model.until + oldest_founder(self._age),
        )
        if largest_share_older[-1] > _MOST_IN_LAST_CLASS and self._oldest < oldest_possible:
            return min(_GROWTH * self._oldest, oldest_possible)
        reached = (
            float(self.nodes[np.count_nonzero(largest_share_older > _REACHED_SHARE) - 1])
            + self.step
        )
        return (
            _MARGIN * reached
            if may_shrink and reached < _LEAST_USED * self._oldest
            else self._oldest
        )

    def _along(self, amounts: Array) -> Array:
        """Return `amounts` reshaped to `[class of other traits, age class, site]`."""
        return amounts.reshape(-1, len(self.nodes), amounts.shape[-1])
