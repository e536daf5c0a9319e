"""What stands in for the generated functions when the rates are interpreted."""

from typing import TYPE_CHECKING, Any

from ibm.kernels.common import helper, passed
from ibm.kernels.machine import interpret, result, set_site
from patchpop.arrays import Array

if TYPE_CHECKING:
    from ibm.methods.lazy.kernel import propose

INTERPRETED = "coefficient"


@helper
def coefficient(tables: Any, term: int, patch: int, traits: Array) -> float:
    if tables.by_trait[term] < 0:
        return tables.fixed[term, patch]
    set_site(tables, term, patch, patch, 0)
    return result(tables, interpret(tables, 0, 0.0, tables.fixed, traits, traits))


@helper
def dispatch(tables: Any, state: Any, population: Any, target: float, stream: Any) -> Any:
    return propose(tables, state, population, passed(state.running[:-1], target), stream)
