"""This module says what a Markov chain of whole individuals offers, and holds the full one.

A chain's *state* is a row of whole numbers. *Counts* are the individuals of each species in each
patch, and a *cell* is one species in one patch. A state of the full chain is just the counts. A
state of an aggregated chain stands for all the counts that the fast processes move between.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meanfield.chains.jumps import Jumps, Situations
from patchpop.arrays import Array
from patchpop.errors import InputError, within
from patchpop.expressions.evaluation import in_state
from patchpop.expressions.tree import Density, densities, patch_of, reads_time
from patchpop.model.interventions.stopping import named_in
from patchpop.model.lowered.interventions import resolve_stop
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

# A chain whose sites times cells pass this is not searched for a common direction.
_FEW_NUMBERS = 10_000


class Spread(NamedTuple):
    """Several distributions in one list: each `item` has a `chance`, given the row `given`."""

    given: Array
    item: Array
    chance: Array

    @classmethod
    def certain(cls, items: Array) -> "Spread":
        """Return the distributions in which each row surely leads to that row of `items`."""
        return cls(np.arange(len(items)), items, np.ones(len(items)))


def totals_of(model: LoweredModel) -> dict[str, Array]:
    """Return the weights `[species, patch]` of each species' total, and of each sum in `[totals]`."""
    species = np.eye(len(model.species))[:, :, None] * np.ones(len(model.patches))
    return {**dict(zip(model.species, species, strict=True)), **model.total_weights}


class Stop:
    """What ends a run: the extinction of any of some totals, or a condition, or nothing.

    `text` is as the option `stop` takes it. `weights` holds those of each such total.
    """

    def __init__(self, model: LoweredModel, text: str | None) -> None:
        if text is not None and not (isinstance(text, str) and text.strip()):
            raise InputError(f'stop is text, such as "N" or "total(N) > 30", not {text!r}.')
        self.model, self.text, self._condition = model, text, None
        self.weights = [totals_of(model)[name] for name in named_in(model, text)]
        if text is not None and not self.weights:
            with within(model.source):
                self._condition = resolve_stop(text, model.scope)
            assert self._condition.condition is not None
            if reads_time(self._condition.condition):
                raise InputError(
                    f"{model.source}: stop: here a condition cannot read the time. Leave t out, or "
                    "simulate runs by the method auto."
                )

    @property
    def placed_species(self) -> set[int]:
        """The species whose patches matter to it, and not only their totals."""
        uneven = {
            species
            for weights in self.weights
            for species, row in enumerate(weights != 0)
            if row.any() and not row[self.model.home[species]].all()
        }
        tree = self._condition.condition if self._condition else None
        reads = densities(tree) if tree else []
        return uneven | {each.species for each in reads if each.where != "total"}

    def check_start(self) -> None:
        """Raise an `InputError` if the stop is the extinction of something that is absent at first.

        A run then stops only after it has come and gone, which the counts alone do not tell.
        """
        if any(not self.model.initial[weights != 0].any() for weights in self.weights):
            raise InputError("the stop names a species or sum that is absent at the start")

    def holds(self, counts: Array) -> Array:
        """Say whether a run ends at each of `counts[row, species, patch]`."""
        model, ends = self.model, np.zeros(len(counts), bool)
        for weights in self.weights:
            ends |= ~counts[:, weights != 0].any(axis=1)
        if self._condition and self._condition.condition:
            state = model.values, counts / model.size, 0.0, self._condition.sites, model.size
            ends |= (in_state(self._condition.condition, *state) != 0).any(axis=-1)
        return ends


class Chain(ABC):
    """A Markov chain whose states have `width` numbers, and whose jumps come from `processes`.

    `size` is the number of individuals to a unit of density. `direction` is the one step of which
    all jumps are multiples, or None if there is no such step.
    """

    model: LoweredModel
    processes: Sequence[Process]
    stop: Stop
    size: float
    width: int
    direction: Array | None = None
    least_growth = 100  # It is worth exploring at least this many new states at a time.
    has_fixed_states = True  # Its states mean the same for any rates, and need not be found first.

    @property
    def reads_time(self) -> bool:
        return any(reads_time(process.rate.tree) for process in self.processes)

    @abstractmethod
    def jumps(self, states: Array) -> Jumps:
        """Return the jumps out of `states[row, number]`."""

    @abstractmethod
    def settled(self, counts: Array) -> Spread:
        """Return the states that each of `counts[row, species, patch]` leads to at once."""

    @abstractmethod
    def placements(self, states: Array) -> Spread:
        """Return the distribution of the counts `[species, patch]` in each of `states`."""

    @abstractmethod
    def work(self, state: Array) -> float:
        """Return roughly how many numbers `jumps` handles for one state."""

    def summaries(self, states: Array) -> Spread:
        """Return counts in each of `states` that give the right law to every total that it `knows`."""
        return self.placements(states)

    def knows(self, weights: Array) -> bool:
        """Say whether `summaries` gives the law of the total with these `weights[species, patch]`."""
        return True

    def is_stopped(self, states: Array) -> Array:
        """Say whether a run ends in each of `states`."""
        if self.stop.text is None:
            return np.zeros(len(states), bool)
        state, counts, _ = self.summaries(states)
        return np.bincount(state, self.stop.holds(counts), len(states)) > 0


class AggregatedChain(Chain):
    """A chain of the limit of small epsilon, which runs can enter and leave."""

    @abstractmethod
    def drawn_state(self, counts: Array, rng: np.random.Generator) -> Array:
        """Draw the state that `counts[species, patch]` leads to."""

    @abstractmethod
    def drawn_counts(self, states: Array, rng: np.random.Generator) -> Array:
        """Draw the counts `[row, species, patch]` in each of `states`."""


def densities_read_by(process: Process) -> list[Density]:
    """Return the densities that a process's rate or brood reads, once each."""
    formulas = [process.rate, *([process.brood] if process.brood else [])]
    return list(dict.fromkeys(node for each in formulas for node in densities(each.tree)))


def common_direction(steps: Array) -> Array | None:
    """Return the shortest step of which all `steps[step, number]` are multiples, or else None."""
    steps = steps[steps.any(axis=1)]
    if not len(steps) or np.linalg.matrix_rank(steps) > 1:
        return None
    return steps[0] // np.gcd.reduce(steps[0]) * np.gcd.reduce(steps.ravel())


class FullChain(Chain):
    """The chain of the counts in every cell, which the exact methods simulate.

    By default it has the model's own `processes`, `epsilon` and `size`.
    """

    def __init__(
        self,
        model: LoweredModel,
        stop: Stop,
        processes: Sequence[Process] | None = None,
        epsilon: float | None = None,
        size: float | None = None,
    ) -> None:
        self.model, self.stop, self.width = model, stop, model.initial.size
        self.processes = model.processes if processes is None else processes
        self.epsilon, self.size = epsilon or model.epsilon, size or model.size
        self._sites = sum(len(process.patch) for process in self.processes)
        if self._sites * self.width < _FEW_NUMBERS:
            steps = [np.zeros((0, self.width), np.int64)]
            for process in self.processes:
                sites = np.arange(len(process.patch))
                for brood in (0, 1) if process.brood else (0,):
                    steps.append(self._steps(process, sites, np.full(len(sites), brood)))
            self.direction = common_direction(np.concatenate(steps))

    def jumps(self, states: Array) -> Jumps:
        parts = []
        for index, process in enumerate(self.processes):
            situations = self._situations(process, self._as_counts(states))
            broods = situations.broods()
            steps = self._steps(process, situations.site[broods.draw], broods.number)
            target = states[situations.source[broods.draw]] + steps
            parts.append(Jumps.of(situations, index, broods, np.arange(len(target)), target))
        return Jumps.joined(parts, self.width)

    def settled(self, counts: Array) -> Spread:
        return Spread.certain(counts.reshape(len(counts), self.width))

    def placements(self, states: Array) -> Spread:
        return Spread.certain(self._as_counts(states))

    def work(self, state: Array) -> float:
        return (1 + self._sites) * self.width

    def can_empty(self) -> bool:
        """Say whether any one event can take the last individuals away."""
        for process in self.processes:
            if max(process.stoichiometry.values(), default=1) <= 0:
                sites = np.arange(len(process.patch))
                jumps = self.jumps(-self._steps(process, sites, 0 * sites))
                if (jumps.nominal_rates() != 0)[~jumps.target.any(axis=1)].any():
                    return True
        return False

    def _as_counts(self, states: Array) -> Array:
        return states.reshape(len(states), *self.model.initial.shape)

    def _situations(self, process: Process, counts: Array) -> Situations:
        """Return one situation for each row of `counts` and each site that has the reactants."""
        is_able = np.ones((len(counts), len(process.patch)), bool)
        for species, needed in process.reactants.items():
            is_able &= counts[:, species, process.patch] >= needed
        source, site = np.nonzero(is_able)
        patch, seen = process.patch[site], {}
        for node in densities_read_by(process):
            if node.where == "total":
                count = counts[:, node.species].sum(axis=1)[source] - node.without_actor
            else:
                place = patch_of(node.where, patch, process.dest[site])
                count = counts[source, node.species, place] - node.without_actor * (place == patch)
            seen[node] = count / self.size
        weight = np.full(len(source), process.scaled(1.0, self.epsilon, self.size))
        if process.per_capita and process.actor is not None:
            weight *= counts[source, process.actor, patch]
        return Situations(self.model, process, source, site, seen, weight)

    def _steps(self, process: Process, site: Array, brood: Array) -> Array:
        """Return the change `[event, cell]` that an event makes at each `site`, with its `brood`."""
        steps = np.zeros((len(site), *self.model.initial.shape), np.int64)
        events = np.arange(len(site))
        for species, patches, change in process.jumps():
            steps[events, species, patches[site]] += int(change)
        if process.brood:
            steps[events, process.actor, process.patch[site]] += brood
        return steps.reshape(len(site), self.width)
