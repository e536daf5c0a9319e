"""Integrate a stiff system, and say why when that cannot be done."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from meanfield.rate_checks import check_rates
from meanfield.sparse_algebra import downstream, factorised, is_large
from meanfield.system import System
from patchpop.arrays import Array
from patchpop.errors import LimitError, RateError
from patchpop.expressions.formula import Formula
from patchpop.expressions.seasons import Leg, legs_of
from patchpop.model.core import Model

MAX_DENSITY = 1e100
_RELATIVE_TOLERANCE = 1e-10
_TOLERANCE_WITH_CLASSES = 1e-8
# Nearly pure relative control, since a cycle can sink very low and come back.
_ABSOLUTE_TOLERANCE = 1e-20
_LOOSE_ABSOLUTE_TOLERANCE = (
    1e-12  # on a landscape, or every patch ahead of a front would set the step
)


@dataclass
class _Step:
    start: float
    end: float
    values: Array
    make_interpolant: Callable[[], Any]

    @cached_property
    def at(self) -> Callable[[Any], Array]:
        return self.make_interpolant()


@lru_cache(maxsize=4)
def _legs_of(formulas: tuple[Formula, ...], until: float) -> list[Leg]:
    return legs_of(formulas, until)


def _legs(model: Model) -> list[Leg]:
    return (
        _legs_of(tuple(model.formulas), model.until) if model.reads_time else [Leg(np.inf, np.inf)]
    )


class Integration:
    def __init__(
        self,
        system: System,
        max_steps: int,
        start: Array | None = None,
        time: float = 0.0,
        steps: int = 0,
    ) -> None:
        self.system, self.max_steps, self.steps = system, max_steps, steps
        self.stopped: tuple[float, Array] | None = (
            None  # the time and the state, if a watch ended it
        )
        self._start, self._first, self._latest = (
            system.start if start is None else start,
            time,
            np.inf,
        )
        # Equations that stay at exactly 0 are left out. The solver's algebra would otherwise
        # leak rounding errors into them, from which an absent species could invade.
        self._live = self._start != 0
        self._woken = self._live.copy()
        self._sparse: Any = system if is_large(system.model) and len(system.start) > 60 else None
        self._trouble: tuple[float, Array] | None = None

    def states_at(self, times: Array, watch: Callable[[Array], bool] | None = None) -> Array:
        """The state at each time, or at those before `watch` first holds."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="lsoda")
            self._wake_from_start()
            while (states := self._attempt(times, watch)) is None:
                self._go_live()
        return states

    def _wake_from_start(self) -> None:
        """Find what the start soon reaches, to spare most fresh attempts."""
        start, trace = self._start, 1e-30 * self.system.typical_density
        self._derivative(self._first, start[self._live])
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
        state, self.system.clock.now = self._whole(live_part), min(time, self._latest)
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

    def _attempt(self, times: Array, watch: Callable[[Array], bool] | None) -> Array | None:
        """The states, or None if another equation came alive and the run must start again."""
        states, model = np.tile(self._start, (len(times), 1)), self.system.model
        if not (self._live.any() or model.reads_time):
            return states
        self._live[0] |= not self._live.any()  # a solver needs one equation, to see the others wake
        self._woken |= self._live
        time, values, row = self._first, self._start[self._live], int(times[0] == self._first)
        for leg in _legs(model):
            if leg.end <= time or row == len(times):
                continue
            self._latest = np.nextafter(
                leg.end, 0
            )  # at its end, the rates are already the next leg's
            for step in self._steps(time, values, min(leg.end, times[-1]), leg.longest):
                if (self._woken != self._live).any():
                    return None
                time, values = step.end, step.values
                if watch and (crossing := self._crossing(watch, step)) is not None:
                    time, self.stopped = crossing, (crossing, self._whole(step.at(crossing)))
                if time >= times[row]:
                    reached = int(np.searchsorted(times, time, side="right"))
                    states[row:reached, self._live], row = step.at(times[row:reached]).T, reached
                if self.stopped:
                    return states[:row]
        return states

    def _steps(self, time: float, values: Array, end: float, longest: float) -> Iterator[_Step]:
        from scipy.integrate import BDF, LSODA, Radau

        if end - time < 1e-13 * end:  # too short for a solver
            yield _Step(
                time, end, values, lambda: lambda at: np.multiply.outer(values, np.ones_like(at))
            )
            return
        options: dict[str, Any] = {"t_bound": end, "max_step": longest, "rtol": _RELATIVE_TOLERANCE}
        options["atol"] = _ABSOLUTE_TOLERANCE * self.system.typical_density
        if self.system.model.traits:
            options |= {"rtol": _TOLERANCE_WITH_CLASSES, "jac": self._jacobian}
        if self._sparse:
            options |= {"rtol": _TOLERANCE_WITH_CLASSES, "jac": self._sparse_jacobian}
        # Late in a run, no step is short enough to follow a population from exactly 0 in relative terms.
        if self._sparse or (time > 0 and not values.all()):
            options["atol"] = _LOOSE_ABSOLUTE_TOLERANCE * self.system.typical_density
        first = {"first_step": min(1e-12 * end, end - time, longest)} if time > 0 else {}
        solver = (BDF if self._sparse else LSODA)(
            self._derivative, time, values, **options, **first
        )
        if self._sparse:
            solver.lu = factorised
        while solver.status == "running":
            before = solver.t, solver.y.copy()
            solver.step()
            self.steps += 1
            if self._trouble is not None:
                raise self._failure(*self._trouble)
            if solver.status == "failed" and isinstance(solver, LSODA):
                solver = Radau(self._derivative, *before, **options)  # slower, but surer
                continue
            if (
                solver.status == "failed"
                or self.steps > self.max_steps
                or solver.y.max() > MAX_DENSITY
            ):
                raise self._failure(solver.t, self._whole(solver.y))
            yield _Step(before[0], solver.t, solver.y, solver.dense_output)

    def _crossing(self, watch: Callable[[Array], bool], step: _Step) -> float | None:
        def holds(time: float) -> bool:
            self.system.clock.now = min(time, self._latest)
            return watch(self._whole(step.at(time)))

        for low, high in itertools.pairwise(np.linspace(step.start, step.end, 3).tolist()):
            if holds(high):
                while high - low > 1e-14 * step.end:
                    middle = (low + high) / 2
                    low, high = (low, middle) if holds(middle) else (middle, high)
                return high
        return None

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
