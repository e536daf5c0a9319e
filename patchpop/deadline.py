"""This module limits the time that some work may take.

A *meter* is a function that takes the forecast seconds of a piece of work, and returns whether the
time has run out. The caller sets one with `metered`, and the work's long loops report to it through
`spend`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from patchpop.errors import LimitError

_meter: ContextVar[Callable[[float], bool] | None] = ContextVar("meter", default=None)


class OutOfTime(LimitError):
    """The deadline has passed."""


@contextmanager
def metered(meter: Callable[[float], bool]) -> Iterator[None]:
    """Make `meter` the function to which this thread's work reports, inside the `with` block."""
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)


def has_passed(seconds: float = 0.0) -> bool:
    """Report `seconds` of work to the meter, if there is one, and say whether time has run out.

    `seconds` is a forecast for the next piece of work and not a measurement, so that all machines
    stop at the same place.
    """
    meter = _meter.get()
    return meter is not None and meter(seconds)


def spend(seconds: float = 0.0) -> None:
    """Report a forecast of `seconds` to the meter, and raise `OutOfTime` if time has run out."""
    if has_passed(seconds):
        raise OutOfTime("the time allowed for this work ran out.")


@contextmanager
def unbilled() -> Iterator[None]:
    """Report the work inside the block as costing nothing, though it still stops at the deadline.

    This suits checks that are not always run. A caller that shares out its remaining time then
    makes the same choices whether or not they were run.
    """
    meter = _meter.get()
    with metered(lambda _: meter is not None and meter(0.0)):
        yield
