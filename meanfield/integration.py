"""Integrate a stiff system, and say why when that cannot be done."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from meanfield.rate_checks import check_rates
from meanfield.sparse_algebra import downstream, factorised, is_large
from meanfield.system import System
from patchpop.arrays import Array
from patchpop.errors import LimitError, RateError

MAX_DENSITY = 1e100
_RELATIVE_TOLERANCE = 1e-10
_TOLERANCE_WITH_CLASSES = 1e-8
# Nearly pure relative control, since a cycle can sink very low and come back.
_ABSOLUTE_TOLERANCE = 1e-20
_ON_LANDSCAPES = 1e-12  # or every patch ahead of a front would set the step


class Integration:
    def __init__(self, system: System, max_steps: int) -> None:
        self.system, self.max_steps, self.steps = system, max_steps, 0
        # Equations that stay at exactly 0 are left out. The solver's algebra would otherwise
        # leak rounding errors into them, from which an absent species could invade.
        self._live = system.start != 0
        self._woken = self._live.copy()
        self._sparse: Any = system if is_large(system.model) and len(system.start) > 60 else None
        self._trouble: tuple[float, Array] | None = None

    def states_at(self, times: Array) -> Array:
        """The state at each time."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="lsoda")
            self._wake_from_start()
            while (states := self._attempt(times)) is None:
                self._go_live()
        return states

    def _wake_from_start(self) -> None:
        """Find what the start soon reaches, to spare most fresh attempts."""
        start, trace = self.system.start, 1e-30 * self.system.typical_density
        self._derivative(0.0, start[self._live])
        if self._trouble is not None:
            raise self._failure(*self._trouble)
        while (self._woken != self._live).any():
            self._go_live()
            self._woken |= self.system.derivative(start + trace * self._live) > 0

    def _go_live(self) -> None:
        if self._sparse:  # or else it would take a pass for each step across the landscape
            self._woken = downstream(self._sparse.links(), self._woken)
        self._live = self._woken.copy()

    def _sparse_jacobian(self, _: float, live_part: Array) -> Any:
        jacobian = self._sparse.sparse_jacobian(self._whole(live_part)).tocsr()
        return (jacobian if self._live.all() else jacobian[self._live][:, self._live]).tocsc()

    def _whole(self, live_part: Array) -> Array:
        state = np.zeros(len(self._live))
        state[self._live] = live_part
        return state

    def _derivative(self, time: float, live_part: Array) -> Array:
        state = self._whole(live_part)
        change = self.system.derivative(state)
        if not np.isfinite(change).all():
            # Raising here would unwind through the solver's compiled code.
            self._trouble = self._trouble or (time, state)
            return np.zeros_like(live_part)
        self._woken |= change != 0
        return change[self._live]

    def _jacobian(self, _: float, live_part: Array) -> Array:
        """By differences, many columns at once. A rare class steps by its species' scale."""
        state, owners = self._whole(live_part), self.system.owners
        totals = np.bincount(owners, np.abs(state))[owners]
        steps = 1e-8 * totals + _ABSOLUTE_TOLERANCE * self.system.typical_density
        here, live, columns = self.system.derivative(state), np.flatnonzero(self._live), []
        for chosen in np.array_split(live, 1 + len(live) * len(state) // 50_000):
            nudged = np.tile(state, (len(chosen), 1))
            nudged[np.arange(len(chosen)), chosen] += steps[chosen]
            columns.append((self.system.derivative(nudged) - here)[:, live] / steps[chosen, None])
        return np.nan_to_num(np.vstack(columns).T, posinf=0, neginf=0)

    def _attempt(self, times: Array) -> Array | None:
        """The states, or None if another equation came alive and the run must start again."""
        from scipy.integrate import BDF, LSODA, Radau

        states = np.tile(self.system.start, (len(times), 1))
        if not self._live.any():
            return states
        options: dict[str, Any] = {
            "t_bound": times[-1],
            "rtol": _RELATIVE_TOLERANCE,
            "atol": _ABSOLUTE_TOLERANCE * self.system.typical_density,
        }
        if self.system.model.traits:
            options |= {"rtol": _TOLERANCE_WITH_CLASSES, "jac": self._jacobian}
        if self._sparse:
            options |= {"rtol": _TOLERANCE_WITH_CLASSES, "jac": self._sparse_jacobian}
            options["atol"] = _ON_LANDSCAPES * self.system.typical_density
        solver = (BDF if self._sparse else LSODA)(
            self._derivative, 0.0, self.system.start[self._live], **options
        )
        if self._sparse:
            solver.lu = factorised
        row = int(times[0] == 0)
        while row < len(times):
            before = solver.t, solver.y.copy()
            solver.step()
            self.steps += 1
            if self._trouble is not None:
                raise self._failure(*self._trouble)
            if (self._woken != self._live).any():
                return None
            if solver.status == "failed" and isinstance(solver, LSODA):
                solver = Radau(self._derivative, *before, **options)  # slower, but surer
                continue
            if (
                solver.status == "failed"
                or self.steps > self.max_steps
                or solver.y.max() > MAX_DENSITY
            ):
                raise self._failure(solver.t, self._whole(solver.y))
            if solver.t >= times[row]:
                reached = int(np.searchsorted(times, solver.t, side="right"))
                states[row:reached, self._live] = solver.dense_output()(times[row:reached]).T
                row = reached
        return states

    def _failure(self, time: float, state: Array) -> Exception:
        model, density = self.system.model, self.system.density(state)
        if self.steps > self.max_steps:
            return LimitError(
                f"{model.source}: the ODE reached only t = {time:.6g} in {self.max_steps:,} steps, "
                "the limit. Lower --until, or raise --max-steps."
            )
        largest = np.nan_to_num(density, nan=np.inf).max(axis=1)
        if largest.max() > 1e9 * max(model.initial.max(), self.system.typical_density):
            return LimitError(
                f"{model.source}: {list(model.species)[largest.argmax()]} grows without bound in the "
                f"ODE, to {largest.max():.3g} at t = {time:.6g}. Lower --until, or check its deaths."
            )
        check_rates(self.system, np.array([time]), state[None])
        return RateError(
            f"{model.source}: the ODE cannot be followed past t = {time:.6g}. "
            "Look for a rate that becomes infinite there."
        )


def follow(
    derivative: Callable[[Array], Array],
    starts: Array,
    times: Any,
    ceiling: float,
    tolerance: float,
) -> Array:
    """`[time, start, equation]`: rough paths from many starts, as one banded system.

    It works in logarithms, where deep troughs are smooth. A path stops at the ceiling, and all are
    NaN if the solver fails.
    """
    from scipy.integrate import odeint

    present, band = starts > 0, starts.shape[1] - 1

    def change(flat: Array, _: float) -> Array:
        state = np.exp(np.clip(flat.reshape(starts.shape), -300, 300))
        brake = np.clip(2 - 2 * state.max(axis=1, keepdims=True) / ceiling, 0, 1)
        return np.nan_to_num(derivative(state * present) / state * present * brake).ravel()

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = np.log(np.where(present, starts, 1e-100)).ravel()
        path, report = odeint(
            change,
            first,
            times,
            rtol=1e-12,
            atol=tolerance,
            mxstep=20_000,
            full_output=True,
            ml=band,
            mu=band,
        )
        path = np.exp(path).reshape(-1, *starts.shape) * present
    return path if abs(report["tcur"][-1]) >= abs(times[-1]) else path * np.nan
