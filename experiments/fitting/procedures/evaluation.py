"""This module finds the log-likelihood at one point, and the number of particles that a filter needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from experiments.fitting.answer import Fit
from experiments.fitting.likelihoods.base import PARTICLES, Score, Setting
from experiments.fitting.workers import Workers
from patchpop.arrays import Array
from patchpop.errors import InputError

# The search for the number of particles starts from the first of these, and never goes below the second.
FIRST_PARTICLES, _FEWEST_PARTICLES = 200, 64
# There are no more particles than this, nor more counts in all of them than the second number.
_MOST_PARTICLES, _MOST_COUNTS = 200_000, 2e7
# The noise of a filter is measured on this many, and is low enough below this standard deviation.
_PILOT_FILTERS, _ENOUGH = 10, 1.15
# The particles are raised by at most this factor at a time, and by it if a filter has lost them all.
_MOST_RISE = 6
# To save time, a reported log-likelihood takes no more particles than fit in this many seconds a filter.
_SECONDS_FOR_EVALUATION, SECONDS_FOR_A_FIT = 4.0, 1.0
# Filters whose standard deviation is above this are remarked on.
_NOISY = 3.0


@dataclass(frozen=True)
class Wishes:
    """What the user has asked for. `particles`, `starts` and `ess` are None where the fit is to choose."""

    particles: int | None
    replicates: int
    starts: int | None
    ess: int | None


class Tuned(NamedTuple):
    """A `setting` with its number of particles, the `noise` of one filter, and the filters that show it.

    `at_limit` is the setting with the most particles that time allows, if those are what is needed next.
    """

    setting: Setting
    noise: float
    scores: list[Score]
    at_limit: Setting | None


def evaluate(workers: Workers, fit: Fit, wishes: Wishes) -> Iterator[Fit]:
    """Find the log-likelihood at the file's own values, or raise an error if the surveys are impossible."""
    point = workers.study(fit.setting).space.start
    for found in with_log_likelihood(workers, fit, point, wishes, _SECONDS_FOR_EVALUATION):
        if found.log_likelihood is not None:
            yield found
    if found.log_likelihood is None:
        raise InputError(f"{fit.given.source}: t{found.notes[-1][1:]}")
    yield replace(found, reason=None)


def with_log_likelihood(
    workers: Workers, fit: Fit, point: Array, wishes: Wishes, seconds: float
) -> Iterator[Fit]:
    """Yield `fit` with its log-likelihood at `point`, or with a last note that says why it has none.

    Unless the user has set the particles, a filter takes as many as it needs, or as fit in `seconds`.
    """
    if not fit.setting.is_noisy:
        yield _with_scores(fit, workers.scores(fit.setting, [point]))
        return
    setting = fit.setting
    if wishes.particles is None:
        for trial in tuning(workers, fit.setting, point, seconds):
            yield _with_scores(replace(fit, setting=trial.setting), trial.scores)
            setting = trial.at_limit or trial.setting
            if trial.at_limit:
                break
    # These are new filters, since the last pilot was chosen for being quiet.
    with workers.stage(f"{wishes.replicates} filters") as report:
        scores = workers.scores(setting, [point] * wishes.replicates, report=report)
    yield _with_scores(replace(fit, setting=setting), scores)


def tuning(
    workers: Workers, setting: Setting, point: Array, seconds: float, is_fixed: bool = False
) -> Iterator[Tuned]:
    """Yield trials with more and more particles, until a filter's standard deviation is near 1.

    They end sooner if a filter would take more than `seconds`, and at once if the number `is_fixed`.
    """
    most = min(_MOST_PARTICLES, _MOST_COUNTS / workers.study(setting).model.initial.size)
    while True:
        with workers.stage(f"Trying {setting.particles:,} particles") as report:
            scores = workers.scores(setting, [point] * _PILOT_FILTERS, report=report)
        guides = np.array([each.guide for each in scores])
        noise = float(guides.std(ddof=1)) if np.isfinite(guides).all() else np.inf
        # More particles are no help if the model cannot be run at all.
        has_failed = any(each.failure and each.dropped < 1 for each in scores)
        wanted = setting.particles * (_MOST_RISE if has_failed else min(noise**2, _MOST_RISE))
        limit = min(most, affordable(setting, scores, seconds))
        larger = replace(setting, particles=int(min(wanted, limit)))
        is_done = is_fixed or noise == np.inf or larger.particles < _ENOUGH**2 * setting.particles
        yield Tuned(setting, noise, scores, larger if wanted >= limit and not is_done else None)
        if is_done:
            return
        setting = larger


def affordable(setting: Setting, scores: Sequence[Score], seconds: float) -> int:
    """Return how many particles a filter can take in `seconds`, judging by the forecasts in `scores`."""
    each = np.median([score.seconds for score in scores]) / setting.particles
    return max(
        int(min(seconds / each, _MOST_PARTICLES)) if each else _MOST_PARTICLES, _FEWEST_PARTICLES
    )


def _with_scores(fit: Fit, scores: Sequence[Score]) -> Fit:
    """Return `fit` with the log-likelihood of the mean of `scores`, and with notes on their quality."""
    parts, notes = np.array(np.broadcast_arrays(*(each.parts for each in scores))), list(fit.notes)
    # Each independent part of the data is averaged on its own, which has the same mean and less noise.
    value, error = _log_of_mean(parts), 0.0 if not fit.setting.is_noisy else None
    failures = [each.failure for each in scores if each.failure]
    if value == -np.inf:
        remedy = (
            "Check that value and the model's start and rates, or allow for an error in [observed]"
        )
        remedy += (
            ". If the survey is only unlikely, raise --particles." if fit.setting.is_noisy else "."
        )
        has_survey = "survey" in failures[0] and "all particles failed" not in failures[0]
        notes.append(
            f"The likelihood is 0, since {failures[0]}. {remedy if has_survey else ''}".strip()
        )
        return replace(fit, log_likelihood=None, log_likelihood_se=None, notes=notes)
    if len(scores) > 1:  # This is the jackknife's standard error.
        others = np.array(
            [_log_of_mean(np.delete(parts, each, axis=0)) for each in range(len(parts))]
        )
        error = (
            float(np.sqrt((len(parts) - 1) * others.var())) if np.isfinite(others).all() else None
        )
    if failures:
        notes.append(f"In {len(failures)} of {len(scores)} runs, {failures[0]}. Raise --particles.")
    elif len(scores) > 1 and parts.sum(axis=1).std(ddof=1) > _NOISY:
        notes.append(_about_noise(fit, scores, parts.sum(axis=1).std(ddof=1)))
    worst = max(scores, key=lambda each: each.dropped)
    if worst.dropped:
        notes.append(
            f"Up to {100 * worst.dropped:.2g}% of the particles failed between two surveys, and "
            "were given no "
            f"weight. For one of them, {worst.why_dropped}."
        )
    return replace(fit, log_likelihood=value, log_likelihood_se=error, notes=notes)


def _about_noise(fit: Fit, scores: Sequence[Score], noise: float) -> str:
    """Return the note on filters whose log-likelihoods have the large standard deviation `noise`."""
    note = (
        f"One filter's log-likelihood has a standard deviation of {noise:.2g}, so the mean of {len(scores)} "
        "is probably too low. Raise --particles"
    )
    if fit.setting.likelihood == PARTICLES and len(fit.given.patches) > 2:
        note += ", or use --likelihood blocks"
    hardest = max(scores, key=lambda each: each.surprise).hardest
    return f"{note}. The model hardly gives {hardest}." if hardest else f"{note}."


def _log_of_mean(parts: Array) -> float:
    """Return the log-likelihood from estimates `[filter, part]` of its independent parts' logarithms."""
    with np.errstate(divide="ignore"):
        return float((logsumexp(parts, axis=0) - np.log(len(parts))).sum())
