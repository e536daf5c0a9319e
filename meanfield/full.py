"""The full ODE: one equation for each species and patch."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.fluxes import Flux, typical_density
from meanfield.shares import patch_move_rates
from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.processes import Process


class FullSystem:
    """Its state is the densities, flattened: `[..., species * patches + patch]`."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.start = model.initial.ravel()
        self.owners = np.repeat(np.arange(len(model.species)), len(model.patches))
        self.typical_density = typical_density(model)
        fluxes = [Flux(process, self.typical_density) for process in model.processes]
        self._fluxes = fluxes
        self._slow = _Balance(model, (flux for flux in fluxes if flux.process.kind != "move"))
        self._fast = _Balance(model, (flux for flux in fluxes if flux.process.kind == "move"))

    def density(self, state: Array) -> Array:
        return np.maximum(state, 0.0).reshape(*state.shape[:-1], *self.model.initial.shape)

    def slow(self, state: Array) -> Array:
        """The change that comes from all but moves."""
        return self._slow.net(self._slow.flows(self.density(state)))

    def fast(self, state: Array) -> Array:
        """The change that comes from moves, in fast time."""
        flows = self._fast.flows(self.density(state))
        # Plain sums would leave a net source of 1e-16 of the flows, which 1/epsilon magnifies.
        # The coarse parts share one unit in the last place, so that they add up exactly.
        large = 2 * np.abs(flows).sum(axis=-1, keepdims=True)
        coarse = (flows + large) - large
        return self._fast.net(coarse) + self._fast.net(flows - coarse)

    def derivative(self, state: Array) -> Array:
        if not self._fast.fluxes:
            return self.slow(state)
        return self.slow(state) + self.fast(state) / self.model.epsilon

    def variables(self, states: Array) -> dict[str, Array]:
        return {"density": self.density(states)}

    def event_rates(self, states: Array) -> tuple[Array, Array]:
        """Per unit of size: moves per unit of fast time, and other events per unit of slow time."""
        density = self.density(states)
        return self._fast.events(density), self._slow.events(density)

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        density = self.density(states)[:, None]
        return ((flux, density, flux.able(density)) for flux in self._fluxes)

    def move_rates(self, species: int) -> tuple[Array, Array]:
        return patch_move_rates(self.model, species), self.model.home[species]


class _Balance:
    """Adds up the effects of some fluxes on each species in each patch."""

    def __init__(self, model: Model, fluxes: Iterable[Flux]) -> None:
        self.fluxes = list(fluxes)
        rows = [sparse.csr_array((0, model.initial.size))]
        for flux in self.fluxes:
            rows.extend(_effects(model, flux.process))
        effects = sparse.vstack(rows, format="csr")
        # A sparse product has a fixed cost that a small model would feel.
        self._effects: Any = effects.toarray() if np.prod(effects.shape) < 10_000 else effects

    def flows(self, density: Array) -> Array:
        flows = np.empty((*density.shape[:-2], self._effects.shape[0]))
        at = 0
        for flux in self.fluxes:
            sites, values = len(flux.process.patch), flux(density)
            for part in (values, values * flux.brood(density)) if flux.brood else (values,):
                if not np.isfinite(part).all():  # a rate means nothing where nobody can act
                    part = np.where(flux.able(density), part, 0.0)
                flows[..., at : at + sites] = part
                at += sites
        return flows

    def events(self, density: Array) -> Array:
        total = np.zeros(density.shape[:-2])
        for flux in self.fluxes:
            with np.errstate(all="ignore"):
                total += np.where(flux.able(density), np.abs(flux(density)), 0.0).sum(axis=-1)
        return total

    def net(self, flows: Array) -> Array:
        return flows @ self._effects


def _effects(model: Model, process: Process) -> list[Any]:
    """`[site, cell]`: what one event does; and, if it has a brood, what one offspring does."""
    sites = np.arange(len(process.patch))
    shape = (len(sites), model.initial.size)

    def one(species: Any, patch: Array) -> Any:
        cells = species * len(model.patches) + patch
        return sparse.csr_array((np.ones(len(sites)), (sites, cells)), shape=shape)

    event = sparse.csr_array(shape)
    for species, change in process.changes.items():
        event = event + change * one(species, process.patch)
    if process.kind == "move":
        event = event + one(process.actor, process.dest)
    return [event, one(process.actor, process.patch)] if process.brood else [event]
