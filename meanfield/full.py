"""The full ODE: one equation for each species and patch."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from meanfield.fluxes import Clock, Flux, typical_density
from meanfield.shares import moves_of, sparse_move_rates
from meanfield.sparse_algebra import (
    generator,
    is_large,
    move_jacobian,
    of_blocks,
    patch_blocks,
    times,
)
from patchpop.arrays import Array
from patchpop.expressions.tree import Slot
from patchpop.model.core import Model
from patchpop.model.processes import Process
from patchpop.model.values import Overrides


class FullSystem:
    """Its state is the densities, flattened: `[..., species * patches + patch]`."""

    def __init__(self, model: Model) -> None:
        self.model, self.clock = model, Clock(model.reads_time)
        self.start = model.initial.ravel()
        self.owners = np.repeat(np.arange(len(model.species)), len(model.patches))
        self.typical_density = typical_density(model)
        self._slow, self._fast = (_Balance(model, moves) for moves in (False, True))
        self._use(model.processes + model.noises, model.epsilon)
        self.mixing: Any = None  # a landscape's constant moves, as one sparse matrix
        if is_large(model) and all(
            isinstance(f.process.rate.tree, Slot) for f in self._fast.fluxes
        ):
            rates = [sparse_move_rates(model, species) for species in range(len(model.species))]
            self.mixing = generator(sparse.block_diag(rates, format="csr"))

    def varied(self, overrides: Overrides) -> "FullSystem":
        """With other parameter values, whose leading axes then meet those of the states."""
        values, processes = self.model.varied(overrides, with_noise=True)
        other = copy.copy(self)
        other._slow, other._fast = copy.copy(self._slow), copy.copy(self._fast)
        other._use(processes, values["epsilon"][..., :1])
        return other

    def _use(self, processes: Sequence[Process], epsilon: Any) -> None:
        self.fluxes = [
            Flux(process, self.typical_density, clock=self.clock)
            for process in processes
            if process.kind != "noise"
        ]
        self.noises = [process for process in processes if process.kind == "noise"]
        self._slow.fluxes = [flux for flux in self.fluxes if flux.process.kind != "move"]
        self._fast.fluxes = [flux for flux in self.fluxes if flux.process.kind == "move"]
        self.epsilon = epsilon

    def move_matrix(self, species: int, density: Array) -> Array:
        """Rates per individual `[..., from, to]`, in fast time."""
        rates = np.zeros((*density.shape[:-2], density.shape[-1], density.shape[-1]))
        for flux in self._fast.fluxes:
            if flux.process.actor == species:
                links: Any = (..., flux.process.patch, flux.process.dest)
                np.add.at(rates, links, flux.rate(density))
        return rates

    def density(self, state: Array) -> Array:
        return np.maximum(state, 0.0).reshape(*state.shape[:-1], *self.model.initial.shape)

    def with_density(self, _: Array, density: Array) -> Array:
        return density.ravel()

    def slow(self, state: Array) -> Array:
        """The change that comes from all but moves."""
        return self._slow.net(self._slow.flows(self.density(state)))

    def fast(self, state: Array) -> Array:
        """The change that comes from moves, in fast time."""
        if self.mixing is not None:
            return times(state, self.mixing.T)
        flows = self._fast.flows(self.density(state))
        # Plain sums would leave a net source of 1e-16 of the flows, which 1/epsilon magnifies.
        # The coarse parts share one unit in the last place, so that they add up exactly.
        large = 2 * np.abs(flows).sum(axis=-1, keepdims=True)
        coarse = (flows + large) - large
        return self._fast.net(coarse) + self._fast.net(flows - coarse)

    def derivative(self, state: Array) -> Array:
        if not self._fast.fluxes:
            return self.slow(state)
        return self.slow(state) + self.fast(state) / self.epsilon

    def jacobian(self, states: Array) -> Array:
        """`[state, equation, equation]`, by upward differences."""
        steps = 1e-7 * (states + 1e-3 * (states.max(axis=1, keepdims=True) + self.typical_density))
        nudged = states[:, None] + steps[..., None] * np.diag(self.model.home.ravel())
        rises = (self.derivative(nudged) - self.derivative(states)[:, None]) / steps[..., None]
        return np.nan_to_num(rises.transpose(0, 2, 1), posinf=0, neginf=0)

    def diffusion(self, states: Array) -> Array:
        """`[state, equation, equation]`: the covariance that events add per unit time, at size 1."""
        density, total = self.density(states), np.zeros((*states.shape, states.shape[1]))
        for flux in self.fluxes:
            flow = np.where(flux.able(density), np.abs(flux(density)), 0.0)
            flow = flow / self.epsilon if flux.process.kind == "move" else flow
            jump, *newborn = (effect.toarray() for effect in _effects(self.model, flux.process))
            if flux.brood:
                mean = np.nan_to_num(flux.brood(density)) + np.zeros_like(flow)
                total += np.einsum(
                    "ts,si,sj->tij", flow * (mean % 1) * (1 - mean % 1), *newborn * 2
                )
                jump = jump + mean[..., None] * newborn[0]
            total += np.einsum("...s,...si,...sj->...ij", flow, jump, jump)
        return total

    def variables(self, states: Array) -> dict[str, Array]:
        return {"density": self.density(states)}

    def event_rates(self, states: Array) -> tuple[Array, Array]:
        """Per unit of size: moves per unit of fast time, and other events per unit of slow time."""
        density = self.density(states)
        return self._fast.events(density), self._slow.events(density)

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        density = self.density(states)[:, None]
        return ((flux, density, flux.able(density)) for flux in self.fluxes)

    def move_rates(self, species: int) -> tuple[Any, Array]:
        return sparse_move_rates(self.model, species), self.model.home[species]

    def links(self) -> Any:
        """Sparse `[from, to]`: the cells that moves may join."""
        links, patches = sparse.csr_array((len(self.start),) * 2), len(self.model.patches)
        for process in (p for s in range(len(self.model.species)) for p in moves_of(self.model, s)):
            opens = (
                process.rate.values[0] > 0
                if isinstance(process.rate.tree, Slot)
                else process.patch >= 0
            )
            ends = (process.actor * patches + end[opens] for end in (process.patch, process.dest))  # type: ignore[operator]
            links = links + sparse.csr_array((np.ones(opens.sum()), tuple(ends)), links.shape)
        return links

    def sparse_jacobian(self, state: Array, moves: bool = True) -> Any:
        density = self.density(state)
        jacobian = of_blocks(patch_blocks(self.slow, density, self.typical_density))
        if moves and self.mixing is not None:
            return jacobian + self.mixing / self.epsilon
        parts = (
            move_jacobian(flux, density, self.typical_density)
            for flux in self._fast.fluxes
            if moves
        )
        return sum((part / self.epsilon for part in parts), jacobian)


class _Balance:
    """Adds up the effects of some fluxes on each species in each patch."""

    def __init__(self, model: Model, moves: bool) -> None:
        self.fluxes: list[Flux] = []
        rows = [sparse.csr_array((0, model.initial.size))]
        for process in model.processes:
            rows.extend(_effects(model, process) if (process.kind == "move") == moves else ())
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
        return times(flows, self._effects)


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
