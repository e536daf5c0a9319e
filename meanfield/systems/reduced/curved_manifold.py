"""Fast equilibria that form a curve or a surface which no linear sum describes.

Some of the densities serve as its coordinates. The slow change F is projected onto the manifold
along the directions in which the fast processes move (Fenichel 1979; Goeke and Walcher 2014). So the
coordinates change at W F, where W is 0 on the image of the fast Jacobian and inverts the tangent.
Conserved sums are the case in which W is constant. A *cell* is one species in one patch.

The *gross* terms of a change or a Jacobian count gains and losses both as positive. A species'
*scale* is its typical density, and a *trace* is a tiny share of that, which stands for 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from meanfield.systems.full import FullSystem
from meanfield.systems.lsoda import LSODA_LOCK
from meanfield.systems.reduced.least_squares import least_solution
from meanfield.systems.reduced.slow_manifold import TRACE, ceilings_of
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.errors import AggregationError, ignoring_warnings

# Newton's method gives up after this many iterations.
_MOST_ITERATIONS = 40
# Newton's method has converged when its step is below this share of each cell's size.
_CONVERGED = 1e-11
# The fast processes are at rest when their net change is below this share of their gains and
# losses.
_BALANCED = 1e-9
# Coordinates that Newton's method misses at once are approached from the reference in so many
# stages.
_STAGES = 12
# The time for which the fast processes are followed is doubled at most this often.
_MOST_DOUBLINGS = 40
# The solver may take this many steps each time that it follows them.
_MOST_STEPS = 3000
# A state is on the manifold when it is within this share of each cell's size from it.
_LANDED = 1e-6
# A density below this share of its species' scale is what rounding has left of 0.
ROUNDING = 1e-12

# The fast processes are first followed for this many of their shortest time scales.
_FIRST_DURATION = 8
# This is the solver's relative tolerance when it follows the fast processes.
_FLOW_TOLERANCE = 1e-10
# Its absolute tolerance is this many times finer than `ROUNDING`, so that its errors count as 0.
_BELOW_ROUNDING = 100


class Projection(NamedTuple):
    """The manifold at some coordinates. Its `cells` and `weights` are NaN where it is not found."""

    cells: Array  # [..., cell]
    weights: Array  # [..., coordinate, cell]: W
    tangent: Array  # [..., cell, coordinate]
    jacobian: Array  # [..., cell, cell], of the fast processes
    sizes: Array  # [..., cell]: the scale of each density


class CurvedManifold:
    """A curve or a surface of fast equilibria, with some sums of densities as its coordinates.

    `weights[coordinate, cell]` define the coordinates, and `reference[cell]` is one point of the
    manifold. The methods take an *extended* full system, in which the densities may be negative.
    Newton's method can then reach a place where the manifold meets a density of 0, and stop there.
    """

    effort = 25  # An evaluation costs about this many of the full ODE's.

    def __init__(self, full: FullSystem, weights: Array, reference: Array) -> None:
        self.weights, (self.time_scale,) = weights, full.fast_scales
        self._scale, self._is_home = full.scales.density.ravel(), full.model.home.ravel()
        sized = weights * self._scale
        # These are the species that weighs most in each coordinate, and the coordinate's scale.
        self.owners, self.typical = full.owners[sized.argmax(axis=1)], sized.max(axis=1)
        self._reference = self._last = reference
        # Each coordinate fixes one pivot cell. The others are free, and the pivots make up for them.
        count = len(weights)
        pivots = qr(weights * np.fmax(reference, ROUNDING * self._scale), pivoting=True)[2][:count]
        self._free = np.setdiff1d(np.flatnonzero(self._is_home), pivots)
        # `_along[cell, coordinate]` raises one coordinate by 1, through the pivots alone.
        self._along = np.zeros(weights.T.shape)
        self._along[pivots] = np.linalg.inv(weights[:, pivots])
        # `_across[cell, free cell]` raises one free cell by 1, and leaves the coordinates
        # unchanged.
        self._across = (np.eye(len(reference)) - self._along @ weights)[:, self._free]

    def positive(self, coordinates: Array) -> Array:
        """Return `coordinates` with a trace for each that is not positive.

        The make-up of a coordinate that is absent is then that of one that is rare.
        """
        return np.where(coordinates > 0, coordinates, TRACE * self.typical)

    def cells(self, full: FullSystem, coordinates: Array) -> Array:
        """Return the densities `[..., cell]` of the fast equilibrium, or NaN if it is not found."""
        target = self.positive(coordinates)
        cells = self._newton(full, target, self._last if target.ndim == 1 else self._reference)
        if not np.isfinite(cells).all():
            # The target is approached from the reference in geometric stages.
            staged, first = self._reference, self.positive(self.weights @ self._reference)
            for share in np.linspace(0, 1, _STAGES + 1)[1:]:
                staged = self._newton(full, first ** (1 - share) * target**share, staged)
            cells = np.where(np.isfinite(cells), cells, staged)
        if cells.ndim == 1 and (cells >= 0).all():
            self._last = cells
        return cells

    def projection(self, full: FullSystem, coordinates: Array) -> Projection:
        """Find the manifold at these coordinates, with its tangent and the projection onto it."""
        cells = self.cells(full, coordinates)
        is_found = np.asarray(np.isfinite(cells).all(axis=-1))
        usable = np.where(is_found[..., None], cells, self._reference)
        sizes = self._sizes(usable, self.positive(coordinates))
        _, jacobian, gross = (np.nan_to_num(p) for p in full.parts_on(self.time_scale, usable))
        units = self.positive(coordinates)[..., None, :]
        pushes = -jacobian @ (self._along * units)
        tangent = (
            self._along + self._across @ self._free_step(jacobian, gross, sizes, pushes) / units
        )
        # W is the first rows of the inverse of this basis: the tangent, and then the fast
        # directions.
        basis = np.concatenate([tangent, jacobian @ self._across], axis=-1)
        weights = np.zeros((*usable.shape[:-1], *self.weights.shape))
        inverse = _inverse(basis[..., self._is_home, :], sizes[..., self._is_home])
        weights[..., self._is_home] = inverse[..., : len(self.weights), :]
        weights = np.where(is_found[..., None, None], weights, np.nan)
        return Projection(cells, weights, tangent, jacobian, sizes)

    def persists_in(self, full: FullSystem) -> bool:
        """Say whether the manifold is still there at other values of the parameters.

        `full` has those values. The manifold is sought at the coordinates of the reference point.
        """
        batch_shape = full.fluxes[0].process.rate.values.shape[1:-1]
        coordinates = np.tile(self.weights @ self._reference, (*batch_shape, 1))
        return bool(np.isfinite(self.cells(full, coordinates)).all())

    def drift(self, place: Projection, drive: Array) -> Array:
        """Return the change of the coordinates where the time itself moves the manifold.

        `drive` is minus the rate at which the time changes the fast flow. The state keeps up along
        the fast directions, which need not leave the coordinates alone.
        """
        directions = place.jacobian @ (self._across * place.sizes[..., None, self._free])
        amounts = least_solution(place.jacobian @ directions, drive[..., None])
        return (self.weights @ directions @ amounts)[..., 0]

    def decay_rates(self, place: Projection) -> Array:
        """Return `[..., mode]`: minus the eigenvalues across the manifold, in fast time."""
        scaled = place.jacobian * place.sizes[..., None, :] / place.sizes[..., None]
        scaled = np.nan_to_num(scaled)[..., self._is_home, :][..., self._is_home]
        values = np.linalg.eigvals(scaled)
        by_size = np.take_along_axis(values, np.abs(values).argsort(axis=-1), axis=-1)
        # The smallest eigenvalues, one for each coordinate, lie along the manifold and are left
        # out.
        return -by_size[..., len(self.weights) :]

    def landing(self, full: FullSystem, extended: FullSystem, cells: Array) -> Array:
        """Return the coordinates of the place to which the fast processes take the densities `cells`.

        The flow is followed in `full`, and the manifold is found in `extended`. An
        `AggregationError` is raised if the flow does not settle on the manifold.
        """
        speed = _fastest_rate(full, self.time_scale, cells)
        for doubling in range(_MOST_DOUBLINGS):
            coordinates = self._coordinates_if_landed(extended, cells, speed)
            if coordinates is not None:
                return coordinates
            cells = fast_flow(full, self.time_scale, cells, _FIRST_DURATION * 2**doubling)
            if not np.isfinite(cells).all():
                break
        raise AggregationError(
            f"{full.model.source}: aggregation does not apply. The equilibria of the fast processes "
            f"form a curve or a surface, but from the state at t = {full.clock.now:.3g} they do not "
            "settle on it. Change the start, or use `run` and `solve`."
        )

    def _coordinates_if_landed(self, full: FullSystem, cells: Array, speed: float) -> Array | None:
        """Return the coordinates at which `cells` land, or None if they are not yet on the manifold.

        `speed` is the fastest rate. The last of the distance is covered by the projection, which
        errs by the square of that distance.
        """
        change, coordinates = full.change_on(self.time_scale, cells), self.weights @ cells
        sizes = self._sizes(cells, self.positive(coordinates))
        is_growing = (cells > 0) & (change > _LANDED * speed * cells)
        if is_growing.any() or (np.abs(change) > _LANDED * speed * sizes).any():
            return None
        place = self.projection(full, coordinates)
        if not (np.abs(cells - place.cells) <= _LANDED * sizes).all():
            return None
        return np.where(coordinates > 0, coordinates + place.weights @ (cells - place.cells), 0.0)

    def _sizes(self, cells: Array, coordinates: Array) -> Array:
        """Return each cell's scale: the most that the coordinates allow, if they bound it.

        Any other cell takes its density or its species' scale, whichever is larger.
        """
        ceilings = ceilings_of(self.weights, coordinates)
        return np.where(np.isfinite(ceilings), ceilings, np.fmax(np.abs(cells), self._scale))

    def _free_step(self, jacobian: Array, gross: Array, sizes: Array, targets: Array) -> Array:
        """Return the changes of the free cells that alter the fast change by `targets`.

        They are `[..., free cell, target]`, by least squares. Each equation is divided by its
        largest gross term, so one whose terms cancel down to rounding has almost no weight.
        """
        units = sizes[..., None, self._free]
        terms = (gross * sizes[..., None, :]).max(axis=-1, keepdims=True)
        row_sizes = np.where(terms > 0, terms, np.inf)
        steps = least_solution(jacobian @ (self._across * units), targets, row_sizes)
        return steps * np.swapaxes(units, -1, -2)

    def _newton(self, full: FullSystem, coordinates: Array, near: Array) -> Array:
        """Return the fast equilibrium at these coordinates, or NaN where it is not found.

        Gauss-Newton steps start from the densities `near`, which are first brought to the
        coordinates.
        """
        before = self.positive(near @ self.weights.T)
        ratios = ceilings_of(self.weights, coordinates) / ceilings_of(self.weights, before)
        cells = near * np.where(self.weights.any(axis=0), ratios, 1.0)
        cells = cells + (coordinates - cells @ self.weights.T) @ self._along.T
        for _ in range(_MOST_ITERATIONS):
            parts = full.parts_on(self.time_scale, cells)
            has_failed = ~np.isfinite(parts.change + parts.gross.sum(axis=-1)).all(
                -1, keepdims=True
            )
            change, jacobian, gross = (np.nan_to_num(p, posinf=0, neginf=0) for p in parts)
            sizes = self._sizes(cells, coordinates)
            step = self._free_step(jacobian, gross, sizes, -change[..., None])[..., 0]
            step = np.nan_to_num(step) @ self._across.T
            cells = cells + step
            has_converged = (np.abs(step) <= _CONVERGED * sizes).all(axis=-1, keepdims=True)
            if (has_converged | has_failed).all():
                break
        terms = (gross @ sizes[..., None])[..., 0]
        is_balanced = (np.abs(change) <= _BALANCED * terms).all(axis=-1, keepdims=True)
        return np.where(has_converged & is_balanced & ~has_failed, cells, np.nan)


def fast_flow(full: FullSystem, time_scale: int, cells: Array, duration: float) -> Array:
    """Return the densities after the processes of one time scale have acted alone on `cells`.

    `duration` is in units of their shortest time scale. The result is NaN if the solver needs too
    many steps, as it does where they cycle.
    """
    from scipy.integrate import odeint

    def change(state: Array, _: float) -> Array:
        return full.change_on(time_scale, state)

    def slopes(state: Array, _: float) -> Array:
        return np.nan_to_num(full.jacobian_on(time_scale, state))

    scale, end = full.scales.density.ravel(), duration / _fastest_rate(full, time_scale, cells)
    errors = (
        ROUNDING / _BELOW_ROUNDING * np.where(cells > 0, np.minimum(cells, scale), ROUNDING * scale)
    )
    options = {"rtol": _FLOW_TOLERANCE, "atol": errors, "mxstep": _MOST_STEPS, "full_output": True}
    deadline.spend()
    with LSODA_LOCK, ignoring_warnings():
        path, report = odeint(change, cells, [0, end], Dfun=slopes, **options)
    return np.maximum(path[-1], 0) if report["tcur"][-1] >= end else np.full_like(cells, np.nan)


def _fastest_rate(full: FullSystem, time_scale: int, cells: Array) -> float:
    """Return the fastest gross rate per head on one time scale, or 1 if all its slopes are 0."""
    gross = np.nan_to_num(full.parts_on(time_scale, cells).gross)
    return float(gross.diagonal().max() or gross.max() or 1)


def _inverse(matrix: Array, row_sizes: Array) -> Array:
    """Invert matrices whose rows have these sizes. One that is singular gives NaN."""
    scaled = matrix / row_sizes[..., None]
    columns = np.abs(scaled).max(axis=-2, keepdims=True)
    scaled = np.swapaxes(np.nan_to_num(scaled / columns), -1, -2)
    is_singular = (np.linalg.slogdet(scaled)[0] == 0)[..., None, None]
    inverse = np.linalg.inv(np.where(is_singular, np.eye(scaled.shape[-1]), scaled))
    inverse = np.swapaxes(inverse / columns, -1, -2) / row_sizes[..., None, :]
    return np.where(is_singular, np.nan, inverse)
