# What codegen.py writes for a model. A test holds the two together.

from typing import Any

from patchpop.arrays import Array

# `RECORDS` is whether individuals have identities and traits.
RECORDS: bool
# Copies of these tables, as constants.
PROCESSES: Array
SAMPLES: Array
NEEDS_SAMPLES: Array
EFFECTS: Array

def dispatch(tables: Any, state: Any, population: Any, target: float, stream: Any) -> Any: ...
def coefficient(tables: Any, term: int, patch: int, traits: Array) -> float: ...
