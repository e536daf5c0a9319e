"""xoshiro256++ (Blackman and Vigna 2021), with its state in a tuple so that it stays in registers."""

import math
from typing import Any

import numpy as np

from ibm.kernels.common import helper
from patchpop.arrays import Array

Stream = tuple[Any, Any, Any, Any]


def seed_streams(seed: int, replicates: range) -> Array:
    """Replicate k's stream depends on the seed and on k alone."""
    sequences = (np.random.SeedSequence(seed, spawn_key=(k,)) for k in replicates)
    return np.array([sequence.generate_state(4, np.uint64) for sequence in sequences])


@helper
def load_stream(words: Array) -> Stream:
    return words[0], words[1], words[2], words[3]


@helper
def store_stream(stream: Stream, words: Array) -> None:
    words[0], words[1], words[2], words[3] = stream


@helper
def next_bits(stream: Stream) -> tuple[Any, Stream]:
    a, b, c, d = stream
    both = a + d
    bits = ((both << np.uint64(23)) | (both >> np.uint64(41))) + a
    c ^= a
    d ^= b
    turned = (d << np.uint64(45)) | (d >> np.uint64(19))
    return bits, (a ^ d, b ^ c, c ^ (b << np.uint64(17)), turned)


@helper
def as_bits(value: float) -> Any:
    return np.float64(value).view(np.uint64)


@helper
def as_float(bits: Any) -> Any:
    return np.uint64(bits).view(np.float64)


@helper
def uniform(stream: Stream) -> tuple[float, Stream]:
    """A draw from [0, 1). Times a total it stays below that total, even after rounding."""
    bits, stream = next_bits(stream)
    # Filling in the fraction of 1.0 needs no conversion, which AVX2 lacks.
    return as_float(bits >> np.uint64(12) | as_bits(1.0)) - 1.0, stream


@helper
def exponential(stream: Stream) -> tuple[float, Stream]:
    """Above 0, so that no event falls at time 0, and a total rate of 0 waits for ever."""
    draw, stream = uniform(stream)
    return -logarithm(draw + 2.0**-53), stream


@helper
def logarithm(x: float) -> float:
    """Of a positive, normal float. Unlike the C library's, it can run in vector lanes.

    With x = m 2^k and m near 1, it sums the series of 2 atanh((m - 1) / (m + 1)).
    """
    biased = (as_bits(x) + as_bits(1.0) - as_bits(math.sqrt(0.5))) >> np.uint64(52)
    m = as_float(as_bits(x) + as_bits(1.0) - (biased << np.uint64(52)))
    k = as_float(biased | as_bits(2.0**52)) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    z = s * s
    w = z * z
    odd = 2 / 3 + w * (2 / 7 + w * (2 / 11 + w * (2 / 15 + w * (2 / 19))))
    even = 2 / 5 + w * (2 / 9 + w * (2 / 13 + w * (2 / 17)))
    return k * math.log(2) + s * (2 + z * odd + w * even)


@helper
def litter(mean: float, stream: Stream) -> tuple[float, Stream]:
    """The whole part of `mean` for sure, and one more with the remaining chance."""
    draw, stream = uniform(stream)
    whole = np.floor(mean)
    return whole + (draw < mean - whole), stream
