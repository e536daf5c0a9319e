"""Integrate a stiff system, and say why when that cannot be done.

The quick solver tries first. The careful one, which is here, takes all that it hands over: rates that
jump or run out, populations that sink out of range, large systems, and faults.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from meanfield.markov.classes import downstream
from meanfield.solvers import exponential, quick
from meanfield.solvers.crossings import SwitchGuard, Watch, first_change, just_past, value_at
from meanfield.solvers.tolerances import Tolerances, Underflow
from meanfield.systems.lsoda import LSODA_LOCK
from meanfield.systems.rate_checks import check_rates
from meanfield.systems.sparse import factorised, is_large
from meanfield.systems.system import System, seconds_per_evaluation
from meanfield.systems.taped import TapedSystem, taped
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.errors import LimitError, RateError, ignoring_warnings
from patchpop.expressions.discontinuities import SmoothInterval, smooth_intervals
from patchpop.expressions.formula import Formula
from patchpop.model.core import Model

MAX_DENSITY = 1e100
_STIFFNESS_CHECK = 300  # steps
_MANY_STOPS = 200
_tapes: WeakKeyDictionary[System, TapedSystem | None] = WeakKeyDictionary()
_handed_over: WeakSet[System] = WeakSet()  # these stay with the careful solver


@dataclass(frozen=True)
class _Step:
    """It runs between two offsets from `origin`, where the solver started, and ends at `end`.

    Offsets let the first steps be as short as they need to be, however late in a run.
    """

    origin: float
    first: float
    last: float
    end: float
    state: Array
    states_at: Callable[[Array], Array]  # by offset

    def until(self, offset: float) -> "_Step":
        end = min(self.origin + offset, self.end)
        return replace(self, last=offset, end=end, state=self.states_at(np.array([offset]))[0])


@lru_cache(maxsize=4)
def _smooth_intervals(formulas: tuple[Formula, ...], until: float) -> list[SmoothInterval]:
    return smooth_intervals(formulas, until)


def legs_of(model: Model) -> tuple[Array, Array]:
    """Return the end of each stretch of time in which no rate jumps, and its longest step."""
    return _as_arrays(tuple(model.formulas) if model.reads_time else (), model.until)


@lru_cache(maxsize=4)
def _as_arrays(formulas: tuple[Formula, ...], until: float) -> tuple[Array, Array]:
    legs = _smooth_intervals(formulas, until) if formulas else [SmoothInterval(np.inf, np.inf)]
    return np.array([leg.end for leg in legs]), np.array([leg.longest for leg in legs])


def _pinned(solver: Any, start: Array) -> Callable[[Array], Array]:
    """The first step's interpolant, made to pass through its start. Its error there could otherwise
    undo a condition that has just turned true, which would then fire again."""
    curve, end = solver.dense_output(), solver.t
    error = (start - curve(0.0))[:, None]
    return lambda offsets: curve(offsets) + error * (1 - offsets / end)


def _intervals(model: Model) -> list[SmoothInterval]:
    return (
        _smooth_intervals(tuple(model.formulas), model.until)
        if model.reads_time
        else [SmoothInterval(np.inf, np.inf)]
    )


class Integration:
    def __init__(
        self,
        system: System,
        max_steps: int,
        start: Array | None = None,
        time: float = 0.0,
        steps: int = 0,
        depths: Underflow | None = None,
        accuracy: float | None = None,
    ) -> None:
        self.system, self.max_steps, self.steps = system, max_steps, steps
        self.stopped: tuple[float, Array] | None = None  # the time and state, if a watch ended it
        self._start, self._first = system.start if start is None else start, time
        self._underflow, self._accuracy = depths or Underflow(), accuracy

    def _prepare_with_care(self) -> None:
        system, self._latest = self.system, np.inf
        # Equations that stay at exactly 0 are left out. The solver's algebra would otherwise
        # leak rounding errors into them, from which an absent species could invade.
        self._live = self._woken = self._start != 0
        self._signed = system.scales.signed[system.owners]
        model = system.model
        self._sparse: Any = (
            system if (is_large(model) and len(system.start) > 60) or model.ages else None
        )
        if model.ages:  # there the algebra keeps the species apart
            self._live = self._woken = np.ones(len(self._start), dtype=bool)
        stops = len(_intervals(model)) + sum(
            len(each.times) for each in model.resolved_interventions
        )
        self._stops_often = bool(model.ages) or stops > _MANY_STOPS
        self._tolerances = Tolerances(system, self._start, bool(self._sparse), self._accuracy)
        self._seconds_per_step = 3 * seconds_per_evaluation(system) + 1e-4 * bool(system.switches)
        self._guard = SwitchGuard(system.switches)
        self._trouble: tuple[float, Array] | None = None

    def states_at(
        self,
        times: Array,
        watches: Sequence[Watch] = (),
        seen: Callable[[Array], Array] = lambda density: density,
    ) -> Array:
        """The state at each time, or at those before a watch changes on the densities as `seen`."""
        if (states := self._quickly(times, watches, seen)) is not None:
            return states
        self._prepare_with_care()
        with LSODA_LOCK, np.errstate(all="ignore"), ignoring_warnings("lsoda"):
            try:
                return self._states_at(times, watches, seen)
            finally:
                self._guard.release()

    def _quickly(self, times: Array, watches: Sequence[Watch], seen: Any) -> Array | None:
        system, model, found = self.system, self.system.model, None
        if system in _handed_over or self._underflow.is_following:
            return None
        legs = legs_of(model)
        steps_left, task = self.max_steps - self.steps, (self._start, self._first, times, legs)
        if times[-1] > legs[0][-1] or len(times) > steps_left:
            return None

        def has_changed(time: float, state: Array) -> bool:
            now, density = np.array([time]), seen(system.density(state))[None]
            return any((value_at(w.condition, now, density) != w.expected).any() for w in watches)

        if watches or system not in _tapes:
            _tapes[system] = taped(system, [watch.condition for watch in watches])
        if tape := _tapes.pop(system) if watches else _tapes[system]:
            found = quick.integrate(system, tape, *task, steps_left, self._accuracy, has_changed)
        elif model.ages and not (watches or system.switches or system.scales.runs_out.any()):
            found = exponential.integrate(system, *task)
        if found is None:
            _handed_over.add(system)
            return None
        self.steps, self.stopped = self.steps + found.steps, found.stopped
        return found.states

    def as_far_as_possible(self, times: Array) -> tuple[Array, Array]:
        """The times that are reached before any limit or fault, and the states at them."""
        self._reached = self._start[None]
        with suppress(LimitError, RateError):
            self._reached = self.states_at(times)
        return times[: len(self._reached)], self._reached

    def _states_at(self, times: Array, watches: Sequence[Watch], seen: Any) -> Array:
        states = np.tile(self._start, (len(times), 1))
        time, state, row = self._first, self._start, int(times[0] == self._first)
        self._wake(time, state)
        for interval in _intervals(self.system.model):
            if interval.end <= time or row == len(times):
                continue
            self._latest = np.nextafter(
                interval.end, 0
            )  # at its end, the rates are the next interval's
            for step in self._steps(time, state, min(interval.end, times[-1]), interval.longest):
                path = partial(self._path, step, seen=seen)
                if (offset := first_change(watches, path, step.first, step.last)) is not None:
                    step = step.until(just_past(watches, path, offset, step.first, step.last))
                    self.stopped = step.end, step.state
                self._underflow.follow(self.system, step.state, step.end, step.last - step.first)
                time, state = step.end, step.state
                if row < len(times) and time >= times[row]:
                    reached = int(np.searchsorted(times, time, side="right"))
                    offsets = np.clip(times[row:reached] - step.origin, step.first, step.last)
                    states[row:reached], row = step.states_at(offsets), reached
                    self._reached = states[:row]
                if self.stopped:
                    return states[:row]
        return states

    def _path(self, step: _Step, offsets: Array, seen: Any = None) -> tuple[Array, Array]:
        times, states = np.minimum(step.origin + offsets, self._latest), step.states_at(offsets)
        parts = [self.system.density(states[rows]) for rows in self.system.clock.moments(times)]
        return times, seen(np.concatenate(parts)) if seen else np.concatenate(parts)

    def _steps(self, time: float, state: Array, end: float, longest: float) -> Iterator[_Step]:
        """The solver starts afresh where a rate switches, or a population outgrows its tolerance."""
        goal, loose = end, False
        while True:
            self.system.clock.now = now = min(time, self._latest)
            if (sunk := self._tolerances.sunk(state)).any():
                self._underflow.add(self.system, state * sunk)
                state, self._woken = state * ~sunk, self._woken & ~sunk
            self._guard.hold(np.array([now]), self.system.density(state)[None])
            self._tolerances.set(state, self._wake(time, state), loose)
            is_repeat, target, goal, loose = goal < end, goal, end, False
            for step in self._smooth_steps(time, state, target, longest):
                if (loose := step is None) or step is None or (self._woken != self._live).any():
                    break
                flip = self._guard.first_flip(partial(self._path, step), step.first, step.last)
                if flip and not flip.is_jump and not is_repeat and flip.offset > 1e-12 * step.end:
                    goal = min(step.origin + flip.offset, end * (1 - 1e-15))
                    break  # and go there again, so that the solver sees the rate at that place
                yield (step := step.until(flip.offset) if flip else step)
                time, state = step.end, step.state
                if time >= end:
                    return
                if flip or self._tolerances.are_outgrown(state, step.last):
                    break

    def _wake(self, time: float, state: Array) -> Array:
        """Take in the equations that this state soon reaches, and return its derivative."""
        change = self._change(time, state)
        if self._trouble is not None:
            raise self._failure(*self._trouble)
        self._woken = self._woken | (np.arange(len(state)) == self._woken.argmax())  # at least one
        trace = 1e-30 * self.system.scales.typical[self.system.owners]
        while (self._woken & ~self._live).any():
            if self._sparse:  # or else it would take a pass for each step across the landscape
                self._woken = downstream(self._sparse.links(), self._woken)
            self._live = self._woken
            nudged = self.system.derivative(state + trace * self._live)
            self._woken = self._live | (nudged > 0) | (self._signed & (nudged < 0))
        self._live = self._woken
        return change

    def _change(self, time: float, state: Array) -> Array:
        self.system.clock.now = min(time, self._latest)
        change = self.system.derivative(state)
        if not np.isfinite(change).all():  # a branch that is held may mean nothing past its end
            held = self._guard.release()
            change = self.system.derivative(state)
            self._guard.restore(held)
            if not np.isfinite(change).all():
                # Raising here would unwind through the solver's compiled code.
                self._trouble = self._trouble or (time, state)
                return np.zeros_like(state)
        self._woken = self._woken | (change != 0)
        return change

    def _smooth_steps(
        self, origin: float, state: Array, end: float, longest: float
    ) -> Iterator[_Step | None]:
        """Steps of one solver, and None if it needs looser tolerances."""
        from scipy.integrate import BDF, DOP853, LSODA, RK45, Radau

        if end - origin <= 1e-15 * end:  # too short for a solver
            self.steps += 1
            yield _Step(origin, 0, 0, end, state, lambda offsets: np.tile(state, (len(offsets), 1)))
            return
        live, tolerances = self._live, self._tolerances
        units, losses = tolerances.units[live], np.zeros(live.sum())

        def whole(scaled: Array) -> Array:
            states = np.zeros((*scaled.shape[:-1], len(live)))
            states[..., live] = scaled * units
            return states

        def change(offset: float, scaled: Array) -> Array:
            own = self._change(origin + offset, whole(scaled))[live] / units
            # Rates see a density below 0 as 0. Its losses go on, or the Jacobian would not fit.
            return own + losses * np.minimum(scaled, 0)

        def jacobian(offset: float, scaled: Array) -> Any:
            self.system.clock.now = min(origin + offset, self._latest)
            if self._sparse:
                matrix = self._sparse.sparse_jacobian(whole(scaled)).tocsr()
                matrix = matrix if live.all() else matrix[live][:, live]
                matrix = (matrix * units * (1 / units[:, None])).tocsc()
            else:
                matrix = self.system.jacobian(whole(scaled))[np.ix_(live, live)]
                matrix = np.nan_to_num(matrix * units / units[:, None], posinf=0, neginf=0)
            losses[:] = np.minimum(matrix.diagonal(), 0) * ~self._signed[live]
            return matrix

        options = {"t_bound": end - origin, "max_step": longest, "jac": jacobian}
        options |= {"rtol": tolerances.relative, "atol": tolerances.absolute[live] / units}
        method, first = BDF if self._sparse else LSODA, state[live] / units
        if self._stops_often:  # a one-step method loses nothing by starting afresh
            span, has_ages = min(end - origin, longest), bool(self.system.model.ages)
            if (end - origin) * -jacobian(0.0, first).diagonal().min() < 3:
                method, options["first_step"] = RK45 if has_ages else DOP853, span
                del options["jac"]
            elif has_ages:
                method, options["first_step"] = Radau, span
        solver = method(change, 0.0, first, **options)
        if method is BDF:
            solver.lu = factorised
        jacobians = 0
        while solver.status == "running":
            before = solver.t, solver.y.copy()
            if isinstance(solver, LSODA) and solver.step_size and not self.steps % _STIFFNESS_CHECK:
                # Started right on a slow manifold, LSODA can miss that the equations are stiff.
                is_explicit, jacobians = solver.njev == jacobians, solver.njev
                fastest = -jacobian(*before).diagonal().min()
                if is_explicit and solver.step_size * fastest > 0.3:
                    solver = BDF(change, *before, **options)
            deadline.spend(self._seconds_per_step)
            solver.step()
            self.steps += 1
            if self._trouble is not None:
                raise self._failure(*self._trouble)
            is_stuck = solver.status == "failed" or solver.t - before[0] < 1e-14 * solver.t
            if is_stuck and not tolerances.is_loose and solver.status != "finished":
                yield None
            if solver.status == "failed" and isinstance(solver, LSODA):
                solver = Radau(change, *before, **options)  # slower, but surer
                continue
            state, time = whole(solver.y), origin + solver.t
            if (
                solver.status == "failed"
                or self.steps > self.max_steps
                or np.abs(state).max() > MAX_DENSITY
            ):
                raise self._failure(time, state)
            interpolant = cache(
                solver.dense_output if before[0] else partial(_pinned, solver, first)
            )
            yield _Step(
                origin,
                before[0],
                solver.t,
                end if solver.status == "finished" else min(time, end),
                state,
                lambda offsets, made=interpolant: whole(made()(offsets).T),  # type: ignore[misc]
            )

    def _failure(self, time: float, state: Array) -> Exception:
        self._guard.release()
        model, density = self.system.model, self.system.density(state)
        if self.steps > self.max_steps:
            return LimitError(
                f"{model.source}: the ODE reached only t = {time:.6g} in {self.max_steps:,} steps, "
                "the limit. Lower --until, or raise --max-steps."
            )
        largest = np.nan_to_num(np.abs(density), nan=np.inf).max(axis=1)
        if largest.max() > 1e9 * self.system.scales.typical.max():
            return LimitError(
                f"{model.source}: {list(model.species)[largest.argmax()]} grows without bound in the "
                f"ODE, to {largest.max():.3g} at t = {time:.6g}. Lower --until, or check its deaths."
            )
        check_rates(self.system, np.array([time]), state[None])
        return RateError(
            f"{model.source}: the ODE cannot be followed past t = {time:.6g}. "
            "Look for a rate that becomes infinite there."
        )
