"""How the runs scatter: against the linear noise approximation, and among basins of attraction."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import meanfield
from experiments.validation.curves import Curves
from experiments.validation.estimates import Estimate, mean_with_interval
from experiments.validation.trials import FEWEST_RUNS, Trial
from patchpop.errors import PatchpopError

_MOST_RUNS_FOLLOWED = 400


class Spread(NamedTuple):
    """The runs' standard deviation over the predicted one, over all times and species."""

    size: float
    ratio: Estimate


def spread_of(curves: Curves, trial: Trial | None) -> Spread | None:
    if trial is None or trial.replicates < FEWEST_RUNS:
        return None
    try:
        predicted = meanfield.linear_noise(curves.at(trial.epsilon, trial.size), times=curves.times)
    except PatchpopError:  # the model is beyond the approximation's stated limits
        return None
    variance = (
        np.trapezoid(((predicted.sd.values / curves.peak) ** 2).mean(axis=1), curves.times)
        / curves.times[-1]
    )
    if not 1e-14 < variance < np.inf:
        return None
    ratio = mean_with_interval(trial.scatter / variance)
    return Spread(trial.size, Estimate(*np.sqrt(np.maximum(ratio, 0)).tolist()))


def basins_of(aggregation: meanfield.Aggregation, runs: xr.Dataset | None) -> list[dict[str, Any]]:
    """If several equilibria are stable: each one's totals, and the share of runs that end in its basin."""
    model = aggregation.model
    if (
        runs is None
        or model.random
        or model.sets_parameters
        or len(aggregation.totals) != len(model.species)
    ):
        return []
    try:
        stable = [each for each in meanfield.equilibria(aggregation) if each.stable]
    except PatchpopError:
        return []
    if len(stable) < 2:
        return []
    finals, which = np.unique(
        runs.density.values[:_MOST_RUNS_FOLLOWED, -1].sum(axis=-1), axis=0, return_inverse=True
    )
    wait = 30 / min(-each.eigenvalues[0].real for each in stable)
    ends = aggregation.follow(finals, [0, wait])[-1][which.ravel()]
    places = np.array([list(each.totals.values()) for each in stable])
    arrived = (np.abs(ends[:, None] - places) <= 1e-2 * places.max(axis=0) + 1e-9).all(axis=-1)
    return [
        {"totals": each.totals, "share": float(share)}
        for each, share in zip(stable, arrived.mean(axis=0), strict=True)
    ]
