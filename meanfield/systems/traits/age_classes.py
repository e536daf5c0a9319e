"""Age in the mean field: cohorts of equal width, which all move up a class at once.

Class k holds those born within half a `step` of k steps ago, at each whole step of time. They
move up halfway between those times. That follows the characteristics of the McKendrick-von Foerster
equation, so cohorts never blur, and the error is of second order in the step.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.discontinuities import jump_times
from patchpop.expressions.tree import Density, Node, Time, TraitValue, substituted
from patchpop.model.core import Model
from patchpop.model.lifespans import oldest_founder, usual_oldest
from patchpop.model.lowered.traits import ResolvedTrait
from patchpop.model.rates import at_counts

NEWBORN = (
    1  # class 0's place. One class lies before it, for those born in a pulse just before a move up
)
_MOST_PARTS, _STEEP_PARTS = 4, 8
_MOST_REFINED = 4  # times as many classes, to meet the pulses


class AgeRange(NamedTuple):
    oldest: tuple[float, ...]  # for each of the model's ages; the last class holds all beyond
    period: float  # the step divides this, so that pulses meet cohorts at their exact ages
    origin: float  # a time at a whole step
    is_tested: bool = False  # whether a solution has shown how old they get

    def step(self, until: float, classes: int, fraction: float) -> float:
        wanted = min(max(min(self.oldest), max(self.oldest) / 4), 4 * until) / classes
        if wanted > _MOST_REFINED * self.period:
            return wanted / fraction
        parts = math.floor(math.ceil(self.period / wanted) * fraction)
        return self.period / (parts or fraction)


def age_range(model: Model) -> AgeRange:
    """The founders' start falls on a whole step too, unless that would take far more classes."""
    oldest = tuple(usual_oldest(model, age) for age in model.ages)
    times = np.unique(np.concatenate([[], *(e.times[:20] for e in model.resolved_interventions)]))
    for origin in (0.0, *times[:1].tolist()):
        period = _common_divisor(times - origin)
        if 2000 * period > min(oldest):
            return AgeRange(oldest, period, origin)
    return AgeRange(oldest, 1.0, 0.0)


def _common_divisor(spans: Array) -> float:
    """Euclid's, to within rounding."""
    divisor, rounding = 0.0, 1e-9 * spans.max(initial=0)
    for span in spans.tolist():
        while abs(span) > rounding:
            divisor, span = abs(span), math.remainder(divisor, span)
    return float(spans.max() / round(spans.max() / divisor)) if divisor else 0.0


class AgeClasses:
    """One species'. Amounts are `[class, site]`, where classes of other traits vary more slowly."""

    def __init__(
        self, model: Model, age: ResolvedTrait, oldest: float, step: float, origin: float
    ) -> None:
        self._model, self._age, self._oldest, self.step = model, age, oldest, step
        # The whole step that is nearest to the start.
        self.origin = origin - step * math.floor(origin / step + 0.499)
        self.nodes = step * np.arange(-NEWBORN, math.ceil(oldest / step) + 3)

    def founders(self) -> Array:
        """`[age class, patch]`. Each age is shared between the two classes beside it."""
        shares = np.zeros((len(self.nodes), len(self._model.patches)))
        for law in set(self._age.draw.values()):
            ages, weights = law.points()
            below, part = np.divmod(
                np.minimum((ages + self.origin) / self.step + NEWBORN, len(self.nodes) - 2), 1
            )
            own = np.bincount(below.astype(int), weights * (1 - part), len(self.nodes))
            own += np.bincount(below.astype(int) + 1, weights * part, len(self.nodes))
            shares[:, [p for p, each in self._age.draw.items() if each == law]] = own[:, None]
        return shares

    def parts(self) -> tuple[Array, Array]:
        """The ages `[part, age class]` at which to take rates, and their weights: a jump cuts a class."""
        low, high = (np.maximum(self.nodes + side * self.step / 2, 0) for side in (-1, 1))
        high[0] = high[NEWBORN]
        as_time: dict[Node, Node] = {
            TraitValue(self._age.column, False): Time(),
            Time(): Density(0),
        }
        own = (p for p in self._model.processes if p.actor == self._age.species)
        formulas = [
            replace(f, tree=substituted(f.tree, as_time))
            for p in own
            for f in (p.rate, p.brood)
            if f
        ]
        jumps = jump_times(formulas, float(high[-1]))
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
        model, age = self._model, self._age
        counts = np.maximum(model.initial * model.size, 1)
        for process in (p for p in model.processes if p.actor == age.species):
            first, later = (
                at_counts(
                    process.rate, process, counts, model.size, np.append(np.ones(age.column), years)
                )
                for years in self.step * np.array([1e-6, 0.25])
            )
            if ((first > 2 * later) & (later > 0)).any():
                return True
        return False

    def moved_up(self, amounts: Array) -> Array:
        before = self._along(amounts)
        after = np.roll(before, 1, axis=1)
        after[:, -1] += after[:, 0]
        after[:, 0] = 0
        return after.reshape(amounts.shape)

    def born_at(self, amounts: Array, offset: float) -> Array:
        """Newborn, shared between two classes so that their age is 0 at this `offset` from a whole step."""
        own, part = self._along(amounts), abs(offset) / self.step
        return ((1 - part) * own + part * np.roll(own, -1 if offset > 0 else 1, axis=1)).reshape(
            amounts.shape
        )

    def oldest_needed(self, amounts: Array, may_shrink: bool) -> float:
        """From `amounts[time, class]`: the range as it is, unless too many outlive it or few come near."""
        by_age = amounts.reshape(len(amounts), -1, len(self.nodes)).sum(axis=1)
        peak = np.maximum.accumulate(by_age.sum(axis=1)) + 1e-300
        older = by_age[:, ::-1].cumsum(axis=1)[:, ::-1] / peak[:, None]
        beyond, most = older.max(axis=0), self._model.until + oldest_founder(self._age)
        if beyond[-1] > 1e-4 and self._oldest < most:
            return min(2.5 * self._oldest, most)
        reached = float(self.nodes[np.count_nonzero(beyond > 1e-6) - 1]) + self.step
        return 1.3 * reached if may_shrink and reached < 0.35 * self._oldest else self._oldest

    def _along(self, amounts: Array) -> Array:
        return amounts.reshape(-1, len(self.nodes), amounts.shape[-1])
