"""How much of the gap between the ODEs the terms of first order in epsilon explain."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

import meanfield
from experiments.validation.budget import Budget
from experiments.validation.curves import Curves
from experiments.validation.epsilon_ladder import EpsilonLadder
from experiments.validation.long_run import LongRun, is_neutral, place, with_article
from patchpop.deadline import OutOfTime
from patchpop.errors import PatchpopError
from patchpop.expressions.discontinuities import jump_times
from patchpop.model.schedule import Schedule

_MOST_RUNGS = 4


class FirstOrder(NamedTuple):
    gaps: dict[float, float]  # by epsilon
    solution: xr.Dataset | None  # at the user's epsilon
    advice: str  # if order zero is not structurally stable


def study(
    aggregation: meanfield.Aggregation,
    curves: Curves,
    epsilons: EpsilonLadder,
    endings: LongRun,
    account: Budget,
) -> FirstOrder:
    """The gaps are left out where there is no correction, or no time for it."""
    model, solution = curves.model, None
    gaps: dict[float, float] = {}
    if not any(p.is_fast or p.varies_with_epsilon for p in model.processes):
        return FirstOrder(gaps, solution, "")
    lower = [rung.epsilon for rung in reversed(epsilons.rungs) if rung.epsilon < model.epsilon]
    # With random parameters it would take a solution for each draw.
    is_wanted = not (aggregation.changes or model.has_random_environment)
    for epsilon in [model.epsilon, *lower * (not epsilons.exact)][: _MOST_RUNGS * is_wanted]:
        seconds = (0.02 if gaps else 0.1) * account.whole
        if (gap := account.attempt(partial(_gap, curves, epsilon), seconds)) is None:
            break
        gaps[epsilon], solution = gap, curves.corrected(model).solution
    advice = ""
    if not curves.against and any(map(is_neutral, endings.reduced or ())):
        advice = (
            "The aggregated model is not structurally stable: however small epsilon is, the terms "
            "that it drops decide the long run. `patchpop aggregate --order 1` keeps them."
        )
        advice += account.attempt(partial(_outcome, endings), 0.1 * account.whole) or ""
    return FirstOrder(gaps, solution, advice)


def _gap(curves: Curves, epsilon: float) -> float | None:
    """After the first instants, and those after each shock, in which the fast processes settle."""
    model = curves.model.replace(epsilon=epsilon)
    try:
        corrected = curves.corrected(model)
    except OutOfTime:
        raise
    except PatchpopError:
        return None
    full, times = meanfield.FullSystem(model), curves.times
    settled = curves.limit(model).solution.density.values[0].ravel()
    # One that starts settled may still be shaken later.
    starts = (full.start, settled * (1 + 0.5 * (-1) ** np.arange(len(settled))))
    fast = [process.rate for process in model.processes if process.is_fast]
    shocks = np.union1d(Schedule(model).stops, jump_times(fast, model.until))
    layers = [
        meanfield.initial_layer(full, own, settled) for own in starts[: 1 + bool(len(shocks))]
    ]
    shocks, length = np.union1d([0], shocks), 2 * epsilon * max(each.duration for each in layers)
    since = times - shocks[np.searchsorted(shocks, times, "right") - 1]
    is_late = since >= min(length, since.max() / 5)
    return float(
        (np.abs(curves.full(model).totals - corrected.totals) / curves.peak)[is_late].max()
    )


def _outcome(endings: LongRun) -> str:
    """What becomes of the first neutral equilibrium."""
    assert endings.reduced is not None
    neutral = next(filter(is_neutral, endings.reduced))
    with suppress(PatchpopError):
        found = meanfield.equilibria(endings.reduced.model, aggregated=True, order=1)
        near = sorted(found, key=lambda each: np.abs(each.density - neutral.density).max())
        if near and neutral.kind == "centre" and not is_neutral(near[0]):
            return f" With them, the centre at {place(neutral.totals)} is {with_article(near[0].kind)}."
    return ""
