"""This module stands in for the generated functions, so that one compile serves many models.

Coefficients that depend on traits are run on a register machine, which `tables` holds.

Each rate is a ratio of polynomials in the densities, and a *term* is one product in them. The
*actor* is the individual whose rate it is. A `stream` is the state of the random generator.
"""

from typing import TYPE_CHECKING, Any

from ibm.kernels.common import helper, passed
from ibm.kernels.machine import interpret, result, set_site
from patchpop.arrays import Array

if TYPE_CHECKING:
    from ibm.methods.lazy.kernel import propose

INTERPRETED = "coefficient"


@helper
def coefficient(tables: Any, term: int, patch: int, traits: Array) -> float:
    """Return the coefficient of a rate's `term` in `patch`, for an actor with these `traits`."""
    # A negative entry marks a term that reads no trait.
    if tables.by_trait[term] < 0:
        return tables.fixed[term, patch]
    set_site(tables, term, patch, patch, 0)
    return result(tables, interpret(tables, 0, 0.0, tables.fixed, traits, traits))


@helper
def dispatch(tables: Any, state: Any, population: Any, target: float, stream: Any) -> Any:
    """Propose an event of the process at which the running sum of proposal rates passes `target`.

    Return the random `stream`, advanced past the draws that were made.
    """
    return propose(tables, state, population, passed(state.running[:-1], target), stream)
