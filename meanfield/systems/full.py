"""This module builds the full ODE, which has one equation for each species and patch.

A *cell* is one species in one patch. A *flux* is a process's events per unit time, and a *flow* is
its value at one site (a patch or a link). A *slope* is a flow's derivative by a density. Processes
of time scale k are 1/epsilon^k times as fast as the slow ones, whose time scale is 0.

A rate in *fast time* has not yet been divided by epsilon. The *actor* is the species whose
individuals act, and a *brood* is the offspring of one event where a formula gives their number. A
Jacobian's *gross terms* are its entries with gains and losses both counted as positive.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from meanfield.markov.generator import generator
from meanfield.systems.fluxes import Flux
from meanfield.systems.jacobian import Jacobian, SlowParts, rate_slopes_of, slopes_of
from meanfield.systems.moves import sparse_move_rates
from meanfield.systems.rates import Clock
from meanfield.systems.scales import scales_of
from meanfield.systems.sparse import is_large, matmul
from meanfield.systems.switches import Switch
from patchpop.arrays import Array
from patchpop.expressions.tree import Slot, reads_time
from patchpop.model.core import Model
from patchpop.model.lowered.processes import Process
from patchpop.model.lowered.pulses import Pulse
from patchpop.model.lowered.values import Overrides

# This limits the species times patches, for the work that takes dense matrices at every step.
MOST_CELLS = 60
# With fewer moves than this for each individual in a run, the rounding of plain sums is harmless.
_MOST_PLAIN_MOVES = 1e7
# Differences in time take a step of this share of the run.
_TIME_STEP = 1e-6
# One-sided differences that disagree by more than this share show that a rate jumps between them.
_SMOOTH_WITHIN = 0.1
# With more variables than this, the dense part that `total()` adds to a Jacobian is left out.
_MOST_DENSE_VARIABLES = 1000
# A move drains a patch almost at once if an individual would make it this many times in a run.
_DRAINING_MOVES = 2000
# It does so too if it is this many times as fast as the fastest slow turnover.
_DRAINING_RATIO = 10
# Below this many entries a matrix is kept dense, since a sparse product has a fixed cost.
_MOST_DENSE_ENTRIES = 10_000


class FullSystem:
    """This is the full ODE. Its states are flat densities `[..., species * patches + patch]`.

    Parameters
    ----------
    model
        The model.
    clock
        Another system's clock, to share.
    may_be_negative
        Whether the rates see negative densities as they are, and not as 0.
    """

    def __init__(
        self, model: Model, clock: Clock | None = None, may_be_negative: bool = False
    ) -> None:
        self.model, self.clock = model, clock or Clock(model.reads_time)
        self.start = model.start.ravel()
        # This gives the species of each equation.
        self.owners = np.repeat(np.arange(len(model.species)), len(model.patches))
        self.scales = scales_of(model)
        if may_be_negative:  # A fixed harvest must still stop at 0.
            self.scales = self.scales._replace(signed=~self.scales.runs_out)
        # A signed species may be negative. The others are read as at least 0.
        signed = self.scales.signed[self.owners]
        self._least: Any = np.where(signed, -np.inf, 0) if signed.any() else 0.0
        self.fast_scales = sorted({p.time_scale for p in model.processes if p.is_fast})
        self._balances = {scale: _Balance(model, scale) for scale in {0, 1, *self.fast_scales}}
        self._set_processes(model.processes + model.noises, model.epsilon)
        # On a large landscape whose moves are constant, this is their sparse generator.
        self.mixing: Any = None
        is_constant = all(isinstance(f.process.rate.tree, Slot) for f in self._fast.fluxes)
        if is_large(model) and model.only_moves_are_fast and is_constant:
            rates = [sparse_move_rates(model, species) for species in range(len(model.species))]
            self.mixing = generator(sparse.block_diag(rates, format="csr"))
            moves_each = abs(self.mixing).max() * model.until / model.epsilon
            self._can_sum_plainly = moves_each < _MOST_PLAIN_MOVES

    def varied(self, overrides: Overrides) -> "FullSystem":
        """Return a copy with the parameter values in `overrides`.

        The leading axes of those values are broadcast against those of the states.
        """
        values, processes = self.model.varied(overrides, with_noise=True)
        other = copy.copy(self)
        other._balances = {scale: each.copy() for scale, each in self._balances.items()}
        other._set_processes(processes, values["epsilon"][..., :1])
        return other

    def _set_processes(self, processes: Sequence[Process], epsilon: Any) -> None:
        """Set epsilon, and make the fluxes of `processes`, sorted by their time scales."""
        self.fluxes = [
            Flux(process, self.scales, clock=self.clock)
            for process in processes
            if process.kind != "noise"
        ]
        self.noises = [process for process in processes if process.kind == "noise"]
        for scale, balance in self._balances.items():
            balance.fluxes = [flux for flux in self.fluxes if flux.process.time_scale == scale]
        self._slow, self._fast = self._balances[0], self._balances[1]
        self.epsilon = epsilon

    def move_matrix(self, species: int, density: Array) -> Array:
        """Return the rates `[..., from, to]` of the fast moves of `species`, at `density`.

        They are rates per individual, in fast time.
        """
        rates = np.zeros((*density.shape[:-2], density.shape[-1], density.shape[-1]))
        for flux in self.fluxes:
            if (
                flux.process.actor == species
                and flux.process.changes_patch
                and flux.process.is_fast
            ):
                links: Any = (..., flux.process.patch, flux.process.dest)
                np.add.at(rates, links, flux.rate(density))
        return rates

    def density(self, state: Array) -> Array:
        """Return `state` as densities `[..., species, patch]`, with 0 for any below 0.

        A species that may be negative is left as it is.
        """
        return np.maximum(state, self._least).reshape(*state.shape[:-1], *self.model.initial.shape)

    def with_density(self, _: Array, density: Array) -> Array:
        """Return the state that has this `density[species, patch]`, whatever the old state."""
        return density.ravel()

    def pulsed(self, state: Array, pulse: Pulse) -> Array:
        """Return the state just after `pulse` acts on `state`."""
        return pulse.applied(self.density(state)).ravel()

    def slow(self, state: Array) -> Array:
        """Return the rate of change of `state` that comes from the slow processes."""
        return self._slow.net(self._slow.flows(self.density(state)))

    def fast(self, state: Array) -> Array:
        """Return the rate of change of `state` from the fast processes, in fast time."""
        if self.mixing is not None and self._can_sum_plainly:
            return matmul(state, self.mixing.T)
        change = self.change_on(1, state)
        for scale in (each for each in self.fast_scales if each > 1):
            change = change + self.change_on(scale, state) / self.epsilon ** (scale - 1)
        return change

    def change_on(self, time_scale: int, state: Array) -> Array:
        """Return the rate of change of `state` from the processes of one `time_scale`.

        It is in their own time, so it is not divided by epsilon.
        """
        balance = self._balances.get(time_scale)
        if balance is None:
            return np.zeros_like(state)
        flows = balance.flows(self.density(state))
        # Plain sums would leave a net source of 1e-16 of the flows, which 1/epsilon magnifies.
        # The coarse parts share one unit in the last place, so that they add up exactly.
        large = 2 * np.abs(flows).sum(axis=-1, keepdims=True)
        coarse = (flows + large) - large
        return balance.net(coarse) + balance.net(flows - coarse)

    def derivative(self, state: Array) -> Array:
        """Return the right-hand side of the ODE at `state`."""
        if not self.fast_scales:
            return self.slow(state)
        return self.slow(state) + self.fast(state) / self.epsilon

    def jacobian(self, state: Array) -> Array:
        """Return the Jacobian `[..., equation, equation]` of `derivative` at `state`."""
        if not self.fast_scales:
            return self.slow_jacobian(state)
        return self.slow_jacobian(state) + self.fast_jacobian(state) / np.expand_dims(
            self.epsilon, -1
        )

    def slow_jacobian(self, state: Array) -> Array:
        """Return the Jacobian of `slow` at `state`."""
        return self._slow.jacobian().dense(self.slow_slopes(state))

    def slow_rates(self, states: Array) -> Array:
        """Return the spectral radius of the slow part's Jacobian at each of `states`.

        On a large landscape, it is the largest among the blocks of single patches.
        """
        if not is_large(self.model):
            return np.abs(np.linalg.eigvals(self.slow_jacobian(states))).max(axis=-1)
        # The whole matrix would be too large, so each patch's own block is taken alone.
        species, patches = self.model.initial.shape
        cells = np.arange(species * patches).reshape(species, patches).T
        rows, columns = (
            each.ravel() for each in np.broadcast_arrays(cells[..., None], cells[:, None])
        )
        blocks = (self.sparse_jacobian(state, moves=False)[rows, columns] for state in states)
        return np.array(
            [
                np.abs(np.linalg.eigvals(each.reshape(patches, species, species))).max()
                for each in blocks
            ]
        )

    def slow_parts(self, state: Array) -> SlowParts:
        """Return the slow change at `state`, with its Jacobian and that Jacobian's gross terms."""
        return self._slow.jacobian().parts(self.slow(state), self.slow_slopes(state))

    def fast_jacobian(self, state: Array) -> Array:
        """Return the Jacobian of `fast` at `state`, in fast time."""
        epsilon = np.expand_dims(self.epsilon, -1)
        parts = [self.jacobian_on(s, state) / epsilon ** (s - 1) for s in self.fast_scales or [1]]
        return sum(parts[1:], parts[0])

    def jacobian_on(self, time_scale: int, state: Array) -> Array:
        """Return the Jacobian of one `time_scale`'s right-hand side at `state`, in its time."""
        balance = self._balances[time_scale]
        return balance.jacobian().dense(slopes_of(balance.fluxes, self.density(state)))

    def parts_on(self, time_scale: int, state: Array) -> SlowParts:
        """Return one `time_scale`'s change at `state`, with its Jacobian and its gross terms."""
        balance = self._balances[time_scale]
        slopes = slopes_of(balance.fluxes, self.density(state))
        return balance.jacobian().parts(self.change_on(time_scale, state), slopes)

    @cached_property
    def is_driven(self) -> bool:
        """Return whether a fast rate depends on the time."""
        return any(p.is_fast and reads_time(p.rate.tree) for p in self.model.processes)

    def drive_on(self, time_scale: int, state: Array) -> Array:
        """Return minus the partial derivative by time of one `time_scale`'s change at `state`.

        It is a central difference. Beside a jump it is the smaller one-sided difference, so that
        the jump adds nothing.
        """
        if not self.is_driven:
            return np.zeros_like(state)
        now, step, flows = self.clock.now, _TIME_STEP * self.model.until, []
        for time in (now - step, now + step, now):  # The last one puts the clock back.
            self.clock.now = time
            flows.append(self.change_on(time_scale, state))
        before, after = (flows[2] - flows[0]) / step, (flows[1] - flows[2]) / step
        lesser = np.where(np.abs(before) < np.abs(after), before, after)
        is_smooth = np.abs(after - before) < _SMOOTH_WITHIN * np.abs(lesser)
        return -np.where(is_smooth, (before + after) / 2, np.where(np.isnan(before), after, lesser))

    def move_response(self, density: Array, movers: Array) -> Array:
        """Return the part of the fast Jacobian that comes from changes in the rates of moves.

        The rates are taken at `density`, and the densities of those who move are held at `movers`.
        Both are `[..., species, patch]`.
        """
        return self._fast.jacobian().dense(rate_slopes_of(self._fast.fluxes, density, movers))

    def slow_slopes(self, state: Array) -> Array:
        """Return the slopes `[..., entry]` of the slow flows at `state`, for a `Jacobian`."""
        return slopes_of(self._slow.fluxes, self.density(state))

    def projected(self, gather: Any, spread: Any) -> Jacobian:
        """Return the `Jacobian` that turns `slow_slopes` into the Jacobian of some totals.

        `gather[cell, total]` adds the cells into totals, and `spread[total, cell]` shares them out.
        """
        effects = self._slow.effects @ sparse.csr_array(gather)
        return Jacobian(
            self._slow.fluxes, effects, spread, spread.shape[0] <= _MOST_DENSE_VARIABLES
        )

    def sparse_jacobian(self, state: Array, moves: bool = True) -> Any:
        """Return the sparse Jacobian at `state`, with the fast processes if `moves` is true.

        It leaves out the dense part that `total()` would add, which a solver can do without.
        """
        jacobian = self._slow.jacobian(False).sparse(self.slow_slopes(state))
        if not moves:
            return jacobian
        if self.mixing is not None:
            return jacobian + self.mixing / self.epsilon
        for scale in self.fast_scales:
            slopes = slopes_of(self._balances[scale].fluxes, self.density(state))
            jacobian += self._balances[scale].jacobian(False).sparse(slopes) / self.epsilon**scale
        return jacobian

    @property
    def switches(self) -> list[Switch]:
        """Return the conditions on densities at which any rate jumps or bends."""
        return [switch for flux in self.fluxes for switch in flux.switches]

    @cached_property
    def populations(self) -> Array:
        """Return a label for each cell, which is shared by cells that exchange individuals.

        A patch that drains almost at once goes with the patch that it drains to. On a large
        landscape each species has one label.
        """
        if is_large(self.model):
            return self.owners
        if not any(process.changes_patch for process in self.model.processes):
            return np.arange(len(self.start))
        with np.errstate(all="ignore"):
            rates = [
                self.move_matrix(s, self.scales.density) for s in range(len(self.model.species))
            ]
            # The turnover is each cell's slow gains plus losses, per individual.
            turnover = np.nan_to_num(self.slow_parts(self.scales.density.ravel()).gross.diagonal())
            draining_rate = min(
                _DRAINING_MOVES / self.model.until, _DRAINING_RATIO * turnover.max()
            )
            draining = [(each > draining_rate * self.epsilon).T for each in rates]
        links = self.links().toarray() + block_diag(*draining)
        return connected_components(links, connection="strong")[1]

    def diffusion(self, states: Array) -> Array:
        """Return the covariance that events add per unit time, in a system of size 1.

        It is `[state, equation, equation]`, for `states[state, equation]`.
        """
        density, total = self.density(states), np.zeros((*states.shape, states.shape[1]))
        for flux in self.fluxes:
            flow = np.where(flux.able(density), np.abs(flux(density)), 0.0)
            flow = flux.process.scaled(flow, self.epsilon)
            # `jump[site, cell]` is one event's effect. With a brood, `newborn[0]` is one
            # offspring's.
            jump, *newborn = (effect.toarray() for effect in effects_of(self.model, flux.process))
            if flux.brood:
                mean = np.nan_to_num(flux.brood(density)) + np.zeros_like(flow)
                # A brood is one of the two whole numbers beside its mean, which adds variance.
                total += np.einsum(
                    "ts,si,sj->tij", flow * (mean % 1) * (1 - mean % 1), newborn[0], newborn[0]
                )
                jump = jump + mean[..., None] * newborn[0]
            total += np.einsum("...s,...si,...sj->...ij", flow, jump, jump)
        return total

    def variables(self, states: Array, _: Array) -> dict[str, Array]:
        """Return the result's variables by name, for `states[time, equation]`."""
        return {"density": self.density(states)}

    def event_rates(self, states: Array) -> Array:
        """Return each process's events per unit of time and size at `states`.

        They are `[process, ...]`, and are not divided by epsilon.
        """
        density, rates = self.density(states), np.zeros((len(self.fluxes), *states.shape[:-1]))
        with np.errstate(all="ignore"):
            for row, flux in enumerate(self.fluxes):
                rates[row] = np.where(flux.able(density), np.abs(flux(density)), 0.0).sum(axis=-1)
        return rates

    def rates(self, states: Array) -> Iterator[tuple[Flux, Array, Array]]:
        """Yield each flux, the densities of `states`, and a mask of the sites where it can act.

        The densities are `[time, 1, species, patch]`.
        """
        density = self.density(states)[:, None]
        return ((flux, density, flux.able(density)) for flux in self.fluxes)

    def move_rates(self, species: int) -> tuple[Any, Array]:
        """Return the constant fast move rates of `species`, and where it can live.

        The first is a sparse matrix `[from, to]`, and the second is a mask of the patches.
        """
        return sparse_move_rates(self.model, species), self.model.home[species]

    def links(self) -> Any:
        """Return a sparse matrix `[from, to]` that is nonzero for cells that moves may join."""
        links, patches = sparse.csr_array((len(self.start),) * 2), len(self.model.patches)
        for process in (p for p in self.model.processes if p.changes_patch):
            # A constant rate (a `Slot`) opens the links where it is positive. Any other opens all.
            is_open = (
                process.rate.values[0] > 0
                if isinstance(process.rate.tree, Slot)
                else process.patch >= 0
            )
            ends = (process.actor * patches + end[is_open] for end in (process.patch, process.dest))  # type: ignore[operator]
            links = links + sparse.csr_array((np.ones(is_open.sum()), tuple(ends)), links.shape)
        return links


class _Balance:
    """This adds up the effects of one time scale's fluxes on each species in each patch."""

    def __init__(self, model: Model, time_scale: int) -> None:
        self.fluxes: list[Flux] = []
        self._model, self._time_scale = model, time_scale
        # The copies for other parameter values share this cache.
        self._jacobians: dict[bool, Jacobian] = {}

    @cached_property
    def effects(self) -> Any:
        """Return the stoichiometric matrix `[flow, cell]`, which says what each flow does.

        It is made on first use, since the compiled solver for small systems has no need of it.
        """
        rows = [sparse.csr_array((0, self._model.initial.size))]
        for process in (p for p in self._model.processes if p.time_scale == self._time_scale):
            rows.extend(effects_of(self._model, process))
        return sparse.vstack(rows, format="csr")

    @cached_property
    def _effects(self) -> Any:
        """Return `effects` in the form, dense or sparse, that is quicker to multiply."""
        return (
            self.effects.toarray()
            if np.prod(self.effects.shape) < _MOST_DENSE_ENTRIES
            else self.effects
        )

    def copy(self) -> "_Balance":
        """Return a copy that can be given other fluxes, and that shares the effects."""
        other = copy.copy(self)
        other.effects, other._effects = self.effects, self._effects
        return other

    def jacobian(self, with_totals: bool = True) -> Jacobian:
        """Return the `Jacobian` of these fluxes, with the terms of `total()` if `with_totals`."""
        if with_totals not in self._jacobians:
            cells = sparse.eye_array(self.effects.shape[1])
            self._jacobians[with_totals] = Jacobian(self.fluxes, self.effects, cells, with_totals)
        return self._jacobians[with_totals]

    def flows(self, density: Array) -> Array:
        """Return the flows `[..., flow]`: each flux at its sites, and then any offspring there."""
        flows = np.empty((*density.shape[:-2], self._effects.shape[0]))
        at = 0
        for flux in self.fluxes:
            sites, values = len(flux.process.patch), flux(density)
            for part in (values, values * flux.brood(density)) if flux.brood else (values,):
                if not np.isfinite(part).all():  # A rate means nothing where nobody can act.
                    part = np.where(flux.able(density), part, 0.0)
                flows[..., at : at + sites] = part
                at += sites
        return flows

    def net(self, flows: Array) -> Array:
        """Return the rate of change `[..., cell]` that these `flows` cause."""
        return matmul(flows, self._effects)


def effects_of(model: Model, process: Process) -> list[Any]:
    """Return a list of sparse matrices `[site, cell]` that say what `process` does in `model`.

    The first is what one event does. If the process has a brood, a second is what one offspring
    does.
    """
    sites = np.arange(len(process.patch))
    shape = (len(sites), model.initial.size)

    def one(species: Any, patch: Array) -> Any:
        """Return the matrix `[site, cell]` that adds one of `species` in each site's `patch`."""
        cells = species * len(model.patches) + patch
        return sparse.csr_array((np.ones(len(sites)), (sites, cells)), shape=shape)

    event = sparse.csr_array(shape)
    for species, patch, change in process.jumps():
        event = event + change * one(species, patch)
    return [event, one(process.actor, process.patch)] if process.brood else [event]
