"""A limit on the time that some work may take. Its long loops report to `spend`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from patchpop.errors import LimitError

_meter: ContextVar[Callable[[float], bool] | None] = ContextVar("meter", default=None)


class OutOfTime(LimitError):
    """The deadline has passed."""


@contextmanager
def metered(meter: Callable[[float], bool]) -> Iterator[None]:
    """`meter` is told of this thread's work inside it, and says whether the time has run out."""
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)


def has_passed(seconds: float = 0.0) -> bool:
    """`seconds` is a forecast for the next piece of work, so that all machines stop at one place."""
    return (meter := _meter.get()) is not None and meter(seconds)


def spend(seconds: float = 0.0) -> None:
    if has_passed(seconds):
        raise OutOfTime("the time allowed for this work ran out.")


@contextmanager
def unbilled() -> Iterator[None]:
    """Let work stop at the deadline, but cost nothing, so that plans do not depend on its being done."""
    meter = _meter.get()
    with metered(lambda _: meter is not None and meter(0.0)):
        yield
