"""The aggregated ODE on a curved manifold, as a system to solve.

The *full* ODE has an equation for each species in each patch, and its fast processes run at rates
of order 1 / epsilon. As epsilon goes to 0, they hold the densities on a curve or a surface of their
equilibria, the *manifold*. The *aggregated* ODE is the slow motion along it. Its *coordinates* are
weighted sums of the densities that fix a point of the manifold.
"""

import copy

import numpy as np

from meanfield.systems.full import FullSystem
from meanfield.systems.jacobian import SlowParts, central_differences
from meanfield.systems.reduced.curved_manifold import ROUNDING, CurvedManifold
from meanfield.systems.reduced.slow_manifold import TRACE, ceilings_of
from meanfield.systems.reduced.varying import VaryingSystem
from patchpop.arrays import Array
from patchpop.errors import LimitError
from patchpop.model.lowered.values import Overrides

# A density that vanishes with epsilon starts at this share of its scale, in case it then breaks out.
_SEED = 1e-12
# It has broken out if it grows to this many times that seed.
_OUTBREAK = 1e4
# Anything below this many times `TRACE` comes from the trace that stands for 0.
_ABOVE_A_TRACE = 1e15
# Steps for central differences stop shrinking when a coordinate is below this share of its scale.
_LEAST_STEP = 1e-6
# Rounding does not explain a density that is negative by this share of its species' scale.
_OFF_THE_EDGE = 1e-7


class ProjectedSystem(VaryingSystem):
    """An aggregated ODE whose state is the coordinates of a `CurvedManifold`.

    The slow change is projected onto the manifold along the fast directions. `extended` is the full
    system with negative densities allowed, and a *cell* is one species in one patch.

    A *trace* is the tiny amount that the manifold puts in place of a coordinate of 0. A Jacobian's
    *gross terms* are its entries with gains and losses both counted as positive.
    """

    manifold: CurvedManifold  # type: ignore[assignment]

    def __init__(self, full: FullSystem, manifold: CurvedManifold) -> None:
        self.extended = FullSystem(full.model, full.clock, may_be_negative=True)
        super().__init__(full, manifold)  # type: ignore[arg-type]

    def varied(self, overrides: Overrides) -> "ProjectedSystem":
        """Return a copy with other values of some parameters, at which the manifold must still exist.

        `overrides` maps each parameter's name to its values `[..., patch]`. A `LimitError` is
        raised if the manifold is not found at those values.
        """
        other = copy.copy(self)
        other.full, other.extended = self.full.varied(overrides), self.extended.varied(overrides)
        other.manifold = copy.copy(self.manifold)
        with np.errstate(all="ignore"):
            is_kept = self.manifold.persists_in(other.extended)
        if not is_kept:
            raise LimitError(
                f"{self.model.source}: the curve or surface of the fast equilibria exists only at some "
                "values of a parameter that varies here. Leave out --aggregated, and give a small "
                "--epsilon."
            )
        return other

    def gather_at(self, time: float, cells: Array) -> Array:
        """Return the coordinates to which the fast processes take the densities `cells` at this time.

        `cells` is `[..., cell]`, and the system's clock is set to `time`. At time 0, a density
        whose start is positive but tends to 0 with epsilon is given a tiny *seed*, since the fast
        processes may make it grow to a finite size.
        """
        self.clock.now = time
        if cells.ndim > 1:
            return np.array([self.gather_at(time, row) for row in cells])
        manifold, seeds = self.manifold, np.zeros_like(cells)
        if not time:
            is_vanishing = (cells == 0) & (self.full.start == 0) & (self.model.initial.ravel() > 0)
            seeds = _SEED * self.scales.density.ravel() * is_vanishing
        with np.errstate(all="ignore"):
            state = manifold.landing(self.full, self.extended, cells + seeds)
        # A coordinate that holds only a seed, which has not broken out, goes back to 0.
        is_mere_seed = (manifold.weights @ cells == 0) & (
            state < _OUTBREAK * manifold.weights @ seeds
        )
        return np.where(is_mere_seed, 0.0, state)

    def fast_equilibrium(self, state: Array) -> tuple[Array, Array]:
        """Return the densities `[..., cell]` on the manifold, and the projection onto it.

        The projection `[..., coordinate, cell]` turns a change in the densities into one in the
        coordinates.
        """
        with np.errstate(all="ignore"):
            place = self.manifold.projection(self.extended, state)
        return self._cleaned(state, place.cells), place.weights

    def spread(self, state: Array) -> Array:
        """Return the densities `[..., cell]` on the manifold at these coordinates."""
        with np.errstate(all="ignore"):
            return self._cleaned(state, self.manifold.cells(self.extended, state))

    def is_off_the_edge(self, state: Array) -> Array:
        """Say for each state whether the manifold has a negative density there."""
        is_negative = self.spread(state) < -_OFF_THE_EDGE * self.scales.density.ravel()
        return np.asarray(is_negative.any(axis=-1))

    def derivative(self, state: Array) -> Array:
        """Return the coordinates' rate of change at `state`.

        If the fast rates depend on the time, the manifold itself moves. The change that this
        causes, the *drift*, is included.
        """
        manifold = self.manifold
        with np.errstate(all="ignore"):
            place = manifold.projection(self.extended, state)
            change = (place.weights @ self.extended.slow(place.cells)[..., None])[..., 0]
            if self.full.is_driven:
                drive = self.extended.drive_on(manifold.time_scale, place.cells)
                change = change + manifold.drift(place, np.nan_to_num(drive))
        # A coordinate at 0 stays there if its change is so small that it comes only from a trace.
        is_trace = np.abs(change) * self.model.until < _ABOVE_A_TRACE * TRACE * manifold.typical
        return np.where((state <= 0) & is_trace, 0.0, change)

    def slow_parts(self, state: Array) -> SlowParts:
        """Return the coordinates' rate of change, its Jacobian, and that Jacobian's gross terms.

        The projection's exact slopes would need second derivatives, so they are central
        differences.
        """
        manifold = self.manifold
        sizes = np.maximum(state, _LEAST_STEP * manifold.typical)
        jacobian = central_differences(self.derivative, state, sizes)
        with np.errstate(all="ignore"):
            place = manifold.projection(self.extended, state)
            gross = self.extended.slow_parts(place.cells).gross
        gross = np.abs(place.weights) @ gross @ np.abs(place.tangent)
        return SlowParts(self.derivative(state), jacobian, gross + np.abs(jacobian))

    def _cleaned(self, state: Array, cells: Array) -> Array:
        """Return the densities, with 0 for what is only a trace or what rounding has left."""
        # A ceiling is the most that the coordinates allow in a cell, and is infinite if none bounds
        # it.
        ceilings = ceilings_of(self.manifold.weights, state)
        is_rounding = np.isinf(ceilings) & (np.abs(cells) < ROUNDING * self.scales.density.ravel())
        return np.where(np.isfinite(cells) & (is_rounding | (ceilings <= 0)), 0.0, cells)
