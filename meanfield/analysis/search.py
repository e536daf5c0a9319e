"""Find equilibria by Newton's method from many starts, with each set of populations present."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from meanfield.analysis.parametrised import ParametrisedSystem
from meanfield.systems.reduced.least_squares import least_solution
from meanfield.systems.system import seconds_per_evaluation
from patchpop import deadline
from patchpop.arrays import Array

_ITERATIONS = 60
_AT_ONCE = 400_000  # numbers in the Jacobians
_MOST_NEIGHBOURHOODS = 40


def find(
    parametrised: ParametrisedSystem,
    settings: Array,
    starts: int,
    twice: bool = True,
    report: Callable[[float], None] | None = None,
) -> list[Array]:
    """For each row of settings, the distinct equilibria `[which, equation]`.

    `twice` searches again around those that it has found, and where others could invade them.
    `report` is told the share of the first search that is done.
    """
    rng, used = np.random.default_rng(0), parametrised.units >= 0
    faces = np.array(list(itertools.product((False, True), repeat=parametrised.units.max() + 1)))
    present = np.repeat(faces[:, parametrised.units] & used, starts, axis=0)[starts - 1 :]
    # Some starts lie near each species' own scale, and some far to either side.
    decades = np.array([1.3, 3.0, 1.3, 7.0])[np.arange(len(present)) % 4]
    first = _scattered(parametrised, parametrised.scale * present, decades, rng)
    found = _from_each(parametrised, settings, [first] * len(settings), report)
    if not twice:
        return found
    near = []
    for states in found:
        chosen = rng.permutation(states)[:_MOST_NEIGHBOURHOODS]
        around = np.repeat(chosen, max(4, min(starts // 3, 30)), axis=0)
        invader = (
            rng.integers(0, parametrised.units.max() + 1, (len(around), 1)) == parametrised.units
        )
        rare = parametrised.scale * 10 ** rng.uniform(-6, 1, (len(around), 1)) * invader
        near.append(
            _scattered(
                parametrised,
                np.where(around > 0, around, rare),
                rng.uniform(0, 2, len(around)),
                rng,
            )
        )
    more = _from_each(parametrised, settings, near)
    return [_distinct(np.vstack(both)) for both in zip(found, more, strict=True)]


def from_neighbours(
    parametrised: ParametrisedSystem, settings: Array, found: list[Array], shape: tuple[int, ...]
) -> list[Array]:
    """For settings on a grid: add the equilibria that those of the cells on each side lead to."""
    grid = np.pad(np.arange(len(found)).reshape(shape), 1, "edge")
    sides = [grid[:-2, 1:-1], grid[2:, 1:-1], grid[1:-1, :-2], grid[1:-1, 2:]]
    neighbours = np.stack(sides, axis=-1).reshape(len(found), -1)
    for _ in range(max(shape)):
        counts = np.array([len(each) for each in found])
        short = np.flatnonzero(counts[neighbours].max(axis=1) > counts)
        starts = [np.vstack([found[other] for other in neighbours[at]]) for at in short]
        for at, more in zip(
            short, _from_each(parametrised, settings[short], starts) if starts else (), strict=True
        ):
            found[at] = _distinct(np.vstack([found[at], more]))
        if all(len(found[at]) == counts[at] for at in short):
            break
    return found


def _scattered(
    parametrised: ParametrisedSystem, states: Array, decades: Array, rng: np.random.Generator
) -> Array:
    """Each population by up to so many decades. Every third is also uneven between its patches."""
    levels = rng.uniform(-1, 1, (len(states), parametrised.units.max() + 1))[:, parametrised.units]
    uneven = np.where(np.arange(len(states)) % 3, 0.3, 2.0)[:, None] * rng.uniform(
        -1, 0, states.shape
    )
    return states * 10 ** (decades[:, None] * levels + uneven)


def _from_each(
    parametrised: ParametrisedSystem,
    settings: Array,
    starts: list[Array],
    report: Callable[[float], None] | None = None,
) -> list[Array]:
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
    return [parametrised.within_reach(_distinct(each), setting) for each, setting in found]


def _newton(parametrised: ParametrisedSystem, states: Array, settings: Array) -> Array:
    """NaN where no equilibrium is reached. Equations that start at 0 stay there."""
    size, alike = parametrised.size, 1.0 * (parametrised.units[:, None] == parametrised.units)
    heads = np.vstack([alike, parametrised.sums])
    result, active = np.full_like(states, np.nan), np.arange(len(states))
    last = np.full(len(states), np.inf)
    for _ in range(_ITERATIONS):
        deadline.spend(
            10 * seconds_per_evaluation(parametrised.system, len(active))
            + 1e-7 * len(active) * size**2
        )
        x = states[active]
        residual, jacobian, terms = parametrised.equations(x, settings[active])
        # Newton's method on growth per head is not drawn to the zeros on the boundary.
        per_head = np.nan_to_num(residual[:, : len(heads)] / (x @ heads.T), posinf=0, neginf=0)
        jacobian[:, : len(heads)] -= per_head[..., None] * heads
        counted = np.ones(residual.shape, dtype=bool)
        counted[:, :size] = x > 0
        sound: Any = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        counted &= sound[:, None]
        step = least_squares(
            np.where(counted[..., None], jacobian * x[:, None], 0),
            np.where(counted, -residual, 0),
            np.where(counted, terms, 0),
        )
        length = np.abs(step).max(axis=1)
        # Rounding ends the progress early at a double root, or where large flows cancel.
        still = (length < 1e-10) | ((length < 1e-6) & (length > 0.9 * last[active]))
        at_rest = (np.abs(residual) <= 1e-8 * terms).all(axis=1)
        x = x * (
            1 + step / np.maximum(1, np.maximum(-step / 0.9, step / 30).max(axis=1, keepdims=True))
        )
        # One patch of a population can be empty, as is a refuge when there is nothing to flee.
        faint = (x > 0) & (x < 1e-11 * (x @ alike))
        if (rows := faint.any(axis=1)).any():
            inflow = parametrised.equations((x * ~faint)[rows], settings[active][rows]).residual[
                :, :size
            ]
            x[rows] *= ~faint[rows] | (inflow != 0)
        states[active], last[active] = x, length
        result[active[sound & at_rest & still]] = x[sound & at_rest & still]
        within = (x < 1e16 * parametrised.scale) & (
            (x == 0) | (x @ alike > 1e-16 * parametrised.scale)
        )
        if not len(active := active[sound & ~still & within.all(axis=1)]):
            break
    return result


def row_sizes(matrix: Array, terms: Array) -> Array:
    """To divide the rows by. One that holds only rounding errors stays small."""
    return np.maximum(np.abs(matrix).max(axis=-1), 1e-6 * terms)[..., None] + 1e-300


def least_squares(matrix: Array, target: Array, terms: Array) -> Array:
    """The least step that solves it, which also serves on a continuum of equilibria."""
    return least_solution(matrix, target[..., None], row_sizes(matrix, terms))[..., 0]


def _distinct(states: Array) -> Array:
    states, kept = states[np.isfinite(states).all(axis=1)], []
    while len(states):
        kept.append(states[0])
        states = states[
            (np.abs(states - states[0]) > 1e-5 * np.maximum(states, states[0])).any(axis=1)
        ]
    return np.array(sorted(kept, key=lambda x: (np.count_nonzero(x), x.sum()))).reshape(
        -1, states.shape[1]
    )
