"""This module solves a chain's master equation over time, by finite state projection.

The *master equation* gives the probability of every state. It is solved on a finite set, and the
probability that leaves the set is *lost*, which bounds the error of every other probability (Munsky
and Khammash 2006). Whenever too much is lost, the set is enlarged and that step is taken again.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.chains import outcomes, propagation
from meanfield.chains.absorption import enlarge
from meanfield.chains.interventions import after_firing, firings_at
from meanfield.chains.space import EXPANDED, INVALID, STOPPED, StateSpace, TooManyStates
from patchpop.arrays import Array
from patchpop.errors import LimitError
from patchpop.expressions.discontinuities import smooth_intervals
from patchpop.model.core import Model
from patchpop.model.interventions.schedule import Schedule

# This share of the error may be lost at once, and the rest at an even pace until the end.
_SHARE_AT_ONCE = 0.1
# A step in time may err by this share of the error, but rounding allows it no less than the second.
_SHARE_FOR_A_STEP, _LEAST_TOLERANCE = 0.01, 1e-11
# Each jump of a typical run adds about a unit of rounding, and they may add up to this, or to the error.
_MOST_ROUNDING = 1e-6
# The list of a random start's outcomes may hold this many counts.
_MOST_STARTING_COUNTS = 20_000_000


class RoundingMatters(LimitError):
    """A chain jumps so often that rounding would spoil its probabilities."""


class Course:
    """The distribution of a chain as time goes on, under the start and interventions of `model`.

    `p` is the distribution over the states of `space` at `time`. `lost` is the probability that has
    left them, which stays within `error` up to the time `until`.
    """

    def __init__(self, model: Model, space: StateSpace, until: float, error: float) -> None:
        self.model, self.space = model, space
        self.until, self.error, self.time, self.lost = until, error, 0.0, 0.0
        self._schedule, self.p = Schedule(model), np.zeros(0)
        self._tolerance = max(_SHARE_FOR_A_STEP * error, _LEAST_TOLERANCE)
        self._begin()

    def _begin(self) -> None:
        """Set the first distribution, and explore the states next to it."""
        self._intervene(*start_of(self.model))
        self.space.grow(np.flatnonzero(self.space.is_outside), self.space.chain.least_growth)

    @property
    def error_bound(self) -> float:
        """The most probability that can lie outside the states, allowing for the steps' own error."""
        return float(self.lost + _SHARE_FOR_A_STEP * self.error * self.space.is_outside.any())

    def distributions(self, times: Array) -> Iterator[Array]:
        """Yield `p` at each of the rising `times`, after any intervention at that time."""
        stops = self._schedule.stops[self._schedule.stops > self.time]
        if times[0] == 0:
            yield self.p
        for end in np.union1d(stops[stops < times[-1]], times[-1:]):
            steps = np.union1d(times[(times > self.time) & (times < end)], [end])
            for _ in self._follow(steps[steps > 0]):
                if self.time in stops:
                    moving = np.flatnonzero((self.p > 0) & (self.space.status != STOPPED))
                    if len(moving):
                        state, counts, chance = self.space.chain.placements(
                            self.space.states[moving]
                        )
                        chance, self.p[moving] = chance * self.p[moving][state], 0
                        self._intervene(counts, chance)
                if self.time in times:
                    yield self.p

    def _intervene(self, counts: Array, chance: Array) -> None:
        """Apply what is due now to a distribution of `counts`, and add the outcome to `p`."""
        chain, whole = self.space.chain, chance.sum()
        stopped = np.zeros((0, *counts.shape[1:]), np.int64), np.zeros(0)
        for firing in firings_at(self._schedule, self.time):
            ends = chain.stop.holds(counts)
            stopped = (
                np.concatenate([stopped[0], counts[ends]]),
                np.append(stopped[1], chance[ends]),
            )
            counts, chance = counts[~ends], chance[~ends]
            if len(counts):
                counts, chance = after_firing(self.model, firing, self.time, counts, chance)
        counts, chance = np.concatenate([stopped[0], counts]), np.append(stopped[1], chance)
        row, states, onward = chain.settled(counts)
        indices = self.space.index(states)
        self.space.expand(indices)
        self.p = self._padded(self.p) + np.bincount(indices, chance[row] * onward, len(self.space))
        self.lost += max(whole - chance.sum(), 0)
        self._check_rates(self.p, self._allowed(self.time) - self.lost, self.time)

    def _follow(self, times: Array) -> Iterator[None]:
        """Move `p` on to each of `times` in turn, and yield when it is there."""
        while len(times):
            is_outside, lost_before = self.space.is_outside, self.lost
            for time, p in zip(times, self._trial(times), strict=True):
                escapes, allowed = p * is_outside, self._allowed(time) - lost_before
                if escapes.sum() > allowed:
                    self._check_rates(escapes, allowed, time)
                    known = np.count_nonzero(is_outside), len(self.space)
                    enlarge(self.space, escapes, allowed)
                    if known == (np.count_nonzero(self.space.is_outside), len(self.space)):
                        raise TooManyStates(f"rounding alone loses more than {self.error:g}")
                    break
                self.lost = lost_before + max(escapes.sum(), 0)
                self.time, self.p = time, np.maximum(p, 0) * ~is_outside
                yield
            times = times[times > self.time]

    def _trial(self, times: Array) -> Iterator[Array]:
        """Yield the distribution at `times`, with what is lost resting in the states that it reached."""
        space, p = self.space, self._padded(self.p)
        if not space.chain.reads_time:
            return self._under_constant_rates(propagation.generator_of(space.rates()), p, times)
        inside = np.flatnonzero(space.status == EXPANDED)
        if not len(inside):
            return (p for _ in times)
        jumps = space.chain.jumps(space.states[inside])
        source = inside[jumps.source]
        kept = (jumps.nominal_rates() > 0) & (jumps.target != space.states[source]).any(axis=1)
        source, target = source[kept], space.index(jumps.target[kept])

        def generator_at(time: float) -> Any:
            rates = np.nan_to_num(jumps.rates(time)[kept])
            return propagation.generator_of(
                sparse.csr_array((rates, (source, target)), (len(p),) * 2)
            )

        def change(time: float, now: Array) -> Array:
            flows = jumps.rates(time)[kept] * now[source]
            is_invalid = np.isnan(flows)
            if is_invalid.any():
                states = np.unique(source[is_invalid])
                if now[states].sum() > self.error:
                    space.check(states[[now[states].argmax()]], time)
                flows[is_invalid] = 0
            return np.bincount(target, flows, len(now)) - np.bincount(source, flows, len(now))

        intervals = smooth_intervals([each.rate for each in space.chain.processes], self.until)
        return propagation.with_changing_rates(
            generator_at, change, intervals, p, self.time, times, self._tolerance
        )

    def _under_constant_rates(self, generator: Any, p: Array, times: Array) -> Iterator[Array]:
        """Yield the distribution at `times`, from `p` now, under a `generator` that does not change."""
        jumps_in_a_run = -generator.diagonal() @ p * self.until
        if jumps_in_a_run * np.finfo(float).eps > max(self.error, _MOST_ROUNDING):
            raise RoundingMatters(
                f"a run has about {jumps_in_a_run:.0e} events, so rounding would spoil the answer"
            )
        return propagation.with_constant_rates(generator, p, self.time, times, self._tolerance)

    def _check_rates(self, p: Array, allowed: float, time: float) -> None:
        """Raise a `RateError` if `p` gives states with invalid rates over half of what is `allowed`."""
        in_invalid = p * (self.space.status == INVALID)
        if in_invalid.sum() > allowed / 2:
            self.space.check(in_invalid.argmax(keepdims=True), time)

    def _allowed(self, time: float) -> float:
        """Return the probability that may have been lost by `time`."""
        elapsed = time / self.until if self.until else 1
        return self.error * (_SHARE_AT_ONCE + (1 - _SHARE_AT_ONCE - _SHARE_FOR_A_STEP) * elapsed)

    def _padded(self, p: Array) -> Array:
        """Return `p` with a 0 for each state that has been added since."""
        return np.pad(p, (0, len(self.space) - len(p)))


def start_of(model: Model) -> tuple[Array, Array]:
    """Return the possible starting counts `[row, species, patch]`, and their chances."""
    counts, chance = model.initial_counts()[None], np.ones(1)
    for species, patch in np.argwhere(model.starts_by_chance[:, None] & (model.initial > 0)):
        drawn = outcomes.poisson(np.full(len(counts), model.initial[species, patch] * model.size))
        chance = chance[drawn.draw] * drawn.chance
        kept = chance > outcomes.NEGLIGIBLE_CHANCE
        if kept.sum() * model.initial.size > _MOST_STARTING_COUNTS:
            raise TooManyStates("its start can be drawn in too many ways")
        counts, chance = counts[drawn.draw[kept]], chance[kept]
        counts[:, species, patch] = drawn.number[kept]
    return counts, chance
