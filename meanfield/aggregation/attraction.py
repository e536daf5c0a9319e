"""Test, at given totals, whether the fast processes have one equilibrium and how strongly it
attracts.

Other equilibria are sought by settling from random starts. Attraction is judged by the eigenvalues
of the fast processes' Jacobian. A cell is one species in one patch. The totals are the slow
variables. A *level* is one fast time scale, with variables of its own and the sums of them that it
conserves. A *signed* sum can be negative, and a *free* variable is one that no conserved sum
bounds.
"""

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

# This many random starts are settled, in search of a second equilibrium.
_OTHER_STARTS = 16
_START_POWER = 6  # A random start is a uniform draw to this power, which makes it lopsided.
_START_FLOOR = 1e-3  # This is added to keep it above 0.
# A variable that no conserved sum bounds starts within these powers of ten of its usual size.
_START_DECADES = (-5, 2)
# Settling from a random start begins with this short step, in order to follow the fast flow.
_FIRST_STEP = 0.3
# Two equilibria are distinct if they differ by this much, in shares or relative to their size.
_DISTINCT = 0.001
# A difference is measured against at least this fraction of an unbounded variable's usual size.
_LEAST_SIZE = 1e-6
# A rate of growth or of rotation below this fraction of the fastest rate is taken for rounding.
_NEGLIGIBLE_RATE = 1e-6
# An oscillation is undamped if its rate of decay is below this fraction of its eigenvalue's size.
_UNDAMPED = 1e-7
# A total below this fraction of its usual size is only the trace that stands for 0.
_EMPTY = 1e-45
# In a message, a value below this fraction of the other equilibrium's is printed as 0.
_PRINTED_AS_ZERO = 1e-9
# An emptied cell is given this fraction of its usual density, to see whether a rate vanishes with it.
_NEARLY_NONE = 1e-7
# A flux that keeps this fraction of its value when the density is halved is a fixed harvest.
_STILL_TAKEN = 0.9


class Fault(NamedTuple):
    """A reason why aggregation fails: the `row` of the totals at which it does, and a clause on `why`."""

    row: int
    why: str


def examined(system: VaryingSystem, totals: Array, is_start: bool) -> tuple[Array, Fault | None]:
    """Examine the fast equilibrium at each row of `totals[row, total]`.

    Return the slowest fast rate over the fastest slow one, by row, and the first fault or None. Moves
    may fade away with the densities, but must not have stopped in the first row if `is_start` is true.
    """
    equilibrium = system.manifold
    faults: list[Fault] = []
    cells, mixing = system.spread(totals), np.full(len(totals), np.inf)
    if isinstance(system, ProjectedSystem):
        faults += _faults_of_curve(system, totals, mixing)
    elif isinstance(equilibrium, FastEquilibrium):
        faults += _faults_of_moves(system, equilibrium, totals, is_start, mixing)
    else:
        steady: QuasiSteadyState | None = equilibrium.steady_state(system.full, totals)
        for level in reversed(equilibrium.levels):
            assert steady is not None
            faults += _faults_of_level(system, level, steady, mixing)
            steady = steady.inner
        faults += _faults_of_fixed_harvests(system, equilibrium, totals, cells)
    slow = system.full.slow_rates(np.nan_to_num(cells)) if not faults else np.ones(len(totals))
    ratios = np.where(slow > 0, np.maximum(mixing, 0) / slow, np.inf)
    return ratios, min(faults, key=lambda fault: fault.row, default=None)


def check_layer(system: VaryingSystem) -> Fault | None:
    """Return a fault if the fast processes, followed from the model's start, keep cycling.

    The implicit steps that find an equilibrium damp a cycle, so the initial layer is also solved
    closely.
    """
    if not isinstance(system.manifold, SlowManifold):
        return None
    system.clock.now, level = 0.0, system.manifold.levels[-1]
    steady = system.manifold.steady_state(system.full, system.start)
    if not level.decay_rates(steady).imag.any():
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
    """Yield the faults of an equilibrium of moves, and write its slowest rate, by row, into `mixing`."""
    full, model = system.full, system.model
    scale, (shares, _) = equilibrium.by_cell(totals), equilibrium.stationary(full, totals)
    by_species = totals @ (equilibrium.owners[:, None] == np.arange(len(model.species)))
    present = model.home & (by_species > 0)[..., None]
    # Without an order in which to solve the species one by one, there may be several equilibria.
    if equilibrium.order is None:
        starts = (
            np.random.default_rng(0).random((_OTHER_STARTS, *shares.shape)) ** _START_POWER
            + _START_FLOOR
        )
        ends = equilibrium.solve_steady_state(
            full, scale, equilibrium.normalised(starts), _FIRST_STEP
        )
        differences = np.nan_to_num(np.abs(ends - shares) * present).max(axis=(-2, -1))
        if (row := first_true(differences.max(axis=0) > _DISTINCT)) is not None:
            other = ends[differences[:, row].argmax(), row]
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
        eigenvalues = np.linalg.eigvals(jacobians[row][np.ix_(cells, cells)])
        # Each total that is present gives an eigenvalue of 0, which is left out.
        conserved = int(present[row].any(axis=1)[equilibrium.owners].sum())
        rate = -eigenvalues[np.argsort(np.abs(eigenvalues))[conserved:]].real.max(initial=-np.inf)
        if rate < -_NEGLIGIBLE_RATE * np.abs(eigenvalues).max(initial=0):
            yield Fault(row, "the equilibrium of the moves repels, so they never settle on it.")
        if rate == 0 and is_start and row == 0:
            yield Fault(row, "the move rates vanish, so every arrangement is an equilibrium.")
        mixing[row] = rate / model.epsilon


def _faults_of_curve(system: ProjectedSystem, totals: Array, mixing: Array) -> Iterator[Fault]:
    """Yield the faults of a curve or surface of equilibria, and write its slowest rates into `mixing`."""
    manifold = system.manifold
    projection = manifold.projection(system.extended, totals)
    if (row := first_true(~np.isfinite(projection.weights).all(axis=(1, 2)))) is not None:
        yield Fault(
            row, "the curve or surface of the fast equilibria ends, turns back or meets another."
        )
    if (row := first_true(system.is_off_the_edge(totals))) is not None:
        name = list(system.model.species)[system.full.owners[projection.cells[row].argmin()]]
        yield Fault(row, f"{name} runs out on the curve or surface of the fast equilibria.")
    rates = manifold.decay_rates(projection)
    yield from _faults_of_rates(rates)
    mixing[:] = rates.real.min(axis=1, initial=np.inf) / system.model.epsilon**manifold.time_scale


def _faults_of_rates(rates: Array) -> Iterator[Fault]:
    """Yield a fault if a fast mode grows, or cycles undamped. `rates[row, mode]` are rates of decay."""
    fastest = np.abs(rates).max(axis=1, keepdims=True, initial=0)
    if (row := first_true((rates.real < -_NEGLIGIBLE_RATE * fastest).any(axis=1))) is not None:
        yield Fault(
            row, "the equilibrium of the fast processes repels, so they never settle on it."
        )
    is_neutral = (rates.real < _UNDAMPED * np.abs(rates)) & (
        np.abs(rates.imag) > _NEGLIGIBLE_RATE * fastest
    )
    if (row := first_true(is_neutral.any(axis=1))) is not None:
        yield Fault(row, "the fast processes keep cycling, so they never settle.")


def _faults_of_level(
    system: VaryingSystem, level: Level, steady: QuasiSteadyState, mixing: Array
) -> Iterator[Fault]:
    """Yield the faults of one fast time scale's steady state.

    It also lowers `mixing`, by row and in place, to this time scale's slowest rate of settling.
    """
    # Settle from random starts with the same conserved sums, to look for a second equilibrium.
    ceilings, rng = level.ceilings(steady.totals), np.random.default_rng(0)
    shape = (_OTHER_STARTS, *ceilings.shape)
    sizes = np.where(level.is_free, np.fmax(steady.variables, ceilings), ceilings)
    starts = sizes * np.where(
        level.is_free,
        10 ** rng.uniform(*_START_DECADES, shape),
        rng.random(shape) ** _START_POWER + _START_FLOOR,
    )
    totals = np.broadcast_to(steady.totals, (_OTHER_STARTS, *steady.totals.shape))
    sums = level.sums[~level.is_signed]
    weight_of_sum = (sums > 0) / np.maximum((sums > 0).sum(axis=0), 1)
    for _ in range(5):  # Rescale the starts until they have about the right conserved sums.
        starts = starts * np.exp(
            np.log(totals[..., ~level.is_signed] / (starts @ sums.T)) @ weight_of_sum
        )
    ends = level.solve_steady_state(system.full, totals, starts, _FIRST_STEP).variables
    sizes = np.where(
        level.is_free, np.fmax(np.fmax(steady.variables, ends), _LEAST_SIZE * sizes), sizes
    )
    differences = np.nan_to_num(np.abs(ends - steady.variables) / sizes) * (
        ceilings > _EMPTY * level.typical
    )
    if (row := first_true(differences.max(axis=(0, 2)) > _DISTINCT)) is not None:
        start, at = np.unravel_index(
            differences[:, row].argmax(), (_OTHER_STARTS, len(level.typical))
        )
        pair = sorted([steady.variables[row, at], ends[start, row, at]])
        yield Fault(
            row,
            "the fast processes can settle in more than one way: "
            f"{total_with(system.model, level.variables[at]).name} can be "
            f"{pair[0] * (pair[0] > _PRINTED_AS_ZERO * pair[1]):.3g} or {pair[1]:.3g}.",
        )
    # Then judge how the equilibrium itself attracts.
    rates = level.decay_rates(steady)
    if (row := first_true(~np.isfinite(steady.variables).all(axis=1))) is not None:
        yield Fault(row, "the fast processes reach no equilibrium, so they never settle.")
    yield from _faults_of_rates(rates)
    # The modes within a total of 0 may be as slow as they like.
    is_empty_sum = (steady.totals < _EMPTY * (level.sums @ level.typical)) & ~level.is_signed
    modes_to_skip = np.maximum(
        (is_empty_sum @ level.sums > 0).sum(axis=1) - is_empty_sum.sum(axis=1), 0
    )
    ranked = np.pad(np.sort(rates.real), ((0, 0), (0, len(level.sums) + 1)), constant_values=np.inf)
    slowest = ranked[np.arange(len(modes_to_skip)), modes_to_skip]
    mixing[:] = np.minimum(mixing, slowest / system.model.epsilon**level.time_scale)


def _faults_of_fixed_harvests(
    system: VaryingSystem, manifold: SlowManifold, totals: Array, cells: Array
) -> Iterator[Fault]:
    """Yield a fault where a slow process takes a fixed amount from a cell that the fast ones empty.

    Such a cell holds an amount of the order of epsilon, which a fixed harvest would use up.
    """
    model, full = system.model, system.full
    # These cells are habitable and empty, though no total that counts them is 0.
    is_emptied = (
        (cells == 0) & (((totals <= 0) & ~manifold.is_signed) @ manifold.weights == 0)
    ) & model.home.ravel()
    density = full.density(np.where(is_emptied, _NEARLY_NONE * full.scales.density.ravel(), cells))
    for flux in (each for each in full.fluxes if not each.process.is_fast):
        for species in limiting_reactants(flux.process):
            emptied = is_emptied.reshape(density.shape)[:, species, flux.process.patch]
            half = density.copy()
            half[:, species] /= 2
            is_fixed = emptied & (flux(half) > _STILL_TAKEN * flux(density))
            if (row := first_true(is_fixed.any(axis=1))) is not None:
                (key, text), name = flux.process.written[0], list(model.species)[species]
                yield Fault(
                    row,
                    f"the fast processes take {name} to 0, but {key}, {text!r}, does not fall to 0 "
                    f"with it. Give that rate a factor {name}.",
                )
