"""The Jacobian of a sum of fluxes, from the exact slopes of their formulas."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from meanfield.systems.fluxes import Flux
from meanfield.systems.rates import DIFFERENTIATING
from meanfield.systems.scales import Scales
from meanfield.systems.sparse import matmul
from patchpop.arrays import Array
from patchpop.expressions.tree import Density

# About the cube root of the rounding error, which balances it against a difference's own.
_RELATIVE_STEP = 1e-5


class SlowParts(NamedTuple):
    """Of all but the moves."""

    change: Array
    jacobian: Array
    gross: Array  # the same with gains and losses added up, which shows how much has cancelled


def slopes_of(fluxes: Sequence[Flux], density: Array) -> Array:
    """`[..., entry]`: for each flux and then its offspring, each density that it reads, and each site."""
    slopes = []
    with np.errstate(all="ignore"):
        for flux in fluxes:
            slopes += [(flux, slope) for slope in flux.slopes(density, flux.differentiated)]
            if flux.brood:
                slopes += [(flux, slope) for slope in flux.slopes(density, _offspring(flux))]
    return _joined(slopes, density)


def rate_slopes_of(moves: Sequence[Flux], density: Array, movers: Array) -> Array:
    """The same, for moves whose actors are fixed at `movers[..., species, patch]`."""
    with np.errstate(all="ignore"):
        slopes = [
            (flux, slope * movers[..., flux.process.actor, :].take(flux.process.patch, -1))
            for flux in moves
            for slope in flux.slopes(density, flux.rate.differentiated)
        ]
    return _joined(slopes, density)


def by_complex_step(
    derivative: Callable[[Array], Array], state: Array, owners: Array, scales: Scales
) -> Array:
    """The Jacobian of a system with trait classes, which only adds and multiplies the fluxes.

    A tiny imaginary step goes through that arithmetic as an exact slope (Squire and Trapp 1998).
    """
    state, columns = np.maximum(state, 0), []
    amounts = np.bincount(owners, state)
    steps = 1e-30 * np.maximum(np.where(amounts > 0, amounts, scales.typical), 1e-250)[owners]
    for chosen in np.array_split(
        np.arange(len(state)), min(len(state), 1 + len(state) ** 2 // 50_000)
    ):
        nudged = np.tile(state + 0j, (len(chosen), 1))
        nudged[np.arange(len(chosen)), chosen] += 1j * steps[chosen]
        columns.append(derivative(nudged).imag / steps[chosen, None])
    return np.nan_to_num(np.vstack(columns).T, posinf=0, neginf=0)


def central_differences(function: Callable[[Array], Array], state: Array, sizes: Array) -> Array:
    """Return the slopes `[..., output, variable]`, by steps relative to `sizes` that stop at 0."""
    axes = np.eye(state.shape[-1]).reshape(-1, *[1] * (state.ndim - 1), state.shape[-1])
    steps = _RELATIVE_STEP * sizes * axes
    centre = np.maximum(state, 0)
    ends = np.stack([centre + steps, np.maximum(centre - steps, 0)])
    above, below = function(ends)
    widths = (ends[0] - ends[1]).sum(axis=-1, keepdims=True)
    return np.moveaxis((above - below) / widths, 0, -1)


def with_imaginary_part(
    flux: Flux, of: Callable[[Array], Any], value: Array, density: Array
) -> Array:
    """`value`, with the imaginary part that those of the densities give it."""
    for read, slope in zip(flux.reads, flux.slopes(density.real, of), strict=True):
        value = value + 1j * slope * flux.rate.density(read, density.imag, False)
    return value


class Jacobian:
    """Adds up slopes. `effects[flow, equation]` is what each flow does, and `spread[variable, cell]`
    how each variable raises the densities.
    """

    def __init__(
        self, fluxes: Sequence[Flux], effects: Any, spread: Any, with_totals: bool = True
    ) -> None:
        flows, at = [np.empty(0, dtype=int)], 0
        reads = [sparse.csr_array((0, spread.shape[0]))]
        by_cell = sparse.csr_array(spread.T)
        for flux in fluxes:
            own = [_response(flux, read, by_cell, with_totals) for read in flux.reads]
            for _ in range(2 if flux.brood else 1):
                flows += [at + np.arange(len(flux.process.patch))] * len(own)
                reads, at = reads + own, at + len(flux.process.patch)
        self._effects = sparse.csr_array(effects)[np.concatenate(flows)]
        self._reads = sparse.vstack(reads, format="csr")

    def dense(self, slopes: Array) -> Array:
        """`[..., equation, variable]`"""
        return self._matrices(matmul(slopes, self._outer))

    def parts(self, change: Array, slopes: Array) -> SlowParts:
        gross = self._matrices(matmul(np.abs(slopes), abs(self._outer)))
        return SlowParts(change, self.dense(slopes), gross)

    def sparse(self, slopes: Array) -> Any:
        return (self._effects.T @ (self._reads * slopes[:, None])).tocsr()

    def _matrices(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], self._effects.shape[1], self._reads.shape[1])

    @cached_property
    def _outer(self) -> Any:
        """For each entry, the outer product of its effect and what it reads, flattened."""
        effects, width = self._effects.tocoo(), self._reads.shape[1]
        pairs = self._reads[effects.row].tocoo()
        columns = effects.col[pairs.row].astype(np.int64) * width + pairs.col
        entries = effects.data[pairs.row] * pairs.data, (effects.row[pairs.row], columns)
        outer = sparse.csr_array(entries, (effects.shape[0], effects.shape[1] * width))
        return outer.toarray() if np.prod(outer.shape) < 10_000 else outer


def _offspring(flux: Flux) -> Callable[[Array], Any]:
    brood = flux.brood
    assert brood is not None
    return lambda density: DIFFERENTIATING["*"](
        flux.differentiated(density), brood.differentiated(density)
    )


def _joined(slopes: list[tuple[Flux, Array]], density: Array) -> Array:
    joined, at = np.empty((*density.shape[:-2], sum(len(f.process.patch) for f, _ in slopes))), 0
    for flux, slope in slopes:
        joined[..., at : (at := at + len(flux.process.patch))] = slope
    return joined


def _response(flux: Flux, read: Density, by_cell: Any, with_totals: bool) -> Any:
    """`[site, variable]`: how much the density that each site reads rises with each variable."""
    process, patches = flux.process, flux.scales.patches
    own = by_cell[read.species * patches : (read.species + 1) * patches]
    if read.where == "total":
        total = sparse.csr_array(own.sum(axis=0)[None] * with_totals)
        return total[np.zeros_like(process.patch)]
    if isinstance(read.where, int):
        return own[np.full_like(process.patch, read.where)]
    return own[process.dest if read.where == "dest" else process.patch]
