"""The equilibrium of any fast processes, as a function of the sums that they conserve.

Each time scale is settled within the next slower one, by pseudo-transient continuation (Kelley and
Keyes 1998): implicit steps along the fast flow, which lengthen into Newton's.
"""

from typing import NamedTuple

import numpy as np

from meanfield.systems.full import FullSystem
from meanfield.systems.reduced.fast_sums import conserved_sums
from meanfield.systems.reduced.least_squares import least_solution
from patchpop.arrays import Array
from patchpop.errors import AggregationError, LimitError

_MOST_ITERATIONS = 150
_NEWTON = 1e12  # a step this many times the shortest time scale counts as endless
_FAINT = 1e-13  # of its ceiling: a variable this low, with nothing to feed it, is absent
TRACE = 1e-60  # stands for a total of 0, so that its composition when rare is known


class QuasiSteadyState(NamedTuple):
    """Where the processes of one time scale come to rest. NaN if they do not."""

    totals: Array
    variables: Array
    is_absent: Array  # by variable
    jacobian: Array  # of the variables
    inner: "QuasiSteadyState | None"


class Level:
    """The processes of one time scale. Its `variables[variable, cell]` are the sums that faster
    ones conserve, and `sums[total, variable]` are those that it conserves too.
    One that `is_signed` is a difference, as A - B is for A + B ->.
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
        # By variable: whether the processes leave it alone, as where all their flows cancel.
        self.is_fixed = self.sums[np.count_nonzero(self.sums, axis=1) == 1].any(axis=0)

    def ceilings(self, totals: Array) -> Array:
        """By variable: the most that its sums allow; or its typical size, if it is in none."""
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
        """At positive totals. `near` is the rest at others close by."""
        ceilings = self.ceilings(totals)
        if near is None:
            crowding = (self.sums != 0).sum(axis=1, keepdims=True) * (self.sums != 0)
            return self.solve_steady_state(full, totals, ceilings / crowding.max(axis=0, initial=1))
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
        """Follow the processes from `state`. Steps are in units of their shortest time scale."""
        ceilings, one = self.ceilings(totals), np.eye(state.shape[-1])
        step, last = (np.full((*state.shape[:-1], 1), each) for each in (first_step, np.inf))
        is_done, is_lost = np.zeros((2, *step.shape), dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            change, jacobian, inner = self.field(full, state, inner)
            is_lost |= ~np.isfinite(change + jacobian.sum(axis=-1)).all(axis=-1, keepdims=True)
            change = np.where(is_lost, 0, change)
            jacobian = np.where(is_lost[..., None], 0, jacobian)
            sizes = np.where(self.is_free, state, ceilings)
            speed, departure = self._speeds(jacobian, sizes)
            pace = np.abs(change) / sizes
            speed = np.maximum(speed, pace.max(axis=-1, keepdims=True))
            # A step longer than a departure takes would lead back to an equilibrium that repels.
            damping = np.maximum(speed / step * (step < _NEWTON), 2 * departure)
            damping = (damping + 1e-3 * pace)[..., None]  # for where a slope happens to be 0
            matrix = np.concatenate(
                [damping * one - jacobian, self.sums + np.zeros((*totals.shape, 1))], axis=-2
            )
            target = np.concatenate([change, totals - state @ self.sums.T], axis=-1)
            growth = least_solution(matrix * state[..., None, :], target[..., None])[..., 0]
            is_absent = self._absent(full, state, (state < _FAINT * ceilings) & (growth < 0), inner)
            reach = np.where(self.is_free, growth / 30, np.abs(growth) * state / ceilings)
            reach = np.maximum(reach.max(axis=-1, keepdims=True), 1e-300)
            least = np.where((step >= _NEWTON) & (reach < 1e-3), 1e-8, 0.01)
            after = state * np.maximum(1 + growth / np.maximum(1, reach / 0.3), least)
            after = np.where(is_absent, np.maximum(after, 1e-3 * _FAINT * ceilings), after)
            state = np.where(is_done | is_lost, state, np.maximum(after, 1e-300))
            length = np.abs(growth * ~is_absent).max(axis=-1, keepdims=True)
            # Rounding ends the progress early beside a bifurcation, and where large flows cancel.
            is_stalled = (length > 0.9 * last) & (
                (length < 1e-7) | (reach < 3e-15) & (length < 0.1)
            )
            is_done |= (step >= _NEWTON) & ((length < 1e-11) | is_stalled)
            is_lost |= (state > 1e40 * ceilings).any(axis=-1, keepdims=True)
            if (is_done | is_lost).all():
                break
            step, last = np.minimum(step * np.clip(0.2 / reach, 0.5, 300), 100 * _NEWTON), length
        return QuasiSteadyState(
            totals, np.where(is_done & ~is_lost, state, np.nan), is_absent, jacobian, inner
        )

    def cells(self, rest: QuasiSteadyState) -> Array:
        """The densities, with 0 for those that are absent."""
        if self.inner is None or rest.inner is None:
            return (rest.variables * ~rest.is_absent) @ self.variables
        is_there = rest.is_absent @ self.variables == 0
        return self.inner.cells(rest.inner) * is_there + 0 * rest.variables[..., :1]

    def response(self, rest: QuasiSteadyState) -> Array:
        """`[..., cell, total]`: how the settled densities change with the totals."""
        sizes, count = np.fmax(rest.variables, self.typical), len(self.sums)
        leading = np.zeros((*sizes.shape[:-1], 1, 1))
        matrix = np.concatenate([rest.jacobian, self.sums + leading], axis=-2)
        targets = np.eye(matrix.shape[-2], count, -sizes.shape[-1]) + leading
        own = least_solution(matrix * sizes[..., None, :], targets) * sizes[..., None]
        return self.spread(rest.inner) @ own

    def decay_rates(self, rest: QuasiSteadyState) -> Array:
        """`[..., mode]`: minus the eigenvalues within the sums, in this level's own time."""
        sizes = np.where(self.is_free, rest.variables, self.ceilings(rest.totals))
        sums = self.sums * sizes[..., None, :]
        sums = sums / np.abs(sums).max(axis=-1, keepdims=True)
        within = np.linalg.svd(np.nan_to_num(sums))[2][..., len(self.sums) :, :]
        jacobian = np.nan_to_num(rest.jacobian * sizes[..., None, :] / sizes[..., None])
        return -np.linalg.eigvals(within @ jacobian @ np.swapaxes(within, -1, -2))

    def field(
        self, full: FullSystem, state: Array, near: QuasiSteadyState | None
    ) -> tuple[Array, Array, QuasiSteadyState | None]:
        """The variables' change and its Jacobian, once all that is faster has settled."""
        inner = self.inner.steady_state(full, state, near) if self.inner else None
        cells = self.inner.cells(inner) if self.inner and inner else state @ self.variables
        changed = self.variables * ~self.is_fixed[:, None]  # rounding would pass for a flow
        jacobian = changed @ full.jacobian_on(self.time_scale, cells) @ self.spread(inner)
        return full.change_on(self.time_scale, cells) @ changed.T, jacobian, inner

    def spread(self, inner: QuasiSteadyState | None) -> Array:
        """Return `[..., cell, variable]`: how the densities change with this level's variables."""
        return self.inner.response(inner) if self.inner and inner else self.variables.T

    def _speeds(self, jacobian: Array, sizes: Array) -> tuple[Array, Array]:
        """The fastest rate, and that at which the state departs, if it does."""
        scaled = np.clip(jacobian * sizes[..., None, :] / sizes[..., None], -1e200, 1e200)
        sums = self.sums * sizes[..., None, :]
        sums = sums / np.abs(sums).max(axis=-1, keepdims=True)
        speed = np.abs(scaled.diagonal(axis1=-2, axis2=-1)).max(axis=-1, keepdims=True)
        # The sums' eigenvalues are 0, and are moved aside so that rounding cannot make them grow.
        aside = speed[..., None] * np.swapaxes(sums, -1, -2) @ sums
        values = np.linalg.eigvals(np.nan_to_num(scaled - aside))
        speed = np.maximum(speed, np.abs(values.imag).max(axis=-1, keepdims=True))
        departure = values.real.max(axis=-1, keepdims=True)
        return speed, np.where(departure > 1e-13 * speed, departure, 0)

    def _absent(
        self, full: FullSystem, state: Array, is_faint: Array, inner: QuasiSteadyState | None
    ) -> Array:
        """The faint variables that nothing but each other feeds."""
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
    """`[..., variable]`: the most of each that `sums[total, variable]` allow at these totals."""
    with np.errstate(all="ignore"):
        return np.where(sums > 0, totals[..., None] / sums, np.inf).min(axis=-2, initial=np.inf)


def levels_of(full: FullSystem) -> list[Level]:
    """The fastest first."""
    levels: list[Level] = []
    for time_scale in sorted(full.fast_scales, reverse=True):
        if levels and not len(levels[-1].sums):
            break  # nothing is left for the slower processes to change
        if levels and levels[-1].is_signed.any():
            raise AggregationError(
                f"{full.model.source}: the fastest processes conserve a difference of densities, and "
                "that is not aggregated beneath another fast time scale. `run` and `solve` take the "
                "model as it is."
            )
        levels.append(Level(full, time_scale, levels[-1] if levels else None))
    return levels


class SlowManifold:
    """As `FastEquilibrium` is for moves. `weights[total, cell]` define the totals."""

    def __init__(self, full: FullSystem, levels: list[Level]) -> None:
        self.levels = levels
        self.weights, self.is_signed = levels[-1].weights, levels[-1].is_signed
        sized = self.weights * full.scales.density.ravel()
        self.owners, self._typical = full.owners[sized.argmax(axis=1)], sized.max(axis=1)
        self.effort = 25 * 3 ** (len(self.levels) - 1)
        self._last: QuasiSteadyState | None = None

    def positive(self, totals: Array) -> Array:
        return np.where((totals > 0) | self.is_signed, totals, TRACE * self._typical)

    def reverse(self, signs: Array) -> None:
        """Multiply the conserved differences by these signs."""
        level = self.levels[-1]
        level.sums, level.weights = signs[:, None] * level.sums, signs[:, None] * level.weights
        self.weights, self._last = level.weights, None

    def steady_state(self, full: FullSystem, totals: Array) -> QuasiSteadyState:
        """It starts from the last answer, if that was for one state too or for states close by."""
        positive, last = self.positive(totals), self._last
        is_near = last is not None and last.totals.shape == totals.shape
        if last is not None and is_near and totals.ndim > 1:
            is_near = np.allclose(last.totals, positive, 0.3, 0)
        rest = self.levels[-1].steady_state(full, positive, last if is_near else None)
        self._last = rest if np.isfinite(rest.variables).all() else None
        return self.steady_state(full, totals) if is_near and self._last is None else rest

    def fast_equilibrium(self, full: FullSystem, totals: Array) -> tuple[Array, Array]:
        """The densities `[..., cell]`, and what each adds to the totals. NaN if there are none."""
        cells = self.levels[-1].cells(self.steady_state(full, totals))
        return self.without_traces(full, totals, cells), self.weights + 0 * cells[..., None, :]

    def linearised(self, full: FullSystem, totals: Array) -> tuple[Array, Array, Array]:
        """The same, with the densities' slopes `[..., cell, total]`, and with a trace for a total
        of 0, since rates may depend on its composition."""
        rest = self.steady_state(full, totals)
        cells = self.levels[-1].cells(rest)
        return cells, self.weights + 0 * cells[..., None, :], self.levels[-1].response(rest)

    def check_conserved(self, full: FullSystem) -> None:
        """For other values of the parameters, which may change a sum's weights or open a leak."""
        probe = full.scales.density.ravel() * np.random.default_rng(0).uniform(
            1, 2, len(full.start)
        )
        settings = full.fluxes[0].process.rate.values.shape[1:-1]
        probe = np.tile(probe * full.model.home.ravel(), (*settings, 1))
        for level in self.levels:
            with np.errstate(all="ignore"):
                change = full.change_on(level.time_scale, probe)
            if (
                np.abs(change @ self.weights.T) > 1e-6 * np.abs(change) @ np.abs(self.weights.T)
            ).any():
                raise LimitError(
                    f"{full.model.source}: the sums that the fast processes conserve change with "
                    "a parameter that varies here. Leave out --aggregated, and give a small --epsilon."
                )

    def without_traces(self, full: FullSystem, totals: Array, cells: Array) -> Array:
        is_trace = cells < 1e15 * TRACE * full.scales.density.ravel()
        return np.where(is_trace & (totals <= 0).any(axis=-1, keepdims=True), 0.0, cells)
