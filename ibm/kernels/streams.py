"""This module makes random numbers with xoshiro256++ (Blackman and Vigna 2021).

A stream's state is a tuple of four 64-bit words, so that it stays in the processor's registers. Each
function that draws takes the state, and returns the draw and the new state.
"""

import math
from typing import Any

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array

Stream = tuple[Any, Any, Any, Any]
# A float has this many bits of fraction, below this many of sign and exponent.
_FLOAT_FRACTION_BITS, _FLOAT_HEAD_BITS = 52, 12
# A float stores its exponent with this added.
_FLOAT_EXPONENT_BIAS = 1023
# The last bit of this float is worth 1, so a small whole number can be written into its fraction.
_FLOAT_WITH_UNIT_STEP = 2.0**52
# This is half the spacing of uniform draws. Adding it to one gives a number strictly between 0 and 1.
_UNIFORM_HALF_STEP = 2.0**-53


def seed_streams(seed: int, replicates: range) -> Array:
    """Return the first states, `[replicate, 4]`. Replicate k's depends on the seed and on k alone."""
    sequences = (np.random.SeedSequence(seed, spawn_key=(k,)) for k in replicates)
    return np.array([sequence.generate_state(4, np.uint64) for sequence in sequences])


@helper
def load_stream(words: Array) -> Stream:
    """Return the generator's state as a tuple, from an array of its four `words`."""
    return words[0], words[1], words[2], words[3]


@helper
def store_stream(stream: Stream, words: Array) -> None:
    """Write the generator's state into the array `words`."""
    words[0], words[1], words[2], words[3] = stream


@helper
def next_bits(stream: Stream) -> tuple[Any, Stream]:
    """Draw 64 random bits."""
    a, b, c, d = stream
    # The rotations by 23 and 45 bits, and the shift by 17, are part of the generator's definition.
    both = a + d
    bits = ((both << np.uint64(23)) | (both >> np.uint64(41))) + a
    c ^= a
    d ^= b
    turned = (d << np.uint64(45)) | (d >> np.uint64(19))
    return bits, (a ^ d, b ^ c, c ^ (b << np.uint64(17)), turned)


@helper
def as_bits(value: float) -> Any:
    """Return the bits of a float, as an unsigned integer."""
    return np.float64(value).view(np.uint64)


@helper
def as_float(bits: Any) -> Any:
    """Return the float that has these bits."""
    return np.uint64(bits).view(np.float64)


@helper
def uniform(stream: Stream) -> tuple[float, Stream]:
    """Draw uniformly from [0, 1). The draw times a total stays below that total, even after rounding."""
    bits, stream = next_bits(stream)
    # Filling in the fraction of 1.0 needs no conversion, which AVX2 lacks.
    return as_float(bits >> np.uint64(_FLOAT_HEAD_BITS) | as_bits(1.0)) - 1.0, stream


@helper
def exponential(stream: Stream) -> tuple[float, Stream]:
    """Draw from the exponential distribution with mean 1.

    The draw is above 0, so that no event falls at time 0, and a total rate of 0 waits for ever.
    """
    draw, stream = uniform(stream)
    return -logarithm(draw + _UNIFORM_HALF_STEP), stream


@helper
def logarithm(x: float) -> float:
    """Return the natural logarithm of a positive float that is not subnormal.

    Unlike the C library's, it can use vector instructions. With x = m 2^k and m near 1, it sums
    the series of log m = 2 atanh((m - 1) / (m + 1)).
    """
    shift = np.uint64(_FLOAT_FRACTION_BITS)
    biased = (as_bits(x) + as_bits(1.0) - as_bits(math.sqrt(0.5))) >> shift
    m = as_float(as_bits(x) + as_bits(1.0) - (biased << shift))
    k = as_float(biased | as_bits(_FLOAT_WITH_UNIT_STEP)) - (
        _FLOAT_WITH_UNIT_STEP + _FLOAT_EXPONENT_BIAS
    )
    s = (m - 1) / (m + 1)
    z = s * s
    w = z * z
    odd = 2 / 3 + w * (2 / 7 + w * (2 / 11 + w * (2 / 15 + w * (2 / 19))))
    even = 2 / 5 + w * (2 / 9 + w * (2 / 13 + w * (2 / 17)))
    return k * math.log(2) + s * (2 + z * odd + w * even)


@helper
def litter(mean: float, stream: Stream) -> tuple[float, Stream]:
    """Draw a brood size: the whole part of `mean`, and one more with the chance of its fractional part."""
    draw, stream = uniform(stream)
    floor_mean = np.floor(mean)
    return floor_mean + (draw < mean - floor_mean), stream
