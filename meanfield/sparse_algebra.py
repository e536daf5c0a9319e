"""Sparse matrices for the ODEs of landscapes. Their Jacobians need only be near enough for Newton."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from meanfield.fluxes import Flux
from patchpop.arrays import Array
from patchpop.expressions.evaluation import Evaluator, read
from patchpop.expressions.tree import Density, densities
from patchpop.model.core import Model


def is_large(model: Model) -> bool:
    return len(model.patches) > (24 if model.traits else 60)


def generator(rates: Any) -> Any:
    """From `rates[from, to]`: the matrix that gives the change of a column of densities."""
    return (rates.T - sparse.diags_array(rates.sum(axis=1))).tocsr()


def times(values: Array, matrix: Any) -> Array:
    """`values @ matrix`, for any leading axes and either kind of matrix."""
    if values.ndim <= 2 or isinstance(matrix, np.ndarray):
        return values @ matrix
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], -1)


def factorised(matrix: Any) -> Any:
    """Moves make the diagonal dominant and the pattern nearly symmetric, which allows far less fill."""
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.001, options={"SymmetricMode": True})


def downstream(links: Any, chosen: Array) -> Array:
    """The states chosen, and all that `links[from, to]` lead to from them."""
    count = len(chosen)
    graph = sparse.vstack([links, sparse.csr_array(chosen[None] * 1.0)], format="csr")
    graph.resize(count + 1, count + 1)
    return np.isin(np.arange(count), breadth_first_order(graph, count, return_predecessors=False))


def patch_blocks(change: Any, density: Array, typical: float) -> Array:
    """`[patch, species, species]`: how `change`, within each patch, answers to the densities there."""
    steps = 1e-7 * (density + 1e-3 * (density.max(axis=1, keepdims=True) + typical))
    nudged = density + np.eye(len(density))[..., None] * steps
    rises = change(nudged.reshape(len(density), -1)) - change(density.ravel())
    blocks = rises.reshape(len(density), *density.shape) / steps[:, None]
    return np.nan_to_num(blocks.transpose(2, 1, 0), posinf=0, neginf=0)


def of_blocks(blocks: Array) -> Any:
    patch, row, column = np.indices(blocks.shape).reshape(3, -1)
    cells = (row * len(blocks) + patch, column * len(blocks) + patch)
    return sparse.csr_array((blocks.ravel(), cells), (blocks[:, 0].size,) * 2)


class _EndsApart(Flux):
    """A move's flux, which reads its far end from `seen.dest`, and totals from `seen.rest`."""

    def __init__(self, flux: Flux, typical: float, seen: SimpleNamespace) -> None:
        self._seen = seen
        super().__init__(flux.process, typical, clock=flux.clock)

    def _leaf(self, node: Any) -> Evaluator:
        if not isinstance(node, Density) or node.where == "here":
            return super()._leaf(node)
        source, process = "dest" if node.where == "dest" else "rest", self.process
        return lambda _: read(
            getattr(self._seen, source)[node.species], node.where, process.patch, process.dest
        )


def move_jacobian(flux: Flux, density: Array, typical: float) -> Any:
    """Moves leave the totals as they are, so the dense part that `total()` would add is left out."""
    process, patches, seen = (
        flux.process,
        density.shape[1],
        SimpleNamespace(dest=density, rest=density),
    )
    apart, jacobian = _EndsApart(flux, typical, seen), sparse.csr_array((density.size,) * 2)
    flow, steps = apart(density), 1e-7 * (density + 1e-3 * typical)
    reads = {
        (node.species, node.where)
        for node in densities(process.rate.tree)
        if node.where in ("here", "dest")
    }
    assert process.actor is not None
    for species, where in reads | {(process.actor, "here")}:
        nudged = density + steps * (np.arange(len(density)) == species)[:, None]
        seen.dest, place = (nudged, process.dest) if where == "dest" else (density, process.patch)
        slopes = np.nan_to_num(
            (apart(density if where == "dest" else nudged) - flow) / steps[species, place],
            posinf=0,
            neginf=0,
        )
        rows = process.actor * patches + np.append(process.dest, process.patch)
        entries = np.append(slopes, -slopes), (rows, np.tile(species * patches + place, 2))
        jacobian = jacobian + sparse.csr_array(entries, jacobian.shape)
    return jacobian


def sampled_rows(model: Model, states: Array) -> Array:
    """Of a solution, as many as can have every rate worked out at once."""
    values = (
        sum(len(process.patch) for process in model.processes)
        * states.shape[1]
        / model.initial.size
    )
    return np.unique(
        np.linspace(0, len(states) - 1, int(np.clip(3e6 / (1 + values), 6, 1e5)))
        .round()
        .astype(int)
    )
