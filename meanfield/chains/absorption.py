"""This module finds how long a Markov chain lasts, and its quasi-stationary distribution.

Both come from *occupation times*: how long the chain spends in each state before it leaves a set.
They solve a linear system, which rounding ruins once the chain makes some 1e16 jumps before it
leaves. So a few *anchors*, the states where it lingers, are taken out. From any other state it soon
leaves or meets an anchor, so SciPy's LU factors are accurate there, and solving with them only adds
positive numbers. The anchors' own small system is solved by GTH elimination (Grassmann, Taksar and
Heyman 1985), which subtracts nothing. Times of any length then keep their digits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from meanfield.chains.propagation import factorised, seconds_to_factorise
from meanfield.chains.space import INVALID, OPEN, StateSpace, TooManyStates
from meanfield.markov.classes import downstream
from patchpop import deadline
from patchpop.arrays import Array

# From any state, the chain must leave or meet an anchor within this many jumps on average. Rounding
# then costs the results at most as many units in their last place.
_MOST_JUMPS, _MOST_ANCHORS = 1e9, 24
# The diagonal is raised by this share, which is rounding's own, so that no pivot is exactly 0.
_ROUNDING = 4e-16
# A float holds no longer time than about this.
_LONGEST_TIME = 1e300
# Inverse iteration ends when the distribution changes by less than this, or after so many steps.
_CONVERGED, _MOST_ITERATIONS = 1e-11, 400
# The set of states grows by this share at a time.
_GROWTH = 0.5
# The open states that take the least of the lost probability, up to this share, are not expanded.
_SHARE_PASSED_OVER = 1e-3
# The search gives up where one factorisation is forecast to take longer than this.
_MOST_SECONDS = 12


class NoAnswer(Exception):
    """The chain has no mean time to its end, or it cannot be found. The argument is the reason."""


class Lifetime(NamedTuple):
    """The `mean` time until a chain ends, and its `quasi_stationary` distribution by state.

    That is the distribution after a long time, given that the chain has not ended. From there it
    ends at the `rate`. Both are None if the chain ends at once, or if that law was not found.
    """

    mean: float
    quasi_stationary: Array | None = None
    rate: float | None = None


class _Occupation:
    """A solver for occupation times, under the sparse `rates[from, to]` and the rates of leaving.

    `anchors` starts as a guess, and gains any other states that are needed.
    """

    def __init__(self, rates: Any, leaving: Array, anchors: Sequence[int]) -> None:
        self.anchors, outflow = list(anchors), rates.sum(axis=1) + leaving
        while True:
            rest = self._rest = np.setdiff1d(np.arange(len(leaving)), self.anchors)
            self._factors = None
            if not len(rest):
                break
            diagonal = sparse.diags_array(outflow[rest] * (1 + _ROUNDING))
            self._factors = factorised(diagonal - rates[rest][:, rest])
            if np.abs(self._factors.solve(outflow[rest])).max() < _MOST_JUMPS:
                break
            if len(self.anchors) >= _MOST_ANCHORS:
                raise NoAnswer("its rates lie so far apart that rounding would spoil the answer")
            self.anchors.append(int(rest[np.abs(self._in_rest(np.ones(len(rest)))).argmax()]))
        from_anchors = rates[self.anchors]
        self._to_anchors = rates[rest][:, self.anchors]
        # This is the time spent in each other state, for a unit of time in each anchor.
        self._excursions = np.array([self._in_rest(row) for row in from_anchors[:, rest].toarray()])
        self._excursions = self._excursions.reshape(len(self.anchors), len(rest))
        self._between = (
            from_anchors[:, self.anchors].toarray() + self._excursions @ self._to_anchors
        )
        self._leaving = leaving[self.anchors] + self._excursions @ leaving[rest]

    def times(self, start: Array) -> Array:
        """Return the mean time spent in each state, from the distribution `start`."""
        times, first = np.zeros(len(start)), self._in_rest(start[self._rest])
        arrivals = start[self.anchors] + first @ self._to_anchors
        with np.errstate(all="ignore"):
            times[self.anchors] = _by_elimination(self._between, self._leaving, arrivals)
            times[self._rest] = first + times[self.anchors] @ self._excursions
            if not times.sum() < _LONGEST_TIME:
                raise NoAnswer(f"the end never comes, or else takes longer than {_LONGEST_TIME:g}")
        return times

    def _in_rest(self, start: Array) -> Array:
        """Return the time spent in each other state before the chain leaves or meets an anchor."""
        return self._factors.solve(start, "T") if self._factors else start


def _by_elimination(rates: Array, leaving: Array, start: Array) -> Array:
    """Return the occupation times of a small chain, by bypassing its states from the last on."""
    rates, leaving, start = rates.copy(), leaving.copy(), start.copy()
    outflow, times = np.zeros(len(start)), np.zeros(len(start))
    for state in reversed(range(len(start))):
        outflow[state] = rates[state, :state].sum() + leaving[state]
        onward = rates[state, :state] / outflow[state]
        rates[:state, :state] += np.outer(rates[:state, state], onward)
        leaving[:state] += rates[:state, state] * (leaving[state] / outflow[state])
        start[:state] += start[state] * onward
    for state in range(len(start)):
        times[state] = (start[state] + times[:state] @ rates[:state, state]) / outflow[state]
    return times


def lifetime(space: StateSpace, start: Array, is_end: Any, likely: int, error: float) -> Lifetime:
    """Return how long a chain lasts from the distribution `start`, enlarging `space` as needed.

    `is_end(indices)` says at which states it ends, and `likely` is a state where it may linger. The
    chance that it leaves `space` before its end is at most `error`.
    """
    anchors = np.array([likely])
    while True:
        start, rates = np.pad(start, (0, len(space) - len(start))), space.rates()
        ends, is_outside = is_end(np.arange(len(space))), space.is_outside
        goes_on = ~ends & ~is_outside
        rates = sparse.diags_array(goes_on * 1.0) @ rates
        rates.eliminate_zeros()
        is_inside = downstream(rates, start > 0) & goes_on
        if not downstream(rates.T.tocsr(), ~goes_on)[is_inside].all():
            raise NoAnswer("it is not sure to happen, since some runs can never get there")
        inside = np.flatnonzero(is_inside)
        if not len(inside):
            return Lifetime(0.0)
        if len(inside) > space.limit:
            raise TooManyStates(f"it needs more than {space.limit:,} states")
        rates = rates[inside]
        seconds = seconds_to_factorise(rates[:, inside])
        if seconds > _MOST_SECONDS:
            raise TooManyStates(f"it needs more than {len(space):,} states")
        deadline.spend(seconds)
        guesses = np.flatnonzero(np.isin(inside, anchors)).tolist()
        solver = _Occupation(rates[:, inside], rates @ (~goes_on * 1.0), guesses)
        anchors, times = inside[solver.anchors], solver.times(start[inside])
        escapes = times @ rates * (is_outside & ~ends)
        if escapes.sum() <= error:
            settled = _quasi_stationary(solver, times)
            if settled is None:
                return Lifetime(float(times.sum()))
            escapes = settled @ rates * (is_outside & ~ends)
            if escapes.sum() <= error:
                law = np.zeros(len(space))
                law[inside] = settled / settled.sum()
                return Lifetime(float(times.sum()), law, float(1 / settled.sum()))
        if escapes[space.status == INVALID].sum() > error / 2:
            raise NoAnswer("a rate turns invalid in a state that it can reach before then")
        enlarge(space, escapes, error)


def enlarge(space: StateSpace, escapes: Array, allowed: float) -> None:
    """Enlarge `space` beyond the open states that most of the lost probability `escapes` to.

    Those that are passed over lose a quarter of the chance that is `allowed`, or a small share of all.
    """
    candidates = np.flatnonzero(space.status == OPEN)
    candidates = candidates[np.argsort(escapes[candidates], kind="stable")]
    running = np.maximum(escapes[candidates], 0).cumsum()
    seeds = candidates[running > max(allowed / 4, _SHARE_PASSED_OVER * running.max(initial=0))]
    room = space.limit - len(space)
    space.grow(seeds, max(min(_GROWTH * len(space), room / 2), space.chain.least_growth))


def _quasi_stationary(solver: _Occupation, times: Array) -> Array | None:
    """Return the occupation times from the quasi-stationary distribution, by inverse iteration.

    They are that distribution over its rate of ending. The result is None if they do not settle.
    """
    for _ in range(_MOST_ITERATIONS):
        law = times / times.sum()
        times = solver.times(law)
        if np.abs(times / times.sum() - law).sum() < _CONVERGED:
            return times
    return None
