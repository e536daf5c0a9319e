"""This module assembles the Jacobian of a sum of fluxes from their formulas' exact slopes.

A *slope* is the derivative of a flux at one site (a patch or a link) by one density that it reads.
Complex steps and central differences serve the systems that are not such plain sums.

A *flux* is a process's events per unit time, and a *flow* is its value at one site. Where a
formula, the *brood*, gives the offspring of each event, they make a second flow. A *cell* is one
species in one patch, and an *entry* is one slope in the flat array of them all.
"""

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

# This is about the cube root of the rounding error, which balances that error against the
# truncation error of a central difference.
_RELATIVE_STEP = 1e-5
# A complex step subtracts nothing, so it can be this tiny a share of the species' amount.
_COMPLEX_STEP = 1e-30
# Amounts count as at least this, so that the step does not underflow.
_LEAST_AMOUNT = 1e-250
# Columns are found in batches of about this many entries, to bound the memory.
_BATCH_ENTRIES = 50_000
# Below this many entries a matrix is kept dense, since a sparse product has a fixed cost.
_MOST_DENSE_ENTRIES = 10_000


class SlowParts(NamedTuple):
    """This holds the change from one time scale, usually the slow one, and its Jacobian.

    `gross` is the Jacobian with the sizes of its gains and losses added up, which shows how much
    has cancelled.
    """

    change: Array
    jacobian: Array
    gross: Array


def slopes_of(fluxes: Sequence[Flux], density: Array) -> Array:
    """Return the slopes `[..., entry]` of `fluxes` at `density[..., species, patch]`.

    The entries run over each flux and then its offspring; within those, over each density that it
    reads; and within those, over its sites.
    """
    slopes = []
    with np.errstate(all="ignore"):
        for flux in fluxes:
            slopes += [(flux, slope) for slope in flux.slopes(density, flux.differentiated)]
            if flux.brood:
                slopes += [(flux, slope) for slope in flux.slopes(density, _offspring(flux))]
    return _joined(slopes, density)


def rate_slopes_of(moves: Sequence[Flux], density: Array, movers: Array) -> Array:
    """Return the slopes `[..., entry]` of `moves` that come from changes in their rates alone.

    The rates are taken at `density`, and the densities of those who move are held at `movers`. Both
    are `[..., species, patch]`. The entries are in the same order as in `slopes_of`.
    """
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
    """Return the Jacobian of `derivative` at `state`, by complex steps (Squire and Trapp 1998).

    It suits a system with trait classes, which only adds and multiplies the fluxes: a tiny
    imaginary step goes through that arithmetic as an exact slope. `owners` gives each equation's
    species, and `scales` sizes the step of a species that is absent.
    """
    state, columns = np.maximum(state, 0), []
    amounts = np.bincount(owners, state)
    sizes = np.maximum(np.where(amounts > 0, amounts, scales.typical), _LEAST_AMOUNT)
    steps = _COMPLEX_STEP * sizes[owners]
    for chosen in np.array_split(
        np.arange(len(state)), min(len(state), 1 + len(state) ** 2 // _BATCH_ENTRIES)
    ):
        nudged = np.tile(state + 0j, (len(chosen), 1))
        nudged[np.arange(len(chosen)), chosen] += 1j * steps[chosen]
        columns.append(derivative(nudged).imag / steps[chosen, None])
    return np.nan_to_num(np.vstack(columns).T, posinf=0, neginf=0)


def central_differences(function: Callable[[Array], Array], state: Array, sizes: Array) -> Array:
    """Return the slopes `[..., output, variable]` of `function` at `state`.

    The steps are relative to each variable's entry in `sizes`, and never go below 0.
    """
    # A new first axis says which variable is stepped.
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
    """Return `value` with the imaginary part that a complex `density` gives it, to first order.

    `value` is the real value of `flux` or of its brood, and `of` is the function that gives the
    same quantity with its slopes.
    """
    for read, slope in zip(flux.reads, flux.slopes(density.real, of), strict=True):
        value = value + 1j * slope * flux.rate.density(read, density.imag, False)
    return value


class Jacobian:
    """This adds up the slopes of `fluxes` into a Jacobian, by the chain rule.

    `effects[flow, equation]` is what each flux does at each site, and `spread[variable, cell]` is
    how each variable raises the density of each species in each patch. The terms from `total()` are
    left out unless `with_totals` is true.
    """

    def __init__(
        self, fluxes: Sequence[Flux], effects: Any, spread: Any, with_totals: bool = True
    ) -> None:
        flows, first_flow = [np.empty(0, dtype=int)], 0
        reads = [sparse.csr_array((0, spread.shape[0]))]
        by_cell = sparse.csr_array(spread.T)
        for flux in fluxes:
            responses = [_response(flux, read, by_cell, with_totals) for read in flux.reads]
            for _ in range(2 if flux.brood else 1):
                flows += [first_flow + np.arange(len(flux.process.patch))] * len(responses)
                reads, first_flow = reads + responses, first_flow + len(flux.process.patch)
        # Both have a row for each entry: what its flow does to each equation, and how the density
        # that it reads rises with each variable.
        self._effects = sparse.csr_array(effects)[np.concatenate(flows)]
        self._reads = sparse.vstack(reads, format="csr")

    def dense(self, slopes: Array) -> Array:
        """Return the Jacobian `[..., equation, variable]` for these `slopes[..., entry]`."""
        return self._matrices(matmul(slopes, self._outer))

    def parts(self, change: Array, slopes: Array) -> SlowParts:
        """Return `change` with the Jacobian for `slopes`, and that Jacobian's gross terms."""
        gross = self._matrices(matmul(np.abs(slopes), abs(self._outer)))
        return SlowParts(change, self.dense(slopes), gross)

    def sparse(self, slopes: Array) -> Any:
        """Return the sparse Jacobian `[equation, variable]` for one state's `slopes[entry]`."""
        return (self._effects.T @ (self._reads * slopes[:, None])).tocsr()

    def _matrices(self, flat: Array) -> Array:
        """Return flattened Jacobians reshaped to `[..., equation, variable]`."""
        return flat.reshape(*flat.shape[:-1], self._effects.shape[1], self._reads.shape[1])

    @cached_property
    def _outer(self) -> Any:
        """Return for each entry the flattened outer product of its effect and what it reads."""
        effects, width = self._effects.tocoo(), self._reads.shape[1]
        pairs = self._reads[effects.row].tocoo()
        columns = effects.col[pairs.row].astype(np.int64) * width + pairs.col
        entries = effects.data[pairs.row] * pairs.data, (effects.row[pairs.row], columns)
        outer = sparse.csr_array(entries, (effects.shape[0], effects.shape[1] * width))
        return outer.toarray() if np.prod(outer.shape) < _MOST_DENSE_ENTRIES else outer


def _offspring(flux: Flux) -> Callable[[Array], Any]:
    """Return a function of densities that gives the flux times its brood, with slopes."""
    brood = flux.brood
    assert brood is not None
    return lambda density: DIFFERENTIATING["*"](
        flux.differentiated(density), brood.differentiated(density)
    )


def _joined(slopes: list[tuple[Flux, Array]], density: Array) -> Array:
    """Return the slopes side by side as `[..., entry]`, each broadcast to its flux's sites."""
    joined, at = np.empty((*density.shape[:-2], sum(len(f.process.patch) for f, _ in slopes))), 0
    for flux, slope in slopes:
        sites = len(flux.process.patch)
        joined[..., at : at + sites] = slope
        at += sites
    return joined


def _response(flux: Flux, read: Density, by_cell: Any, with_totals: bool) -> Any:
    """Return how much the density that a site reads rises with a variable, `[site, variable]`.

    `by_cell[cell, variable]` says that for every cell. A total over the patches gives zeros unless
    `with_totals` is true.
    """
    process, patches = flux.process, flux.scales.patches
    by_patch = by_cell[read.species * patches : (read.species + 1) * patches]
    if read.where == "total":
        total = sparse.csr_array(by_patch.sum(axis=0)[None] * with_totals)
        return total[np.zeros_like(process.patch)]
    if isinstance(read.where, int):
        return by_patch[np.full_like(process.patch, read.where)]
    return by_patch[process.dest if read.where == "dest" else process.patch]
