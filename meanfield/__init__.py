"""The full and the aggregated ODEs of a model, and their analysis."""

from meanfield.aggregation.groups import Group, closed_groups
from meanfield.aggregation.responses import kills_per_predator
from meanfield.aggregation.totals import Aggregation, aggregate
from meanfield.analysis.bifurcation import Diagram, bifurcate
from meanfield.analysis.equilibria import Equilibria, Equilibrium, equilibria
from meanfield.analysis.stability_map import OUTCOMES, StabilityMap
from meanfield.solution import resolution_of, solve
from meanfield.solvers.linear_noise import linear_noise
from meanfield.solvers.paths import follow
from meanfield.solvers.problem import DEFAULT_MAX_STEPS, Problem, Solution
from meanfield.systems.aggregated import reduced_from
from meanfield.systems.full import FullSystem
from meanfield.systems.scales import limiting_reactants
from meanfield.systems.sparse import is_large
from meanfield.systems.switches import has_kinks
from meanfield.systems.trait_classes import Resolution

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
# The parts that validations are built from.
__all__ += [
    "DEFAULT_MAX_STEPS",
    "OUTCOMES",
    "Equilibrium",
    "FullSystem",
    "Group",
    "Problem",
    "Resolution",
    "Solution",
    "closed_groups",
    "follow",
    "has_kinks",
    "is_large",
    "kills_per_predator",
    "limiting_reactants",
    "reduced_from",
    "resolution_of",
]
