"""The aggregated ODE as a system to solve."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.systems.fast_equilibrium import FastEquilibrium
from meanfield.systems.fluxes import Flux
from meanfield.systems.full import FullSystem
from meanfield.systems.jacobian import Jacobian, SlowParts, by_complex_step
from meanfield.systems.moves import moves_vary, stationary_of
from meanfield.systems.rate_checks import check_rates
from meanfield.systems.sparse import is_large, matmul
from meanfield.systems.switches import Switch
from meanfield.systems.trait_structured import TraitStructuredSystem
from patchpop.arrays import Array
from patchpop.errors import quietly
from patchpop.model.values import Overrides


class AggregatedSystem:
    """Its state is the totals that moves conserve: with traits, those of each class.

    It spreads them by the shares, and gathers the slow changes.
    """

    def __init__(self, full: FullSystem | TraitStructuredSystem) -> None:
        self.full, self.model, self.scales = full, full.model, full.scales
        self.clock = full.clock
        if self.model.traits:
            with quietly():
                check_rates(full, np.zeros(1), full.start[None])
        chains = [full.move_rates(species) for species in range(len(self.model.species))]
        large = is_large(self.model)
        parts = [stationary_of(rates, home, large) for rates, home in chains]
        self._spread = sparse.block_diag([part.shares for part in parts], format="csr")
        self._gather = sparse.block_diag([part.absorption for part in parts], format="csr").T
        if not large:
            self._spread, self._gather = self._spread.toarray(), self._gather.toarray()
        self.owners = np.repeat(np.arange(len(parts)), [len(part.closed) for part in parts])
        self.start = full.start @ self._gather
        self.populations = self.owners if self.model.traits or large else np.arange(len(self.start))

    def varied(self, overrides: Overrides) -> "AggregatedSystem":
        """For parameters that the moves do not use."""
        other = copy.copy(self)
        assert isinstance(self.full, FullSystem)
        other.full, other._projected = self.full.varied(overrides), self._projected
        return other

    def spread(self, state: Array) -> Array:
        """The full system's state."""
        return matmul(state, self._spread)

    def gather_at(self, time: float, cells: Array) -> Array:
        return matmul(cells, self._gather)

    def gather(self, _: Array, by_cell: Array) -> Array:
        return matmul(by_cell, self._gather)

    def density(self, state: Array) -> Array:
        return self.full.density(self.spread(state))

    def derivative(self, state: Array) -> Array:
        return self.gather(state, self.full.slow(self.spread(state)))

    def links(self) -> Any:
        return sparse.csr_array((len(self.start),) * 2)

    def jacobian(self, state: Array) -> Array:
        if isinstance(self.full, TraitStructuredSystem):
            return by_complex_step(self.derivative, state, self.owners, self.scales)
        return self._projected.dense(self.full.slow_slopes(self.spread(state)))

    def slow_parts(self, state: Array) -> SlowParts:
        slopes = self.full.slow_slopes(self.spread(state))  # type: ignore[union-attr]
        return self._projected.parts(self.derivative(state), slopes)

    def sparse_jacobian(self, state: Array) -> Any:
        if isinstance(self.full, TraitStructuredSystem):
            return self.links()
        return self._projected.sparse(self.full.slow_slopes(self.spread(state)))

    @property
    def switches(self) -> list[Switch]:
        return self.full.switches

    @cached_property
    def _projected(self) -> Jacobian:
        assert isinstance(self.full, FullSystem)
        return self.full.projected(self._gather, self._spread)

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        return self.full.rates(self.spread(states))


class VaryingSystem:
    """The same, with shares that are worked out afresh for each state. It takes no traits."""

    def __init__(self, full: FullSystem) -> None:
        self.full, self.model, self.scales = full, full.model, full.scales
        self.clock = full.clock
        self.fast_equilibrium = FastEquilibrium(full)
        self.owners = self.fast_equilibrium.owners
        self.populations = np.arange(len(self.owners))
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
        cells, absorption = self._settled(state)
        return (absorption @ self.full.slow(cells)[..., None])[..., 0]

    def jacobian(self, state: Array) -> Array:
        return self.slow_parts(state).jacobian

    def slow_parts(self, state: Array) -> SlowParts:
        with np.errstate(all="ignore"):
            shares, absorption = self.fast_equilibrium.stationary(self.full, state)
            cells = (shares * self.fast_equilibrium.by_cell(state)).reshape(*state.shape[:-1], -1)
            response = self.fast_equilibrium.response(self.full, state, shares)
        change, jacobian, gross = self.full.slow_parts(cells)
        return SlowParts(
            (absorption @ change[..., None])[..., 0],
            absorption @ jacobian @ response,
            absorption @ gross @ np.abs(response),
        )

    @property
    def switches(self) -> list[Switch]:
        """The moves' conditions are never held, since their equilibrium can lie on a threshold."""
        moves = [s for f in self.full.fluxes if f.process.is_fast for s in f.switches]
        return [each.unheld() if each in moves else each for each in self.full.switches]

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        return self.full.rates(self.spread(states))

    def _settled(self, state: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            shares, absorption = self.fast_equilibrium.stationary(self.full, state)
        return (shares * self.fast_equilibrium.by_cell(state)).reshape(
            *state.shape[:-1], -1
        ), absorption


def reduced_from(full: FullSystem | TraitStructuredSystem) -> AggregatedSystem | VaryingSystem:
    if isinstance(full, FullSystem) and moves_vary(full.model):
        return VaryingSystem(full)
    return AggregatedSystem(full)
