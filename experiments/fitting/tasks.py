"""This module does one task of a fit on a worker: some evaluations, a climb, a profile or a chain's steps.

Only plain data goes in and out, so that a task can be sent to another machine. Its result depends on
its text alone, and so not on the worker, nor on what that has done before.
"""

import copy
import json
import threading
import time
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from experiments.fitting import chains
from experiments.fitting.climbing import Objective, Peak, climb
from experiments.fitting.likelihoods.base import MASTER, ODE, Likelihood, Setting
from experiments.fitting.likelihoods.master import MasterLikelihood
from experiments.fitting.likelihoods.ode import OdeLikelihood
from experiments.fitting.likelihoods.particles import FilterLikelihood
from experiments.fitting.profiles import follow_side
from experiments.fitting.study import Census, Study
from patchpop import deadline
from patchpop.errors import quietly
from patchpop.model_file import loads

# A climb that starts with the first part of the surveys takes this share of their time, this roughly.
_FIRST_PART, _ROUGH_TOLERANCE = 0.35, 0.1
# A likelihood ratio from simulated surveys needs no more accuracy than this.
_RATIO_TOLERANCE = 3e-3


@dataclass(frozen=True)
class Order:
    """What all the tasks of a fit share: the text of the `model` file, and its name in messages."""

    model: str
    source: str


def work(
    order: Order, task: str, seconds: float, cancelled: threading.Event | None = None
) -> dict[str, Any]:
    """Do the `task`, which is JSON with the keys "kind", "setting", "seed" and those of its kind.

    If it takes more than `seconds`, or `cancelled` is set, the answer has "is_cut" and may hold no more.
    """
    arguments, end = json.loads(task), time.monotonic() + seconds

    def is_over(_: float = 0.0) -> bool:
        return time.monotonic() > end or (cancelled is not None and cancelled.is_set())

    setting, rng = Setting(**arguments.pop("setting")), np.random.default_rng(arguments.pop("seed"))
    # Most of the values that are tried are far off, so their warnings would only mislead.
    with quietly(), deadline.metered(is_over):
        try:
            likelihood = likelihood_of(study_of(order, setting.aggregated), setting, rng)
            answer = _KINDS[arguments.pop("kind")](likelihood, **arguments)
        except deadline.OutOfTime:
            return {"is_cut": True}
    return {**answer, "is_cut": True} if is_over() else answer


@lru_cache(maxsize=4)
def study_of(order: Order, aggregated: bool) -> Study:
    """Return the order's study. It is cached, since every task reads the same text."""
    with quietly():
        return Study(loads(order.model, source=order.source), aggregated)


def likelihood_of(study: Study, setting: Setting, rng: np.random.Generator) -> Likelihood:
    """Return the likelihood that `setting` names."""
    kinds: dict[str, Any] = {ODE: OdeLikelihood, MASTER: MasterLikelihood}
    return kinds.get(setting.likelihood, FilterLikelihood)(study, setting, rng)


def with_simulated_surveys(likelihood: Likelihood, point: Any) -> Study:
    """Return the likelihood's study with new values in its surveys, drawn from the model at `point`."""
    study, models = copy.copy(likelihood.study), likelihood.study.models_at(point)
    populations = []
    for population in study.populations:
        model, censuses = models[population.start], []
        path = likelihood.simulated(model, [census.time for census in population.censuses], 1)[0]
        for (when, surveys), density in zip(population.censuses, path, strict=True):
            censuses.append(Census(when, []))
            for name, survey in surveys:
                arguments = study.arguments(model, name, survey, density)
                values = study.observations[name].law.draw(likelihood.rng, *arguments)
                censuses[-1].surveys.append((name, survey._replace(values=values)))
        populations.append(population._replace(censuses=censuses))
    study.populations = populations
    return study


def _scores(likelihood: Likelihood, points: Any, floor: float = -np.inf) -> dict[str, Any]:
    return {"scores": [likelihood.score(np.array(point), floor)._asdict() for point in points]}


def _climb(
    likelihood: Likelihood, start: Any, tolerance: float, with_prior: bool, by_parts: bool = False
) -> dict[str, Any]:
    """Climb from `start`. With `by_parts` the early surveys come first, which helps with cycles."""

    def objective(each: Likelihood) -> Objective:
        return chains.Posterior(each) if with_prior else each

    point = np.array(start)
    if by_parts:
        early = likelihood_of(
            likelihood.study, replace(likelihood.setting, horizon=_FIRST_PART), likelihood.rng
        )
        point = climb(objective(early), point, tolerance=_ROUGH_TOLERANCE).point
    peak = climb(objective(likelihood), point, tolerance=tolerance)
    return {"peak": peak._asdict(), "is_exact": getattr(likelihood, "is_exact", False)}


def _profile(
    likelihood: Likelihood, peak: Any, index: int, sign: int, top: float
) -> dict[str, Any]:
    start = Peak(**peak)._replace(
        point=np.array(peak["point"]), information=np.array(peak["information"])
    )
    return {"side": follow_side(likelihood, start, index, sign, top)._asdict()}


def _chain(
    likelihood: Likelihood, point: Any, value: float | None, history: Any, steps: int
) -> dict[str, Any]:
    posterior = chains.Posterior(likelihood)
    points, values = chains.advance(
        posterior, np.array(point), value, np.array(history), steps, likelihood.rng
    )
    return {"points": points, "values": values}


def _ratio(likelihood: Likelihood, point: Any, full_starts: Any) -> dict[str, Any]:
    """Simulate surveys from the aggregated model at `point`, and fit both models to them.

    Return twice the gain in log-likelihood of the full one, which climbs from `full_starts`.
    """
    aggregated = with_simulated_surveys(likelihood, np.array(point))
    full = copy.copy(study_of(Order(aggregated.model.to_toml(), aggregated.model.source), False))
    full.populations, tops = aggregated.populations, []
    for study, starts in ((aggregated, [point]), (full, full_starts)):
        objective = likelihood_of(
            study, replace(likelihood.setting, aggregated=study.aggregated), likelihood.rng
        )
        tops.append(
            max(climb(objective, np.array(each), None, _RATIO_TOLERANCE).value for each in starts)
        )
    return {"ratio": 2 * (tops[1] - tops[0])}


_KINDS: dict[str, Any] = {
    "scores": _scores,
    "climb": _climb,
    "profile": _profile,
    "chain": _chain,
    "ratio": _ratio,
}
