"""The full ODE: one equation for each species and patch."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.fluxes import Flux
from patchpop.arrays import Array
from patchpop.errors import RateError, warn
from patchpop.model.core import Model
from patchpop.model.processes import Process
from patchpop.model.rates import describe


class FullSystem:
    """Its state is the densities, flattened: `[..., species * patches + patch]`."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.start = model.initial.ravel()
        starts = [largest for largest in model.initial.max(axis=1) if largest > 0]
        self.typical_density = float(min(starts, default=1 / model.size))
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

    def event_rates(self, density: Array) -> tuple[Array, Array]:
        """Per unit of size: moves per unit of fast time, and other events per unit of slow time."""
        return self._fast.events(density), self._slow.events(density)

    def check_rates(self, times: Array, density: Array) -> None:
        """Stop for a rate that is not finite, or a negative move. Warn of other negative rates.

        `density` is by time, species and patch. An ODE can take a net rate; individuals cannot.
        """
        negative = None
        for flux in self._fluxes:
            able = flux.able(density)
            for is_brood, formula in enumerate(filter(None, (flux.rate, flux.brood))):
                with np.errstate(all="ignore"):
                    values = np.where(able, formula(density), 0.0)
                finite = np.isfinite(values)
                faults = ~finite if not finite.all() else values < -1e-6 * np.abs(values).max()
                for row, site in np.argwhere(faults)[:1]:
                    when, value = f"at t = {times[row]:.6g} in the ODE", values[row, site]
                    text = describe(
                        self.model, flux.process, site, value, density[row], when, bool(is_brood)
                    )
                    if not np.isfinite(value) or flux.process.kind == "move":
                        raise RateError(text)
                    negative = negative or text
        if negative:
            warn(f"the ODE takes a negative rate as it stands, but individuals cannot. {negative}")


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
