"""This module draws from the posterior with several Markov chains, until they agree and have enough draws.

The chains start about the posterior's peak, and go in stretches that grow longer. Between stretches
their proposals are learnt again from all of them, which leaves the posterior intact because it happens
ever more rarely (Chimisov, Latuszynski and Roberts 2018). R-hat and the effective sample size are the
rank-normalised ones of Vehtari and others (2021), as ArviZ computes them.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from experiments.fitting.answer import Estimate, Fit
from experiments.fitting.charts import Chart, root_of_spread
from experiments.fitting.climbing import covariance_of
from experiments.fitting.procedures.evaluation import (
    SECONDS_FOR_A_FIT,
    Wishes,
    tuning,
    with_log_likelihood,
)
from experiments.fitting.procedures.identifiability import combinations_of
from experiments.fitting.procedures.intervals import DRAWS, at_point
from experiments.fitting.procedures.noisy_search import approach, rounds
from experiments.fitting.procedures.search import search
from experiments.fitting.space import Space
from experiments.fitting.workers import Workers
from patchpop.arrays import Array
from patchpop.deadline import OutOfTime

_NO_DRAWS_YET = (
    "There are no draws yet, and these values are only as far as the search for the peak came."
)
_CHAINS = 4
# By default, the chains go on until each parameter has this effective size. Particles cost more.
_ESS, _ESS_WITH_PARTICLES = 1000, 400
# They agree if no R-hat is above this.
_RHAT = 1.01
# The first stretch has this many steps, and each later one this many more, up to so many stretches.
_FIRST_STEPS, _MORE_STEPS, _MOST_STRETCHES = 60, 30, 36
# This share of each chain is its warm-up, and is left out.
_WARM_UP = 0.2
# Proposals are learnt from up to this many draws, and at first from this many that only resemble draws.
_HISTORY, _FIRST_HISTORY = 3000, 400
# The chains start this many times as far from the middle as draws lie, so that R-hat can tell if they stick.
_OVERDISPERSION = 1.5
# Other peaks that are within this of the highest, in log-density, get chains too.
_RIVAL_DEPTH = 5.0
# With particles, the first history comes from a surrogate after this many rounds.
_ROUNDS = 3
# The data fix a parameter if, without its prior, its standard deviation would be under this many
# times as large.
_PRIOR_MATTERS = 1.5
# The chains may take this share of the time that is left. The rest is for the final log-likelihood.
_SHARE_FOR_CHAINS = 0.95


def sample(workers: Workers, fit: Fit, wishes: Wishes) -> Iterator[Fit]:
    """Find where the posterior lies, draw from it, and find the log-likelihood at its mean."""
    space, found = workers.study(fit.setting).space, None
    for history in _first_histories(workers, fit, wishes):
        middle = np.median(history, axis=0)
        yield at_point(replace(fit, notes=[_NO_DRAWS_YET]), space, middle)
    if fit.setting.is_noisy:
        is_fixed = wishes.particles is not None
        trials = list(tuning(workers, fit.setting, middle, SECONDS_FOR_A_FIT, is_fixed))
        fit = replace(fit, setting=trials[-1].setting)
    wanted = wishes.ess or (_ESS_WITH_PARTICLES if fit.setting.is_noisy else _ESS)
    with workers.within_share(_SHARE_FOR_CHAINS):
        for found in _stretches(workers, fit, history, wanted):
            yield found
    if found is None:
        raise OutOfTime("the budget is spent.")
    mean = space.point_of(np.array([each.value for each in found.estimates.values()]))
    same_particles = replace(wishes, particles=fit.setting.particles)
    yield from with_log_likelihood(workers, found, mean, same_particles, SECONDS_FOR_A_FIT)


def _stretches(workers: Workers, fit: Fit, first: Array, wanted: int) -> Iterator[Fit]:
    """Yield the posterior after each stretch, until it has the `wanted` size. `first` resembles its draws."""
    space, history = workers.study(fit.setting).space, first
    starts = first[np.linspace(0, len(first) - 1, _CHAINS).astype(int)]
    further = first.mean(axis=0) + _OVERDISPERSION * (starts - first.mean(axis=0))
    ends = [(point, None) for point in np.where(space.holds(further)[:, None], further, starts)]
    points, values = np.zeros((_CHAINS, 0, len(space))), np.zeros((_CHAINS, 0))
    with workers.stage("Drawing from the posterior") as report:
        for stretch in range(_MOST_STRETCHES):
            shared = {"history": history, "steps": _FIRST_STEPS + _MORE_STEPS * stretch}
            tasks = [{"point": point, "value": value, **shared} for point, value in ends]
            answers = workers.map(fit.setting, "chain", tasks)
            points = np.concatenate([points, [each["points"] for each in answers]], axis=1)
            values = np.concatenate([values, [each["values"] for each in answers]], axis=1)
            ends = list(zip(points[:, -1], values[:, -1].tolist(), strict=True))
            kept = slice(int(_WARM_UP * points.shape[1]), None)
            found = _summarised(fit, space, points[:, kept], values[:, kept], wanted, workers.rng)
            yield found
            report(min(each.ess or 0 for each in found.estimates.values()) / wanted)
            if found.converged:
                return
            # The first history is dropped bit by bit, as there come to be enough distinct draws.
            draws = points[:, kept].reshape(-1, len(space))
            lacking = max(_FIRST_HISTORY - len(np.unique(draws, axis=0)), 0)
            thinned = draws[:: 1 + len(draws) // _HISTORY]
            history = np.vstack([thinned, workers.rng.permutation(first)[:lacking]])


def _first_histories(workers: Workers, fit: Fit, wishes: Wishes) -> Iterator[Array]:
    """Yield ever better sets of points, of which the last resembles draws from the posterior."""
    space, rng = workers.study(fit.setting).space, workers.rng
    if fit.setting.is_noisy:
        for cloud in approach(workers, fit.setting, wishes, True, []):
            yield cloud
        mapping = rounds(workers, fit.setting, wishes, cloud, True, [])
        for each in itertools.islice(mapping, _ROUNDS):
            yield each.surrogate.drawn(_FIRST_HISTORY, 1.0, rng)
        return
    for found in search(workers, fit.setting, wishes.starts, True, []):
        yield found.peaks[0].point[None]
    lowest = found.peaks[0].value - _RIVAL_DEPTH
    peaks = [each for each in found.peaks[:_CHAINS] if each.value > lowest]
    # Where the likelihood is flat, the posterior is as wide as the prior.
    widest, count = space.spread(_FIRST_HISTORY, rng).std(axis=0), _FIRST_HISTORY // len(peaks)
    yield space.reflected(np.vstack([each.normal_draws(count, widest, rng) for each in peaks]))


def _summarised(
    fit: Fit, space: Space, points: Array, densities: Array, wanted: int, rng: np.random.Generator
) -> Fit:
    """Return `fit` with the draws `points[chain, draw, coordinate]`, whose log-densities are `densities`."""
    from arviz_stats.base import array_stats

    chains, flat = space.values_at(points), points.reshape(-1, len(space))
    by_parameter, draws = np.moveaxis(chains, -1, 0), chains.reshape(flat.shape)
    # A chain that has never moved has no spread, and so no diagnostics.
    has_moved = (np.ptp(by_parameter, axis=2) > 0).all(axis=1)
    with np.errstate(all="ignore"):
        rhats = np.where(has_moved, array_stats.rhat(by_parameter), np.nan)
        sizes = np.where(has_moved, array_stats.ess(by_parameter, method="bulk"), np.nan)
    log_likelihoods = densities.ravel() - space.log_priors(flat).sum(axis=1)
    is_loose = _rests_on_prior(Chart.fitted_to(flat).of(flat), log_likelihoods)
    ends = np.quantile(draws, [0.025, 0.975], axis=0)
    estimates = {
        name: Estimate(
            value=float(draws[:, index].mean()),
            low=float(ends[0, index]),
            high=float(ends[1, index]),
            identifiable=not is_loose[index],
            sd=float(draws[:, index].std(ddof=1)),
            rhat=float(rhats[index]) if np.isfinite(rhats[index]) else None,
            ess=float(sizes[index]) if np.isfinite(sizes[index]) else None,
        )
        for index, name in enumerate(space.names)
    }
    reason = None
    if not (np.isfinite(densities).all() and np.isfinite(rhats).all()):
        remedy = "Raise --particles" if fit.setting.is_noisy else "Narrow the priors"
        reason = f"a chain is stuck. {remedy}"
    elif rhats.max() > _RHAT:
        reason = f"the chains disagree on {space.names[rhats.argmax()]}, whose R-hat is {rhats.max():.3f}"
    elif sizes.min() < wanted:
        reason = (
            f"the draws of {space.names[sizes.argmin()]} are worth only {sizes.min():,.0f} independent "
            f"ones, of the {wanted:,} wanted"
        )
    return replace(
        fit,
        estimates=estimates,
        chains=chains,
        draws=pd.DataFrame(rng.permutation(draws)[:DRAWS], columns=space.names),
        combinations=_combinations(space, flat, is_loose),
        reason=reason,
    )


def _combinations(space: Space, points: Array, is_loose: Array) -> list[str]:
    """Return the combinations of the loose parameters that hardly vary among the draws `points`."""
    middle, chart = np.median(points, axis=0), Chart.fitted_to(points)
    whitening = np.linalg.inv(root_of_spread(chart.of(points))) * chart.slopes_at(middle)
    return combinations_of(space, middle, whitening.T @ whitening, is_loose, points)


def _rests_on_prior(points: Array, log_likelihoods: Array) -> Array:
    """Say of each parameter whether the likelihood alone would leave it much wider than the draws do.

    The likelihood's curvature is that of a quadratic which is fitted to its values at the draws `points`.
    """
    is_finite, count = np.isfinite(log_likelihoods), points.shape[1]
    whitening = np.linalg.inv(root_of_spread(points)).T
    inputs, (rows, columns) = (points - points.mean(axis=0)) @ whitening, np.triu_indices(count)
    terms = np.column_stack([np.ones(len(points)), inputs, inputs[:, rows] * inputs[:, columns]])
    coefficients = np.linalg.lstsq(terms[is_finite], log_likelihoods[is_finite])[0]
    upper = np.zeros((count, count))
    upper[rows, columns] = coefficients[1 + count :]
    information = -whitening @ (upper + upper.T) @ whitening.T
    # The cap on the variances only has to lie well above the limit.
    limit = _PRIOR_MATTERS * points.std(axis=0)
    return covariance_of(information, 10 * limit).diagonal() > limit**2
