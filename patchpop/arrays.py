"""This module gives NumPy's array type a short name, and finds the first true element of a mask."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def first_true(mask: Any) -> int | None:
    """Return the index of the first true element of `mask`, or None if there is none."""
    return int(mask.argmax()) if mask.any() else None
