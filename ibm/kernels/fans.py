"""This module draws the destination of a move from a *fan*.

A fan is all the links by which one process leaves a patch, treated as one kind of event.
"""

from typing import Any

import numpy as np

from ibm.kernels.common import helper
from ibm.kernels.streams import Stream, uniform

# A channel is one process in a patch or on a link, and `offset` is where its coefficients start.
# If it has `links`, it is a fan, and `dest` is its first link's index in `tables.link_ends`.
CHANNEL = np.dtype([(name, np.int32) for name in ("process", "patch", "dest", "links", "offset")])


@helper
def far_end(tables: Any, at: Any, left: Any, stream: Stream) -> tuple[Any, Stream]:
    """Draw one of the `left` links from index `at` on. Return its destination and the new `stream`.

    It searches by bisection in the cumulative sums of the links' weights, which come first in
    `tables.numbers`. `tables.link_ends` holds each link's destination patch, and `stream` is the
    state of the random generator.
    """
    draw, stream = uniform(stream)
    at, left = np.int64(at), np.int64(left)
    target = draw * tables.numbers[np.uint64(at + left - 1)]
    while left > 1:
        half = left >> 1
        at += half * (tables.numbers[np.uint64(at + half - 1)] <= target)
        left -= half
    return np.int64(tables.link_ends[np.uint64(at)]), stream
