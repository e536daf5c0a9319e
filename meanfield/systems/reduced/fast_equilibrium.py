"""The equilibrium of the moves alone, when their rates change with densities or parameters."""

import graphlib

import numpy as np

from meanfield.systems.full import FullSystem
from meanfield.systems.moves import elimination_of, move_order
from patchpop.arrays import Array

_TRACE = 1e-100  # on every link, so that a species with nothing to flee still has shares
_MOST_ITERATIONS = 300


class FastEquilibrium:
    """Shares are `[..., species, patch]`, and add up to 1 within each closed group."""

    def __init__(self, full: FullSystem) -> None:
        model = full.model
        self.eliminations = [
            elimination_of(model, species) for species in range(len(model.species))
        ]
        self.owners = np.repeat(
            range(len(model.species)), [len(r.closed) for r in self.eliminations]
        )
        self._members = np.zeros((len(self.owners), *model.initial.shape))
        for group, members in enumerate(m for r in self.eliminations for m in r.closed):
            self._members[group, self.owners[group], members] = 1
        self._even = self.normalised(self._members.sum(axis=0))
        self._last = self._even
        self.order: list[int] | None
        try:
            self.order = move_order(model)
        except graphlib.CycleError:
            self.order = None
        self.effort = 25 if self.order is None else 5

    def fast_equilibrium(self, full: FullSystem, totals: Array) -> tuple[Array, Array]:
        """The densities `[..., cell]`, and what each adds to the totals."""
        shares, absorption = self.stationary(full, totals)
        return (shares * self.by_cell(totals)).reshape(*totals.shape[:-1], -1), absorption

    def linearised(self, full: FullSystem, totals: Array) -> tuple[Array, Array, Array]:
        """The same, with the densities' slopes `[..., cell, total]`."""
        shares, absorption = self.stationary(full, totals)
        cells = (shares * self.by_cell(totals)).reshape(*totals.shape[:-1], -1)
        return cells, absorption, self._response(full, totals, shares)

    def stationary(self, full: FullSystem, totals: Array) -> tuple[Array, Array]:
        """The shares at these group totals, and the chances `[..., group, cell]` of ending in each."""
        scale = self.by_cell(totals)
        shares = np.broadcast_to(self._even, scale.shape).copy()
        if self.order is None:
            warm = totals.ndim == 1
            # A little everywhere, or an empty patch would stay so once that has become unstable.
            first = self._last + 1e-6 * (self._even - self._last) if warm else shares
            shares = self.solve_steady_state(full, scale, first, 1e4 if warm else 1.0)
            self._last = shares if warm and np.isfinite(shares).all() else self._last
        absorption = np.zeros((*totals.shape, *self._even.shape))
        for species in self.order or range(len(self.eliminations)):
            elimination = self.eliminations[species]
            rates = full.move_matrix(species, shares * scale) + _TRACE * elimination.links
            spread, absorption[..., self.owners == species, species, :] = elimination.stationary(
                rates
            )
            if self.order is not None:  # its rates read only species that have settled already
                shares[..., species, :] = spread.sum(axis=-2)
        return shares, absorption.reshape(*totals.shape, -1)

    def by_cell(self, totals: Array) -> Array:
        return np.tensordot(np.maximum(totals, 0), self._members, 1)

    def normalised(self, shares: Array) -> Array:
        sums = np.tensordot(shares, self._members, ((-2, -1), (1, 2)))
        return shares * self.by_cell(1 / sums)

    def drift(self, full: FullSystem, scale: Array, shares: Array) -> tuple[Array, Array]:
        """How fast the moves change the shares, and its Jacobian `[..., cell, cell]`."""
        generator, density = self._generator(full, shares * scale), shares * scale
        flat = shares.reshape(*shares.shape[:-2], -1, 1)
        by_share = full.move_response(density, shares) * scale.reshape(*scale.shape[:-2], 1, -1)
        return (generator @ flat)[..., 0], generator + by_share

    def _response(self, full: FullSystem, totals: Array, shares: Array) -> Array:
        """`[..., cell, group]`: how the settled densities change with the totals.

        The drift stays at 0 and the shares add up to 1, which fixes how the shares change.
        """
        scale, members = self.by_cell(totals), self._members.reshape(len(self.owners), -1)
        spread = shares.reshape(*totals.shape[:-1], -1, 1) * members.T
        drift = np.nan_to_num(self.drift(full, scale, shares)[1])
        push = np.nan_to_num(full.move_response(shares * scale, shares) @ spread)
        sizes = np.abs(drift).max(axis=-1, keepdims=True) + 1e-300
        sums = np.broadcast_to(members, (*totals.shape, members.shape[1]))
        inverse = np.linalg.pinv(np.concatenate([drift / sizes, sums], axis=-2), 1e-13)
        shift = -inverse[..., : members.shape[1]] @ (push / sizes)
        return spread + scale.reshape(*totals.shape[:-1], -1, 1) * shift

    def solve_steady_state(
        self, full: FullSystem, scale: Array, shares: Array, step: float
    ) -> Array:
        """Follow the moves with implicit steps that grow into Newton's. NaN where they never rest."""
        for _ in range(_MOST_ITERATIONS):
            change, jacobian = (np.nan_to_num(part) for part in self.drift(full, scale, shares))
            speed = np.abs(jacobian).max(axis=(-2, -1), keepdims=True) + 1e-300
            # A step longer than a departure takes would lead back to an equilibrium that repels.
            departure = np.linalg.eigvals(jacobian / speed).real.max(axis=-1)[..., None, None]
            matrix = (
                np.eye(change.shape[-1]) * np.maximum(1 / step, 2 * departure) - jacobian / speed
            )
            move = np.linalg.solve(matrix, change[..., None] / speed).reshape(shares.shape)
            reach = np.abs(move).max(axis=(-2, -1), keepdims=True)
            before = shares
            shares = self.normalised(
                np.maximum(shares + move / np.maximum(1, 5 * reach), 0.01 * shares)
            )
            length = np.abs(shares - before).max(axis=(-2, -1), keepdims=True)
            if not (length > 1e-10).any() and step >= 1e4:
                break
            step = min(1.7 * step, 1e7)
        return np.where(length < 1e-7, shares, np.nan)

    def _generator(self, full: FullSystem, density: Array) -> Array:
        """`[..., cell, cell]`: the change that the moves make, for each share."""
        species, patches = self._even.shape
        generator = np.zeros((*density.shape[:-2], species, patches, species, patches))
        for index in range(species):
            rates = full.move_matrix(index, density)
            leaving = np.eye(patches) * rates.sum(axis=-1, keepdims=True)
            generator[..., index, :, index, :] = np.swapaxes(rates, -1, -2) - leaving
        return generator.reshape(*density.shape[:-2], species * patches, -1)
