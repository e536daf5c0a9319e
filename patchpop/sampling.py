"""Draw Poisson counts, also at the very large means where NumPy's sampler is biased."""

import numpy as np

from patchpop.arrays import Array

# NumPy's Poisson sampler subtracts terms of the size of the mean, which biases it visibly from 1e13.
# From here on, the expansion below is within 1e-10 of every cumulative probability.
_LARGE_MEAN = 1e9


def poisson(rng: np.random.Generator, means: Array) -> Array:
    """Draw a Poisson count for each mean. Large ones use Cornish and Fisher's expansion."""
    is_large = means > _LARGE_MEAN
    counts = rng.poisson(np.where(is_large, 0, means))
    if is_large.any():
        large, normal = means[is_large], rng.standard_normal(is_large.sum())
        integer_part = np.floor(
            large
        )  # It is added last, so that the small terms keep their digits.
        remainder = (large - integer_part) + np.sqrt(large) * normal + (normal**2 - 1) / 6
        counts[is_large] = integer_part + np.floor(remainder + 0.5)
    return counts
