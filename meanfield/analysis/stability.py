"""The eigenvalues at an equilibrium, and what they say of it."""

from typing import NamedTuple

import numpy as np

from patchpop.arrays import Array

ROUNDING = 1e-11  # of the rates that an eigenvalue is made from


class Linearisation(NamedTuple):
    """Matrices `[point, equation, equation]`, with each variable in units of its own scale."""

    jacobian: Array
    slow: Array  # the part that is not moves
    turnover: Array  # `[point, equation]`: the rates of gain and loss per head, added up
    sums: Array  # `[point, sum, equation]`: those that moves conserve
    held: Array  # and those that everything does


class Spectrum(NamedTuple):
    """`[..., eigenvalue]`, by falling real part. Real parts within `band` cannot be told from 0."""

    values: Array
    band: Array

    def of(self, point: int) -> "Spectrum":
        return Spectrum(self.values[point], self.band[point])

    @property
    def growing(self) -> int:
        return int((self.values.real > self.band).sum())

    @property
    def turning(self) -> Array:
        return np.abs(self.values.imag) > 1e-4 * np.abs(self.values) + 100 * self.band

    @property
    def kind(self) -> str:
        neutral, turning = np.abs(self.values.real) <= self.band, self.turning
        if (neutral & ~turning).any() or not len(neutral):
            return "degenerate"
        if neutral.any() and not self.growing:
            return "centre"
        shape = "focus" if turning[0] else "node"
        if not self.growing:
            return f"stable {shape}"
        # Fast moves always contract, so an outward spiral is a focus whatever else shrinks.
        spirals = turning[: self.growing].all()
        return f"unstable {shape}" if self.growing == len(neutral) or spirals else "saddle"


def deflated(parts: Linearisation) -> tuple[Array, Array]:
    """What to add to a Jacobian, to move each held sum's eigenvalue from 0 to minus the rate given."""
    rate = np.where(parts.turnover.any(axis=1), np.abs(parts.slow).sum(axis=2).max(axis=1), 0)
    rate = 3.3 * np.where(rate > 0, rate, 1e-6 * np.abs(parts.jacobian).max(axis=(1, 2)) + 1e-100)
    held = parts.held / np.abs(parts.held).max(axis=2, keepdims=True)
    return -rate[:, None, None] * (np.linalg.pinv(held) @ held), rate


def spectra_of(parts: Linearisation) -> Spectrum:
    """Without the eigenvalues of the held sums. Each is judged against the rates that it comes from."""
    shift, rate = deflated(parts)
    jacobian = parts.jacobian + shift
    values, vectors = (each.astype(complex) for each in np.linalg.eig(jacobian))
    stiff = (np.abs(jacobian).max(axis=(1, 2)) > 30 * rate) & bool(parts.sums.shape[1])
    if stiff.any():
        values[stiff], vectors[stiff] = _with_exact_slow_ones(
            values[stiff],
            jacobian[stiff],
            (parts.slow + shift)[stiff],
            parts.sums[stiff],
            rate[stiff],
        )
    # How much each variable takes part in each mode (Pérez-Arriaga, Verghese and Schweppe 1982).
    taking_part = np.abs(vectors * np.swapaxes(np.linalg.pinv(vectors), 1, 2)) + 1e-300
    rates = (parts.turnover[..., None] * taking_part).sum(axis=1) / taking_part.sum(axis=1)
    band = ROUNDING * (rates + np.abs(values)) + 1e-14 * rate[:, None]
    kept = np.argsort(np.abs(values + rate[:, None]), axis=1)[:, parts.held.shape[1] :]
    values, band = (np.take_along_axis(each, kept, 1) for each in (values, band))
    order = np.lexsort((-values.imag, -values.real), axis=1)
    return Spectrum(*(np.take_along_axis(each, order, 1) for each in (values, band)))


def _with_exact_slow_ones(
    rough: Array, jacobian: Array, slow: Array, sums: Array, rate: Array
) -> tuple[Array, Array]:
    """Rounding in fast moves would swamp the slow eigenvalues. So equations for the sums, in which
    moves have no part, replace some others, and the slow ones come from a shifted inverse.
    """
    points, size = np.arange(len(rate))[:, None], jacobian.shape[-1]
    replaced = (sums * ((sums != 0).sum(axis=1, keepdims=True) == 1)).argmax(axis=2)
    rows, mass = jacobian.copy(), np.tile(np.eye(size), (len(rate), 1, 1))
    rows[points, replaced], mass[points, replaced] = sums @ slow, sums
    shift = 2.7 * rate[:, None]
    shifted = rows - shift[..., None] * mass
    sizes = np.abs(shifted).max(axis=2, keepdims=True)
    inverses, vectors = np.linalg.eig(np.linalg.solve(shifted / sizes, mass / sizes))
    order = np.argsort(-np.abs(inverses), axis=1)
    exact = shift + 1 / (np.take_along_axis(inverses, order, 1) + 1e-300)
    rough = np.take_along_axis(rough, np.argsort(np.abs(rough - shift), axis=1), 1)
    values = np.where(np.abs(rough) > 1e5 * shift, rough, exact)
    return values, np.take_along_axis(vectors, order[:, None], 2)
