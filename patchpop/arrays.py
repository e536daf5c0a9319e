"""Short names for array types."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def first_true(mask: Any) -> int | None:
    """The index of the first true element, if any."""
    return int(mask.argmax()) if mask.any() else None
