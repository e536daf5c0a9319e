"""This module holds `master_equation`, which gives the probabilities of counts without simulating.

A *total* is a species summed over the patches, or a sum in `[totals]`. The *end* of a run is when
its stop first holds, or else when all have died out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from threadpoolctl import threadpool_limits

from meanfield.aggregation.totals import Aggregation, unpack
from meanfield.chains.absorption import Lifetime, NoAnswer, lifetime
from meanfield.chains.answer import Law, MasterSolution
from meanfield.chains.averaged import aggregated_chain
from meanfield.chains.chain import Chain, FullChain, Stop, totals_of
from meanfield.chains.course import Course, RoundingMatters
from meanfield.chains.forecast import doubt_of_limit, refuse_if_too_large
from meanfield.chains.outcomes import TooManyOutcomes
from meanfield.chains.space import STOPPED, StateSpace, TooManyStates
from patchpop import checks
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, warn
from patchpop.expressions.tree import reads_time
from patchpop.model.core import Model
from patchpop.model.features import Feature, Method
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.rates import check_is_countable
from patchpop.model_file import ModelLike
from patchpop.results.dataset import DEFAULT_MAX_MEMORY, output_times

DEFAULT_ERROR, DEFAULT_MAX_STATES = 1e-8, 2_000_000
_NO_TRAITS = "with traits, the counts alone do not fix the rates"
_MASTER = Method(
    name="master",
    takes={
        *(Feature.FAST_REACTIONS, Feature.TIME, Feature.SERIES, Feature.POISSON_STARTS),
        *(Feature.PULSES, Feature.TIMETABLES),
    },
    reasons={
        Feature.TRAITS: _NO_TRAITS,
        Feature.TRAITS_ON_ARRIVAL: _NO_TRAITS,
        Feature.AGE: "with age, the counts alone do not fix the rates",
    },
)
# Rounding does not allow a smaller error than the first, and the second would bound nothing.
_LEAST_ERROR, _MOST_ERROR = 1e-12, 0.1
# The mean time needs six digits, so the chance of leaving the states before the end is at most this.
_ERROR_OF_LIFETIME = 1e-8
# The mean time needs LU factors, so it is sought on up to this many states.
_STATES_FOR_LIFETIME = 300_000
# Up to this many species times patches, it is first checked that the last individual can die at all.
_MOST_CELLS_FOR_CHECK = 100
# The laws at one output time take about this many bytes.
_BYTES_PER_TIME = 10_000


def master_equation(
    model: ModelLike | Aggregation,
    *,
    aggregated: bool = False,
    stop: str | None = None,
    error: float = DEFAULT_ERROR,
    points: int | None = None,
    times: ArrayLike | None = None,
    max_states: float = DEFAULT_MAX_STATES,
    long_run: bool = True,
) -> MasterSolution:
    """Find the probability of every count, and how long a population lasts, without simulating.

    Parameters
    ----------
    model
        A `Model`, a model file, an SBML file, a bundled model's name, or an `Aggregation`.
    aggregated
        Whether to take the individuals' limit as epsilon shrinks, at the model's size.
    stop
        What ends a run, as in `simulate`: "extinction", some species, or a condition.
    error
        The most probability that may lie outside the states that are kept.
    points
        The number of evenly spaced output times, with both ends. By default 101.
    times
        The output times themselves, in place of `points`.
    max_states
        The most states that may be kept.
    long_run
        Whether to find the mean time to the end, and the quasi-stationary distribution.

    Returns
    -------
    MasterSolution
        The distribution of each total over time, and what the long run holds.

    Raises
    ------
    LimitError
        If the model needs too many states.

    Examples
    --------
    >>> round(master_equation("mate-finding", aggregated=True).mean_extinction_time, 3)
    21.344
    """
    model, aggregated, order = unpack(model, aggregated, None)
    if order:
        raise InputError(
            "the master equation takes no first-order correction. Leave out the order."
        )
    if not _LEAST_ERROR <= checks.positive("error", error) <= _MOST_ERROR:
        raise InputError(f"error is {error:g}. Give one from {_LEAST_ERROR:g} to {_MOST_ERROR:g}.")
    max_states = checks.positive("max_states", max_states)
    wanted = output_times(model, points, times, _BYTES_PER_TIME, DEFAULT_MAX_MEMORY)
    chain = chain_of(model, aggregated, stop)
    try:
        refuse_if_too_large(model, chain, error, max_states)
        # The dense matrices here are small, and waking BLAS's threads would cost more than they do.
        with threadpool_limits(1, "blas"):
            return _solved(
                model,
                Course(model, StateSpace(chain, max_states), wanted[-1], error),
                wanted,
                long_run,
            )
    except RoundingMatters as reason:
        raise LimitError(
            f"{model.source}: {reason}. Add --aggregated, or raise --epsilon or --error."
        ) from None
    except (TooManyStates, TooManyOutcomes) as reason:
        can_aggregate = not aggregated and any(process.is_fast for process in model.processes)
        first = "Add --aggregated, lower" if can_aggregate else "Lower"
        raise LimitError(
            f"{model.source}: the master equation is too large: {reason}. {first} --size or --until, "
            "raise --max-states, or simulate with `run`."
        ) from None


def chain_of(model: Model, aggregated: bool, stop: str | None) -> Chain:
    """Return the model's full or aggregated chain, or raise an error that says why it has none."""
    reason: object = _MASTER.obstacle(model)
    if model.has_random_times:
        reason = "it takes no interventions by `rate`"
    if any(process.brood and reads_time(process.brood.tree) for process in model.processes):
        reason = "it takes no conversion that depends on the time"
    if any(each.priority is not None for each in model.interventions):
        reason = "it takes no interventions with a priority"
    if reason is None:
        check_is_countable(model)
        if model.noises:
            warn(f"{model.source}: `noise` is for the ODE alone, and individuals run without it.")
        rule = Stop(model, stop)
        try:
            rule.check_start()
            return aggregated_chain(model, stop) if aggregated else FullChain(model, rule)
        except InputError as error:
            reason = error
    raise InputError(f"{model.source}: the master equation does not apply: {reason}. Use `run`.")


def _solved(model: Model, course: Course, times: Array, long_run: bool) -> MasterSolution:
    """Follow a `course` through the output `times`, and then find the long run if that is wanted."""
    space, start = course.space, course.p.copy()
    tally, doubt = _Tally(model, space), doubt_of_limit(model, space.chain)
    notes = [doubt] if doubt else []
    laws, ended = [], []
    for p in course.distributions(times):
        laws.append(tally.laws(p))
        ended.append(p @ tally.is_end(np.arange(len(p))))
    left_out = [name for name in model.totals if name not in laws[0]]
    if left_out:
        notes.append(
            f"The sum {left_out[0]} is left out, since it is no whole count that the states fix."
        )
    states, found = int(np.count_nonzero(~space.is_outside)), None
    if long_run and (space.chain.reads_time or model.interventions):
        notes.append("There is no mean time, since rates or interventions depend on the time.")
    elif long_run:
        try:
            found = _lifetime(course, start, tally)
        except NoAnswer as reason:
            notes.append(f"No mean time to the end is given: {reason}.")
    settled = None if found is None or found.quasi_stationary is None else found.quasi_stationary
    if found is not None and found.mean and settled is None:
        notes.append("The quasi-stationary distribution is approached too slowly to be found.")
    return MasterSolution(
        model=model,
        aggregated=not isinstance(space.chain, FullChain),
        stop=space.chain.stop.text,
        times=times,
        laws={name: _joined([each[name] for each in laws]) for name in laws[0]},
        ended=np.array(ended),
        states=states,
        error_bound=course.error_bound,
        mean_extinction_time=None if found is None else found.mean,
        quasi_stationary=None if settled is None else tally.laws(settled),
        rate=None if found is None else found.rate,
        notes=tuple(notes),
    )


def _lifetime(course: Course, start: Array, tally: "_Tally") -> Lifetime:
    """Return how long the chain of a `course` lasts from `start`, or raise `NoAnswer`."""
    space = course.space
    model, stop = course.model, space.chain.stop
    is_small = model.initial.size <= _MOST_CELLS_FOR_CHECK and model.initial_counts().any()
    if stop.text is None and is_small and not FullChain(model, stop).can_empty():
        raise NoAnswer("it is not sure to happen, since the last individual cannot die")
    space.limit = min(space.limit, _STATES_FOR_LIFETIME)
    likely = int((course.p * ~tally.is_end(np.arange(len(course.p)))).argmax())
    try:
        return lifetime(space, start, tally.is_end, likely, min(course.error, _ERROR_OF_LIFETIME))
    except (TooManyStates, TooManyOutcomes) as reason:
        raise NoAnswer(f"{reason} to tell whether and when the end comes") from None


class _Tally:
    """This turns distributions over the states of `space` into those of the totals."""

    def __init__(self, model: LoweredModel, space: StateSpace) -> None:
        self._space, self._known = space, 0
        self._weights: Mapping[str, Array] = {
            name: weights.astype(np.int64)
            for name, weights in totals_of(model).items()
            if (weights % 1 == 0).all() and space.chain.knows(weights)
        }
        # For each total, these are its values, and the sparse chances `[value, state]` of each.
        self._tables: dict[str, tuple[Array, Any]] = {}
        self._is_empty = np.zeros(0, bool)

    def laws(self, p: Array) -> dict[str, Law]:
        """Return each total's law, given the distribution `p` over the first states."""
        self._update()
        p = np.pad(p, (0, self._known - len(p)))
        return {name: Law(values, table @ p) for name, (values, table) in self._tables.items()}

    def is_end(self, indices: Array) -> Array:
        """Say whether a run ends at each of these states."""
        if self._space.chain.stop.text is not None:
            return self._space.status[indices] == STOPPED
        self._update()
        return self._is_empty[indices]

    def _update(self) -> None:
        """Make the tables again if states have been added."""
        if self._known == len(self._space):
            return
        self._known = len(self._space)
        state, counts, chance = self._space.chain.summaries(self._space.states)
        self._is_empty = np.bincount(state, counts.any(axis=(1, 2)), self._known) == 0
        for name, weights in self._weights.items():
            values, value = np.unique(np.tensordot(counts, weights), return_inverse=True)
            shape = len(values), self._known
            self._tables[name] = values, sparse.csr_array((chance, (value, state)), shape)


def _joined(laws: list[Law]) -> Law:
    """Return the laws of one total at several times as one, without the counts that never occur."""
    counts = np.unique(np.concatenate([law.counts[law.probability > 0] for law in laws]))
    probability = np.zeros((len(laws), len(counts)))
    for row, law in zip(probability, laws, strict=True):
        occurs = law.probability > 0
        row[np.searchsorted(counts, law.counts[occurs])] = law.probability[occurs]
    return Law(counts, probability)
