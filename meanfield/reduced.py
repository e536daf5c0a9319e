"""The aggregated ODE as a system to solve."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from meanfield.class_system import ClassSystem
from meanfield.fluxes import Flux
from meanfield.full import FullSystem
from meanfield.rate_checks import check_rates
from meanfield.shares import settle
from patchpop.arrays import Array
from patchpop.errors import quietly


class AggregatedSystem:
    """Its state is the totals that moves conserve: with traits, those of each class.

    It spreads them by the shares, and gathers the slow changes.
    """

    def __init__(self, full: FullSystem | ClassSystem) -> None:
        self.full, self.model, self.typical_density = full, full.model, full.typical_density
        if self.model.traits:
            with quietly():
                check_rates(full, np.zeros(1), full.start[None])
        settled = [settle(*full.move_rates(s)) for s in range(len(self.model.species))]
        self._spread = block_diag(*(shares for _, shares, _ in settled))
        self._gather = block_diag(*(chances for _, _, chances in settled)).T
        self.owners = np.repeat(np.arange(len(settled)), [len(closed) for closed, _, _ in settled])
        self.start = full.start @ self._gather

    def spread(self, state: Array) -> Array:
        """The full system's state."""
        return state @ self._spread

    def density(self, state: Array) -> Array:
        return self.full.density(self.spread(state))

    def derivative(self, state: Array) -> Array:
        return self.full.slow(self.spread(state)) @ self._gather

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        return self.full.rates(self.spread(states))
