"""The full and the aggregated ODEs of a model, and their analysis."""

from meanfield.aggregation.totals import Aggregation, aggregate
from meanfield.analysis.bifurcation import Diagram, bifurcate
from meanfield.analysis.equilibria import Equilibria, equilibria
from meanfield.analysis.stability_map import StabilityMap
from meanfield.solution import solve
from meanfield.solvers.linear_noise import linear_noise

__all__ = [
    "Aggregation",
    "Diagram",
    "Equilibria",
    "StabilityMap",
    "aggregate",
    "bifurcate",
    "equilibria",
    "linear_noise",
    "solve",
]
