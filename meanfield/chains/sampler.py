"""This module picks the jumps of an aggregated chain, for runs that are simulated side by side.

States go by their index in a `StateSpace`, and their rates are worked out when a run first gets
there. If rates depend on the time, a jump is proposed at a rate that bounds theirs within a *window*
of time, and is accepted with the chance that makes it exact (the thinning of Lewis and Shedler 1979).
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from meanfield.chains.chain import AggregatedChain, totals_of
from meanfield.chains.multinomial import MultinomialChain
from meanfield.chains.outcomes import TooManyOutcomes
from meanfield.chains.space import INVALID, OPEN, StateSpace, TooManyStates
from patchpop.arrays import Array, first_true
from patchpop.errors import LimitError, RateError
from patchpop.expressions.discontinuities import jump_times
from patchpop.model.interventions.stopping import sums_of_whole_species
from patchpop.model.totals import Sampler

_MOST_STATES = 1_000_000
# Where states are cheap, this many are worked out ahead of the runs.
_STATES_AHEAD = 64
# The time is cut into this many even windows, and again wherever a rate jumps.
_WINDOWS = 32


class ChainSampler(Sampler):
    """The jumps of `chain`, in tables with one row for each state that the runs have met."""

    def __init__(self, chain: AggregatedChain) -> None:
        self._chain, self._space = chain, StateSpace(chain, _MOST_STATES)
        self.labels, self._is_timed = [p.label for p in chain.processes], chain.reads_time
        model, totals = chain.model, totals_of(chain.model)
        names = [*model.species, *sums_of_whole_species(model)]
        self._counted = np.array([totals[name].any(axis=1) for name in names])
        # These are by state and jump. The running sums of the rates end in repeats of their total.
        self._running, self._targets = np.zeros((0, 1)), np.zeros((0, 1), np.int64)
        self._processes, self._batches_read = self._targets.copy(), 0
        # These are by state.
        self._lacks = np.zeros((0, len(names)), bool)
        self._population, self._is_stopped = np.zeros(0), np.zeros(0, bool)
        changes = jump_times([process.rate for process in chain.processes], model.until)
        self._window_ends = np.union1d(np.linspace(0, model.until, _WINDOWS + 1)[1:], changes)
        # These are by state and window, and are -1 until they are known.
        self._bounds = np.zeros((0, len(self._window_ends)))

    def entered(self, counts: Array, rng: np.random.Generator) -> int:
        with refusing_if_too_large(self._chain):
            return int(self._space.index(self._chain.drawn_state(counts, rng)[None])[0])

    def placed(self, states: Array, rng: np.random.Generator) -> Array:
        return self._chain.drawn_counts(self._space.states[states], rng)

    def facts(self, states: Array) -> tuple[Array, Array, Array]:
        new = self._space.states[len(self._population) :]
        if len(new):
            state, counts, _ = self._chain.summaries(new)
            totals = counts.sum(axis=2)
            lacks, population = np.zeros((len(new), len(self._counted)), bool), np.zeros(len(new))
            # The fast processes visit every arrangement at once, so one that lacks a species counts.
            np.logical_or.at(lacks, state, totals @ self._counted.T == 0)
            np.maximum.at(population, state, totals.sum(axis=1))
            self._lacks = np.concatenate([self._lacks, lacks])
            self._population = np.append(self._population, population)
            self._is_stopped = np.append(self._is_stopped, self._chain.is_stopped(new))
        return self._population[states], self._lacks[states], self._is_stopped[states]

    def bounds(self, states: Array, times: Array) -> tuple[Array, Array]:
        with refusing_if_too_large(self._chain):
            if self._is_timed:
                return self._bounds_in_windows(states, times)
            status = self._space.status[states]
            if (status == OPEN).any():
                ahead = _STATES_AHEAD if isinstance(self._chain, MultinomialChain) else 0
                self._space.grow(np.unique(states[status == OPEN]), ahead)
                self._read_new_jumps()
        is_invalid = self._space.status[states] == INVALID
        if is_invalid.any():
            self._space.check(states[is_invalid][:1], times[is_invalid][0])
        return self._running[states, -1], np.full(len(states), np.inf)

    def jumped(self, states: Array, times: Array, levels: Array) -> tuple[Array, Array]:
        if not self._is_timed:
            chosen = (self._running[states, :-1] <= levels[:, None]).sum(axis=1)
            return self._targets[states, chosen], self._processes[states, chosen]
        with refusing_if_too_large(self._chain):
            jumps = self._chain.jumps(self._space.states[states])
        rates = jumps.rates(times)
        if np.isnan(rates).any():
            run = jumps.source[np.isnan(rates)][0]
            self._space.check(states[[run]], times[run])
        row, column, width = _places(jumps.source)
        running, jump = np.zeros((len(states), width)), np.zeros((len(states), width), np.int64)
        running[row, column], jump[row, column] = rates, np.arange(len(rates))
        chosen = (running.cumsum(axis=1) <= levels[:, None]).sum(axis=1)
        accepted = np.flatnonzero(chosen < width)
        jump = jump[accepted, chosen[accepted]]
        after, processes = states.copy(), np.full(len(states), -1)
        after[accepted] = self._space.index(jumps.target[jump])
        processes[accepted] = jumps.process[jump]
        return after, processes

    def _read_new_jumps(self) -> None:
        """Put the jumps of the states that were last expanded into the tables."""
        for edges in self._space.edges[self._batches_read :]:
            row, column, width = _places(edges.source)
            self._make_room(width)
            self._running[row, column] = edges.rate
            self._targets[row, column], self._processes[row, column] = edges.target, edges.process
            rows = np.unique(row)
            self._running[rows] = self._running[rows].cumsum(axis=1)
        self._batches_read = len(self._space.edges)
        self._make_room(1)

    def _make_room(self, width: int) -> None:
        """Enlarge the tables to hold every known state, each with up to `width` jumps."""
        rows, columns = self._running.shape
        more = (0, len(self._space) if len(self._space) > rows else 0), (0, max(width - columns, 0))
        if more != ((0, 0), (0, 0)):
            taller = np.pad(self._running, (more[0], (0, 0)))
            self._running = np.pad(taller, ((0, 0), more[1]), "edge")
            self._targets, self._processes = (
                np.pad(self._targets, more),
                np.pad(self._processes, more),
            )

    def _bounds_in_windows(self, states: Array, times: Array) -> tuple[Array, Array]:
        """Return a bound on each run's rate of jumping, and the end of the window in which it holds."""
        ends = self._window_ends
        windows = np.minimum(np.searchsorted(ends, times, "right"), len(ends) - 1)
        self._bounds = np.pad(
            self._bounds, ((0, len(self._space) - len(self._bounds)), (0, 0)), constant_values=-1
        )
        new = np.unique(states[self._bounds[states, 0] == -1])
        if len(new):
            jumps = self._chain.jumps(self._space.states[new])
            for window, (start, end) in enumerate(zip([0.0, *ends], ends, strict=False)):
                upper = jumps.upper_bounds(start, np.nextafter(end, 0))
                self._bounds[new, window] = np.bincount(jumps.source, upper, len(new))
        bounds = self._bounds[states, windows]
        run = first_true(~np.isfinite(bounds))
        if run is not None:
            self._space.check(states[[run]], times[run])
            raise RateError(
                f"{self._chain.model.source}: a rate has no bound near t = {times[run]:.6g}. Keep "
                "each divisor away from 0, or use the method auto."
            )
        return bounds, ends[windows]


@contextmanager
def refusing_if_too_large(chain: AggregatedChain) -> Iterator[None]:
    """Turn a chain's complaint of its size into an error that says what the user can do."""
    try:
        yield
    except (TooManyStates, TooManyOutcomes) as reason:
        raise LimitError(
            f"{chain.model.source}: the method aggregated cannot average the rates, since {reason}. "
            "Lower --size, or use the method auto or `solve --aggregated`."
        ) from None


def _places(source: Array) -> tuple[Array, Array, int]:
    """Return a row and a column for each jump, with a row for each `source`, and the columns needed."""
    order, column = np.argsort(source, kind="stable"), np.zeros(len(source), np.int64)
    column[order] = np.arange(len(source)) - np.searchsorted(source[order], source[order])
    return source, column, int(column.max(initial=0)) + 1
