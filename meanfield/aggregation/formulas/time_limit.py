"""Limit the time that algebra may take, since SymPy has no limit of its own.

A trace function checks the clock at every Python call, and interrupts work that is overdue.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from patchpop import deadline

Result = TypeVar("Result")


class _Overdue(BaseException):
    """The time has run out. This is not an `Exception`, because SymPy would catch that."""


class TimeLimit:
    """A budget of `seconds` that several pieces of work share, in any thread on any platform.

    `was_reached` says whether any piece was abandoned.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds, self._left, self.was_reached = seconds, seconds, False

    def attempt(self, work: Callable[[], Result], share: float) -> Result | None:
        """Return `work()`, or None if it takes more than this `share` of the time that is left.

        Work that recurses too deeply also gives None.
        """
        deadline.spend()
        start, earlier = time.monotonic(), sys.gettrace()
        end = start + share * self._left

        def on_call(frame: Any, *_: Any) -> None:
            # An import that is cut short would leave its module broken.
            if time.monotonic() > end and not _is_importing(frame):
                raise _Overdue

        sys.settrace(on_call)
        try:
            return work()
        except (_Overdue, RecursionError):
            self.was_reached = True
            return None
        finally:
            sys.settrace(earlier)
            self._left -= time.monotonic() - start


def _is_importing(frame: Any) -> bool:
    """Say whether the stack `frame` is running as part of an import."""
    while frame and "importlib._bootstrap" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None
