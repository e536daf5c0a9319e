"""Find equilibria by Newton's method from many starts, with each set of populations present."""

import itertools

import numpy as np

from meanfield.analysis.family import Family
from patchpop.arrays import Array

_ITERATIONS = 60
_AT_ONCE = 400_000  # numbers in the Jacobians


def find(family: Family, settings: Array, starts: int) -> list[Array]:
    """For each row of settings, the distinct equilibria `[which, equation]`."""
    units = family.units.max() + 1
    faces = np.array(list(itertools.product((False, True), repeat=units)))
    present = np.repeat(faces[:, family.units] & (family.units >= 0), starts, axis=0)[starts - 1 :]
    rng = np.random.default_rng(0)
    # Half of the starts lie near the model's own scale, and half far to either side.
    decades = np.where(np.arange(len(present)) % 2, 3.0, 1.3)[:, None]
    levels = 10 ** (decades * rng.uniform(-0.8, 1, (len(present), units)))[:, family.units]
    first = family.scale * levels * rng.uniform(0.3, 1, present.shape) * present
    found: list[Array] = []
    width = max(family.size, family.model.initial.size // 4)
    for rows in np.array_split(settings, -(-len(settings) * first.size * width // _AT_ONCE)):
        if len(rows):
            ends = _newton(
                family, np.tile(first, (len(rows), 1)), np.repeat(rows, len(first), axis=0)
            )
            if family.held:
                ends[ends @ family.held.weights == 0] = np.nan
            found += [_distinct(each) for each in ends.reshape(len(rows), *first.shape)]
    return found


def _newton(family: Family, states: Array, settings: Array) -> Array:
    """NaN where no equilibrium is reached. Equations that start at 0 stay there."""
    present, alike = states > 0, family.units[:, None] == family.units
    result, active = np.full_like(states, np.nan), np.arange(len(states))
    for _ in range(_ITERATIONS):
        x, on = states[active], present[active]
        change, jacobian = family.linearised(x, settings[active], order=1)
        with np.errstate(all="ignore"):
            # Newton's method on growth per head is not drawn to the zeros on the boundary.
            per_head = np.where(on, change / (x @ alike), 0.0)
            matrix = (
                np.where(on[:, None] & on[..., None], jacobian - per_head[..., None] * alike, 0.0)
                * x[:, None]
            )
            sound = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(change).all(axis=1)
            step = _solve(
                np.where(sound[:, None, None], matrix, 0), np.where(sound[:, None] & on, -change, 0)
            )
            terms = (np.abs(np.nan_to_num(jacobian)) @ x[..., None])[..., 0]
        at_rest = (np.abs(change) <= 1e-9 * terms).all(axis=1)
        still = np.abs(step).max(axis=1) < 1e-9
        states[active] = x * (
            1 + step / np.maximum(1, np.maximum(-step / 0.9, step / 30).max(axis=1, keepdims=True))
        )
        # One patch of a population can be empty, as is a refuge when there is nothing to flee.
        present[active] &= states[active] > 1e-11 * (states[active] @ alike)
        states[active] *= present[active]
        done = active[sound & at_rest & still]
        result[done] = states[done]
        within = (
            (states[active] < 1e15 * family.scale)
            & (~present[active] | (states[active] > 1e-13 * family.scale))
        ).all(axis=1)
        active = active[sound & ~still & within]
        if not len(active):
            break
    return result


def _solve(matrix: Array, target: Array) -> Array:
    """The least step that solves it, which also serves on a continuum of equilibria."""
    norms = np.abs(matrix).max(axis=2, keepdims=True) + 1e-300
    scaled, wanted = matrix / norms, np.clip(target[..., None] / norms, -1e100, 1e100)
    damped = scaled @ scaled.transpose(0, 2, 1) + 1e-15 * np.eye(matrix.shape[1])
    return (scaled.transpose(0, 2, 1) @ np.linalg.solve(damped, wanted))[..., 0]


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
