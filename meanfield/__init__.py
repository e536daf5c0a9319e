"""The full and the aggregated ODEs of a model, and their analysis."""

from meanfield.aggregation import Aggregation, aggregate
from meanfield.analysis.bifurcation import Diagram, bifurcate
from meanfield.analysis.equilibria import Equilibria, equilibria
from meanfield.analysis.stability_map import StabilityMap
from meanfield.noise_approximation import linear_noise
from meanfield.solution import solve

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
