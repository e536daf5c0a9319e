"""The equilibrium of any fast processes, as a function of the sums that they conserve.

Those sums are the *totals*, and a *cell* is one species in one patch. The steady state of each time
scale is found within that of the next slower one, by pseudo-transient continuation (Kelley and
Keyes 1998): implicit steps follow the fast flow, and lengthen until they are Newton's steps.

A variable's *ceiling* is the most of it that the totals allow. A *trace* is a tiny amount that
stands for a total of 0. `rest` always names a steady state.
"""

from typing import NamedTuple

import numpy as np

from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.fast_sums import conserved_sums
from meanfield.systems.reduced.least_squares import least_solution
from patchpop.arrays import Array
from patchpop.errors import AggregationError, LimitError

# The search for a steady state takes at most this many implicit steps.
_MOST_ITERATIONS = 150
# A step of this many times the shortest time scale counts as endless, and so as Newton's.
_NEWTON = 1e12
# A variable below this share of its ceiling is absent, if nothing feeds it.
_FAINT = 1e-13
# This share of its scale stands for a total of 0, so that its composition when rare is known.
TRACE = 1e-60

# A density below this many times `TRACE`, relative to its scale, comes only from such a trace.
_ABOVE_A_TRACE = 1e15
# This floor keeps a number positive, so that it can be divided by.
_TINY = 1e-300
# Scaled slopes are clipped to this, so that their eigenvalues do not overflow.
_LARGEST_SLOPE = 1e200
# This share of a variable's relative rate of change damps it where its slope happens to be 0.
_PACE_DAMPING = 1e-3
# A step's reach is its largest change, as a share of the ceiling. For a variable that has no
# ceiling, a relative growth of this much counts as a reach of 1.
_FREE_GROWTH = 30
# The next step's length is chosen to give about this reach.
_WANTED_REACH = 0.2
# A step with more reach than this is cut back to it.
_MOST_REACH = 0.3
# From one iteration to the next, the step changes by a factor between these two.
_LEAST_STEP_FACTOR = 0.5
_MOST_STEP_FACTOR = 300
# No step is longer than this.
_LONGEST_STEP = 100 * _NEWTON
# A step leaves at least this share of a variable, which therefore stays positive.
_LEAST_KEPT = 0.01
# A Newton step with less than this reach may leave far less, so that a variable can vanish quickly.
_SHORT_REACH = 1e-3
# Such a step leaves at least this share.
_LEAST_KEPT_BY_NEWTON = 1e-8
# An absent variable falls no lower than this share of `_FAINT`.
_ABSENT_FLOOR = 1e-3
# The iteration has converged when no variable changes by more than this share of itself.
_CONVERGED = 1e-11
# The iteration has stalled when a step is more than this share of the one before.
_STALLED_RATIO = 0.9
# A stall is accepted if the relative change is below this.
_STALLED_LENGTH = 1e-7
# A reach below this is mere rounding.
_ROUNDING_REACH = 3e-15
# With such a reach, a stall is accepted up to this relative change.
_STALLED_LENGTH_AT_ROUNDING = 0.1
# A variable at this many times its ceiling is growing without bound.
_DIVERGED = 1e40
# An eigenvalue below this share of the fastest rate is taken for rounding.
_EIGENVALUE_ROUNDING = 1e-13
# With one fast time scale, an evaluation costs about this many of the full ODE's.
_EFFORT = 25
# Each further one multiplies the cost by this.
_EFFORT_PER_LEVEL = 3
# Totals within this relative distance of the last ones start from the last answer.
_NEAR = 0.3
# A sum is not conserved if it changes by more than this share of the changes in its terms.
_LEAK = 1e-6


class QuasiSteadyState(NamedTuple):
    """The state at which the processes of one time scale come to rest, at given totals.

    Its `variables` are NaN if the processes do not come to rest.
    """

    totals: Array
    variables: Array
    is_absent: Array  # [..., variable]
    jacobian: Array  # [..., variable, variable]
    inner: "QuasiSteadyState | None"  # This is the steady state of the next faster level.


class Level:
    """The processes of one fast time scale. `inner` is the next faster level, if there is one.

    Its `variables[variable, cell]` are the sums that faster processes conserve, and
    `sums[total, variable]` are the sums of those that it conserves too. `weights[total, cell]` is
    their product. A total that `is_signed` is a difference, as A - B is for A + B ->. A variable
    that `is_free` is in no total.
    """

    def __init__(self, full: FullSystem, time_scale: int, inner: "Level | None") -> None:
        self.time_scale, self.inner = time_scale, inner
        cells = np.eye(len(full.start))[full.model.home.ravel()]
        self.variables: Array = inner.weights if inner else cells
        self.sums = conserved_sums(full, time_scale, self.variables)
        self.weights: Array = self.sums @ self.variables
        self.typical = (self.variables * full.scales.density.ravel()).max(axis=1)
        self.is_signed = np.asarray((self.sums < 0).any(axis=1))
        self.is_free = ~self.sums.any(axis=0)
        # A variable is fixed if the processes leave it alone, as where all their flows cancel.
        self.is_fixed = self.sums[np.count_nonzero(self.sums, axis=1) == 1].any(axis=0)

    def ceilings(self, totals: Array) -> Array:
        """Return the most of each variable that the totals allow, as `[..., variable]`.

        A variable that no sum bounds gets its typical size, or what a difference needs if that is
        more.
        """
        if not self.is_signed.any():
            return np.where(self.is_free, self.typical, ceilings_of(self.sums, totals))
        ceilings = ceilings_of(self.sums[~self.is_signed], totals[..., ~self.is_signed])
        differences = np.abs(self.sums[self.is_signed])
        needed = np.abs(totals[..., self.is_signed, None]) / np.where(
            differences, differences, np.inf
        )
        return np.where(np.isinf(ceilings), np.maximum(self.typical, needed.max(axis=-2)), ceilings)

    def steady_state(
        self, full: FullSystem, totals: Array, near: QuasiSteadyState | None = None
    ) -> QuasiSteadyState:
        """Return the steady state at positive `totals[..., total]`.

        The search starts from `near`, the steady state at totals close by, or else from an even
        split of each total.
        """
        ceilings = self.ceilings(totals)
        if near is None:
            terms_in_total = (self.sums != 0).sum(axis=1, keepdims=True) * (self.sums != 0)
            return self.solve_steady_state(
                full, totals, ceilings / terms_in_total.max(axis=0, initial=1)
            )
        start = near.variables * (ceilings / self.ceilings(near.totals))
        start = np.where(np.isfinite(start), start, ceilings / 2)
        return self.solve_steady_state(full, totals, start, _NEWTON, near.inner)

    def solve_steady_state(
        self,
        full: FullSystem,
        totals: Array,
        state: Array,
        first_step: float = 1.0,
        inner: QuasiSteadyState | None = None,
    ) -> QuasiSteadyState:
        """Follow the processes from `state[..., variable]`, and return the steady state at `totals`.

        `first_step` is in units of the processes' shortest time scale, and `inner` is a starting
        guess for the faster level. Each step solves for the relative growth of the variables, with
        extra rows that hold the sums at their totals.
        """
        ceilings, identity = self.ceilings(totals), np.eye(state.shape[-1])
        step, last_relative_change = (
            np.full((*state.shape[:-1], 1), each) for each in (first_step, np.inf)
        )
        is_done, has_failed = np.zeros((2, *step.shape), dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            change, jacobian, inner = self.field(full, state, inner)
            has_failed |= ~np.isfinite(change + jacobian.sum(axis=-1)).all(axis=-1, keepdims=True)
            change = np.where(has_failed, 0, change)
            jacobian = np.where(has_failed[..., None], 0, jacobian)
            sizes = np.where(self.is_free, state, ceilings)
            speed, escape_rate = self._fastest_and_escape_rates(jacobian, sizes)
            pace = np.abs(change) / sizes
            speed = np.maximum(speed, pace.max(axis=-1, keepdims=True))
            # The damping is 1 over the step's length. It exceeds the most unstable mode's growth
            # rate, since a longer step would lead back to an equilibrium that repels.
            damping = np.maximum(speed / step * (step < _NEWTON), 2 * escape_rate)
            damping = (damping + _PACE_DAMPING * pace)[..., None]
            matrix = np.concatenate(
                [damping * identity - jacobian, self.sums + np.zeros((*totals.shape, 1))], axis=-2
            )
            target = np.concatenate([change, totals - state @ self.sums.T], axis=-1)
            growth = least_solution(matrix * state[..., None, :], target[..., None])[..., 0]
            is_absent = self._absent(full, state, (state < _FAINT * ceilings) & (growth < 0), inner)
            reach = np.where(self.is_free, growth / _FREE_GROWTH, np.abs(growth) * state / ceilings)
            reach = np.maximum(reach.max(axis=-1, keepdims=True), _TINY)
            # The step is cut back if it reaches too far, and leaves every variable positive.
            least_kept = np.where(
                (step >= _NEWTON) & (reach < _SHORT_REACH), _LEAST_KEPT_BY_NEWTON, _LEAST_KEPT
            )
            after = state * np.maximum(1 + growth / np.maximum(1, reach / _MOST_REACH), least_kept)
            after = np.where(is_absent, np.maximum(after, _ABSENT_FLOOR * _FAINT * ceilings), after)
            state = np.where(is_done | has_failed, state, np.maximum(after, _TINY))
            relative_change = np.abs(growth * ~is_absent).max(axis=-1, keepdims=True)
            # Rounding ends the progress early beside a bifurcation, and where large flows cancel.
            is_stalled = (relative_change > _STALLED_RATIO * last_relative_change) & (
                (relative_change < _STALLED_LENGTH)
                | (reach < _ROUNDING_REACH) & (relative_change < _STALLED_LENGTH_AT_ROUNDING)
            )
            is_done |= (step >= _NEWTON) & ((relative_change < _CONVERGED) | is_stalled)
            has_failed |= (state > _DIVERGED * ceilings).any(axis=-1, keepdims=True)
            if (is_done | has_failed).all():
                break
            step = np.minimum(
                step * np.clip(_WANTED_REACH / reach, _LEAST_STEP_FACTOR, _MOST_STEP_FACTOR),
                _LONGEST_STEP,
            )
            last_relative_change = relative_change
        return QuasiSteadyState(
            totals, np.where(is_done & ~has_failed, state, np.nan), is_absent, jacobian, inner
        )

    def cells(self, rest: QuasiSteadyState) -> Array:
        """Return the densities `[..., cell]` of a steady state, with 0 for those that are absent."""
        if self.inner is None or rest.inner is None:
            return (rest.variables * ~rest.is_absent) @ self.variables
        is_there = rest.is_absent @ self.variables == 0
        # Adding 0 times a variable passes on the NaN of a steady state that was not found.
        return self.inner.cells(rest.inner) * is_there + 0 * rest.variables[..., :1]

    def response(self, rest: QuasiSteadyState) -> Array:
        """Return the slopes `[..., cell, total]` of a steady state's densities by its totals."""
        sizes, count = np.fmax(rest.variables, self.typical), len(self.sums)
        leading = np.zeros((*sizes.shape[:-1], 1, 1))
        matrix = np.concatenate([rest.jacobian, self.sums + leading], axis=-2)
        # The fast change stays at 0, while each total in turn rises by 1.
        targets = np.eye(matrix.shape[-2], count, -sizes.shape[-1]) + leading
        variable_slopes = least_solution(matrix * sizes[..., None, :], targets) * sizes[..., None]
        return self.spread(rest.inner) @ variable_slopes

    def decay_rates(self, rest: QuasiSteadyState) -> Array:
        """Return minus the eigenvalues `[..., mode]` at fixed totals, in this level's own time."""
        sizes = np.where(self.is_free, rest.variables, self.ceilings(rest.totals))
        sums = self.sums * sizes[..., None, :]
        sums = sums / np.abs(sums).max(axis=-1, keepdims=True)
        # These rows span the directions that leave the totals unchanged.
        null_basis = np.linalg.svd(np.nan_to_num(sums))[2][..., len(self.sums) :, :]
        jacobian = np.nan_to_num(rest.jacobian * sizes[..., None, :] / sizes[..., None])
        return -np.linalg.eigvals(null_basis @ jacobian @ np.swapaxes(null_basis, -1, -2))

    def field(
        self, full: FullSystem, state: Array, near: QuasiSteadyState | None
    ) -> tuple[Array, Array, QuasiSteadyState | None]:
        """Return the variables' rate of change, its Jacobian, and the faster level's steady state.

        All faster processes are first brought to rest at `state`, starting from `near`.
        """
        inner = self.inner.steady_state(full, state, near) if self.inner else None
        cells = self.inner.cells(inner) if self.inner and inner else state @ self.variables
        # Fixed variables are left out, since their rounding would pass for a flow.
        changed = self.variables * ~self.is_fixed[:, None]
        jacobian = changed @ full.jacobian_on(self.time_scale, cells) @ self.spread(inner)
        return full.change_on(self.time_scale, cells) @ changed.T, jacobian, inner

    def spread(self, inner: QuasiSteadyState | None) -> Array:
        """Return `[..., cell, variable]`: how the densities change with this level's variables."""
        return self.inner.response(inner) if self.inner and inner else self.variables.T

    def _fastest_and_escape_rates(self, jacobian: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the fastest rate in a Jacobian, and the growth rate of its most unstable mode.

        Both are `[..., 1]`. The second is 0 if no mode grows.
        """
        scaled = np.clip(
            jacobian * sizes[..., None, :] / sizes[..., None], -_LARGEST_SLOPE, _LARGEST_SLOPE
        )
        sums = self.sums * sizes[..., None, :]
        sums = sums / np.abs(sums).max(axis=-1, keepdims=True)
        speed = np.abs(scaled.diagonal(axis1=-2, axis2=-1)).max(axis=-1, keepdims=True)
        # The sums' eigenvalues are 0, and are moved aside so that rounding cannot make them grow.
        aside = speed[..., None] * np.swapaxes(sums, -1, -2) @ sums
        values = np.linalg.eigvals(np.nan_to_num(scaled - aside))
        speed = np.maximum(speed, np.abs(values.imag).max(axis=-1, keepdims=True))
        escape_rate = values.real.max(axis=-1, keepdims=True)
        return speed, np.where(escape_rate > _EIGENVALUE_ROUNDING * speed, escape_rate, 0)

    def _absent(
        self, full: FullSystem, state: Array, is_faint: Array, inner: QuasiSteadyState | None
    ) -> Array:
        """Return a mask `[..., variable]` of the variables that count as 0.

        They are those in the mask `is_faint`, less any that the remaining variables feed.
        """
        if not is_faint.any():
            return is_faint
        cells = self.inner.cells(inner) if self.inner and inner else state @ self.variables
        while True:
            change = full.change_on(self.time_scale, cells * (is_faint @ self.variables == 0))
            is_fed = is_faint & (change @ self.variables.T > 0)
            if not is_fed.any():
                return is_faint
            is_faint = is_faint & ~is_fed


def ceilings_of(sums: Array, totals: Array) -> Array:
    """Return the most of each variable that `sums[total, variable]` allow at these totals.

    The result is `[..., variable]`, and is infinite for a variable with no positive weight.
    """
    with np.errstate(all="ignore"):
        return np.where(sums > 0, totals[..., None] / sums, np.inf).min(axis=-2, initial=np.inf)


def levels_of(full: FullSystem) -> list[Level]:
    """Return a `Level` for each fast time scale, with the fastest first."""
    levels: list[Level] = []
    for time_scale in sorted(full.fast_scales, reverse=True):
        if levels and not len(levels[-1].sums):
            break  # Nothing is left for the slower processes to change.
        if levels and levels[-1].is_signed.any():
            raise AggregationError(
                f"{full.model.source}: the fastest processes conserve a difference of densities, and "
                "that is not aggregated beneath another fast time scale. `run` and `solve` take the "
                "model as it is."
            )
        levels.append(Level(full, time_scale, levels[-1] if levels else None))
    return levels


class SlowManifold:
    """The densities at which all fast processes rest, as a function of the conserved totals.

    `weights[total, cell]` define the totals, and `owners` gives the species that weighs most in
    each. `effort` is the rough cost of an evaluation, relative to one of the full ODE.
    """

    def __init__(self, full: FullSystem, levels: list[Level]) -> None:
        self.levels = levels
        self.weights, self.is_signed = levels[-1].weights, levels[-1].is_signed
        sized = self.weights * full.scales.density.ravel()
        self.owners, self._typical = full.owners[sized.argmax(axis=1)], sized.max(axis=1)
        self.effort = _EFFORT * _EFFORT_PER_LEVEL ** (len(self.levels) - 1)
        self._last: QuasiSteadyState | None = None

    def positive(self, totals: Array) -> Array:
        """Return the totals with a trace in place of each that is not positive, differences aside."""
        return np.where((totals > 0) | self.is_signed, totals, TRACE * self._typical)

    def reverse(self, signs: Array) -> None:
        """Multiply each total's weights by its entry in `signs`, as to turn A - B into B - A."""
        level = self.levels[-1]
        level.sums, level.weights = signs[:, None] * level.sums, signs[:, None] * level.weights
        self.weights, self._last = level.weights, None

    def steady_state(self, full: FullSystem, totals: Array) -> QuasiSteadyState:
        """Return the steady state of the slowest fast level at these totals.

        The search starts from the last answer, if both are for a single state or their totals are
        close. If that fails, it starts afresh.
        """
        positive, last = self.positive(totals), self._last
        is_near = last is not None and last.totals.shape == totals.shape
        if last is not None and is_near and totals.ndim > 1:
            is_near = np.allclose(last.totals, positive, _NEAR, 0)
        rest = self.levels[-1].steady_state(full, positive, last if is_near else None)
        self._last = rest if np.isfinite(rest.variables).all() else None
        return self.steady_state(full, totals) if is_near and self._last is None else rest

    def fast_equilibrium(self, full: FullSystem, totals: Array) -> tuple[Array, Array]:
        """Return the densities `[..., cell]` at rest, and the totals' weights `[..., total, cell]`.

        The results hold NaN where the fast processes do not come to rest.
        """
        cells = self.levels[-1].cells(self.steady_state(full, totals))
        return self.without_traces(full, totals, cells), self.weights + 0 * cells[..., None, :]

    def linearised(self, full: FullSystem, totals: Array) -> tuple[Array, Array, Array]:
        """Return the densities at rest, the totals' weights, and the slopes `[..., cell, total]`.

        A total of 0 keeps its trace in these densities, since rates may depend on its composition.
        """
        rest = self.steady_state(full, totals)
        cells = self.levels[-1].cells(rest)
        return cells, self.weights + 0 * cells[..., None, :], self.levels[-1].response(rest)

    def check_conserved(self, full: FullSystem) -> None:
        """Raise a `LimitError` unless the fast processes of `full` conserve the totals too.

        `full` has other values of the parameters, which may change a sum's weights or open a leak.
        """
        probe = full.scales.density.ravel() * np.random.default_rng(0).uniform(
            1, 2, len(full.start)
        )
        batch_shape = full.fluxes[0].process.rate.values.shape[1:-1]
        probe = np.tile(probe * full.model.home.ravel(), (*batch_shape, 1))
        for level in self.levels:
            with np.errstate(all="ignore"):
                change = full.change_on(level.time_scale, probe)
            if (
                np.abs(change @ self.weights.T) > _LEAK * np.abs(change) @ np.abs(self.weights.T)
            ).any():
                raise LimitError(
                    f"{full.model.source}: the sums that the fast processes conserve change with "
                    "a parameter that varies here. Leave out --aggregated, and give a small --epsilon."
                )

    def without_traces(self, full: FullSystem, totals: Array, cells: Array) -> Array:
        """Return the densities, with 0 for those that come only from the trace of a total of 0."""
        is_trace = cells < _ABOVE_A_TRACE * TRACE * full.scales.density.ravel()
        return np.where(is_trace & (totals <= 0).any(axis=-1, keepdims=True), 0.0, cells)
