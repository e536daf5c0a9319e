"""Compute the colony number: how many colonies one colony founds before it dies out.

The method is that of Metz and Gyllenberg (2001). A colony is one patch on its own, begun by one
individual, for which leaving is a loss. It is a birth-death process. With the rates b_n up and d_n
down, it spends a mean time of tau_n = (1 / d_n) prod_{k<n} (b_k / d_k) at the size n.

A *move* is a process that takes an individual along a *link*, from the patch `patch` to the patch
`dest`. A process's *actor* is the species that performs it, and it has a *brood* if it bears a
variable number of young.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from meanfield.markov.perron import leading_mode
from patchpop.arrays import Array
from patchpop.expressions.formula import Formula
from patchpop.expressions.tree import Density, Slot, densities
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

_LARGEST_LOG = 690  # The exponential of a larger logarithm would come close to overflow.
# A term whose logarithm is this far below that of the sum is lost in rounding.
_NEGLIGIBLE_LOG = 36
# The sums are given up after about this many evaluations of a rate.
_MOST_WORK = 1e8
# Each size counts for this many more, as a fixed overhead.
_WORK_PER_SIZE = 20
# Blocks of sizes start at about this length, and double.
_FIRST_BLOCK = 32
# A block holds at most this many rates, to bound the memory.
_MOST_IN_A_BLOCK = 2e6
# This is the floor of a divisor that is 0 for a patch which nobody leaves.
_TINY = 1e-300
# Crowding is judged only in patches with more than this share of the greatest importance.
_IMPORTANT = 0.1
# A patch is crowded if `_CROWD` individuals change the growth per individual by the share
# `_CROWDING` of a lone individual's birth rate.
_CROWD, _CROWDING = 300.0, 0.02


class NoColonyNumber(Exception):
    """The model has no colony number.

    The message completes "There is no colony number, since ...".
    """


class LastingColony(NoColonyNumber):
    """A colony all but never dies out, so chance plays no part and the ODE can be believed."""


class Colonies(NamedTuple):
    """The colony `number`, with the figures that help to interpret it.

    `importance` gives, by patch, the number's elasticity to the colonies founded from that patch.
    `lifetimes` gives the mean life of a colony in each patch. `has_cycle` says whether any colony's
    descendants can come back to its patch. `neighbours` is the effective number of patches that a
    colony's emigrants reach. `is_crowded` says whether a few hundred individuals in a patch change
    the rates there.
    """

    number: float
    importance: Array
    lifetimes: Array
    has_cycle: bool
    neighbours: float
    is_crowded: bool


def colonies_of(model: LoweredModel, species: int) -> Colonies:
    """Return the colony number of the species with the index `species` in `model`.

    It is the leading eigenvalue of the matrix of the colonies that one colony founds in each other
    patch. Raise `NoColonyNumber` if the model has none.
    """
    processes = [
        p for p in model.processes if species in p.changes or (p.brood and p.actor == species)
    ]
    _check_birth_death(processes, species)
    moves = [process for process in processes if process.changes_patch]
    if not moves:
        raise NoColonyNumber("nothing moves to found another")
    logs = _LogSums(model, species, processes)
    starts, ends = (np.concatenate([getattr(p, end) for p in moves]) for end in ("patch", "dest"))
    # A similarity transform shares a very long life between a row and a column, against overflow.
    halves = np.nan_to_num(logs.lived, neginf=0) / 2
    founded = np.exp(
        np.concatenate([logs.founded(p) for p in moves]) - halves[starts] + halves[ends]
    )
    mode = leading_mode(sparse.csr_array((founded, (starts, ends)), (len(halves),) * 2))
    importance = mode.importance * (mode.value > 0)
    flows = np.exp(np.concatenate([logs.founded(p) for p in moves]) - 2 * halves[starts])
    sums, squares = (np.bincount(starts, each, len(halves)) for each in (flows, flows**2))
    # A patch's effective number of neighbours is the inverse Simpson index of its flows.
    neighbours = importance @ (sums**2 / np.maximum(squares, _TINY))
    is_crowded = logs.is_crowded(np.flatnonzero(importance > _IMPORTANT * importance.max()))
    return Colonies(
        mode.value, importance, np.exp(logs.lasted), mode.value > 0, float(neighbours), is_crowded
    )


def _check_birth_death(processes: list[Process], species: int) -> None:
    """Raise `NoColonyNumber` unless each colony is a birth-death process of `species` alone."""
    for process in processes:
        read, key = densities(process.rate.tree), process.written[0][0]
        if {*process.reactants, *(each.species for each in read)} - {species}:
            raise NoColonyNumber(f"{key} involves another species")
        if process.brood or abs(process.changes.get(species, 0)) != 1 or process.net:
            raise NoColonyNumber(f"{key} does not add or take one individual at a time")
        if any(each.where not in ("here", "dest") for each in read):
            raise NoColonyNumber(f"{key} depends on the colonies in other patches")


class _LogSums:
    """Sums over the sizes n of a colony, in each patch, kept as logarithms against overflow.

    `lasted` sums tau_n, which gives the colony's mean lifetime. `lived` sums n tau_n, which gives
    the time lived by all its individuals.
    """

    def __init__(self, model: LoweredModel, species: int, processes: list[Process]) -> None:
        self._model, self._species, count = model, species, len(model.patches)
        # A rate that is a bare `Slot` is a constant for each link, whatever the densities.
        steady = [p for p in processes if p.changes_patch and isinstance(p.rate.tree, Slot)]
        self._varying = [process for process in processes if process not in steady]
        self._by_link = {
            p: np.full(len(p.patch), -np.inf) for p in self._varying if p.changes_patch
        }
        self._leaving = np.zeros(count)
        for process in steady:
            self._leaving += np.bincount(process.patch, self._steady_rates(process), count)
        self.lasted, self.lived = np.full((2, count), -np.inf)
        with np.errstate(all="ignore"):
            self._add_up(np.flatnonzero(model.home[species]))

    def founded(self, move: Process) -> Array:
        """Return, for each link of `move`, the log of the colonies that one founds along it."""
        if move in self._by_link:
            return self._by_link[move]
        with np.errstate(divide="ignore"):
            return self.lived[move.patch] + np.log(self._steady_rates(move))

    def is_crowded(self, patches: Array) -> bool:
        """Say whether the growth per individual changes with a colony's size in these patches."""
        sizes = np.array([[1.0], [_CROWD]])
        with np.errstate(all="ignore"):
            up, down, _ = self._rates(sizes, patches)
        gains = (up - down) / sizes
        return not (np.abs(gains[1] - gains[0]) < _CROWDING * up[0]).all()

    def _steady_rates(self, move: Process) -> Array:
        """Return the rate per individual along each link of a move whose rates are constant."""
        return move.scaled(move.rate.values[0], self._model.epsilon)

    def _add_up(self, patches: Array) -> None:
        """Add up the sums for `patches`, in blocks of sizes, until the rest is negligible.

        Raise `LastingColony` if a sum nears overflow, and `NoColonyNumber` if a rate is invalid or
        the work is too great.
        """
        # `log_product` is the logarithm of the product of b_k / d_k over the sizes below `first`.
        log_product, first, work = np.zeros(len(patches)), 1, 0.0
        while len(patches):
            rates_per_size = sum(np.isin(process.patch, patches).sum() for process in self._varying)
            block = int(
                np.clip(_MOST_IN_A_BLOCK / (rates_per_size + len(patches)), 1, _FIRST_BLOCK + first)
            )
            sizes = np.arange(first, first + block)
            up, down, flows = self._rates(sizes[:, None] * 1.0, patches)
            log_ratios = np.where(up > 0, np.log(up) - np.log(down), -np.inf)
            products = np.fmax(
                log_product + np.vstack([0 * patches, log_ratios]).cumsum(axis=0), -np.inf
            )
            is_reached = products[:-1] > -np.inf
            if (is_reached & ~((up >= 0) & (down >= 0) & np.isfinite(up + down))).any():
                raise NoColonyNumber("a rate is negative or infinite in a colony of some size")
            log_times = np.where(is_reached, products[:-1] - np.log(down), -np.inf)
            lived = log_times + np.log(sizes)[:, None]
            self.lasted[patches] = np.logaddexp(self.lasted[patches], logsumexp(log_times, axis=0))
            self.lived[patches] = np.logaddexp(self.lived[patches], logsumexp(lived, axis=0))
            for move, (chosen, places, flow) in flows.items():
                more = logsumexp(np.fmax(log_times[:, places] + np.log(flow), -np.inf), axis=0)
                self._by_link[move][chosen] = np.logaddexp(self._by_link[move][chosen], more)
            work += (rates_per_size + len(patches) + _WORK_PER_SIZE) * len(sizes)
            lived_so_far = self.lived[patches]
            if not lived_so_far.max() < _LARGEST_LOG:
                name = self._model.patches[
                    patches[np.nan_to_num(lived_so_far, nan=np.inf).argmax()]
                ]
                raise LastingColony(f"a colony that takes hold in {name!r} all but never dies out")
            if work > _MOST_WORK:
                raise NoColonyNumber(
                    f"colonies grow beyond {sizes[-1]:,} individuals, too many to sum"
                )
            goes_on = (lived[-1] > lived_so_far - _NEGLIGIBLE_LOG) | self._can_recover(
                sizes[-1], patches
            )
            goes_on &= products[-1] > -np.inf
            patches, log_product, first = patches[goes_on], products[-1, goes_on], sizes[-1] + 1

    def _can_recover(self, size: int, patches: Array) -> Array:
        """Say, by patch, whether births outdo losses at some size from `size` upward.

        That happens beyond an Allee threshold, where terms that had become negligible grow again.
        """
        up, down, _ = self._rates(np.rint(size * 1.5 ** np.arange(30))[:, None], patches)
        return np.asarray((up > down).any(axis=0))

    def _rates(self, sizes: Array, patches: Array) -> tuple[Array, Array, dict[Process, Any]]:
        """Return the rates up and down, each `[size, patch]`, for colonies of `sizes[size, 1]`.

        The third result is for the moves whose rates vary. It maps each to a mask of its links that
        start in `patches`, the positions of those starts in `patches`, and the flows `[size,
        link]`.
        """
        model, flows = self._model, {}
        down = sizes * self._leaving[patches]
        up = np.zeros_like(down)

        def leaf(node: Density) -> Any:
            """Return a function for a density in a rate: the colony's here, and 0 elsewhere."""
            return lambda _: (sizes - node.without_actor) / model.size * (node.where == "here")

        for process in self._varying:
            chosen = np.isin(process.patch, patches)
            places = np.searchsorted(patches, process.patch[chosen])
            rate = Formula(process.rate.tree, process.rate.values[:, chosen]).evaluator(leaf)(None)
            rate = process.scaled(rate, model.epsilon, model.size) * sizes**process.per_capita
            rate = np.where(sizes >= process.reactants.get(self._species, 0), rate + 0 * places, 0)
            total = up if process.changes[self._species] > 0 else down
            np.add.at(total.T, places, np.where(rate < 0, np.nan, rate).T)
            if process.changes_patch:
                flows[process] = chosen, places, rate
        return up, down, flows
