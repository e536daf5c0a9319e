"""This module defines what the kernels that store individuals record at an output time."""

from typing import NamedTuple

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array


class Outputs(NamedTuple):
    """One replicate's output arrays. For a per-patch trait, they describe its value in that patch."""

    counts: Array  # [time, cell], where a cell is one species in one patch
    occupied: Array  # [time, species]: the number of patches occupied
    mean: Array  # [time, trait, patch]: the trait's mean
    sd: Array  # [time, trait, patch]: its standard deviation
    sample: Array  # [time, trait, patch, draw]: some individuals' values


@helper
def mean_and_sd(origin: float, total: float, squares: float, count: float) -> tuple[float, float]:
    """Return the mean and the standard deviation of `count` values.

    `total` and `squares` are the sums of their differences from `origin`, and of the squares of
    those. The origin is one member's value, so that a small spread is not lost to rounding.
    """
    shift = total / count
    return origin + shift, np.sqrt(abs(squares / count - shift**2))
