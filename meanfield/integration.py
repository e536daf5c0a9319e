"""Integrate a stiff system, and say why when that cannot be done."""

import warnings
from typing import Protocol

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import LimitError, RateError
from patchpop.model.core import Model

MAX_DENSITY = 1e100
_RELATIVE_TOLERANCE = 1e-10
# Nearly pure relative control, since a cycle can sink very low and come back.
_ABSOLUTE_TOLERANCE = 1e-20


class System(Protocol):
    model: Model
    start: Array
    typical_density: float

    def derivative(self, state: Array) -> Array: ...

    def density(self, state: Array) -> Array: ...

    def check_rates(self, times: Array, density: Array) -> None: ...


class Integration:
    def __init__(self, system: System, max_steps: int) -> None:
        self.system, self.max_steps, self.steps = system, max_steps, 0
        # Equations that stay at exactly 0 are left out. The solver's algebra would otherwise
        # leak rounding errors into them, from which an absent species could invade.
        self._live = system.start != 0
        self._woken = self._live.copy()
        self._trouble: tuple[float, Array] | None = None

    def states_at(self, times: Array) -> Array:
        """The state at each time."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="lsoda")
            self._wake_from_start()
            while (states := self._attempt(times)) is None:
                self._live = self._woken.copy()
        return states

    def _wake_from_start(self) -> None:
        """Find what the start soon reaches, to spare most fresh attempts."""
        start, trace = self.system.start, 1e-30 * self.system.typical_density
        self._derivative(0.0, start[self._live])
        if self._trouble is not None:
            raise self._failure(*self._trouble)
        while (self._woken != self._live).any():
            self._live = self._woken.copy()
            self._woken |= self.system.derivative(start + trace * self._live) > 0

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

    def _attempt(self, times: Array) -> Array | None:
        """The states, or None if another equation came alive and the run must start again."""
        from scipy.integrate import LSODA, Radau

        states = np.tile(self.system.start, (len(times), 1))
        if not self._live.any():
            return states
        options = {
            "t_bound": times[-1],
            "rtol": _RELATIVE_TOLERANCE,
            "atol": _ABSOLUTE_TOLERANCE * self.system.typical_density,
        }
        solver = LSODA(self._derivative, 0.0, self.system.start[self._live], **options)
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
        self.system.check_rates(np.array([time]), density[None])
        return RateError(
            f"{model.source}: the ODE cannot be followed past t = {time:.6g}. "
            "Look for a rate that becomes infinite there."
        )
