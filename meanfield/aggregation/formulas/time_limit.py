"""A limit on the time that algebra may take. SymPy has none of its own."""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from patchpop import deadline

Result = TypeVar("Result")


class _Overdue(BaseException):
    """Not an `Exception`, which SymPy would catch."""


class TimeLimit:
    """Seconds for several pieces of work. It holds in any thread and on any platform."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self._left, self.was_reached = seconds, seconds, False

    def attempt(self, work: Callable[[], Result], share: float) -> Result | None:
        """None if it takes more than this `share` of the time that is left."""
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
    while frame and "importlib._bootstrap" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None
