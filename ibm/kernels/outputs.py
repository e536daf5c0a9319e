"""What kernels with individuals record at an output time."""

from typing import NamedTuple

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array


class Outputs(NamedTuple):
    """One replicate's, by time. Traits are the values that count in the patch."""

    counts: Array  # [time, cell]
    occupied: Array  # [time, species]
    mean: Array  # [time, trait, patch]
    sd: Array
    sample: Array  # [time, trait, patch, draw]


@helper
def mean_and_sd(origin: float, total: float, squares: float, count: float) -> tuple[float, float]:
    """From sums taken about `origin`, one member's value, so that a small spread is not lost."""
    shift = total / count
    return origin + shift, np.sqrt(abs(squares / count - shift**2))
