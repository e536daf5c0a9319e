"""Keep a whole validation within its budget, and keep what is known if it is cut short."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from numba.core import event

from patchpop import deadline

# The ODEs of a small model need about this many seconds, however few runs are wanted.
_LEAST_SECONDS = 8.0
# This many seconds are kept for drawing the report.
_SECONDS_TO_DRAW = 4.0
# A slow machine takes this many times as long as forecast to simulate.
_SLOW_MACHINE = 4.0
# This share of the allowed work is kept for the analyses that follow the runs.
_RESERVE = 0.05
# The forecast work may reach this multiple of the seconds asked for.
_PLANNED_PER_ASKED = 1.15
# The time on the clock, with drawing, may reach this multiple of the seconds asked for.
_CLOCK_PER_ASKED = 1.25
# The clock allows at least this multiple of `_LEAST_SECONDS`.
_CLOCK_PER_LEAST = 1.5
# These seconds are added to both the measured and the forecast time, so that brief runs say little.
_PACE_PRIOR = 0.1

Result = TypeVar("Result")


class _Compiling(event.Listener):
    """This listener adds up the time that numba spends compiling, on any thread."""

    def __init__(self) -> None:
        # `_depth` counts nested compilations, `_since` is when the outermost began, and `_before`
        # is the seconds of those that have ended.
        self._depth, self._since, self._before = 0, 0.0, 0.0

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._since = time.monotonic()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        if self._depth == 1:
            self._before = self.seconds
        self._depth = max(self._depth - 1, 0)

    @property
    def seconds(self) -> float:
        """Return the seconds spent compiling so far, including a compilation that is under way."""
        return self._before + (time.monotonic() - self._since) * bool(self._depth)


class Budget:
    """A budget plans work from forecasts of its cost, so that a seed fixes the result.

    The first plan fits on a slow machine. If it leaves the verdict open, `pressing_on` spends the rest,
    and only then can the machine's speed limit the plan. The clock is also the last backstop.

    `asked` is the user's budget in seconds, and `whole` is the forecast work that is allowed. `solving`
    and `simulating` are what has been charged for ODEs and for runs. `is_late` says that the clock has
    run out, and `is_paced` that the clock has limited some part of the work.

    To charge work is to add its forecast seconds to `solving` or `simulating`. The clock is the
    real time since the start, without compiling.
    """

    def __init__(self, seconds: float) -> None:
        self.asked, self.whole = seconds, max(_PLANNED_PER_ASKED * seconds, _LEAST_SECONDS)
        self.solving = self.simulating = 0.0
        self.is_interrupted = self.is_late = self.is_paced = self.is_pressing = False
        # These are the forecast and the real seconds of the runs inside `timed`.
        self._timed_forecast = self._timed_seconds = 0.0
        self._compiling, self._began = _Compiling(), time.monotonic()
        # This is the number of seconds on the clock after which the validation is late.
        self._limit = max(
            _CLOCK_PER_ASKED * seconds - _SECONDS_TO_DRAW, _CLOCK_PER_LEAST * _LEAST_SECONDS
        )

    @property
    def left(self) -> float:
        """Return the forecast seconds that have not been charged yet."""
        return self.whole - self.solving - self.simulating

    @property
    def left_to_simulate(self) -> float:
        """Return the forecast seconds that may still go to runs.

        They must fit on a slow machine or, while pressing on, at this machine's measured speed. If
        that speed is what limits them, `is_paced` is set.
        """
        planned = self.left - _RESERVE * self.whole
        if not self.is_pressing:
            planned = (planned + self.simulating) / _SLOW_MACHINE - self.simulating
        planned = min(planned, self.asked - self.simulating)
        if self.is_pressing and self._timed_forecast:
            real_per_forecast = (self._timed_seconds + _PACE_PRIOR) / (
                self._timed_forecast + _PACE_PRIOR
            )
            fits_the_clock = (
                (1 - 2 * _RESERVE) * self._limit - self._elapsed()
            ) / real_per_forecast
            self.is_paced |= fits_the_clock < planned
            return min(planned, fits_the_clock)
        return planned

    @contextmanager
    def pressing_on(self) -> Iterator[None]:
        """Let the work inside spend the time that was held back in case the machine is slow."""
        self.is_pressing = True
        yield
        self.is_pressing = False

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Learn the machine's speed from the simulating that is charged inside."""
        forecast, began = self.simulating, self._elapsed()
        yield
        self._timed_forecast += self.simulating - forecast
        self._timed_seconds += self._elapsed() - began

    @property
    def has_ended(self) -> bool:
        """Return whether the user has interrupted the validation, or its clock has run out."""
        return self.is_interrupted or self.is_late

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the time that numba spends compiling off the clock, for the work inside."""
        with event.install_listener("numba:compiler_lock", self._compiling):
            yield

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """Keep the work inside off the clock, because the user has asked for it whatever it costs."""
        limit, began, self._limit = self._limit, self._elapsed(), math.inf
        yield
        self._limit = limit + self._elapsed() - began

    def attempt(
        self, work: Callable[[], Result], seconds: float = math.inf, by: float = math.inf
    ) -> Result | None:
        """Call `work`, charge for the ODEs that it solves, and return its result.

        The result is None if the work is stopped. That happens if the validation has ended or is
        interrupted, if its solving is forecast to need more than `seconds`, or if the clock passes
        the share `by` of its limit.
        """
        solving_limit = self.solving + seconds

        def meter(forecast: float) -> bool:
            """Charge `forecast` seconds, and return whether the work must stop."""
            self.solving += forecast
            share = self._elapsed() / self._limit
            self.is_late |= share > 1
            self.is_paced |= share > by
            return self.has_ended or share > by or (forecast > 0 and self.solving > solving_limit)

        try:
            with deadline.metered(meter):
                return work()
        except deadline.OutOfTime:
            return None
        except KeyboardInterrupt:
            self.is_interrupted = True
            return None

    def _elapsed(self) -> float:
        """Return the seconds on the clock since the start, without those spent compiling."""
        return time.monotonic() - self._began - self._compiling.seconds
