"""Define the errors and warnings that users meet, and helpers that say where and what to do next."""

import difflib
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Inside `quietly`, warnings go to this list instead of being shown.
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)
# Each enclosing `noted` has a list here, which gets a copy of every warning.
_noted: ContextVar[tuple[list[str], ...]] = ContextVar("noted", default=())
# Inside `setting_aside`, warnings of this category go to this list and nowhere else.
_set_aside: ContextVar[tuple[type, list[str]] | None] = ContextVar("set aside", default=None)
# Inside `reading`, this is the name of the file, which goes in front of each warning.
_file: ContextVar[str] = ContextVar("file", default="")
# All threads share the warning filters. If two swap them at once, each puts back the other's, and
# a hidden warning shows, or all later ones are lost.
FILTERS_LOCK = threading.RLock()
# A known name is suggested only if difflib finds it at least this similar, on a scale of 0 to 1.
_LEAST_SIMILARITY = 0.5


class PatchpopError(Exception):
    """A problem that the user can mend. The command line prints it and exits with status 2."""


class InputError(PatchpopError, ValueError):
    """A model, a file or an option is not valid."""


class WriteError(InputError):
    """An output could not be written. `result` holds what was to go in it, if the call made that."""

    result: Any = None


class RateError(PatchpopError):
    """A rate turned negative, infinite or NaN."""


class AggregationError(PatchpopError):
    """The moves do not settle in one way, so no model of the totals exists."""


class LimitError(PatchpopError):
    """The work met a stated limit, which the message names."""


class EventLimitError(LimitError):
    """A simulation needed more than `max_events`."""


class PatchpopWarning(UserWarning):
    """The result stands, but may not be what the user meant."""


class SlipWarning(PatchpopWarning):
    """A model says something that is allowed, but is seldom meant."""


class SeparationWarning(PatchpopWarning):
    """The fast processes are not much faster than the slow ones, so an aggregated model may be far off."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped the work.

    Parameters
    ----------
    partial
        The finished replicates or points, or None. It is kept as an attribute.
    """

    def __init__(self, partial: Any = None) -> None:
        super().__init__("what finished, if anything, is in this exception's .partial")
        self.partial = partial


def warn(message: str, category: type[PatchpopWarning] = PatchpopWarning) -> None:
    """Issue a warning of this `category`, with the name of any file being read in front.

    Inside `quietly` or `setting_aside` it is collected instead of shown, and `noted` keeps a copy.
    """
    file = _file.get()
    message = message if message.startswith(file) else f"{file}: {message}"
    aside = _set_aside.get()
    if aside:
        kind, messages = aside
        if issubclass(category, kind):
            messages.append(message)
            return
    for notes in _noted.get():
        notes.append(message)
    heard = _heard.get()
    if heard is None:
        warnings.warn(message, category, stacklevel=3)
    else:
        heard.append(message)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Yield a list that collects this thread's warnings, which are then neither shown nor noted.

    It is for work on the side, whose warnings would repeat or mislead.
    """
    heard: list[str] = []
    token, noting = _heard.set(heard), _noted.set(())
    try:
        yield heard
    finally:
        _heard.reset(token)
        _noted.reset(noting)


@contextmanager
def setting_aside(category: type[PatchpopWarning]) -> Iterator[list[str]]:
    """Yield a list that collects this thread's warnings of one `category`, which are not shown.

    It is for a result that reports them in its own way.
    """
    messages: list[str] = []
    token = _set_aside.set((category, messages))
    try:
        yield messages
    finally:
        _set_aside.reset(token)


@contextmanager
def ignoring_warnings(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Hide a library's warnings of this `category` that start with `message`, one thread at a time."""
    with FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


@contextmanager
def noted() -> Iterator[list[str]]:
    """Yield a list that gets a copy of this thread's warnings, for a result to carry."""
    notes: list[str] = []
    token = _noted.set((*_noted.get(), notes))
    try:
        yield notes
    finally:
        _noted.reset(token)


@contextmanager
def reading(file: str) -> Iterator[None]:
    """Put the file's name in front of any input error or warning from inside."""
    token = _file.set(file)
    try:
        with within(file):
            yield
    finally:
        _file.reset(token)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place`, a file or a key, in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not among `known`, and suggest the nearest one.

    `kind` says what the name should have been, such as "patch".
    """
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=_LEAST_SIMILARITY)
    if nearest:
        remedy = f"Did you mean {folded[nearest[0]]!r}?"
    elif choices:
        remedy = f"Choose from: {listed(choices)}."
    else:
        remedy = "None is defined."
    return InputError(f"unknown {kind} {name!r}. {remedy}")


def listed(names: Iterable[str], most: int = 12) -> str:
    """Return the first `most` of `names` joined by commas, with a count of any others."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
