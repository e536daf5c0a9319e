"""The aggregated ODE as a system to solve."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.class_system import ClassSystem
from meanfield.fluxes import Flux
from meanfield.full import FullSystem
from meanfield.rate_checks import check_rates
from meanfield.settling import Settling
from meanfield.shares import moves_vary, settled
from meanfield.sparse_algebra import is_large, times
from patchpop.arrays import Array
from patchpop.errors import quietly
from patchpop.model.values import Overrides


class AggregatedSystem:
    """Its state is the totals that moves conserve: with traits, those of each class.

    It spreads them by the shares, and gathers the slow changes.
    """

    def __init__(self, full: FullSystem | ClassSystem) -> None:
        self.full, self.model, self.typical_density = full, full.model, full.typical_density
        self.clock = full.clock
        if self.model.traits:
            with quietly():
                check_rates(full, np.zeros(1), full.start[None])
        chains = [full.move_rates(species) for species in range(len(self.model.species))]
        large = is_large(self.model)
        parts = [settled(rates, home, large) for rates, home in chains]
        self._spread = sparse.block_diag([part.shares for part in parts], format="csr")
        self._gather = sparse.block_diag([part.chances for part in parts], format="csr").T
        if not large:
            self._spread, self._gather = self._spread.toarray(), self._gather.toarray()
        self.owners = np.repeat(np.arange(len(parts)), [len(part.closed) for part in parts])
        self.start = full.start @ self._gather

    def varied(self, overrides: Overrides) -> "AggregatedSystem":
        """For parameters that the moves do not use."""
        other = copy.copy(self)
        assert isinstance(self.full, FullSystem)
        other.full = self.full.varied(overrides)
        return other

    def spread(self, state: Array) -> Array:
        """The full system's state."""
        return times(state, self._spread)

    def gather_at(self, time: float, cells: Array) -> Array:
        return times(cells, self._gather)

    def gather(self, _: Array, by_cell: Array) -> Array:
        return times(by_cell, self._gather)

    def density(self, state: Array) -> Array:
        return self.full.density(self.spread(state))

    def derivative(self, state: Array) -> Array:
        return self.gather(state, self.full.slow(self.spread(state)))

    def links(self) -> Any:
        return sparse.csr_array((len(self.start),) * 2)

    def sparse_jacobian(self, state: Array) -> Any:
        return (
            self._gather.T
            @ self.full.sparse_jacobian(self.spread(state), moves=False)
            @ self._spread.T
        )

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        return self.full.rates(self.spread(states))


class VaryingSystem:
    """The same, with shares that are worked out afresh for each state. It takes no traits."""

    def __init__(self, full: FullSystem) -> None:
        self.full, self.model, self.typical_density = full, full.model, full.typical_density
        self.clock = full.clock
        self.settling = Settling(full)
        self.owners = self.settling.owners
        self.start = self.gather_at(0.0, full.start)

    def varied(self, overrides: Overrides) -> "VaryingSystem":
        other = copy.copy(self)
        other.full = self.full.varied(overrides)
        return other

    def spread(self, state: Array) -> Array:
        return self._settled(state)[0]

    def gather_at(self, time: float, cells: Array) -> Array:
        self.clock.now = time
        return self.gather(np.ones((*cells.shape[:-1], len(self.owners))), cells)

    def gather(self, state: Array, by_cell: Array) -> Array:
        """What amounts in the patches add to each total."""
        return (self._settled(state)[1] @ by_cell[..., None])[..., 0]

    def density(self, state: Array) -> Array:
        return self.full.density(self.spread(state))

    def derivative(self, state: Array) -> Array:
        cells, chances = self._settled(state)
        return (chances @ self.full.slow(cells)[..., None])[..., 0]

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        return self.full.rates(self.spread(states))

    def _settled(self, state: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            shares, chances = self.settling.settle(self.full, state)
        return (shares * self.settling.by_cell(state)).reshape(*state.shape[:-1], -1), chances


def reduced_from(full: FullSystem | ClassSystem) -> AggregatedSystem | VaryingSystem:
    if isinstance(full, FullSystem) and moves_vary(full.model):
        return VaryingSystem(full)
    return AggregatedSystem(full)
