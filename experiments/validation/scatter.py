"""Compare the scatter of the runs with what the linear noise approximation predicts."""

from typing import NamedTuple

import numpy as np

import meanfield
from experiments.validation.curves import Curves
from experiments.validation.estimates import Estimate, mean_with_interval
from experiments.validation.ladders.trials import FEWEST_RUNS, Trial
from patchpop.errors import PatchpopError

# A predicted variance below this, in squared shares of the peak, is too small to divide by.
_LEAST_VARIANCE = 1e-14


class Spread(NamedTuple):
    """A spread is the runs' standard deviation divided by the predicted one, over all times and species."""

    size: float
    ratio: Estimate


def spread_of(curves: Curves, trial: Trial | None) -> Spread | None:
    """Return the spread of an ensemble, or None with too few runs or no usable prediction.

    `curves` gives the model, the output times, and the peak by which each observable is scaled.
    """
    if trial is None or trial.replicates < FEWEST_RUNS:
        return None
    try:
        model, weights = curves.at(trial.epsilon, trial.size), curves.observables.weights
        predicted = meanfield.linear_noise(model, times=curves.times, weights=weights)
    except PatchpopError:  # The model is beyond the approximation's limits, or beyond the budget.
        return None
    # This is the predicted variance in squared shares of the peak, averaged over observables and
    # time. `trial.scatter` is the same measure for each run.
    variance = (
        np.trapezoid(
            ((predicted.sum_sd.values * curves.units(model) / curves.peak) ** 2).mean(axis=1),
            curves.times,
        )
        / curves.times[-1]
    )
    if not _LEAST_VARIANCE < variance < np.inf:
        return None
    ratio = mean_with_interval(trial.scatter / variance)
    return Spread(trial.size, Estimate(*np.sqrt(np.maximum(ratio, 0)).tolist()))
