"""How the runs scatter, against the linear noise approximation."""

from typing import NamedTuple

import numpy as np

import meanfield
from experiments.validation.curves import Curves
from experiments.validation.estimates import Estimate, mean_with_interval
from experiments.validation.ladders.trials import FEWEST_RUNS, Trial
from patchpop.errors import PatchpopError


class Spread(NamedTuple):
    """The runs' standard deviation over the predicted one, over all times and species."""

    size: float
    ratio: Estimate


def spread_of(curves: Curves, trial: Trial | None) -> Spread | None:
    if trial is None or trial.replicates < FEWEST_RUNS:
        return None
    try:
        model, weights = curves.at(trial.epsilon, trial.size), curves.observables.weights
        predicted = meanfield.linear_noise(model, times=curves.times, weights=weights)
    except PatchpopError:  # the model is beyond the approximation's limits, or the budget
        return None
    variance = (
        np.trapezoid(
            ((predicted.sum_sd.values * curves.units(model) / curves.peak) ** 2).mean(axis=1),
            curves.times,
        )
        / curves.times[-1]
    )
    if not 1e-14 < variance < np.inf:
        return None
    ratio = mean_with_interval(trial.scatter / variance)
    return Spread(trial.size, Estimate(*np.sqrt(np.maximum(ratio, 0)).tolist()))
