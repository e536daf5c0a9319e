# These stubs declare what codegen.py writes for a model. A test checks that the two agree.

from typing import Any

from patchpop.arrays import Array

# `RECORDS` is whether individuals have identities and traits.
RECORDS: bool
# These are constant copies of the tables of the same names, so that loops over them can unroll.
PROCESSES: Array
SAMPLES: Array
NEEDS_SAMPLES: Array
EFFECTS: Array

# This proposes an event of the process at which the running sum of proposal rates passes `target`.
def dispatch(tables: Any, state: Any, population: Any, target: float, stream: Any) -> Any: ...

# This returns a term's coefficient in a patch, for an actor with these traits.
def coefficient(tables: Any, term: int, patch: int, traits: Array) -> float: ...
