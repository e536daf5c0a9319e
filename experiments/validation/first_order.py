"""How much of the gap between the ODEs the terms of first order in epsilon explain."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

import meanfield
from experiments.validation.budget import Budget
from experiments.validation.curves import Curves
from experiments.validation.ladders.epsilon_ladder import EpsilonLadder
from experiments.validation.long_run import LongRun, is_neutral, place, with_article
from patchpop.deadline import OutOfTime
from patchpop.errors import PatchpopError, quietly

_MOST_RUNGS = 4
_LONGEST_LEFT_OUT = 0.2  # of the time between shocks, as their first instants


class FirstOrder(NamedTuple):
    gaps: dict[float, float]  # by epsilon
    solution: xr.Dataset | None  # at the user's epsilon
    advice: str  # if order zero is not structurally stable
    is_worse: bool = False  # than no correction, at the user's epsilon and over the same times


def study(
    aggregation: meanfield.Aggregation,
    curves: Curves,
    epsilons: EpsilonLadder,
    endings: LongRun,
    account: Budget,
) -> FirstOrder:
    """The gaps are left out where there is no correction, or no time for it."""
    model, solution, is_worse = curves.model, None, False
    gaps: dict[float, float] = {}
    if not any(p.is_fast or p.varies_with_epsilon for p in model.processes):
        return FirstOrder(gaps, solution, "")
    lower = [rung.epsilon for rung in reversed(epsilons.rungs) if rung.epsilon < model.epsilon]
    # With random parameters it would take a solution for each draw.
    is_wanted = not (aggregation.changes or model.has_random_environment)
    for epsilon in [model.epsilon, *lower * (not epsilons.exact)][: _MOST_RUNGS * is_wanted]:
        seconds = (0.02 if gaps else 0.1) * account.whole
        if (pair := account.attempt(partial(_gap, curves, epsilon), seconds)) is None:
            break
        is_worse = is_worse or (epsilon == model.epsilon and pair[0] > pair[1])
        gaps[epsilon], solution = pair[0], curves.corrected(model).solution
    advice = ""
    if not curves.against and any(map(is_neutral, endings.reduced or ())):
        advice = (
            "The aggregated model is not structurally stable: however small epsilon is, the terms "
            "that it drops decide the long run. `patchpop aggregate --order 1` keeps them."
        )
        advice += account.attempt(partial(_outcome, endings), 0.1 * account.whole) or ""
    return FirstOrder(gaps, solution, advice, is_worse)


def _gap(curves: Curves, epsilon: float) -> tuple[float, float] | None:
    """Return the gaps with and without the correction, once the fast processes have settled."""
    model = curves.model.replace(epsilon=epsilon)
    try:
        corrected = curves.corrected(model)
    except OutOfTime:
        raise
    except PatchpopError:
        return None
    is_late = ~curves.settling.is_under_way(curves.times, epsilon, _LONGEST_LEFT_OUT)
    full = curves.full(model).totals[is_late]
    own, plain = (
        curves.distance(full, each.totals[is_late]) for each in (corrected, curves.limit(model))
    )
    return own, plain


def _outcome(endings: LongRun) -> str:
    """What becomes of the first neutral equilibrium."""
    assert endings.reduced is not None
    neutral = next(filter(is_neutral, endings.reduced))
    with suppress(PatchpopError), quietly():
        found = meanfield.equilibria(endings.reduced.model, aggregated=True, order=1)
        near = sorted(found, key=lambda each: np.abs(each.density - neutral.density).max())
        if near and neutral.kind == "centre" and not is_neutral(near[0]):
            return f" With them, the centre at {place(neutral.totals)} is {with_article(near[0].kind)}."
    return ""
