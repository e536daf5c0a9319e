"""The aggregated ODE as a system to solve, and the choice of the class that represents it.

A *cell* is one equation of the full ODE, and a *share* is the part of a total that lies in a cell
once the fast moves have settled.

A Jacobian's *gross terms* are its entries with gains and losses both counted as positive.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.systems.fluxes import Flux
from meanfield.systems.full import MOST_CELLS, FullSystem
from meanfield.systems.jacobian import Jacobian, SlowParts, by_complex_step
from meanfield.systems.moves import moves_vary, stationary_of
from meanfield.systems.rate_checks import check_rates
from meanfield.systems.reduced.curved_manifold import CurvedManifold
from meanfield.systems.reduced.manifold_choice import manifold_of
from meanfield.systems.reduced.projected import ProjectedSystem
from meanfield.systems.reduced.slow_manifold import SlowManifold
from meanfield.systems.reduced.varying import VaryingSystem
from meanfield.systems.sparse import is_large, matmul
from meanfield.systems.switches import Switch
from meanfield.systems.traits.trait_structured import TraitStructuredSystem
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, quietly
from patchpop.model.core import Model
from patchpop.model.lowered.values import Overrides


class AggregatedSystem:
    """The aggregated ODE of a model whose only fast processes are moves at constant rates.

    Its state is the totals that the moves conserve: with traits, those of each class. It spreads
    them over the cells by the stationary shares, and gathers the slow changes back into totals.
    """

    def __init__(self, full: FullSystem | TraitStructuredSystem) -> None:
        self.full, self.model, self.scales = full, full.model, full.scales
        self.clock = full.clock
        if self.model.traits:
            with quietly():
                check_rates(full, np.zeros(1), full.start[None])
        chains = [full.move_rates(species) for species in range(len(self.model.species))]
        large = is_large(self.model) or bool(self.model.ages)
        parts = [stationary_of(rates, home, large) for rates, home in chains]
        # `_spread[total, cell]` holds the shares. `_gather[cell, total]` is the chance that an
        # individual in a cell ends up in a total, which belongs to one closed class of the moves.
        self._spread = sparse.block_diag([part.shares for part in parts], format="csr")
        self._gather = sparse.block_diag([part.absorption for part in parts], format="csr").T
        if not large:
            self._spread, self._gather = self._spread.toarray(), self._gather.toarray()
        # This gives the species of each total.
        self.owners = np.repeat(np.arange(len(parts)), [len(part.closed) for part in parts])
        self.start = full.start @ self._gather
        # Totals with the same label share one scale in the solver's tolerances.
        self.populations = self.owners if self.model.traits or large else np.arange(len(self.start))

    def varied(self, overrides: Overrides) -> "AggregatedSystem":
        """Return a copy with other values of some parameters, which the moves must not use."""
        other = copy.copy(self)
        assert isinstance(self.full, FullSystem)
        other.full, other._projected = self.full.varied(overrides), self._projected
        return other

    def spread(self, state: Array) -> Array:
        """Return the full system's state `[..., cell]` at these totals."""
        return matmul(state, self._spread)

    def fast_equilibrium(self, state: Array) -> tuple[Array, Array]:
        """Return the full system's state, and what each cell adds to the totals, as `[total, cell]`."""
        return self.spread(state), self._gather.T

    def gather_at(self, time: float, cells: Array) -> Array:
        """Return the totals of a state of the full system. The time makes no difference here."""
        return matmul(cells, self._gather)

    def gather(self, _: Array, by_cell: Array) -> Array:
        """Return what the amounts `by_cell` add to each total, which is the same in every state."""
        return matmul(by_cell, self._gather)

    def density(self, state: Array) -> Array:
        """Return the densities `[..., species, patch]` at these totals."""
        return self.full.density(self.spread(state))

    def derivative(self, state: Array) -> Array:
        """Return the totals' rate of change."""
        return self.gather(state, self.full.slow(self.spread(state)))

    def losses(self, state: Array) -> Array:
        """Return each total's per-capita death rate, as a mean over its cells (0 without age)."""
        assert isinstance(self.full, TraitStructuredSystem)
        return matmul(self.full.losses(self.spread(state)), self._spread.T)

    def links(self) -> Any:
        """Return an empty sparse matrix `[from, to]`, since no move joins two totals."""
        return sparse.csr_array((len(self.start),) * 2)

    def jacobian(self, state: Array) -> Array:
        """Return the dense Jacobian of `derivative` at `state`."""
        if isinstance(self.full, TraitStructuredSystem):
            return by_complex_step(self.derivative, state, self.owners, self.scales)
        return self._projected.dense(self.full.slow_slopes(self.spread(state)))

    def slow_parts(self, state: Array) -> SlowParts:
        """Return the totals' rate of change, its Jacobian, and that Jacobian's gross terms."""
        slopes = self.full.slow_slopes(self.spread(state))  # type: ignore[union-attr]
        return self._projected.parts(self.derivative(state), slopes)

    def sparse_jacobian(self, state: Array) -> Any:
        """Return the Jacobian as a sparse matrix. With traits, it holds only `losses`."""
        if isinstance(self.full, TraitStructuredSystem):
            return (
                self._gather.T
                @ self.full.sparse_jacobian(self.spread(state), False)
                @ self._spread.T
            )
        return self._projected.sparse(self.full.slow_slopes(self.spread(state)))

    @property
    def switches(self) -> list[Switch]:
        """The conditions on densities at which a rate jumps or bends."""
        return self.full.switches

    @cached_property
    def _projected(self) -> Jacobian:
        """The object that assembles the totals' Jacobian from the slow processes' derivatives."""
        assert isinstance(self.full, FullSystem)
        return self.full.projected(self._gather, self._spread)

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        """Yield each process's flux, the densities at `states`, and a mask of where it can act."""
        return self.full.rates(self.spread(states))


def has_fixed_shares(model: Model) -> bool:
    """Say whether only moves are fast, and their rates depend on neither densities nor the time."""
    return model.only_moves_are_fast and not moves_vary(model)


def has_plain_totals(model: Model) -> bool:
    """Say whether the slow variables are all conserved sums with no negative weight."""
    limit = model.for_aggregation()
    if has_fixed_shares(limit):
        return True
    manifold = manifold_of(FullSystem(limit))
    if isinstance(manifold, SlowManifold):
        return not manifold.is_signed.any()
    return not isinstance(manifold, CurvedManifold)


def check_small(model: Model) -> None:
    """Refuse signed species, traits or many cells, unless the model has fixed shares.

    A signed species is one that may be negative. Shares are fixed if only moves are fast, and their
    rates are constant.
    """
    if model.only_moves_are_fast:
        what = "moves that depend on densities or the time"
    else:
        what = "fast reactions, or a third time scale,"
    if model.signed.any() and not has_fixed_shares(model):
        raise InputError(
            f"{model.source}: a signed species, or a rate rule, cannot be aggregated together with "
            f"{what.rstrip(',')}. `solve` takes the model as it is."
        )
    if model.traits and not has_fixed_shares(model):
        raise InputError(
            f"{model.source}: {model.kinds_of_traits} cannot be aggregated together with {what.rstrip(',')}. "
            "`run` and `solve` take the model as it is."
        )
    if model.initial.size > MOST_CELLS and not has_fixed_shares(model):
        raise LimitError(
            f"{model.source}: {what} are aggregated for up to {MOST_CELLS} species times patches, "
            f"and this has {model.initial.size:,}. `run` and `solve` take it."
        )


def reduced_from(
    full: FullSystem | TraitStructuredSystem, varies: bool = False, order: int = 0
) -> AggregatedSystem | VaryingSystem:
    """Make the aggregated ODE, as a system to solve.

    Parameters
    ----------
    full
        The full ODE.
    varies
        Whether the moves' parameters will be varied.
    order
        At 1 the rates keep the model's epsilon, for `CorrectedSystem`.

    Returns
    -------
    AggregatedSystem | VaryingSystem
        The system.
    """
    model = full.model.for_aggregation(order)
    if model is not full.model:
        full = (
            FullSystem(model)
            if isinstance(full, FullSystem)
            else TraitStructuredSystem(model, full.resolution)
        )
    if has_fixed_shares(model) and not varies:
        return AggregatedSystem(full)
    check_small(model)
    assert isinstance(full, FullSystem)
    manifold = manifold_of(full)
    if isinstance(manifold, CurvedManifold):
        return ProjectedSystem(full, manifold)
    return VaryingSystem(full, manifold)
