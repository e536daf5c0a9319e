"""At given totals: whether the fast processes have one equilibrium, and how strongly it attracts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from meanfield.aggregation.variables import total_with
from meanfield.systems.reduced.fast_equilibrium import FastEquilibrium
from meanfield.systems.reduced.initial_layer import initial_layer
from meanfield.systems.reduced.projected import ProjectedSystem
from meanfield.systems.reduced.slow_manifold import Level, QuasiSteadyState, SlowManifold
from meanfield.systems.reduced.varying import VaryingSystem
from meanfield.systems.scales import limiting_reactants
from patchpop.arrays import Array, first_true

_OTHER_STARTS = 16


class Fault(NamedTuple):
    row: int
    why: str


def examined(system: VaryingSystem, totals: Array, is_start: bool) -> tuple[Array, Fault | None]:
    """By row of `totals`, the slowest fast rate over the fastest slow one; and the first fault.

    Moves may fade away with the densities, but must not have stopped in a first row that `is_start`.
    """
    equilibrium = system.manifold
    faults: list[Fault] = []
    cells, mixing = system.spread(totals), np.full(len(totals), np.inf)
    if isinstance(system, ProjectedSystem):
        faults += _faults_of_curve(system, totals, mixing)
    elif isinstance(equilibrium, FastEquilibrium):
        faults += _faults_of_moves(system, equilibrium, totals, is_start, mixing)
    else:
        rest: QuasiSteadyState | None = equilibrium.steady_state(system.full, totals)
        for level in reversed(equilibrium.levels):
            assert rest is not None
            faults += _faults_of(system, level, rest, mixing)
            rest = rest.inner
        faults += _fixed_takings(system, equilibrium, totals, cells)
    slow = system.full.slow_rates(np.nan_to_num(cells)) if not faults else np.ones(len(totals))
    ratios = np.where(slow > 0, np.maximum(mixing, 0) / slow, np.inf)
    return ratios, min(faults, key=lambda fault: fault.row, default=None)


def check_layer(system: VaryingSystem) -> Fault | None:
    """Implicit steps damp a cycle, so the fast processes are also followed closely from the start."""
    if not isinstance(system.manifold, SlowManifold):
        return None
    system.clock.now, level = 0.0, system.manifold.levels[-1]
    rest = system.manifold.steady_state(system.full, system.start)
    if not level.decay_rates(rest).imag.any():
        return None
    if initial_layer(system.full, system.full.start, system.spread(system.start)).ends_at is None:
        return Fault(0, "the fast processes keep cycling, so they never settle.")
    return None


def _faults_of_moves(
    system: VaryingSystem,
    equilibrium: FastEquilibrium,
    totals: Array,
    is_start: bool,
    mixing: Array,
) -> Iterator[Fault]:
    """It fills in `mixing`."""
    full, model = system.full, system.model
    scale, (shares, _) = equilibrium.by_cell(totals), equilibrium.stationary(full, totals)
    by_species = totals @ (equilibrium.owners[:, None] == np.arange(len(model.species)))
    present = model.home & (by_species > 0)[..., None]
    if equilibrium.order is None:
        starts = np.random.default_rng(0).random((_OTHER_STARTS, *shares.shape)) ** 6 + 1e-3
        ends = equilibrium.solve_steady_state(full, scale, equilibrium.normalised(starts), 0.3)
        apart = np.nan_to_num(np.abs(ends - shares) * present).max(axis=(-2, -1))
        if (row := first_true(apart.max(axis=0) > 0.001)) is not None:
            other = ends[apart[:, row].argmax(), row]
            species, patch = np.unravel_index(
                (np.abs(other - shares[row]) * present[row]).argmax(), other.shape
            )
            yield Fault(
                row,
                f"the moves can settle in more than one way: {model.patches[patch]!r} can hold "
                f"{shares[row, species, patch]:.0%} or {other[species, patch]:.0%} of "
                f"{list(model.species)[species]}.",
            )
    jacobians = equilibrium.drift(full, scale, shares)[1]
    for row, cells in enumerate(present.reshape(len(totals), -1)):
        if not np.isfinite([jacobians[row][np.ix_(cells, cells)].sum(), shares[row].sum()]).all():
            yield Fault(row, "the moves alone reach no equilibrium, so they never settle.")
            return
        values = np.linalg.eigvals(jacobians[row][np.ix_(cells, cells)])
        conserved = int(present[row].any(axis=1)[equilibrium.owners].sum())
        rate = -values[np.argsort(np.abs(values))[conserved:]].real.max(initial=-np.inf)
        if rate < -1e-6 * np.abs(values).max(initial=0):
            yield Fault(row, "the equilibrium of the moves repels, so they never settle on it.")
        if rate == 0 and is_start and row == 0:
            yield Fault(row, "the move rates vanish, so every arrangement is an equilibrium.")
        mixing[row] = rate / model.epsilon


def _faults_of_curve(system: ProjectedSystem, totals: Array, mixing: Array) -> Iterator[Fault]:
    """It fills in `mixing`."""
    manifold = system.manifold
    place = manifold.projection(system.extended, totals)
    if (row := first_true(~np.isfinite(place.weights).all(axis=(1, 2)))) is not None:
        yield Fault(
            row, "the curve or surface of the fast equilibria ends, turns back or meets another."
        )
    if (row := first_true(system.is_off_the_edge(totals))) is not None:
        name = list(system.model.species)[system.full.owners[place.cells[row].argmin()]]
        yield Fault(row, f"{name} runs out on the curve or surface of the fast equilibria.")
    rates = manifold.decay_rates(place)
    yield from _faults_of_rates(rates)
    mixing[:] = rates.real.min(axis=1, initial=np.inf) / system.model.epsilon**manifold.time_scale


def _faults_of_rates(rates: Array) -> Iterator[Fault]:
    """From `rates[row, mode]`, at which the modes of the fast processes decay."""
    fastest = np.abs(rates).max(axis=1, keepdims=True, initial=0)
    if (row := first_true((rates.real < -1e-6 * fastest).any(axis=1))) is not None:
        yield Fault(
            row, "the equilibrium of the fast processes repels, so they never settle on it."
        )
    is_neutral = (rates.real < 1e-7 * np.abs(rates)) & (np.abs(rates.imag) > 1e-6 * fastest)
    if (row := first_true(is_neutral.any(axis=1))) is not None:
        yield Fault(row, "the fast processes keep cycling, so they never settle.")


def _faults_of(
    system: VaryingSystem, level: Level, rest: QuasiSteadyState, mixing: Array
) -> Iterator[Fault]:
    """It lowers `mixing` to this level's."""
    ceilings, rng = level.ceilings(rest.totals), np.random.default_rng(0)
    shape = (_OTHER_STARTS, *ceilings.shape)
    sizes = np.where(level.is_free, np.fmax(rest.variables, ceilings), ceilings)
    starts = sizes * np.where(
        level.is_free, 10 ** rng.uniform(-5, 2, shape), rng.random(shape) ** 6 + 1e-3
    )
    totals = np.broadcast_to(rest.totals, (_OTHER_STARTS, *rest.totals.shape))
    sums = level.sums[~level.is_signed]
    holders = (sums > 0) / np.maximum((sums > 0).sum(axis=0), 1)
    for _ in range(5):  # onto the sums' levels
        starts = starts * np.exp(
            np.log(totals[..., ~level.is_signed] / (starts @ sums.T)) @ holders
        )
    ends = level.solve_steady_state(system.full, totals, starts, 0.3).variables
    sizes = np.where(level.is_free, np.fmax(np.fmax(rest.variables, ends), 1e-6 * sizes), sizes)
    apart = np.nan_to_num(np.abs(ends - rest.variables) / sizes) * (
        ceilings > 1e-45 * level.typical
    )
    if (row := first_true(apart.max(axis=(0, 2)) > 0.001)) is not None:
        start, at = np.unravel_index(apart[:, row].argmax(), (_OTHER_STARTS, len(level.typical)))
        pair = sorted([rest.variables[row, at], ends[start, row, at]])
        yield Fault(
            row,
            "the fast processes can settle in more than one way: "
            f"{total_with(system.model, level.variables[at]).name} can be "
            f"{pair[0] * (pair[0] > 1e-9 * pair[1]):.3g} or {pair[1]:.3g}.",
        )
    rates = level.decay_rates(rest)
    if (row := first_true(~np.isfinite(rest.variables).all(axis=1))) is not None:
        yield Fault(row, "the fast processes reach no equilibrium, so they never settle.")
    yield from _faults_of_rates(rates)
    # The modes within a total of 0 may be as slow as they like.
    empty = (rest.totals < 1e-45 * (level.sums @ level.typical)) & ~level.is_signed
    idle = np.maximum((empty @ level.sums > 0).sum(axis=1) - empty.sum(axis=1), 0)
    ranked = np.pad(np.sort(rates.real), ((0, 0), (0, len(level.sums) + 1)), constant_values=np.inf)
    slowest = ranked[np.arange(len(idle)), idle]
    mixing[:] = np.minimum(mixing, slowest / system.model.epsilon**level.time_scale)


def _fixed_takings(
    system: VaryingSystem, manifold: SlowManifold, totals: Array, cells: Array
) -> Iterator[Fault]:
    """What the fast processes keep at 0 is of the order of epsilon, and a fixed harvest takes that."""
    model, full = system.model, system.full
    is_emptied = (
        (cells == 0) & (((totals <= 0) & ~manifold.is_signed) @ manifold.weights == 0)
    ) & model.home.ravel()
    density = full.density(np.where(is_emptied, 1e-7 * full.scales.density.ravel(), cells))
    for flux in (each for each in full.fluxes if not each.process.is_fast):
        for species in limiting_reactants(flux.process):
            emptied = is_emptied.reshape(density.shape)[:, species, flux.process.patch]
            half = density.copy()
            half[:, species] /= 2
            is_fixed = emptied & (flux(half) > 0.9 * flux(density))
            if (row := first_true(is_fixed.any(axis=1))) is not None:
                (key, text), name = flux.process.written[0], list(model.species)[species]
                yield Fault(
                    row,
                    f"the fast processes take {name} to 0, but {key}, {text!r}, does not fall to 0 "
                    f"with it. Give that rate a factor {name}.",
                )
