"""This module keeps the part of a Markov chain's states that has been explored, and enlarges it.

A state is *open* while it is known only as the end of a jump. To *expand* it is to work out the
jumps out of it. The master equation is solved on the expanded states, and the probability that
reaches an open one is lost (the finite state projection of Munsky and Khammash 2006).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from meanfield.chains.chain import Chain
from meanfield.chains.outcomes import distinct_rows
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.errors import LimitError

# These are what is known of a state. One with an invalid rate stays as an open one does, and is an
# error only if it is reached with a chance that matters.
OPEN, EXPANDED, STOPPED, INVALID = range(4)
# All states together may hold this many numbers, which keeps them under a gigabyte.
_MOST_NUMBERS = 30_000_000
# States are expanded in batches for which the chain handles about this many numbers.
_WORK_IN_A_BATCH = 2_000_000
# Handling one number takes about this many seconds.
_SECONDS_PER_NUMBER = 5e-8
# A chain with one direction is expanded by this many states at a time, each way, or by this share
# of those that are wanted if that is more.
_SHORTEST_RAY, _RAY_SHARE = 8, 0.25


class TooManyStates(LimitError):
    """A chain needs more states than the limit. The caller says which model and what to do."""


class Edges(NamedTuple):
    """Jumps between states that go by their indices. A rate that reads the time is only nominal."""

    source: Array
    target: Array
    process: Array
    rate: Array


class StateSpace:
    """The states of `chain` that are known so far, of which there may be up to `limit`.

    `edges` has the jumps out of the expanded states, in one item for each batch of those.
    """

    def __init__(self, chain: Chain, limit: float) -> None:
        self.chain, self.limit = chain, int(min(limit, _MOST_NUMBERS / chain.width))
        self.edges: list[Edges] = []
        self._index: dict[bytes, int] = {}
        # These have spare rows, so that they are seldom copied.
        self._states, self._status = np.zeros((0, chain.width), np.int64), np.zeros(0, np.int8)

    def __len__(self) -> int:
        return len(self._index)

    @property
    def states(self) -> Array:
        return self._states[: len(self)]

    @property
    def status(self) -> Array:
        """Whether each state is OPEN, EXPANDED, STOPPED or INVALID."""
        return self._status[: len(self)]

    @property
    def is_outside(self) -> Array:
        """Whether the probability that reaches each state is lost."""
        return (self.status == OPEN) | (self.status == INVALID)

    def index(self, states: Array) -> Array:
        """Return the index of each of `states`, and add those that are new as open ones."""
        states, known = np.ascontiguousarray(states, np.int64), self._index
        keys = states.view(f"V{states.itemsize * self.chain.width}").ravel().tolist()
        indices = np.array([known.setdefault(key, len(known)) for key in keys], np.int64)
        if len(self) > len(self._status):
            self._states = np.pad(self._states, ((0, len(self)), (0, 0)))
            self._status = np.pad(self._status, (0, len(self)))
        self._states[indices] = states
        return indices

    def expand(self, indices: Array) -> Array:
        """Expand those of these states that are open, and return the open ones that they lead to."""
        indices = np.unique(indices[self.status[indices] == OPEN])
        if not len(indices):
            return indices
        work = self.chain.work(self.states[indices].max(axis=0))
        batches = int(np.ceil(min(len(indices) * work / _WORK_IN_A_BATCH, len(indices))))
        ends = []
        for batch in np.array_split(indices, batches):
            if len(self) > self.limit:
                raise TooManyStates(f"it needs more than {self.limit:,} states")
            deadline.spend(_SECONDS_PER_NUMBER * work * len(batch))
            ends.append(self._expand_batch(batch))
        reached = np.unique(np.concatenate(ends))
        return reached[self.status[reached] == OPEN]

    def grow(self, seeds: Array, wanted: float) -> None:
        """Expand `seeds`, and then layer upon layer beyond, until `wanted` states are done."""
        while len(seeds):
            if self.chain.direction is not None and len(seeds) < wanted < np.inf:
                # Layers of one state would be slow. These may include some that cannot be reached.
                length = int(max(_SHORTEST_RAY, _RAY_SHARE * wanted) / len(seeds))
                steps = np.arange(-length, length + 1)[:, None] * self.chain.direction
                ray = (self.states[seeds, None] + steps).reshape(-1, self.chain.width)
                seeds = self.index(ray[(ray >= 0).all(axis=1)])
            wanted -= np.count_nonzero(self.status[seeds] == OPEN)
            seeds = self.expand(seeds)
            if wanted <= 0:
                return

    def rates(self) -> Any:
        """Return the sparse rates `[from, to]` between the known states."""
        if not self.edges:
            return sparse.csr_array((len(self), len(self)))
        source, target, _, rate = map(np.concatenate, zip(*self.edges, strict=True))
        return sparse.csr_array((rate, (source, target)), (len(self), len(self)))

    def check(self, indices: Array, time: float) -> None:
        """Raise a `RateError` if any of these states has a rate that is invalid at `time`."""
        self.chain.jumps(self.states[indices]).check(time)

    def _expand_batch(self, indices: Array) -> Array:
        """Expand these open states, and return the indices of the states that they lead to."""
        is_stopped = self.chain.is_stopped(self.states[indices])
        self.status[indices] = np.where(is_stopped, STOPPED, EXPANDED)
        indices = indices[~is_stopped]
        if not len(indices):
            return indices
        jumps = self.chain.jumps(self.states[indices])
        source, rate = indices[jumps.source], jumps.nominal_rates()
        self.status[source[np.isnan(rate)]] = INVALID
        is_change = (jumps.target != self.states[source]).any(axis=1)
        kept = (rate > 0) & is_change & (self.status[source] == EXPANDED)
        # Many jumps share their end, and sorting is quicker than looking each one up.
        first, kind = distinct_rows(jumps.target[kept])
        ends = self.index(jumps.target[kept][first])
        target = ends[kind]
        whole = (each.astype(np.int32) for each in (source[kept], target, jumps.process[kept]))
        self.edges.append(Edges(*whole, rate[kept]))  # type: ignore[call-arg]
        return ends
