"""Sums of densities that never change, as S + I in a closed epidemic.

Such a sum makes every equilibrium one of a continuum. Holding it at its start leaves isolated ones.
"""

from collections.abc import Sequence

import numpy as np

from patchpop.arrays import Array


def conserved_weights(changes: Array, gross: Array) -> Array:
    """`[sum, equation]`: a basis of them, from `changes[sample, equation]` in many states.

    `gross` is the size of the terms of each change, against which its rounding is judged.
    """
    sound = np.isfinite(changes + gross).all(axis=1) & gross.any(axis=1)
    changes, gross = changes[sound], gross[sound]
    sizes = np.array([np.median(own[own > 0]) if own.any() else 1.0 for own in gross.T])
    rows = changes / sizes / (gross / sizes).max(axis=1, keepdims=True)
    padded = np.vstack([rows, np.zeros((len(sizes),) * 2)])
    _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
    weights = _plainest(directions[strengths < 1e-12]) / sizes
    return weights / np.where(weights > 0, weights, np.inf).min(axis=1, keepdims=True)


def _plainest(basis: Array) -> Array:
    """The same span with few terms, and few of them negative: E + ES and S + ES, not E - S."""
    rng, count = np.random.default_rng(0), basis.shape[1]
    orders = [np.arange(count), *(rng.permutation(count) for _ in range(40 * (len(basis) > 1)))]
    best = min(
        (_echelon(basis, order) for order in orders),
        key=lambda rows: ((rows < 0).sum(), np.count_nonzero(rows)),
    )
    return best[np.argsort((best != 0).argmax(axis=1), kind="stable")]


def _echelon(basis: Array, order: Array) -> Array:
    rows, done = basis.copy(), 0
    for column in order.tolist():
        if done < len(rows) and np.abs(rows[done:, column]).max() > 1e-6:
            pivot = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            lead = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], lead)
            rows[done], done = lead, done + 1
    return np.where(np.abs(rows) > 1e-9, rows, 0.0)


def sum_text(weights: Array, owners: Array, species: Sequence[str], names: Sequence[str]) -> str:
    """As in "S + 2 I". A species whose equations differ in weight is given by their `names`."""
    terms: list[tuple[float, str]] = []
    for index, name in enumerate(species):
        own = np.flatnonzero(owners == index).tolist()
        is_whole = np.allclose(weights[own], weights[own[0]], 1e-7, 0)
        terms += [(weights[own[0]], name)] if is_whole else [(weights[i], names[i]) for i in own]
    parts = (
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):.6g} {name}'.removeprefix('1 ')}"
        for weight, name in terms
        if weight
    )
    return " ".join(parts).removeprefix("+ ")
