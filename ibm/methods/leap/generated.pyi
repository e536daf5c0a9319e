# What codegen.py writes for a model. A test holds the two together.

from typing import Any

from patchpop.arrays import Array

# The least and largest propensity, and mean brood, over `ranges` of counts and a `window` of time.
def bounds_of(
    tables: Any, ranges: Array, window: Array, channel: int
) -> tuple[float, float, float, float]: ...
