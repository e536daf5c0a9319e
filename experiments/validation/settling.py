"""The first instants, in which the fast processes have not yet settled."""

import numpy as np

import meanfield
from patchpop.arrays import Array
from patchpop.expressions.discontinuities import jump_times
from patchpop.model.core import Model
from patchpop.model.interventions.schedule import Schedule

# Settling that takes more than this share of the time between shocks is a failure of the reduction.
LONGEST_EXCUSED = 0.05


class Settling:
    """When the fast processes are at work: after the start, each intervention and each jump of a rate.

    `settled` holds the densities that they first reach.
    """

    def __init__(self, model: Model, settled: Array) -> None:
        full, settled = meanfield.FullSystem(model.for_aggregation(order=1)), settled.ravel()
        fast = [process.rate for process in model.processes if process.is_fast]
        shocks = np.union1d(Schedule(model).stops, jump_times(fast, model.until))
        starts = [full.start]
        if len(shocks):  # one that starts settled may still be shaken later
            starts.append(settled * (1 + 0.5 * (-1) ** np.arange(len(settled))))
        layers = [meanfield.initial_layer(full, start, settled) for start in starts]
        self._shocks = np.union1d([0], shocks)
        self._duration = 2 * max(layer.duration for layer in layers)

    def is_under_way(self, times: Array, epsilon: float, longest: float = LONGEST_EXCUSED) -> Array:
        """Say for each time whether it falls within the first instants at this epsilon."""
        since = times - self._shocks[np.searchsorted(self._shocks, times, "right") - 1]
        return since <= min(epsilon * self._duration, longest * since.max())
