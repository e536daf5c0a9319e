"""This module holds the aggregated chain of a model whose fast processes are constant moves.

Individuals then move independently. A *group* is a set of one species' patches that its moves link
and never leave, and a state is the number in each group. Within a group they are spread
multinomially, with the moves' stationary *shares* as the chances. Each slow rate is averaged over
that law (Kang and Kurtz 2013), which needs only the few patches that the rate reads.

A *site* is a patch or link where a process happens, and the *actor* is the individual it happens to.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from meanfield.chains import outcomes
from meanfield.chains.chain import (
    AggregatedChain,
    Spread,
    Stop,
    common_direction,
    densities_read_by,
)
from meanfield.chains.jumps import Jumps, Situations
from meanfield.systems.moves import sparse_move_rates, stationary_of
from meanfield.systems.sparse import is_large
from patchpop.arrays import Array
from patchpop.expressions.tree import Where, patch_of
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

# Sites whose shares have logarithms that agree to this many decimals are averaged once for all.
_DECIMALS_ALIKE = 13
# Handling one situation costs about as much as this many numbers do in the full chain.
_WORK_PER_SITUATION = 4
# A list of all the ways to place individuals may hold this many counts.
_MOST_PLACED = 20_000_000


class _Draw(NamedTuple):
    """The individuals drawn for one cell, by situation: its patch, their number, and its share."""

    species: int
    patch: Array
    number: Array
    share: Array


class MultinomialChain(AggregatedChain):
    """The chain of the groups' totals, for a `model` that is at its limit of small epsilon.

    `group` and `shares` are by species and patch. A patch that the moves empty has the group -1.
    `endings[species]` has the sparse chances `[patch, group]` of ending up in each group.
    """

    def __init__(self, model: LoweredModel, stop: Stop, size: float | None = None) -> None:
        self.model, self.stop, self.size = model, stop, size or model.size
        self.processes = [process for process in model.processes if not process.is_fast]
        self.group, self.shares = np.full(model.initial.shape, -1), np.zeros(model.initial.shape)
        self._members: list[tuple[int, Array]] = []  # These are each group's species and patches.
        absorptions = []
        for species, home in enumerate(model.home):
            found = stationary_of(sparse_move_rates(model, species), home, is_large(model))
            absorptions.append((len(self._members), sparse.coo_array(found.absorption)))
            self.shares[species] = found.shares.sum(axis=0)
            for patches in found.closed:
                self.group[species, patches] = len(self._members)
                self._members.append((species, patches))
        self.width = len(self._members)
        self.owners = np.array([species for species, _ in self._members])
        shape = len(model.patches), self.width
        self.endings = [
            sparse.csr_array((each.data, (each.col, first + each.row)), shape)
            for first, each in absorptions
        ]
        self._sites = [self._distinct_sites(process) for process in self.processes]
        if self.width == 1:
            steps = [[sum(p.stoichiometry.values())] for p in self.processes] + [[0]]
            steps += [[1] for process in self.processes if process.brood]
            self.direction = common_direction(np.array(steps, np.int64))

    def jumps(self, states: Array) -> Jumps:
        parts = []
        for index, process in enumerate(self.processes):
            situations = self._situations(process, states, *self._sites[index])
            broods = situations.broods()
            source, site = situations.source[broods.draw], situations.site[broods.draw]
            first, kind = outcomes.distinct_rows(np.column_stack([source, site, broods.number]))
            source, site = source[first], site[first]
            unchanged = Jumps.of(situations, index, broods, kind, states[source])
            jump, target, chance = self._after(process, states[source], site, broods.number[first])
            parts.append(unchanged.redirected(jump, source[jump], target, chance))
        return Jumps.joined(parts, self.width)

    def settled(self, counts: Array) -> Spread:
        spread = Spread.certain(self._in_groups(counts))
        for species, patch in np.argwhere(counts.any(axis=0) & (self.group < 0)):
            arrivals = counts[spread.given, species, patch]
            spread = self._with_arrivals(spread, species, np.full(len(arrivals), patch), arrivals)
        return spread

    def placements(self, states: Array) -> Spread:
        state, left, chance = Spread.certain(states.copy())
        counts = np.zeros((len(states), *self.shares.shape), np.int64)
        for group, (species, patches) in enumerate(self._members):
            shares_left = self.shares[species, patches][::-1].cumsum()[::-1]
            for patch, share_left in zip(patches, shares_left, strict=True):
                share = np.full(len(left), self.shares[species, patch] / share_left)
                drawn = outcomes.binomial(left[:, group], share)
                if len(drawn.draw) * self.shares.size > _MOST_PLACED:
                    raise outcomes.TooManyOutcomes("the individuals can be placed in too many ways")
                state, left, counts = state[drawn.draw], left[drawn.draw], counts[drawn.draw]
                chance = chance[drawn.draw] * drawn.chance
                left[:, group] -= drawn.number
                counts[:, species, patch] = drawn.number
        return Spread(state, counts, chance)

    def summaries(self, states: Array) -> Spread:
        """Return counts that have each group's individuals in its first patch."""
        counts = np.zeros((len(states), *self.shares.shape), np.int64)
        counts[:, self.owners, [patches[0] for _, patches in self._members]] = states
        return Spread.certain(counts)

    def knows(self, weights: Array) -> bool:
        return all(np.ptp(weights[species, patches]) == 0 for species, patches in self._members)

    def work(self, state: Array) -> float:
        totals = np.bincount(self.owners, state)
        # The outcomes of a count are most numerous where its share is nearest to a half.
        widest = np.where(self.shares < 1, np.minimum(self.shares, 0.5), 0).max(axis=1)
        lengths, work = outcomes.most_outcomes(totals, widest), float(self.shares.size)
        for process, (sites, _) in zip(self.processes, self._sites, strict=True):
            situations = np.prod([lengths[species] for species, _ in _cells_read_by(process)])
            work += len(sites) * (_WORK_PER_SITUATION * situations + self.width)
        return work

    def drawn_state(self, counts: Array, rng: np.random.Generator) -> Array:
        state = self._in_groups(counts[None])[0]
        for species, patch in np.argwhere((counts > 0) & (self.group < 0)):
            chances = self.endings[species][[patch]].toarray()[0]
            state += rng.multinomial(counts[species, patch], chances / chances.sum())
        return state

    def drawn_counts(self, states: Array, rng: np.random.Generator) -> Array:
        counts = np.zeros((len(states), *self.shares.shape), np.int64)
        for totals, (species, patches) in zip(states.T, self._members, strict=True):
            shares = self.shares[species, patches]
            counts[:, species, patches] = rng.multinomial(totals, shares / shares.sum())
        return counts

    def _in_groups(self, counts: Array) -> Array:
        """Return the number `[row, group]` that are already in each group."""
        return np.column_stack([counts[:, s, patches].sum(axis=1) for s, patches in self._members])

    def _distinct_sites(self, process: Process) -> tuple[Array, Array]:
        """Return one of each kind of site at which a process can happen, and how many are like it."""
        has_reactants = np.all(self.shares[list(process.reactants)] > 0, axis=0)
        sites = np.flatnonzero(has_reactants[process.patch])
        reads_elsewhere = any(where != "here" for _, where in _cells_read_by(process))
        if process.changes_patch or reads_elsewhere or not len(sites):
            return sites, np.ones(len(sites))
        patch = process.patch[sites]
        # A patch outside the groups has its own endings, so it is like no other.
        groups = np.where(self.group < 0, -1 - np.arange(len(self.model.patches)), self.group)[
            :, patch
        ]
        logs = np.log(np.where(self.shares > 0, self.shares, 1))[:, patch].round(_DECIMALS_ALIKE)
        numbers = [each.values[:, sites] for each in (process.rate, process.brood) if each]
        traits = np.vstack([groups, logs, *numbers])
        _, first, repeats = np.unique(traits, axis=1, return_index=True, return_counts=True)
        return sites[first], repeats

    def _situations(
        self, process: Process, states: Array, sites: Array, repeats: Array
    ) -> Situations:
        """Return a situation for each state, each of `sites`, and each count of the cells it reads.

        `repeats` is the number of sites that each stands for.
        """
        source, site = np.repeat(np.arange(len(states)), len(sites)), np.tile(sites, len(states))
        weight = np.tile(repeats * process.scaled(1.0, 1.0, self.size), len(states))
        draws: list[_Draw] = []
        if process.per_capita and process.actor is not None:
            # Any one of the group may be the actor, which is then surely in the site's patch.
            cell = process.actor, process.patch[site]
            weight = weight * states[source, self.group[cell]] * self.shares[cell]
            source, site, weight = (each[weight > 0] for each in (source, site, weight))
            ones = np.ones(len(site), np.int64)
            draws.append(_Draw(process.actor, process.patch[site], ones, np.zeros(len(site))))
        for species, where in _cells_read_by(process):
            patch = patch_of(where, process.patch[site], process.dest[site]) + np.zeros_like(site)
            group, share = self.group[species, patch], self.shares[species, patch]
            # Each count is binomial, given those that are already drawn from the same group.
            trials, share_left = states[source, group], np.ones(len(site))
            for earlier in (each for each in draws if each.species == species):
                is_same_group = self.group[species, earlier.patch] == group
                trials = trials - is_same_group * earlier.number
                share_left = share_left - is_same_group * earlier.share
                share = np.where((earlier.patch == patch) & (earlier.share > 0), 0, share)
            chance = np.divide(share, np.maximum(share_left, share), where=share > 0, out=0 * share)
            row, count, drawn_chance = outcomes.binomial(trials, chance)
            source, site, weight = source[row], site[row], weight[row] * drawn_chance
            draws = [_Draw(each.species, *(part[row] for part in each[1:])) for each in draws]
            draws.append(_Draw(species, patch[row], count, share[row]))

        def count_in(species: int, patch: Array) -> Array:
            found = (
                each.number * (each.patch == patch) for each in draws if each.species == species
            )
            return sum(found, np.zeros(len(site), np.int64))

        here, is_able, seen = process.patch[site], np.ones(len(site), bool), {}
        for species, needed in process.reactants.items():
            is_able &= count_in(species, here) >= needed
        for node in densities_read_by(process):
            if node.where == "total":
                total = states[:, self.owners == node.species].sum(axis=1)
                count = total[source] - node.without_actor
            else:
                patch = patch_of(node.where, here, process.dest[site])
                count = count_in(node.species, patch) - node.without_actor * (patch == here)
            seen[node] = count[is_able] / self.size
        return Situations(
            self.model, process, source[is_able], site[is_able], seen, weight[is_able]
        )

    def _after(self, process: Process, states: Array, site: Array, brood: Array) -> Spread:
        """Return the states that follow an event at each `site`, with its `brood`, in `states`."""
        spread = Spread.certain(states.copy())
        for species, patches, change in _changes(process):
            row = spread.given
            arrivals = brood[row] if change is None else np.full(len(row), int(change))
            spread = self._with_arrivals(spread, species, patches[site[row]], arrivals)
        return spread

    def _with_arrivals(self, spread: Spread, species: int, patch: Array, number: Array) -> Spread:
        """Return the states of `spread` after `number` of a species arrive in each one's `patch`.

        A number may be negative in a group's own patch. Those who arrive elsewhere drain into the
        groups independently. The states of `spread` are overwritten.
        """
        given, states, chance = spread
        group = self.group[species, patch]
        states[group >= 0, group[group >= 0]] += number[group >= 0]
        left = np.where(group >= 0, 0, number)
        if not left.any():
            return spread
        endings = self.endings[species][patch].toarray()
        chance_left = endings[:, ::-1].cumsum(axis=1)[:, ::-1]
        shares = np.divide(endings, chance_left, where=endings > 0, out=np.zeros(endings.shape))
        for ending in np.flatnonzero(endings.any(axis=0)):
            row, count, drawn_chance = outcomes.binomial(left, shares[:, ending])
            given, states, shares = given[row], states[row], shares[row]
            left, chance = left[row] - count, chance[row] * drawn_chance
            states[:, ending] += count
        return Spread(given, states, chance)


def _cells_read_by(process: Process) -> list[tuple[int, Where]]:
    """Return the species and the place of each count that decides a process's rate or brood."""
    cells = [(each.species, each.where) for each in densities_read_by(process)]
    for species, needed in process.reactants.items():
        if needed > 1 or not (process.per_capita and species == process.actor):
            cells.append((species, "here"))
    return [cell for cell in dict.fromkeys(cells) if cell[1] != "total"]


def _changes(process: Process) -> Iterator[tuple[int, Array, int | None]]:
    """Yield each species that an event changes, its patch by site, and the change; None for a brood."""
    yield from process.jumps()
    if process.brood and process.actor is not None:
        yield process.actor, process.patch, None
