"""This module finds the exact chance of a series of surveys, by the forward algorithm.

The master equation carries the distribution of the counts from one survey to the next, which is one
*stretch*. There each state is weighted by the chance of what was seen. The weights' sum is that
survey's likelihood, given the earlier ones, and the weighted distribution starts the next stretch.
"""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from meanfield.chains import propagation
from meanfield.chains.chain import Chain, Stop
from meanfield.chains.course import Course, start_of
from meanfield.chains.master import chain_of
from meanfield.chains.outcomes import TooManyOutcomes
from meanfield.chains.space import OPEN, STOPPED, StateSpace, TooManyStates
from patchpop.arrays import Array
from patchpop.errors import LimitError
from patchpop.model.core import Model

# A stretch first loses up to this probability, and is followed again unless that is at most the
# second share of the survey's chance.
_FIRST_ERROR, _RELATIVE_ERROR = 1e-13, 1e-6
# A survey whose chance is below this counts as impossible, since floats end soon after.
_LEAST_CHANCE = 1e-280
# The solvers that subtract resolve a survey's chance well down to the first of these, and not at all
# below the second.
_WELL_RESOLVED, _RESOLVED = 1e-7, 1e-10
# Uniformisation is always used if it takes less than the first time. It is used up to the second
# where the other solvers cannot resolve a survey's chance.
_QUICK_SECONDS, _MOST_SECONDS = 0.03, 5.0
# A state whose chance is below this after a survey is not carried on.
_NEGLIGIBLE = 1e-24
_MOST_STATES = 300_000
# All stretches share their states while there are no more than this. Beyond it, each needs only a part.
_MOST_SHARED = 1000


class Evidence(NamedTuple):
    """What was seen at one `time`.

    `log_chance` takes counts `[row, species, patch]`, and returns the log-density of what was seen
    for each row. `reads_patches` is false if it needs only each species' total. `totals` holds the
    total counts that were seen exactly, by the species' index.
    """

    time: float
    log_chance: Callable[[Array], Array]
    reads_patches: bool
    totals: Mapping[int, float]


class MasterFilter:
    """The forward algorithm for the full or the `aggregated` chain of a model.

    It remembers the states that it has used, so that the next call, for similar rates, need not search
    for them again.
    """

    def __init__(self, aggregated: bool) -> None:
        self._aggregated = aggregated
        self._known: dict[Hashable, Array] = {}

    def log_likelihoods(
        self, populations: Sequence[tuple[Model, Sequence[Evidence]]]
    ) -> list[list[float]]:
        """Return the log-likelihood of each survey of each population, given its earlier ones.

        The populations' models differ only in their starts. Each list ends at the first survey that is
        impossible. It raises `LimitError` if the states are too many.
        """
        model = populations[0][0]
        chain = chain_of(model, self._aggregated, None)
        times = ([0.0, *(each.time for each in surveys)] for _, surveys in populations)
        spans = Counter(_rounded(span) for each in times for span in np.diff(each))
        try:
            shared = self._states_for(chain, None, spans)
            return [self._forward(*each, shared) for each in populations]
        except (TooManyStates, TooManyOutcomes) as reason:
            raise LimitError(
                f"{model.source}: the master equation is too large: {reason}. Use --likelihood particles."
            ) from None

    def _forward(self, model: Model, surveys: Sequence[Evidence], shared: "_States") -> list[float]:
        """Return the log-likelihoods of one population's `surveys`. Most use the `shared` states."""
        (counts, chance), found = start_of(model), list[float]()
        if surveys[0].time == 0 and not model.acts_at_start:
            # No time has passed, so even in the aggregated chain the individuals have not moved.
            log_likelihood, chance = _weighed(chance, surveys[0].log_chance(counts))
            found.append(log_likelihood)
        start = _Start(0.0, counts, chance, is_settled=False)
        while len(found) < len(surveys) and -np.inf not in found:
            survey, states = surveys[len(found)], shared
            chain = _without_dead_ends(model, shared.space.chain, survey.totals)
            if chain is not shared.space.chain or len(shared.space) > _MOST_SHARED:
                key = start.time, survey.time, tuple(survey.totals.items())
                states = self._states_for(chain, key, Counter())
            log_likelihood, start = _across(model, states, start, survey)
            self._known[states.key] = states.space.states[states.space.status != OPEN]
            found.append(log_likelihood)
        return found

    def _states_for(self, chain: Chain, key: Hashable, spans: Counter[float]) -> "_States":
        """Return the states of `chain`, with those expanded that were last used under this `key`."""
        space, known = StateSpace(chain, _MOST_STATES), self._known.get(key)
        if known is not None and chain.has_fixed_states and known.shape[1] == chain.width:
            space.expand(space.index(known))
        return _States(key, space, spans, {})


class _States(NamedTuple):
    """A `space` of states, which is remembered by its `key`.

    `spans` counts the stretches of each length that will use it, and `transitions` keeps the matrices that
    serve several of those.
    """

    key: Hashable
    space: StateSpace
    spans: Counter[float]
    transitions: dict[Hashable, Array]


def _across(
    model: Model, states: _States, start: "_Start", survey: Evidence
) -> tuple[float, "_Start"]:
    """Follow one stretch. Return the log-likelihood of the `survey` at its end, and the next start."""
    space, chain, error, seconds = states.space, states.space.chain, _FIRST_ERROR, _QUICK_SECONDS
    while True:
        stretch = _Stretch(model, states, start, survey.time, error, seconds)
        (p,) = stretch.distributions(np.array([survey.time]))
        present = np.flatnonzero(p * (space.status != STOPPED))
        arrange = chain.placements if survey.reads_patches else chain.summaries
        log_likelihood, share = -np.inf, 0.0
        if len(present):
            row, counts, chance = arrange(space.states[present])
            log_chances = survey.log_chance(counts)
            log_likelihood, weights = _weighed(chance * p[present][row], log_chances)
            # This is the share of the probability that fits the survey, which the error is set against.
            share = np.exp(log_likelihood - log_chances.max()) if weights.any() else 0.0
        if stretch.has_only_added:
            if error <= max(_RELATIVE_ERROR * share, _LEAST_CHANCE):
                break
            error = max(_RELATIVE_ERROR * share / 2 if share else error**2, _LEAST_CHANCE)
        elif share > _WELL_RESOLVED or seconds == _MOST_SECONDS or chain.reads_time:
            share = share if share > _RESOLVED else 0.0
            break
        seconds = _MOST_SECONDS
    if not share:
        return -np.inf, start
    after = np.bincount(row, weights, len(present))
    kept = after > _NEGLIGIBLE
    return log_likelihood, _Start(survey.time, space.states[present[kept]], after[kept], True)


def _rounded(span: float) -> float:
    """Return a length of time to twelve figures, so that those which are meant to be equal are."""
    return float(f"{span:.12g}")


def _weighed(chance: Array, log_chances: Array) -> tuple[float, Array]:
    """Return the logarithm of the sum of `chance * exp(log_chances)`, and its terms as shares of it."""
    with np.errstate(divide="ignore"):
        terms = np.log(chance) + log_chances
    if not (terms > -np.inf).any():
        return -np.inf, np.zeros(len(chance))
    weights = np.exp(terms - terms.max())
    return float(terms.max() + np.log(weights.sum())), weights / weights.sum()


class _Start(NamedTuple):
    """The `chance` of each of some `rows` at `time`. They are states if `is_settled`, and else counts."""

    time: float
    rows: Array
    chance: Array
    is_settled: bool


class _Stretch(Course):
    """The distribution from a `start` up to the time `end`.

    It goes by uniformisation if that takes less than so many `seconds`. `has_only_added` says that it has
    always done so, and that small chances therefore have all their digits.
    """

    def __init__(
        self, model: Model, states: _States, start: _Start, end: float, error: float, seconds: float
    ) -> None:
        self._states, self._start, self._seconds = states, start, seconds
        self.has_only_added = not states.space.chain.reads_time
        super().__init__(model, states.space, end, error if self.has_only_added else _RESOLVED)

    def _begin(self) -> None:
        (self.time, rows, chance, is_settled), space = self._start, self.space
        is_new = not len(space)
        if is_settled:
            indices = space.index(rows)
            space.expand(indices)
            self.p = np.zeros(len(space))
            self.p[indices] = chance
        else:
            self._intervene(rows[chance > 0], chance[chance > 0])
        if is_new:
            space.grow(np.flatnonzero(space.is_outside), space.chain.least_growth)

    def _intervene(self, counts: Array, chance: Array) -> None:
        # What a pulse loses is only rounding, which no number of further states would win back.
        lost = self.lost
        super()._intervene(counts, chance)
        self.lost = lost

    def _trial(self, times: Array) -> Iterator[Array]:
        matrix = self._states.transitions.get(self._key(times))
        return super()._trial(times) if matrix is None else iter([matrix @ self._padded(self.p)])

    def _under_constant_rates(self, generator: Any, p: Array, times: Array) -> Iterator[Array]:
        span = times[-1] - self.time
        alone = propagation.seconds_to_uniformise(generator, span)
        shared = propagation.seconds_for_transitions(generator, span) / max(
            self._states.spans[_rounded(span)], 1
        )
        if shared < min(alone, self._seconds):
            self._states.transitions[self._key(times)] = propagation.transitions(
                generator, span, self.error
            )
            return self._trial(times)
        if alone < self._seconds:
            return propagation.by_uniformisation(generator, p, self.time, times, self.error)
        self.has_only_added, self.error = False, max(self.error, _RESOLVED)
        return super()._under_constant_rates(generator, p, times)

    def _key(self, times: Array) -> Hashable:
        """Return what decides the matrix that leads to the last of `times`, which is the only one here."""
        return len(self.space), len(self.space.edges), _rounded(times[-1] - self.time), self.error


class _DeadEnds(Stop):
    """The counts from which a survey can no longer be met.

    Each row of `weights` is a sum of species that never rises, and whose exact count at the survey
    is that entry of `least`. A sum that never falls has negative weights.
    """

    def __init__(self, model: Model, weights: Array, least: Array) -> None:
        super().__init__(model, None)
        self.text, self._sums, self._least = "a dead end", weights, least

    def holds(self, counts: Array) -> Array:
        return (counts.sum(axis=2) @ self._sums.T < self._least).any(axis=1)


def _without_dead_ends(model: Model, chain: Chain, totals: Mapping[int, float]) -> Chain:
    """Return `chain`, stopped wherever it can no longer come to the exact `totals` of some species.

    In an epidemic, for example, the susceptibles cannot rise again once they are below their next
    count. That leaves out most states.
    """
    if not totals or model.interventions:
        return chain
    alone = np.eye(len(model.species))[list(totals)]
    sums = np.vstack([alone, alone.sum(axis=0)])
    sums = np.vstack([sums, -sums])
    changes = [np.zeros(len(model.species))]
    for process in model.processes:
        changes.append(np.zeros(len(model.species)))
        for species, _, change in process.jumps():
            changes[-1][species] += change
        if process.brood:
            changes.append(np.eye(len(model.species))[process.actor])
    sums = sums[(sums @ np.transpose(changes) <= 0).all(axis=1)]
    if not len(sums):
        return chain
    stopped = copy.copy(chain)
    stopped.stop = _DeadEnds(model, sums, sums[:, list(totals)] @ list(totals.values()))
    return stopped
