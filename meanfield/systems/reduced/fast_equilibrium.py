"""The equilibrium of the fast moves alone, when their rates change with densities or parameters.

If the species can be ordered so that the moves of each read only earlier ones, each takes the
stationary distribution of its Markov chain in turn. Otherwise implicit steps follow the moves until
they rest.
"""

import graphlib

import numpy as np

from meanfield.systems.full import FullSystem
from meanfield.systems.moves import elimination_of, move_order
from patchpop.arrays import Array

# This rate is added to every link, so that a species with nothing to flee still has shares.
_TRACE = 1e-100
# The search for a steady state takes at most this many implicit steps.
_MOST_ITERATIONS = 300

# This is added to a divisor that may be 0.
_TINY = 1e-300
# An evaluation costs about this many of the full ODE's, if the species can be ordered.
_EFFORT_IN_ORDER = 5
# It costs about this many if implicit steps are needed.
_EFFORT_BY_STEPS = 25
# A start from the last answer is moved this part of the way to even shares.
_EVEN_PART = 1e-6
# Steps are in units of the moves' shortest time scale. Each is this many times the last.
_STEP_GROWTH = 1.7
# No step is longer than this.
_LONGEST_STEP = 1e7
# A step this long counts as Newton's.
_NEWTON_STEP = 1e4
# A step is cut back so that no share changes by more than 1 over this.
_STEP_CUT = 5
# A step leaves at least this part of each share, which therefore cannot turn negative.
_LEAST_KEPT = 0.01
# The iteration stops when no share changes by more than this.
_CONVERGED = 1e-10
# If the iterations run out, a last change below this is still accepted.
_ACCEPTED = 1e-7
# A singular value below this share of the largest counts as 0.
_SINGULAR = 1e-13


class FastEquilibrium:
    """The densities at which the fast moves rest, as a function of the groups' totals.

    A *group* is a closed set of one species' patches, which its moves never leave, and `owners`
    gives each group's species. *Shares* are `[..., species, patch]`, and add up to 1 within each
    group. A *cell* is one species in one patch. An argument `scale` holds the total of each cell's
    group, so the densities are `shares * scale`.
    """

    def __init__(self, full: FullSystem) -> None:
        model = full.model
        # Each species has a plan for solving its Markov chain, whose `closed` lists its groups.
        self.eliminations = [
            elimination_of(model, species) for species in range(len(model.species))
        ]
        self.owners = np.repeat(
            range(len(model.species)), [len(plan.closed) for plan in self.eliminations]
        )
        # This is 1 at `[group, species, patch]` for each cell of a group.
        self._members = np.zeros((len(self.owners), *model.initial.shape))
        for group, members in enumerate(
            closed for plan in self.eliminations for closed in plan.closed
        ):
            self._members[group, self.owners[group], members] = 1
        self._even = self.normalised(self._members.sum(axis=0))
        self._last = self._even
        # This is the order in which the species settle, or None if their moves read each other in a
        # cycle.
        self.order: list[int] | None
        try:
            self.order = move_order(model)
        except graphlib.CycleError:
            self.order = None
        self.effort = _EFFORT_BY_STEPS if self.order is None else _EFFORT_IN_ORDER

    def fast_equilibrium(self, full: FullSystem, totals: Array) -> tuple[Array, Array]:
        """Return the densities `[..., cell]` at rest, and what each cell adds to each total.

        The second is `[..., group, cell]`: the chance that an individual there ends in the group.
        """
        shares, absorption = self.stationary(full, totals)
        return (shares * self.by_cell(totals)).reshape(*totals.shape[:-1], -1), absorption

    def linearised(self, full: FullSystem, totals: Array) -> tuple[Array, Array, Array]:
        """Return what `fast_equilibrium` does, and the densities' derivatives by the totals.

        The derivatives are `[..., cell, total]`.
        """
        shares, absorption = self.stationary(full, totals)
        cells = (shares * self.by_cell(totals)).reshape(*totals.shape[:-1], -1)
        return cells, absorption, self._response(full, totals, shares)

    def stationary(self, full: FullSystem, totals: Array) -> tuple[Array, Array]:
        """Return the shares at these totals, and the chances of ending in each group.

        The chances are `[..., group, cell]`, for an individual that starts in the cell.
        """
        scale = self.by_cell(totals)
        shares = np.broadcast_to(self._even, scale.shape).copy()
        if self.order is None:
            warm = totals.ndim == 1
            # A single state starts from the last answer. Every patch gets a little, or an empty one
            # would stay empty even where that is unstable.
            first = self._last + _EVEN_PART * (self._even - self._last) if warm else shares
            shares = self.solve_steady_state(full, scale, first, _NEWTON_STEP if warm else 1.0)
            self._last = shares if warm and np.isfinite(shares).all() else self._last
        absorption = np.zeros((*totals.shape, *self._even.shape))
        for species in self.order or range(len(self.eliminations)):
            elimination = self.eliminations[species]
            rates = full.move_matrix(species, shares * scale) + _TRACE * elimination.links
            spread, absorption[..., self.owners == species, species, :] = elimination.stationary(
                rates
            )
            if self.order is not None:  # Its rates read only species that have settled already.
                shares[..., species, :] = spread.sum(axis=-2)
        return shares, absorption.reshape(*totals.shape, -1)

    def by_cell(self, totals: Array) -> Array:
        """Return the total of each cell's group as `[..., species, patch]`, or 0 if it is in none."""
        return np.tensordot(np.maximum(totals, 0), self._members, 1)

    def normalised(self, shares: Array) -> Array:
        """Return the shares, rescaled to add up to 1 within each group."""
        sums = np.tensordot(shares, self._members, ((-2, -1), (1, 2)))
        return shares * self.by_cell(1 / sums)

    def drift(self, full: FullSystem, scale: Array, shares: Array) -> tuple[Array, Array]:
        """Return how fast the moves change the shares `[..., cell]`, and the Jacobian of that change."""
        generator, density = self._generator(full, shares * scale), shares * scale
        flat = shares.reshape(*shares.shape[:-2], -1, 1)
        by_share = full.move_response(density, shares) * scale.reshape(*scale.shape[:-2], 1, -1)
        return (generator @ flat)[..., 0], generator + by_share

    def _response(self, full: FullSystem, totals: Array, shares: Array) -> Array:
        """Return the slopes `[..., cell, group]` of the densities at rest by the totals.

        The drift stays at 0 and the shares add up to 1, which fixes how the shares change.
        """
        scale, members = self.by_cell(totals), self._members.reshape(len(self.owners), -1)
        spread = shares.reshape(*totals.shape[:-1], -1, 1) * members.T
        drift = np.nan_to_num(self.drift(full, scale, shares)[1])
        push = np.nan_to_num(full.move_response(shares * scale, shares) @ spread)
        sizes = np.abs(drift).max(axis=-1, keepdims=True) + _TINY
        sums = np.broadcast_to(members, (*totals.shape, members.shape[1]))
        inverse = np.linalg.pinv(np.concatenate([drift / sizes, sums], axis=-2), _SINGULAR)
        shift = -inverse[..., : members.shape[1]] @ (push / sizes)
        return spread + scale.reshape(*totals.shape[:-1], -1, 1) * shift

    def solve_steady_state(
        self, full: FullSystem, scale: Array, shares: Array, step: float
    ) -> Array:
        """Return the shares at which the moves rest, or NaN where they never do.

        Implicit steps start from `shares` with the length `step`, and grow into Newton's.
        """
        for _ in range(_MOST_ITERATIONS):
            change, jacobian = (np.nan_to_num(part) for part in self.drift(full, scale, shares))
            speed = np.abs(jacobian).max(axis=(-2, -1), keepdims=True) + _TINY
            # Steps are kept shorter than the time scale of the most unstable mode, since longer
            # ones would lead back to an equilibrium that repels.
            escape_rate = np.linalg.eigvals(jacobian / speed).real.max(axis=-1)[..., None, None]
            matrix = (
                np.eye(change.shape[-1]) * np.maximum(1 / step, 2 * escape_rate) - jacobian / speed
            )
            move = np.linalg.solve(matrix, change[..., None] / speed).reshape(shares.shape)
            largest_move = np.abs(move).max(axis=(-2, -1), keepdims=True)
            before = shares
            shares = self.normalised(
                np.maximum(
                    shares + move / np.maximum(1, _STEP_CUT * largest_move), _LEAST_KEPT * shares
                )
            )
            largest_change = np.abs(shares - before).max(axis=(-2, -1), keepdims=True)
            if not (largest_change > _CONVERGED).any() and step >= _NEWTON_STEP:
                break
            step = min(_STEP_GROWTH * step, _LONGEST_STEP)
        return np.where(largest_change < _ACCEPTED, shares, np.nan)

    def _generator(self, full: FullSystem, density: Array) -> Array:
        """Return the matrix `[..., to, from]` of cells that turns shares into their rate of change."""
        species, patches = self._even.shape
        generator = np.zeros((*density.shape[:-2], species, patches, species, patches))
        for index in range(species):
            rates = full.move_matrix(index, density)
            leaving = np.eye(patches) * rates.sum(axis=-1, keepdims=True)
            generator[..., index, :, index, :] = np.swapaxes(rates, -1, -2) - leaving
        return generator.reshape(*density.shape[:-2], species * patches, -1)
