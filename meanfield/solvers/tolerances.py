"""Keep the general ODE solver's error in each population relative to it, however low it sinks.

A *population* is a group of equations that share one scale, as `System.populations` labels them. Its
size is that of its largest equation. The solver is restarted with new tolerances when a size has
changed too much, and a population that sinks out of the range of floating point is set to 0.
"""

import numpy as np

from meanfield.systems.system import System
from patchpop.arrays import Array
from patchpop.errors import warn

_LEAST = 1e-280  # Below this, floating point has no room for the solver's errors.
_FIRST_TRACE = 1e-20  # What a source adds below this share of the typical size is soon swamped.
# For this many steps after a restart, a fall is ignored if the population began at 0 or the restart
# was `loose`.
_SETTLING_STEPS = 50
# Rounding errors are estimated only this often, as that needs a Jacobian.
_STEPS_BETWEEN_CHECKS = 500
_RELATIVE = 1e-10  # This is the usual relative tolerance.
_RELATIVE_IF_LARGE = 1e-8  # This is the relative tolerance with traits, or for a sparse system.
_RELATIVE_WITH_AGE = 1e-7  # With age it is looser, since the classes' own error is far larger.
_ABSOLUTE = 1e-18  # This is the usual absolute tolerance, in a population's unit.
# On a landscape it is looser, or every patch ahead of a front would set the step.
_ABSOLUTE_IF_SPARSE = 1e-12
_ABSOLUTE_WITH_AGE = 1e-9  # With age it is looser still, to match the relative tolerance.
_SOON = 1e-3  # A population's size allows for its growth over this share of the model's whole time.
# A population that is not followed to any depth has at least this share of its typical size.
_LOOSE_SIZE = 1e-2
_MOST_GROWTH = 1e15  # A population that grows by this factor needs new tolerances.
# Populations within this factor of `_LEAST` are set to 0 with one that has sunk.
_SINKS_ALONG = 1e30
_ROUNDING = 1e-15  # This is the relative rounding error in a density.
# A population that was set to 0 is scaled up by this, so that its growth rate can be evaluated.
_TRACE_LIFT = 1e30
# Such a population would soon be back once its logarithm has risen by this much.
_RISE_TO_RETURN = 500


class Tolerances:
    """The tolerances of a solver for `system`, which `set` renews at each restart.

    The solver divides each equation by its entry in `units`, a power of 2 near its population's size.
    `relative` and `absolute` are its tolerances, and the argument `relative` replaces the default.
    """

    def __init__(
        self, system: System, start: Array, is_sparse: bool, relative: float | None = None
    ) -> None:
        self._system, self._labels = system, system.populations
        self.relative = _RELATIVE_IF_LARGE if system.model.traits or is_sparse else _RELATIVE
        self._finest = _ABSOLUTE_IF_SPARSE if is_sparse else _ABSOLUTE
        if system.model.ages:
            self.relative, self._finest = _RELATIVE_WITH_AGE, _ABSOLUTE_WITH_AGE
        self.relative = relative or self.relative
        # `owners` gives each equation's species. A signed species is one that may be negative.
        self._signed = system.scales.signed[system.owners]
        self._is_any_signed = bool(self._signed.any())
        self._typical = self._by_population(system.scales.typical[system.owners])
        # These populations can reach 0 in a finite time, or pass through it.
        self._runs_out = (
            self._by_population(1.0 * (system.scales.runs_out[system.owners] | self._signed)) > 0
        )
        # `_is_noisy` is set once rounding errors have exceeded the tolerance.
        self._checks_rounding, self._is_noisy = not is_sparse, False
        # These populations start at 0, and have not yet reached `_FIRST_TRACE` of their typical
        # size.
        self._is_arriving = self._by_population(start) == 0
        self._span = system.model.until  # Rounding errors add up over this time.

    def set(self, state: Array, change: Array, loose: bool) -> None:
        """Choose `units` and `absolute` for a restart from `state`, whose derivative is `change`.

        With `loose`, very low densities are not resolved for some steps, so that the solver can get
        past a place where a source opens.
        """
        self._start_sizes, self._steps, self.is_loose = self._by_population(state), 0, loose
        change_soon = (
            _SOON * self._system.model.until * np.bincount(self._labels, self._magnitude(change))
        )
        sizes = np.maximum(self._start_sizes, np.minimum(change_soon, self._typical))
        needs_no_depth = (sizes < _LEAST) | self._runs_out | loose
        self._sizes = np.where(
            needs_no_depth, np.maximum(sizes, _LOOSE_SIZE * self._typical), sizes
        )
        self._sizes = np.maximum(self._sizes, self._is_arriving * _FIRST_TRACE * self._typical)
        # Division by a power of 2 is exact.
        self.units = 2.0 ** np.floor(np.log2(self._sizes))[self._labels]
        self.absolute = self._finest * self.units
        if self._is_noisy:
            self.absolute = np.maximum(self.absolute, self._rounding_error(state))
        # At this size, a population's error is no longer relative.
        self._floor = np.where(
            self._runs_out, 0, 10 * self._by_population(self.absolute) / self.relative
        )
        self._floor = np.minimum(
            self._floor,
            np.where((self._start_sizes > 0) & (not loose), self._start_sizes / 100, np.inf),
        )

    def are_outgrown(self, state: Array, elapsed: float) -> bool:
        """Return whether the solver should restart with new tolerances.

        Call it after each step, with the new `state` and the time `elapsed` since the last restart.
        It is true if a population has fallen or grown too far, or if rounding errors exceed the
        tolerance.
        """
        self._steps += 1
        now = self._by_population(state)
        self._is_arriving &= now < _FIRST_TRACE * self._typical
        if self._checks_rounding and self._steps % _STEPS_BETWEEN_CHECKS == 0:
            self._span = min(self._system.model.until, 30 * elapsed)
            allowed = self.absolute + self.relative * np.abs(state)
            if (self._rounding_error(state) > 3 * allowed).any():
                self._is_noisy = True
                return True
        fallen = (now > 0) & (now < np.maximum(self._floor, _LEAST))
        if self._steps < _SETTLING_STEPS:
            fallen &= (self._start_sizes > 0) & (not self.is_loose)
        return bool((fallen | (now > _MOST_GROWTH * self._sizes)).any())

    def sunk(self, state: Array) -> Array:
        """Return, for each equation, whether its population is too low to follow."""
        largest = self._by_population(state)[self._labels]
        has_sunk = ((largest < _LEAST) & (state != 0)).any()
        # Populations just above the limit go with one that has sunk, since they may feed it.
        return (largest < _SINKS_ALONG * _LEAST) & (state != 0) & has_sunk

    def _rounding_error(self, state: Array) -> Array:
        """Return each equation's error from rounding in the variables, as in a source of `K - N`."""
        jacobian = np.abs(self._system.jacobian(state))
        decay_rate = np.maximum(jacobian.diagonal(), 1 / self._span)
        return _ROUNDING * np.nan_to_num(jacobian @ np.abs(state)) / decay_rate

    def _by_population(self, values: Array) -> Array:
        """Return the largest of `values[equation]` in each population, and at least 0."""
        largest = np.zeros(self._labels.max() + 1)
        np.maximum.at(largest, self._labels, self._magnitude(values))
        return largest

    def _magnitude(self, values: Array) -> Array:
        """Return `values`, with the absolute value taken for equations that may be negative."""
        return np.where(self._signed, np.abs(values), values) if self._is_any_signed else values


class Underflow:
    """This tracks populations that sank too low and were set to 0, and warns if one would return."""

    def __init__(self) -> None:
        # These are the densities that were set to 0, times `_TRACE_LIFT`, or None if none is
        # tracked.
        self._traces: Array | None = None
        self._rise: Array = np.zeros(0)  # This is each population's growth since, as a logarithm.

    @property
    def is_following(self) -> bool:
        """Whether tracking has begun, and has not yet ended in a warning."""
        return self._traces is not None

    def add(self, system: System, lost: Array) -> None:
        """Start to track the densities `lost[equation]`, which are being set to 0."""
        if self._traces is None or self._traces.shape != lost.shape:
            self._traces, self._rise = np.zeros_like(lost), np.zeros(len(lost))
        self._traces = np.where(lost > 0, lost * _TRACE_LIFT, self._traces)
        self._rise[system.populations[lost > 0]] = 0

    def follow(self, system: System, state: Array, time: float, length: float) -> None:
        """Add the lost populations' growth in a step of this `length`, which ended in `state` at `time`."""
        if self._traces is None or self._traces.shape != state.shape:
            return
        # An equation that is no longer 0 needs no tracking.
        self._traces[state != 0], labels = 0, system.populations
        change = system.derivative(state + self._traces) * (self._traces > 0)
        # This is each tracked population's per-capita growth rate.
        growth = np.bincount(labels, change, len(state)) / np.bincount(
            labels, self._traces, len(state)
        )
        self._rise += np.nan_to_num(growth, posinf=0, neginf=0) * length
        if self._rise.max() > _RISE_TO_RETURN:
            name = list(system.model.species)[system.owners[labels == self._rise.argmax()][0]]
            warn(
                f"{system.model.source}: {name} sank below {_LEAST:g}, where the ODE takes it as 0, "
                f"but would be back soon after t = {time:.4g}. Lower --until."
            )
            self._traces = None
