# These stubs declare what codegen.py writes for a model. A test checks that the two agree.

from typing import Any

from patchpop.arrays import Array

TIMED: bool  # This says whether any rate depends on the time.

# These return a channel's rate for one actor, its mean brood, and the least and largest rate over
# `ranges` of counts, a `window` of time and a `box` of traits.
def rate_of(tables: Any, counts: Array, clock: float, traits: Array, channel: int) -> float: ...
def brood_of(tables: Any, counts: Array, clock: float, traits: Array, channel: int) -> float: ...
def bound_on(
    tables: Any, ranges: Array, window: Array, box: Array, channel: int
) -> tuple[float, float]: ...
