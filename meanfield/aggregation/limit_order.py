"""Decide whether two limits commute: that of a small epsilon, and that of a large size.

The aggregated ODE takes the size to infinity first. At a fixed size, a smaller epsilon packs more
fast events into the run. That does harm if chance in those events adds up, or can do what no later
event undoes. A *cell* is one species in one patch.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from meanfield.aggregation.applicability import Course
from meanfield.aggregation.variables import Total, total_with
from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.aggregated import reduced_from
from meanfield.systems.reduced.slow_manifold import levels_of
from meanfield.systems.reduced.varying import VaryingSystem
from patchpop.arrays import Array, first_true
from patchpop.errors import listed, quietly
from patchpop.model.core import Model
from patchpop.model.rates import at_counts, can_fire

_SAMPLES = 8  # The solution is examined at this many times.
# Between these epsilons a variance of order 1/epsilon grows 100 times, and any other does not grow.
_EPSILONS = (1e-5, 1e-7)
_GROWN = 10  # A variance that grows by more than this factor is taken to be of order 1/epsilon.
_ROUNDING = 1e-9  # A variance below this share of the terms that cancel in it is rounding.
_PRESENT = 1e-7  # A cell below this share of its scale counts as empty.
_MOST_SETS = 4096  # Sets of cells multiply quickly, so only this many of each kind are tried.
_MANY = 1000  # This many individuals stand for a cell that is far from empty.


class LimitOrder(NamedTuple):
    """Whether the limits `commute`, which is None if that is not known.

    If they do not, `cause` says why, in whole sentences.
    """

    commute: bool | None
    cause: str = ""


def limit_order(model: Model, totals: Sequence[Total], course: Course | None) -> LimitOrder:
    """Return whether the limits commute for `model`, whose slow variables are `totals`.

    Three causes are sought at some times along the aggregated solution, `course`: a start of the
    order of epsilon, random drift from fast events, and an irreversible loss by fast events.
    Without a `course` the answer is not known.
    """
    limit = model.for_aggregation()
    is_vanishing = model.initial.any(axis=1) & ~limit.start.any(axis=1)
    if course is None:
        return LimitOrder(None)
    system = reduced_from(FullSystem(model), varies=True)
    assert isinstance(system, VaryingSystem)
    rows = np.unique(np.linspace(0, len(course.times) - 1, _SAMPLES).astype(int))
    samples = []
    for time, state in zip(course.times[rows], course.totals[rows], strict=True):
        system.clock.now = time
        cells, weights = system.fast_equilibrium(state)
        if np.isfinite(weights).all():
            samples.append(_Sample(time, np.maximum(cells, 0), weights))
    if not samples:
        return LimitOrder(None)
    is_reached = system.full.density(np.array([p.cells for p in samples])).any(axis=(0, 2))
    is_scarce = model.is_small | (is_vanishing & is_reached)
    if is_scarce.any():
        names = listed(itertools.compress(model.species, is_scarce))
        return LimitOrder(
            False,
            f"The amount of {names} at the start is of the order of epsilon, so at a fixed size a smaller "
            "epsilon leaves no individuals. Size times epsilon must be large.",
        )
    with np.errstate(all="ignore"), quietly():
        cause = _random_drift(model, totals, samples) or _absorption(system, samples)
    return LimitOrder(False, cause) if cause else LimitOrder(True)


class _Sample(NamedTuple):
    """The fast equilibrium at one time of the aggregated solution.

    `cells` holds the densities, and `weights[total, cell]` says what a change in each cell does to
    the slow variables.
    """

    time: float
    cells: Array
    weights: Array


def _random_drift(model: Model, totals: Sequence[Total], samples: list[_Sample]) -> str | None:
    """Return an explanation if fast events make a slow variable drift at random, or else None.

    Fast events that move it both ways add a variance of order 1 / (size epsilon). That is detected
    by comparing the diffusion matrices at two small epsilons.
    """
    systems = [FullSystem(model.replace(epsilon=epsilon)) for epsilon in _EPSILONS]
    for time, cells, weights in samples:
        for full in systems:
            full.clock.now = time
        coarse, fine = (full.diffusion(cells[None])[0] for full in systems)
        before, after = (
            np.einsum("ti,ij,tj->t", weights, each, weights) for each in (coarse, fine)
        )
        absolute_terms = np.einsum("ti,ij,tj->t", np.abs(weights), np.abs(fine), np.abs(weights))
        at = first_true((after > _GROWN * before) & (after > _ROUNDING * absolute_terms))
        if at is not None:
            return (
                f"Fast events raise and lower {totals[at].name} alike. They cancel in the ODE, but in the "
                "runs they add random drift, with a variance that grows as 1 / (size times epsilon) and "
                "can end in extinction. Size times epsilon must be large."
            )
    return None


def _absorption(system: VaryingSystem, samples: list[_Sample]) -> str | None:
    """Return an explanation if fast events can empty some cells for good, or else None.

    It looks for a set of cells that the fast equilibrium occupies, but that fast events can empty
    and never refill.
    """
    full, model = system.full, system.model
    # The last level is the slowest fast time scale. `sums` are the weights of the sums that it
    # conserves, apart from those that can be negative.
    level, scale = levels_of(full)[-1], full.scales.density.ravel()
    sums = level.weights[~level.is_signed]
    candidate_sets = np.array(list(_sets_of_cells(model)))
    for time, cells, _ in samples:
        full.clock.now = time
        is_present, is_positive_sum = cells > _PRESENT * scale, sums @ cells > 0
        # A sum that is 0 keeps all of its cells empty.
        possible = scale * model.home.ravel() * ~sums[~is_positive_sum].any(axis=0)
        # Each row is a random state in which one candidate set is empty.
        states = possible * np.random.default_rng(0).uniform(1, 2, len(cells)) * ~candidate_sets
        # A set qualifies if it is occupied, can be empty without emptying a conserved sum, loses
        # individuals from all its occupied cells, and gains none once it is empty.
        is_closed = (candidate_sets & is_present).any(axis=1) & (
            states @ sums[is_positive_sum].T > 0
        ).all(axis=1)
        is_closed &= ~(candidate_sets & is_present & ~_is_losing(full, cells)).any(axis=1)
        for time_scale in full.fast_scales:
            is_closed &= ~((full.change_on(time_scale, states) > 0) & candidate_sets).any(axis=1)
        for empty in candidate_sets[is_closed]:
            if _can_lose_the_last(model, empty, possible > 0, full.clock.now):
                name = total_with(model, 1.0 * empty).name
                return (
                    f"The fast processes can lose {name} altogether by chance, and cannot bring it back. "
                    "A smaller epsilon gives that more chances, so at any size it is lost as epsilon "
                    "shrinks. A larger size puts that off steeply."
                )
    return None


def _is_losing(full: FullSystem, cells: Array) -> Array:
    """Say, by cell, whether fast events keep taking individuals from it in this state."""
    is_losing = np.zeros(full.model.initial.shape, dtype=bool)
    for flux in (each for each in full.fluxes if each.process.is_fast):
        is_active = np.broadcast_to(flux(full.density(cells)) > 0, flux.process.patch.shape)
        for species, patch, change in flux.process.jumps():
            is_losing[species, patch[is_active]] |= change < 0
    return is_losing.ravel()


def _sets_of_cells(model: Model) -> Iterator[Array]:
    """Yield masks of cells, the smallest first: sets of whole species, then of single cells."""
    home = model.home.ravel()
    species_of_cell = np.repeat(np.arange(len(model.species)), len(model.patches))
    whole_species = [(species_of_cell == species) & home for species in range(len(model.species))]
    single_cells = list(np.eye(len(home), dtype=bool)[home]) if len(model.patches) > 1 else []
    for parts in (whole_species, single_cells):
        choices = (itertools.combinations(parts, count) for count in range(1, len(parts) + 1))
        for choice in itertools.islice(itertools.chain.from_iterable(choices), _MOST_SETS):
            yield np.any(choice, axis=0)


def _can_lose_the_last(model: Model, empty: Array, is_possible: Array, time: float) -> bool:
    """Say whether a fast event can remove the last individual from the cells in mask `empty`.

    The other cells in `is_possible` are given many individuals. Whole counts are needed, because a
    death rate in `others(N)` spares the last individual, though the ODE cannot tell.
    """
    for last in np.flatnonzero(empty):
        counts = _MANY * (is_possible & ~empty)
        counts[last] = 1
        counts = counts.reshape(model.initial.shape)
        species, patch = divmod(int(last), len(model.patches))
        for process in model.processes:
            if process.is_fast and process.changes.get(species, 0) < 0:
                rates = at_counts(process.rate, process, counts, model.size, time=time)
                if (can_fire(process, counts) & (rates > 0) & (process.patch == patch)).any():
                    return True
    return False
