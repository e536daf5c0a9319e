"""Exact simulation of individuals."""

from ibm.simulation import simulate
from patchpop.lazy import exports

# Mesa is slow to load, and `simulate` seldom needs it.
_MESA = {
    "AgentModel": "agents.model",
    "CompiledModel": "agents.compiled",
    "Event": "agents.events",
    "Individual": "agents.individual",
}
__all__ = ["simulate", *_MESA]
__getattr__ = exports(__name__, _MESA)
