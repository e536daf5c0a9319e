"""This module defines what the kernels that store individuals record at an output time."""

from typing import NamedTuple

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array


class Outputs(NamedTuple):
    """One replicate's output arrays. For a per-patch trait, they describe its value in that patch."""

    counts: Array  # [time, cell]
    occupied: Array  # [time, species]
    mean: Array  # [time, trait, patch]
    sd: Array
    sample: Array  # [time, trait, patch, draw]


@helper
def mean_and_sd(origin: float, total: float, squares: float, count: float) -> tuple[float, float]:
    """Return the mean and the standard deviation of `count` values.

    `total` and `squares` are the sums of their differences from `origin`, and of the squares of
    those. The origin is one member's value, so that a small spread is not lost to rounding.
    """
    shift = total / count
    return origin + shift, np.sqrt(abs(squares / count - shift**2))
