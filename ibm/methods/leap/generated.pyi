# These stubs declare what codegen.py writes for a model. A test checks that the two agree.

from typing import Any

from patchpop.arrays import Array

# This returns a channel's least and largest propensity, and then its least and largest mean brood,
# over `ranges` of counts and a `window` of time.
def bounds_of(
    tables: Any, ranges: Array, window: Array, channel: int
) -> tuple[float, float, float, float]: ...
