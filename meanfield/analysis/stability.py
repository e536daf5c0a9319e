"""Find the eigenvalues at an equilibrium, and classify it by them.

A *held sum* is one that every process conserves. Its eigenvalue of 0 says nothing of stability, so
it is moved aside (deflated) and dropped.

A *point* is one equilibrium of a batch. Processes are *fast*, as moves between patches often are,
or *slow*. An eigenvalue's *band* is how far rounding may have moved it.
"""

from typing import NamedTuple

import numpy as np

from patchpop.arrays import Array

# An eigenvalue is uncertain by this share of the rates that it is made from.
ROUNDING = 1e-11

# Deflation adds this share of its rate to that uncertainty.
_SHIFT_ROUNDING = 1e-14
# An eigenvalue is complex if its imaginary part exceeds this share of it, plus so many bands.
_LEAST_IMAGINARY_SHARE = 1e-4
_LEAST_IMAGINARY_BANDS = 100
# The rate of deflation is this many times a bound on the slow eigenvalues, so it lies clear of
# them.
_DEFLATION_FACTOR = 3.3
# With no slow rates, this share of the Jacobian's largest entry, plus a floor, stands for that
# bound.
_FALLBACK_SHARE = 1e-6
_LEAST_RATE = 1e-100
# A Jacobian is stiff if an entry is more than this many times the rate of deflation.
_STIFF = 30
# The inverse is shifted by this many times that rate, which is beyond every slow eigenvalue.
_INVERSE_SHIFT = 2.7
# An eigenvalue of more than this many times the shift is fast, and needs no correction.
_FAST = 1e5
# This is added to a divisor that may be 0.
_TINY = 1e-300


class Linearisation(NamedTuple):
    """Matrices `[point, equation, equation]`, with each variable in units of its own scale."""

    jacobian: Array
    slow: Array  # This is the slow processes' part of the Jacobian.
    turnover: Array  # `[point, equation]`: the rates of gain and loss per head, added up
    sums: Array  # `[point, sum, equation]`: the sums that the fast processes conserve
    held: Array  # `[point, sum, equation]`: the sums that all processes conserve


class Spectrum(NamedTuple):
    """Eigenvalues `[..., eigenvalue]`, by falling real part, and the uncertainty of each.

    A real part within `band` of 0 cannot be told from 0.
    """

    values: Array
    band: Array

    def of(self, point: int) -> "Spectrum":
        """Return the spectrum of one point of the first axis."""
        return Spectrum(self.values[point], self.band[point])

    @property
    def growing(self) -> int:
        """The number of eigenvalues whose real part is clearly positive."""
        return int((self.values.real > self.band).sum())

    @property
    def turning(self) -> Array:
        """Whether each eigenvalue has an imaginary part that rounding does not explain."""
        return (
            np.abs(self.values.imag)
            > _LEAST_IMAGINARY_SHARE * np.abs(self.values) + _LEAST_IMAGINARY_BANDS * self.band
        )

    @property
    def kind(self) -> str:
        """The kind of equilibrium: a stable or unstable node or focus, saddle, centre, or degenerate."""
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
    """Return a matrix to add to each point's Jacobian, and a rate for each point.

    Adding the matrix moves each held sum's eigenvalue from 0 to minus that rate.
    """
    rate = np.where(parts.turnover.any(axis=1), np.abs(parts.slow).sum(axis=2).max(axis=1), 0)
    rate = _DEFLATION_FACTOR * np.where(
        rate > 0, rate, _FALLBACK_SHARE * np.abs(parts.jacobian).max(axis=(1, 2)) + _LEAST_RATE
    )
    held = parts.held / np.abs(parts.held).max(axis=2, keepdims=True)
    return -rate[:, None, None] * (np.linalg.pinv(held) @ held), rate


def spectra_of(parts: Linearisation) -> Spectrum:
    """Return the eigenvalues at each point, without those of the held sums.

    Each one's band of uncertainty follows the rates of the variables that take part in its mode.
    """
    shift, rate = deflated(parts)
    jacobian = parts.jacobian + shift
    values, vectors = (each.astype(complex) for each in np.linalg.eig(jacobian))
    stiff = (np.abs(jacobian).max(axis=(1, 2)) > _STIFF * rate) & bool(parts.sums.shape[1])
    if stiff.any():
        values[stiff], vectors[stiff] = _refine_slow_eigenvalues(
            values[stiff],
            jacobian[stiff],
            (parts.slow + shift)[stiff],
            parts.sums[stiff],
            rate[stiff],
        )
    # The participation factors say how much each variable takes part in each mode
    # (Pérez-Arriaga, Verghese and Schweppe 1982).
    participation = np.abs(vectors * np.swapaxes(np.linalg.pinv(vectors), 1, 2)) + _TINY
    rates = (parts.turnover[..., None] * participation).sum(axis=1) / participation.sum(axis=1)
    band = ROUNDING * (rates + np.abs(values)) + _SHIFT_ROUNDING * rate[:, None]
    # The held sums' eigenvalues are those nearest to minus the rate of deflation.
    kept = np.argsort(np.abs(values + rate[:, None]), axis=1)[:, parts.held.shape[1] :]
    values, band = (np.take_along_axis(each, kept, 1) for each in (values, band))
    order = np.lexsort((-values.imag, -values.real), axis=1)
    return Spectrum(*(np.take_along_axis(each, order, 1) for each in (values, band)))


def _refine_slow_eigenvalues(
    rough: Array, jacobian: Array, slow: Array, sums: Array, rate: Array
) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of stiff Jacobians, with the slow ones accurate.

    Rounding in fast moves swamps the slow eigenvalues among the `rough` ones. So equations for the
    `sums`, in which moves have no part, replace some others, and the slow eigenvalues come from a
    shifted inverse.

    `slow` is the slow processes' part of `jacobian`, `sums` holds the weights of the sums that the
    fast processes conserve, and `rate` is each point's rate of deflation.
    """
    points, size = np.arange(len(rate))[:, None], jacobian.shape[-1]
    # Each sum replaces the equation of a variable that is in no other sum.
    replaced = (sums * ((sums != 0).sum(axis=1, keepdims=True) == 1)).argmax(axis=2)
    rows, mass = jacobian.copy(), np.tile(np.eye(size), (len(rate), 1, 1))
    rows[points, replaced], mass[points, replaced] = sums @ slow, sums
    shift = _INVERSE_SHIFT * rate[:, None]
    shifted = rows - shift[..., None] * mass
    sizes = np.abs(shifted).max(axis=2, keepdims=True)
    inverses, vectors = np.linalg.eig(np.linalg.solve(shifted / sizes, mass / sizes))
    order = np.argsort(-np.abs(inverses), axis=1)
    refined = shift + 1 / (np.take_along_axis(inverses, order, 1) + _TINY)
    rough = np.take_along_axis(rough, np.argsort(np.abs(rough - shift), axis=1), 1)
    values = np.where(np.abs(rough) > _FAST * shift, rough, refined)
    return values, np.take_along_axis(vectors, order[:, None], 2)
