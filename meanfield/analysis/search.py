"""Find equilibria by Newton's method from many starts, with each set of populations present.

A *population* (a "unit" of the system) is a set of equations that are all 0 or all positive. A
*face* is one choice of the populations that are present, and a *setting* holds a value for each
varied parameter.

A `ParametrisedSystem` is the model's ODE as a function of its state and setting. Its `units` gives
the index of each equation's population, or -1 if that is always 0, and its `scale` gives each
equation's typical density. A *decade* is a factor of ten.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from meanfield.analysis.parametrised import ParametrisedSystem
from meanfield.systems.reduced.least_squares import least_solution
from meanfield.systems.system import seconds_per_evaluation
from patchpop import deadline
from patchpop.arrays import Array

# Newton's method gives up on a start after this many iterations.
_ITERATIONS = 60
# The starts are taken in batches whose Jacobians hold about this many numbers.
_AT_ONCE = 400_000
# The second search looks around at most this many equilibria for each setting.
_MOST_NEIGHBOURHOODS = 40

# Around each it takes the first search's starts divided by this, but within the two limits.
_STARTS_DIVISOR = 3
_LEAST_NEARBY_STARTS = 4
_MOST_NEARBY_STARTS = 30
# The first starts lie, by turns, within so many decades of each species' scale.
_START_DECADES = [1.3, 3.0, 1.3, 7.0]
# The second starts lie within so many decades of an equilibrium.
_NEARBY_DECADES = 2
# An invader starts up to this many decades below its scale, or up to one above.
_INVADER_DECADES = 6
# The patches of a start are lowered by up to so many decades, in most starts and in uneven ones.
_EVEN_DECADES = 0.3
_UNEVEN_DECADES = 2.0
# The deadline is charged so many evaluations for an iteration, and so long for each matrix entry.
_EVALUATIONS_PER_ITERATION = 10
_SECONDS_PER_ENTRY = 1e-7
# Newton's method has converged when no variable changes by more than this share of itself.
_CONVERGED = 1e-10
# It has stalled when its step is below this length, and more than this ratio of the one before.
_STALLED_LENGTH = 1e-6
_STALLED_RATIO = 0.9
# A state is an equilibrium if each residual is below this share of the terms that cancel in it.
_AT_REST = 1e-8
# A step is cut back so that no variable falls, or rises, by more than so many times its value.
_MOST_FALL = 0.9
_MOST_RISE = 30
# A patch with less than this share of its population is emptied, unless something flows into it.
_FAINT = 1e-11
# A start is given up when a variable rises above, or a population falls below, so many times its
# scale.
_DIVERGED = 1e16
_VANISHED = 1e-16
# A row's size is at least this share of the terms that cancel in it.
_LEAST_ROW_SIZE = 1e-6
# This is added to a divisor that may be 0.
_TINY = 1e-300
# States that agree to within this share in every variable are one equilibrium.
_SAME_STATE = 1e-5


def find(
    parametrised: ParametrisedSystem,
    settings: Array,
    starts: int,
    twice: bool = True,
    report: Callable[[float], None] | None = None,
) -> list[Array]:
    """Return the distinct equilibria `[which, equation]` for each row of `settings`.

    `starts` is the number of random starts on each face. With `twice`, a second search looks around
    the equilibria that were found, and where absent populations could invade them. `report` is told
    the share of the first search that is done.
    """
    rng, used = np.random.default_rng(0), parametrised.units >= 0
    faces = np.array(list(itertools.product((False, True), repeat=parametrised.units.max() + 1)))
    # The first face has nobody in it, so the slice leaves it just one start.
    present = np.repeat(faces[:, parametrised.units] & used, starts, axis=0)[starts - 1 :]
    # Some starts lie near each species' own scale, and some far to either side.
    decades = np.array(_START_DECADES)[np.arange(len(present)) % len(_START_DECADES)]
    first = _scattered(parametrised, parametrised.scale * present, decades, rng)
    found = _search_from(parametrised, settings, [first] * len(settings), report)
    if not twice:
        return found
    near = []
    for states in found:
        chosen = rng.permutation(states)[:_MOST_NEIGHBOURHOODS]
        around = np.repeat(
            chosen,
            max(_LEAST_NEARBY_STARTS, min(starts // _STARTS_DIVISOR, _MOST_NEARBY_STARTS)),
            axis=0,
        )
        invader = (
            rng.integers(0, parametrised.units.max() + 1, (len(around), 1)) == parametrised.units
        )
        rare = (
            parametrised.scale * 10 ** rng.uniform(-_INVADER_DECADES, 1, (len(around), 1)) * invader
        )
        near.append(
            _scattered(
                parametrised,
                np.where(around > 0, around, rare),
                rng.uniform(0, _NEARBY_DECADES, len(around)),
                rng,
            )
        )
    more = _search_from(parametrised, settings, near)
    return [_distinct(np.vstack(both)) for both in zip(found, more, strict=True)]


def from_neighbours(
    parametrised: ParametrisedSystem, settings: Array, found: list[Array], shape: tuple[int, ...]
) -> list[Array]:
    """Add to `found` the equilibria that Newton's method reaches from those of neighbouring settings.

    The settings lie on a grid of this `shape`. One is searched again while a neighbour has more
    equilibria than it has. The list is changed in place, and returned.
    """
    grid = np.pad(np.arange(len(found)).reshape(shape), 1, "edge")
    sides = [grid[:-2, 1:-1], grid[2:, 1:-1], grid[1:-1, :-2], grid[1:-1, 2:]]
    neighbours = np.stack(sides, axis=-1).reshape(len(found), -1)
    for _ in range(max(shape)):
        counts = np.array([len(each) for each in found])
        lacking = np.flatnonzero(counts[neighbours].max(axis=1) > counts)
        starts = [np.vstack([found[other] for other in neighbours[at]]) for at in lacking]
        for at, more in zip(
            lacking,
            _search_from(parametrised, settings[lacking], starts) if starts else (),
            strict=True,
        ):
            found[at] = _distinct(np.vstack([found[at], more]))
        if all(len(found[at]) == counts[at] for at in lacking):
            break
    return found


def _scattered(
    parametrised: ParametrisedSystem, states: Array, decades: Array, rng: np.random.Generator
) -> Array:
    """Return the states, with each population scaled at random by up to `decades[state]` decades.

    Every third state is also made very uneven between its patches.
    """
    exponents = rng.uniform(-1, 1, (len(states), parametrised.units.max() + 1))[
        :, parametrised.units
    ]
    patch_decades = np.where(np.arange(len(states)) % 3, _EVEN_DECADES, _UNEVEN_DECADES)
    uneven = patch_decades[:, None] * rng.uniform(-1, 0, states.shape)
    return states * 10 ** (decades[:, None] * exponents + uneven)


def _search_from(
    parametrised: ParametrisedSystem,
    settings: Array,
    starts: list[Array],
    report: Callable[[float], None] | None = None,
) -> list[Array]:
    """Return, for each setting, the distinct equilibria reached from its `starts[which, equation]`."""
    counts = [len(each) for each in starts]
    states, rows = np.vstack(starts), np.repeat(settings, counts, axis=0)
    at_once = 1 + _AT_ONCE // (
        parametrised.size * max(parametrised.size, parametrised.model.initial.size // 4)
    )
    for first in range(0, len(states), at_once):
        chunk = slice(first, first + at_once)
        with np.errstate(all="ignore"):
            states[chunk] = _newton(parametrised, states[chunk], rows[chunk])
        if report:
            report(min(1, chunk.stop / len(states)))
    found = zip(np.split(states, np.cumsum(counts)[:-1]), settings, strict=True)
    # This drops the aggregated ODE's equilibria that cannot stand for any of the full ODE's.
    return [parametrised.within_reach(_distinct(each), setting) for each, setting in found]


def _newton(parametrised: ParametrisedSystem, states: Array, settings: Array) -> Array:
    """Return the equilibrium that Newton's method reaches from each state, or NaN if there is none.

    The steps are relative changes, so variables that start at 0 stay there. `states` is
    overwritten.
    """
    size = parametrised.size
    same_population = 1.0 * (parametrised.units[:, None] == parametrised.units)
    # Each row holds the weights of the total by which a residual is divided to make it per head: an
    # equation's population, or a sum that the fast processes conserve.
    head_counts = np.vstack([same_population, parametrised.sums])
    result, active = np.full_like(states, np.nan), np.arange(len(states))
    last_length = np.full(len(states), np.inf)
    for _ in range(_ITERATIONS):
        deadline.spend(
            _EVALUATIONS_PER_ITERATION * seconds_per_evaluation(parametrised.system, len(active))
            + _SECONDS_PER_ENTRY * len(active) * size**2
        )
        x = states[active]
        residual, jacobian, terms = parametrised.equations(x, settings[active])
        # Newton's method on growth per head is not drawn to the zeros on the boundary.
        per_head = np.nan_to_num(
            residual[:, : len(head_counts)] / (x @ head_counts.T), posinf=0, neginf=0
        )
        jacobian[:, : len(head_counts)] -= per_head[..., None] * head_counts
        counted = np.ones(residual.shape, dtype=bool)
        counted[:, :size] = x > 0
        is_finite: Any = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        counted &= is_finite[:, None]
        step = least_squares(
            np.where(counted[..., None], jacobian * x[:, None], 0),
            np.where(counted, -residual, 0),
            np.where(counted, terms, 0),
        )
        length = np.abs(step).max(axis=1)
        # Rounding ends the progress early at a double root, or where large flows cancel.
        has_stopped = (length < _CONVERGED) | (
            (length < _STALLED_LENGTH) & (length > _STALLED_RATIO * last_length[active])
        )
        at_rest = (np.abs(residual) <= _AT_REST * terms).all(axis=1)
        overshoot = np.maximum(-step / _MOST_FALL, step / _MOST_RISE).max(axis=1, keepdims=True)
        x = x * (1 + step / np.maximum(1, overshoot))
        # One patch of a population can be empty, as is a refuge when there is nothing to flee.
        faint = (x > 0) & (x < _FAINT * (x @ same_population))
        rows = faint.any(axis=1)
        if rows.any():
            emptied = parametrised.equations((x * ~faint)[rows], settings[active][rows])
            inflow = emptied.residual[:, :size]
            x[rows] *= ~faint[rows] | (inflow != 0)
        states[active], last_length[active] = x, length
        result[active[is_finite & at_rest & has_stopped]] = x[is_finite & at_rest & has_stopped]
        is_in_range = (x < _DIVERGED * parametrised.scale) & (
            (x == 0) | (x @ same_population > _VANISHED * parametrised.scale)
        )
        active = active[is_finite & ~has_stopped & is_in_range.all(axis=1)]
        if not len(active):
            break
    return result


def row_sizes(matrix: Array, terms: Array) -> Array:
    """Return the sizes `[..., row, 1]` by which to divide the rows of a matrix.

    `terms` is the size of what cancels in each row. It ensures that a row of mere rounding errors
    stays small.
    """
    return np.maximum(np.abs(matrix).max(axis=-1), _LEAST_ROW_SIZE * terms)[..., None] + _TINY


def least_squares(matrix: Array, target: Array, terms: Array) -> Array:
    """Return the shortest step that best solves `matrix @ step = target`.

    This also serves on a continuum of equilibria, where the matrix is singular. `terms` is the size
    of what cancels in each row.
    """
    return least_solution(matrix, target[..., None], row_sizes(matrix, terms))[..., 0]


def _distinct(states: Array) -> Array:
    """Return the finite states without repeats, by their count of nonzero variables, then sum."""
    states, kept = states[np.isfinite(states).all(axis=1)], []
    while len(states):
        kept.append(states[0])
        states = states[
            (np.abs(states - states[0]) > _SAME_STATE * np.maximum(states, states[0])).any(axis=1)
        ]
    return np.array(sorted(kept, key=lambda x: (np.count_nonzero(x), x.sum()))).reshape(
        -1, states.shape[1]
    )
