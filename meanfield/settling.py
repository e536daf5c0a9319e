"""The equilibrium of the moves alone, when their rates change with densities or parameters."""

import graphlib

import numpy as np

from meanfield.full import FullSystem
from meanfield.shares import move_order, reduction_of
from patchpop.arrays import Array

_TRACE = 1e-100  # on every link, so that a species with nothing to flee still has shares
_MOST_ITERATIONS = 80


class Settling:
    """Shares are `[..., species, patch]`, and add up to 1 within each closed group."""

    def __init__(self, full: FullSystem) -> None:
        model = full.model
        self.reductions = [reduction_of(model, species) for species in range(len(model.species))]
        self.owners = np.repeat(range(len(model.species)), [len(r.closed) for r in self.reductions])
        self._members = np.zeros((len(self.owners), *model.initial.shape))
        for group, members in enumerate(m for r in self.reductions for m in r.closed):
            self._members[group, self.owners[group], members] = 1
        self._even = self.normalised(self._members.sum(axis=0))
        self._last = self._even
        self.order: list[int] | None
        try:
            self.order = move_order(model)
        except graphlib.CycleError:
            self.order = None

    def settle(self, full: FullSystem, totals: Array) -> tuple[Array, Array]:
        """The shares at these group totals, and the chances `[..., group, cell]` of ending in each."""
        scale = self.by_cell(totals)
        shares = np.broadcast_to(self._even, scale.shape).copy()
        if self.order is None:
            warm = totals.ndim == 1
            shares = self.relaxed(full, scale, self._last if warm else shares, 1e4 if warm else 1.0)
            self._last = shares if warm and np.isfinite(shares).all() else self._last
        chances = np.zeros((*totals.shape, *self._even.shape))
        for species in self.order or range(len(self.reductions)):
            reduction = self.reductions[species]
            rates = full.move_matrix(species, shares * scale) + _TRACE * reduction.links
            spread, chances[..., self.owners == species, species, :] = reduction.settle(rates)
            if self.order is not None:  # its rates read only species that have settled already
                shares[..., species, :] = spread.sum(axis=-2)
        return shares, chances.reshape(*totals.shape, -1)

    def by_cell(self, totals: Array) -> Array:
        return np.tensordot(np.maximum(totals, 0), self._members, 1)

    def normalised(self, shares: Array) -> Array:
        sums = np.tensordot(shares, self._members, ((-2, -1), (1, 2)))
        return shares * self.by_cell(1 / sums)

    def drift(self, full: FullSystem, scale: Array, shares: Array) -> tuple[Array, Array]:
        """How fast the moves change the shares, and its Jacobian `[..., cell, cell]`."""
        cells = self._even.size
        nudges = np.vstack([np.zeros(cells), 1e-7 * np.eye(cells)])
        nudged = shares + nudges.reshape(cells + 1, *[1] * (shares.ndim - 2), *self._even.shape)
        change = np.zeros_like(nudged)
        for species in range(len(self.reductions)):
            flows = nudged[..., species, :, None] * full.move_matrix(species, nudged * scale)
            change[..., species, :] = flows.sum(axis=-2) - flows.sum(axis=-1)
        change = change.reshape(*change.shape[:-2], cells)
        return change[0], np.moveaxis(change[1:] - change[0], 0, -1) / 1e-7

    def relaxed(self, full: FullSystem, scale: Array, shares: Array, step: float) -> Array:
        """Follow the moves with implicit steps that grow into Newton's. NaN where they never rest."""
        for _ in range(_MOST_ITERATIONS):
            change, jacobian = (np.nan_to_num(part) for part in self.drift(full, scale, shares))
            speed = np.abs(jacobian).max(axis=(-2, -1), keepdims=True) + 1e-300
            matrix = np.eye(change.shape[-1]) / step - jacobian / speed
            move = np.linalg.solve(matrix, change[..., None] / speed).reshape(shares.shape)
            length = np.abs(move).max(axis=(-2, -1), keepdims=True)
            shares = self.normalised(
                np.maximum(shares + move / np.maximum(1, 5 * length), 0.01 * shares)
            )
            if length.max() < 1e-10 and step >= 1e4:
                break
            step = min(1.7 * step, 1e7)
        return np.where(length < 1e-7, shares, np.nan)
