"""Check single values from model files and options, and raise `InputError` for a bad one."""

import math
import numbers
import os
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from patchpop.errors import InputError

# A number must be below this to count as finite. It is a little under the largest double.
_FINITE_LIMIT = 1e308
_DRAWN_SEED_BITS = 32  # A seed of this size is short enough to type again.
_LARGEST_SEED = 2**63 - 1  # This is the largest signed integer of 64 bits.
_MOST_THREADS = 4096  # A larger number is taken for a mistake.


def is_number(value: object) -> bool:
    """Say whether `value` is a real number. True and False do not count."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_float(value: Any) -> float:
    """Return `value` as a float, and refuse an integer that is too large for one."""
    try:
        return float(value)
    except OverflowError:
        raise InputError("this number is too large. The limit is about 1e308.") from None


def positive(name: str, value: Any) -> float:
    """Return `value` as a float if it is finite and above 0. The error calls it `name`."""
    if not is_number(value) or not 0 < value < _FINITE_LIMIT:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return `value` as an int if it is whole, from `least` to `most`. The error calls it `name`."""
    if not is_number(value) or not least <= value <= most or value % 1 != 0:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def table(value: Any, example: str) -> Mapping[str, Any]:
    """Return `value` if it is a mapping, as a TOML table is. The error shows `example`."""
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table, such as {example}, not {value!r}.")
    return value


def sequence(value: Any, example: str) -> Sequence[Any]:
    """Return `value` if it is a list or a tuple. The error shows `example`."""
    if not isinstance(value, list | tuple):
        raise InputError(f"must be a list, such as {example}, not {value!r}.")
    return value


def chosen_seed(seed: int | None) -> int:
    """Return the user's `seed` once it is checked, or a random one if it is None."""
    if seed is None:
        return secrets.randbits(_DRAWN_SEED_BITS)
    return whole("seed", seed, 0, _LARGEST_SEED)


def chosen_threads(threads: int | None) -> int:
    """Return the user's number of `threads` once it is checked, or by default the usable cores."""
    if threads is not None:
        return whole("threads", threads, 1, _MOST_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
