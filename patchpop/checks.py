"""Checks of single values, shared by model keys and by options."""

import math
import numbers
import os
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from patchpop.errors import InputError


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        raise InputError("this number is too large. The limit is about 1e308.") from None


def positive(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1e308:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not is_number(value) or not least <= value <= most or value % 1 != 0:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def table(value: Any, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table, such as {example}, not {value!r}.")
    return value


def sequence(value: Any, example: str) -> Sequence[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"must be a list, such as {example}, not {value!r}.")
    return value


def chosen_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0, 2**63 - 1)


def chosen_threads(threads: int | None) -> int:
    if threads is not None:
        return whole("threads", threads, 1, 4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
