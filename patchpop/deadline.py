"""A limit on the time that some work may take. Its long loops call `check`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from patchpop.errors import LimitError

_has_passed: ContextVar[Callable[[], bool] | None] = ContextVar("has_passed", default=None)


class OutOfTime(LimitError):
    """The deadline has passed."""


@contextmanager
def limited_by(test: Callable[[], bool]) -> Iterator[None]:
    """This thread's work inside it is out of time once `test` holds."""
    token = _has_passed.set(test)
    try:
        yield
    finally:
        _has_passed.reset(token)


def has_passed() -> bool:
    return (test := _has_passed.get()) is not None and test()


def check() -> None:
    if has_passed():
        raise OutOfTime("the time allowed for this work ran out.")
