"""A channel may stand for all of a patch's links, and then the far end is drawn after it."""

from typing import Any

import numpy as np

from ibm.kernels.common import helper
from ibm.kernels.streams import Stream, uniform

# `offset` is where its numbers start. If it has `links`, `dest` is the first of them in `link_ends`.
CHANNEL = np.dtype([(name, np.int32) for name in ("process", "patch", "dest", "links", "offset")])


@helper
def far_end(tables: Any, at: Any, left: Any, stream: Stream) -> tuple[Any, Stream]:
    """Of one among `left` links from `at` on. Their running weights come first in `tables.numbers`."""
    draw, stream = uniform(stream)
    at, left = np.int64(at), np.int64(left)
    target = draw * tables.numbers[np.uint64(at + left - 1)]
    while left > 1:
        half = left >> 1
        at += half * (tables.numbers[np.uint64(at + half - 1)] <= target)
        left -= half
    return np.int64(tables.link_ends[np.uint64(at)]), stream
