"""The full and the aggregated ODEs of a model."""

from meanfield.aggregation import Aggregation, aggregate
from meanfield.solution import solve

__all__ = ["Aggregation", "aggregate", "solve"]
