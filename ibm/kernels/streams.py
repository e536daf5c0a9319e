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
def uniform(stream: Stream) -> tuple[float, Stream]:
    """A draw from [0, 1). Times a total it stays below that total, even after rounding."""
    bits, stream = next_bits(stream)
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53, stream


@helper
def exponential(stream: Stream) -> tuple[float, Stream]:
    """Above 0, so that no event falls at time 0, and a total rate of 0 waits for ever."""
    bits, stream = next_bits(stream)
    return -math.log((np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52), stream


@helper
def litter(mean: float, stream: Stream) -> tuple[float, Stream]:
    """The whole part of `mean` for sure, and one more with the remaining chance."""
    draw, stream = uniform(stream)
    whole = np.floor(mean)
    return whole + (draw < mean - whole), stream
