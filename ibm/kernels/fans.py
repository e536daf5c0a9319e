"""This module draws the destination of a move from a *fan*: one channel for all of a patch's links."""

from typing import Any

import numpy as np

from ibm.kernels.common import helper
from ibm.kernels.streams import Stream, uniform

# A channel is one process at one site, and `offset` is where its coefficients start. If it has
# `links`, it is a fan, and `dest` is the place of its first link in `link_ends`.
CHANNEL = np.dtype([(name, np.int32) for name in ("process", "patch", "dest", "links", "offset")])


@helper
def far_end(tables: Any, at: Any, left: Any, stream: Stream) -> tuple[Any, Stream]:
    """Draw one of the `left` links that start at index `at`, and return its destination and the stream.

    It searches by bisection in the links' running weights, which come first in `tables.numbers`.
    """
    draw, stream = uniform(stream)
    at, left = np.int64(at), np.int64(left)
    target = draw * tables.numbers[np.uint64(at + left - 1)]
    while left > 1:
        half = left >> 1
        at += half * (tables.numbers[np.uint64(at + half - 1)] <= target)
        left -= half
    return np.int64(tables.link_ends[np.uint64(at)]), stream
