"""Keep a whole validation within its budget, and keep what is known if it is cut short."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from numba.core import event

from patchpop import deadline

_LEAST_SECONDS = 8.0  # the ODEs of a small model need about this, however few runs are wanted
_SECONDS_TO_DRAW = 4.0
_SLOW_MACHINE = 4.0  # takes this many times as long as forecast to simulate
_RESERVE = 0.05  # of the whole, for the analyses that follow the runs
Result = TypeVar("Result")


class _Compiling(event.Listener):
    """The time that numba takes, on any thread."""

    def __init__(self) -> None:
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
        return self._before + (time.monotonic() - self._since) * bool(self._depth)


class Budget:
    """Work is planned from forecasts of its cost, so that a seed fixes the result.

    The first plan fits on a slow machine. If it leaves the verdict open, `pressing_on` spends the rest,
    and only then can the machine's speed limit the plan. The clock is also the last backstop.
    """

    def __init__(self, seconds: float) -> None:
        self.asked, self.whole = seconds, max(1.15 * seconds, _LEAST_SECONDS)
        self.solving = self.simulating = 0.0  # as forecast
        self.is_interrupted = self.is_late = self.is_paced = self.is_pressing = False
        self._timed_forecast = self._timed_seconds = 0.0
        self._compiling, self._began = _Compiling(), time.monotonic()
        self._limit = max(1.25 * seconds - _SECONDS_TO_DRAW, 1.5 * _LEAST_SECONDS)

    @property
    def left(self) -> float:
        return self.whole - self.solving - self.simulating

    @property
    def left_to_simulate(self) -> float:
        planned = self.left - _RESERVE * self.whole
        if not self.is_pressing:
            planned = (planned + self.simulating) / _SLOW_MACHINE - self.simulating
        planned = min(planned, self.asked - self.simulating)
        if self.is_pressing and self._timed_forecast:
            pace = (self._timed_seconds + 0.1) / (self._timed_forecast + 0.1)
            clocked = ((1 - 2 * _RESERVE) * self._limit - self._elapsed()) / pace
            self.is_paced |= clocked < planned
            return min(planned, clocked)
        return planned

    @contextmanager
    def pressing_on(self) -> Iterator[None]:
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
        return self.is_interrupted or self.is_late

    @contextmanager
    def running(self) -> Iterator[None]:
        with event.install_listener("numba:compiler_lock", self._compiling):
            yield

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """For work that the user has asked for, whatever it costs."""
        limit, began, self._limit = self._limit, self._elapsed(), math.inf
        yield
        self._limit = limit + self._elapsed() - began

    def attempt(
        self, work: Callable[[], Result], seconds: float = math.inf, by: float = math.inf
    ) -> Result | None:
        """Its result; or None if the validation has ended, its solving needs more than `seconds`, or
        the clock passes the share `by` of the whole.
        """
        most = self.solving + seconds

        def meter(forecast: float) -> bool:
            self.solving += forecast
            share = self._elapsed() / self._limit
            self.is_late |= share > 1
            self.is_paced |= share > by
            return self.has_ended or share > by or (forecast > 0 and self.solving > most)

        try:
            with deadline.metered(meter):
                return work()
        except deadline.OutOfTime:
            return None
        except KeyboardInterrupt:
            self.is_interrupted = True
            return None

    def _elapsed(self) -> float:
        return time.monotonic() - self._began - self._compiling.seconds
