"""This module finds which combinations the data fix, among parameters that they do not fix singly.

Such *loose* parameters can move along a ridge of the likelihood. The directions across the ridge are
the eigenvectors of the information that have large eigenvalues. Each is written as a weighted sum or
as a product of powers, whichever changes less along the ridge.
"""

import numpy as np
from scipy.linalg import qr

from experiments.fitting.space import Space
from patchpop.arrays import Array

# A combination is fixed if its standard deviation is under this share of its parameters' spread.
_FIXED = 0.2
# A term that is smaller than this share of the largest is left out.
_NEGLIGIBLE_TERM = 0.03
# A combination that changes along the ridge by more than this share of its terms holds only locally.
_CURVED = 0.15


def combinations_of(
    space: Space, point: Array, information: Array, is_loose: Array, ridge: Array
) -> list[str]:
    """Return the words for each combination of the loose parameters that the data fix.

    `information` is that of the likelihood at `point`, and `ridge` holds points that fit about as well.
    """
    along = space.values_at(ridge)
    loose = np.flatnonzero(is_loose & (along.std(axis=0) > 0))
    if len(loose) < 2:
        return []
    rest = np.setdiff1d(np.arange(len(point)), loose)
    coupling = information[np.ix_(loose, rest)]
    # This is what is known of the loose parameters when the others are free to follow them.
    known = (
        information[np.ix_(loose, loose)]
        - coupling @ np.linalg.pinv(information[np.ix_(rest, rest)]) @ coupling.T
    )
    values, along = space.values_at(point)[loose], along[:, loose]
    # Each parameter's unit is its spread, but no more than its own size, beyond which a slope tells little.
    units = np.where(values == 0, along.std(axis=0), np.minimum(along.std(axis=0), np.abs(values)))
    per_unit = units / space.slopes_at(point)[loose]
    sizes, axes = np.linalg.eigh(known * np.outer(per_unit, per_unit))
    # At least one direction is the ridge's own.
    fixed = axes[:, 1:][:, sizes[1:] > _FIXED**-2].T
    if not len(fixed):
        return []
    # Row reduction gives each combination a parameter of its own, which makes them easier to read.
    leading = np.sort(qr(fixed, pivoting=True)[2][: len(fixed)])
    names, found = np.array(space.names)[loose], []
    for row in np.linalg.solve(fixed[:, leading], fixed):
        kept = np.abs(row) > _NEGLIGIBLE_TERM * np.abs(row).max()
        if kept.sum() > 1:
            found.append(_in_words(names[kept], (row / units)[kept], values[kept], along[:, kept]))
    return found


def _in_words(names: Array, slopes: Array, values: Array, along: Array) -> str:
    """Return the combination that has these `slopes` at `values`. `along` holds values on the ridge."""
    weights = _rounded(slopes / slopes[0])
    drift = _drift(along, weights)
    if (along > 0).all() and (values > 0).all():
        powers = slopes * values * np.sign(slopes[0])
        powers = _rounded(powers / np.abs(powers).max())
        if _drift(np.log(along), powers) < min(drift, _CURVED):
            text = _joined(names, powers, "{name}^{size:g}", "*", "/")
            return f"{text}, at about {np.prod(values**powers):.3g}"
    text = (
        f"{_joined(names, weights, '{size:g} * {name}', '+', '-')}, at about {weights @ values:.3g}"
    )
    return f"{text}, but in that form only near the estimates" if drift > _CURVED else text


def _joined(names: Array, numbers: Array, form: str, plus: str, minus: str) -> str:
    """Return a term in this `form` for each name, joined by `plus` or `minus` as its number's sign says."""
    text = ""
    for name, number in zip(names, numbers, strict=True):
        if text:
            text += f" {plus if number > 0 else minus} "
        text += name if abs(number) == 1 else form.format(name=name, size=abs(number))
    return text


def _drift(along: Array, weights: Array) -> float:
    """Return the spread of a weighted sum along the ridge, as a share of the spread of its terms."""
    return float((along @ weights).std() / (along.std(axis=0) @ np.abs(weights)))


def _rounded(numbers: Array) -> Array:
    """Return `numbers` to two figures, since the information has no more."""
    return np.array([float(f"{each:.2g}") for each in numbers])
