"""This module finds sums of densities that never change, as S + I in a closed epidemic.

Such a sum makes every equilibrium one of a continuum. Holding it at its start leaves isolated ones.
The sums are the null space of the rates of change at many states, which is found by singular value
decomposition.
"""

from collections.abc import Sequence

import numpy as np

from patchpop.arrays import Array

# The changes are scaled by the size of their terms, so a singular value below this is rounding.
_NULL_SINGULAR_VALUE = 1e-12
# The search for a simple basis tries this many random orders of the columns.
_RANDOM_ORDERS = 40
# Row reduction takes no pivot below this, since it may be rounding.
_LEAST_PIVOT = 1e-6
# It sets entries below this to 0, for the same reason.
_LEAST_ENTRY = 1e-9
# Weights that agree to this relative tolerance are written as one, since six digits are shown.
_SAME_WEIGHT = 1e-7


def conserved_weights(changes: Array, gross: Array) -> Array:
    """Return the weights `[sum, equation]` of a basis of the conserved sums.

    `changes[sample, equation]` holds the rates of change at many states. `gross`, of the same
    shape, is the size of each change with gains and losses both counted as positive. Rounding is
    judged against it. The least positive weight of each sum is 1.
    """
    is_usable = np.isfinite(changes + gross).all(axis=1) & gross.any(axis=1)
    changes, gross = changes[is_usable], gross[is_usable]
    # Each equation is scaled by the median size of its terms, and then each sample by its largest.
    sizes = np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in gross.T])
    rows = changes / sizes / (gross / sizes).max(axis=1, keepdims=True)
    # Rows of zeros make the SVD return every direction, however few the samples are.
    padded = np.vstack([rows, np.zeros((len(sizes),) * 2)])
    _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
    weights = _simplest_basis(directions[singular_values < _NULL_SINGULAR_VALUE]) / sizes
    return weights / np.where(weights > 0, weights, np.inf).min(axis=1, keepdims=True)


def _simplest_basis(basis: Array) -> Array:
    """Return a basis of the same span that has few negative terms, and then few terms.

    For an enzyme it prefers E + ES and S + ES to E - S.
    """
    rng, count = np.random.default_rng(0), basis.shape[1]
    orders: list[Array] = [np.arange(count)]
    if len(basis) > 1:
        orders += [rng.permutation(count) for _ in range(_RANDOM_ORDERS)]
    best = min(
        (_echelon(basis, order) for order in orders),
        key=lambda rows: ((rows < 0).sum(), np.count_nonzero(rows)),
    )
    # The rows are sorted by their first nonzero column.
    return best[np.argsort((best != 0).argmax(axis=1), kind="stable")]


def _echelon(basis: Array, order: Array) -> Array:
    """Return the reduced row echelon form of `basis`, with pivots sought in this column `order`."""
    rows, done = basis.copy(), 0
    for column in order.tolist():
        if done < len(rows) and np.abs(rows[done:, column]).max() > _LEAST_PIVOT:
            pivot = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            lead = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], lead)
            rows[done], done = lead, done + 1
    return np.where(np.abs(rows) > _LEAST_ENTRY, rows, 0.0)


def sum_text(weights: Array, owners: Array, species: Sequence[str], names: Sequence[str]) -> str:
    """Return a weighted sum as text, such as "S + 2 I".

    `weights`, `owners` and `names` give each equation's weight, species index and name, and
    `species` gives the species' names. A species whose equations differ in weight is written
    equation by equation.
    """
    terms: list[tuple[float, str]] = []
    for index, name in enumerate(species):
        equations = np.flatnonzero(owners == index).tolist()
        has_one_weight = np.allclose(weights[equations], weights[equations[0]], _SAME_WEIGHT, 0)
        terms += (
            [(weights[equations[0]], name)]
            if has_one_weight
            else [(weights[i], names[i]) for i in equations]
        )
    parts = (
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):.6g} {name}'.removeprefix('1 ')}"
        for weight, name in terms
        if weight
    )
    return " ".join(parts).removeprefix("+ ")
