"""The model of the totals alone: what `meanfield` derives and `ibm` can simulate.

A *total* is a sum of densities that the fast processes conserve, such as a species summed over the
patches that its fast moves link.
"""

from abc import ABC, abstractmethod
from typing import Any

from patchpop.model.core import Model
from patchpop.model.features import Feature, Method

_NO_LIVES = "it has no individuals' lives or moves to record"
STOPS_AT_EXTINCTION = "it stops only at an extinction, of a species whose patches are all linked"
# The features of a model that this simulation method takes, and why it refuses others.
AGGREGATED = Method(
    name="aggregated",
    takes={Feature.TIME, Feature.CONDITIONS, Feature.CHECKPOINTS},
    reasons={
        Feature.TRAITS: "with traits, the totals alone do not fix the rates",
        Feature.FAST_REACTIONS: "it places individuals by the shares of fast moves alone",
        Feature.STOP_CONDITION: STOPS_AT_EXTINCTION,
        **dict.fromkeys((Feature.LIVES, Feature.PATHS, Feature.OCCUPANCY), _NO_LIVES),
    },
    approximation="Moves are infinitely fast, and each rate sees its patch's mean density. Where a patch "
    "holds few individuals, that is right only for constant moves and rates of one or two individuals.",
)


class Aggregated(ABC):
    """What the method `aggregated` needs of an `Aggregation`."""

    model: Model

    @abstractmethod
    def chain(self) -> Any:
        """Return the stochastic model of the totals, with the way to place individuals."""
