"""The solver's error in each population, kept relative to it however low it sinks."""

import numpy as np

from meanfield.systems.system import System
from patchpop.arrays import Array
from patchpop.errors import warn

_LEAST = 1e-280  # below this, floating point has no room for the solver's errors
_FIRST_TRACE = 1e-20  # of its scale: what a source adds before that is soon swamped
_SETTLING_STEPS, _STEPS_BETWEEN_CHECKS = 50, 500


class Tolerances:
    """For one start of the solver, which works in `units`: each population's largest density."""

    def __init__(
        self, system: System, start: Array, is_sparse: bool, relative: float | None = None
    ) -> None:
        self._system, self._labels = system, system.populations
        self.relative = 1e-8 if system.model.traits or is_sparse else 1e-10
        # On a landscape it is loose, or every patch ahead of a front would set the step.
        self._finest = 1e-12 if is_sparse else 1e-18
        if system.model.ages:  # the classes' own error is far larger
            self.relative, self._finest = 1e-7, 1e-9
        self.relative = relative or self.relative
        self._signed = system.scales.signed[system.owners]
        self._is_any_signed = bool(self._signed.any())
        self._typical = self._largest(system.scales.typical[system.owners])
        self._runs_out = (
            self._largest(1.0 * (system.scales.runs_out[system.owners] | self._signed)) > 0
        )
        self._checks_rounding, self._is_noisy = not is_sparse, False
        self._is_arriving = self._largest(start) == 0
        self._span = system.model.until  # over which rounding errors add up

    def set(self, state: Array, change: Array, loose: bool) -> None:
        """`loose` gives up the depths for some steps, to get past a place where a source opens."""
        self._first, self._steps, self.is_loose = self._largest(state), 0, loose
        soon = 1e-3 * self._system.model.until * np.bincount(self._labels, self._size(change))
        sizes = np.maximum(self._first, np.minimum(soon, self._typical))
        at_scale = (sizes < _LEAST) | self._runs_out | loose
        self._sizes = np.where(at_scale, np.maximum(sizes, 1e-2 * self._typical), sizes)
        self._sizes = np.maximum(self._sizes, self._is_arriving * _FIRST_TRACE * self._typical)
        self.units = 2.0 ** np.floor(np.log2(self._sizes))[self._labels]  # exact to divide by
        self.absolute = self._finest * self.units
        if self._is_noisy:
            self.absolute = np.maximum(self.absolute, self._rounding(state))
        # At this size, a population's error is no longer relative.
        self._floor = np.where(self._runs_out, 0, 10 * self._largest(self.absolute) / self.relative)
        self._floor = np.minimum(
            self._floor, np.where((self._first > 0) & (not loose), self._first / 100, np.inf)
        )

    def are_outgrown(self, state: Array, elapsed: float) -> bool:
        """After each step, `elapsed` after the start."""
        self._steps += 1
        now = self._largest(state)
        self._is_arriving &= now < _FIRST_TRACE * self._typical
        if self._checks_rounding and self._steps % _STEPS_BETWEEN_CHECKS == 0:
            self._span = min(self._system.model.until, 30 * elapsed)
            allowed = self.absolute + self.relative * np.abs(state)
            if (self._rounding(state) > 3 * allowed).any():
                self._is_noisy = True
                return True
        fallen = (now > 0) & (now < np.maximum(self._floor, _LEAST))
        if self._steps < _SETTLING_STEPS:
            fallen &= (self._first > 0) & (not self.is_loose)
        return bool((fallen | (now > 1e15 * self._sizes)).any())

    def sunk(self, state: Array) -> Array:
        """By equation: whether its population is too low to follow."""
        largest = self._largest(state)[self._labels]
        has_sunk = ((largest < _LEAST) & (state != 0)).any()
        # Those just above go with it, since they may feed it.
        return (largest < 1e30 * _LEAST) & (state != 0) & has_sunk

    def _rounding(self, state: Array) -> Array:
        """The error that rounding in the other variables causes, as in a source of `K - N`."""
        jacobian = np.abs(self._system.jacobian(state))
        fading = np.maximum(jacobian.diagonal(), 1 / self._span)
        return 1e-15 * np.nan_to_num(jacobian @ np.abs(state)) / fading

    def _largest(self, values: Array) -> Array:
        largest = np.zeros(self._labels.max() + 1)
        np.maximum.at(largest, self._labels, self._size(values))
        return largest

    def _size(self, values: Array) -> Array:
        return np.where(self._signed, np.abs(values), values) if self._is_any_signed else values


class Underflow:
    """Populations that sank too low to follow, and are taken as 0. It warns if one would return."""

    def __init__(self) -> None:
        self._traces: Array | None = None
        self._rise: Array = np.zeros(0)  # by population, in logarithms

    @property
    def is_following(self) -> bool:
        return self._traces is not None

    def add(self, system: System, lost: Array) -> None:
        if self._traces is None or self._traces.shape != lost.shape:
            self._traces, self._rise = np.zeros_like(lost), np.zeros(len(lost))
        self._traces = np.where(lost > 0, lost * 1e30, self._traces)
        self._rise[system.populations[lost > 0]] = 0

    def follow(self, system: System, state: Array, time: float, length: float) -> None:
        """Through a step of this length, that ended at this state."""
        if self._traces is None or self._traces.shape != state.shape:
            return
        self._traces[state != 0], labels = 0, system.populations
        change = system.derivative(state + self._traces) * (self._traces > 0)
        growth = np.bincount(labels, change, len(state)) / np.bincount(
            labels, self._traces, len(state)
        )
        self._rise += np.nan_to_num(growth, posinf=0, neginf=0) * length
        if self._rise.max() > 500:
            name = list(system.model.species)[system.owners[labels == self._rise.argmax()][0]]
            warn(
                f"{system.model.source}: {name} sank below {_LEAST:g}, where the ODE takes it as 0, "
                f"but would be back soon after t = {time:.4g}. Lower --until."
            )
            self._traces = None
