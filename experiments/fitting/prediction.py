"""This module simulates the surveys that a fitted model predicts, to set beside the real ones.

The runs start at t = 0, and no survey steers them. They carry the uncertainty of the estimates, if the
fit has draws, and the errors of observation.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from experiments.fitting.answer import Fit
from experiments.fitting.likelihoods.base import ODE, Likelihood
from experiments.fitting.study import Study
from experiments.fitting.tasks import likelihood_of
from patchpop.arrays import Array
from patchpop.errors import PatchpopError, quietly
from patchpop.model.core import Model
from patchpop.model.written.surveys import Survey

# The predictions come from this many runs, under this many draws of the parameters.
_RUNS, _DRAWS = 800, 80
# Without individuals a run costs only its errors, so there are this many, for a smoother band.
_RUNS_OF_AN_ODE = 8000
# On a landscape there are fewer runs, so that they hold no more counts than this, but at least the second.
_MOST_COUNTS, _FEWEST_RUNS = 2e7, 50
# With up to this many series of a species in a patch, each is predicted at this many even times.
_MOST_SERIES, _TIMES = 4, 101
_QUANTILES = (0.025, 0.5, 0.975)


class Band(NamedTuple):
    """The predictions of one population at `times`: `quantiles` has rows for 2.5%, 50% and 97.5%."""

    times: Array
    quantiles: Array


class Series(NamedTuple):
    """What was seen of one species in one place, with what was predicted.

    `times`, `values` and `start` have an entry for each point to draw. `bands` has one for each
    different start. `is_continuous` says that they hold between the surveys too. `residuals` has two
    rows, for the time and the normal score of each surveyed value among its predictions.
    """

    species: str
    label: str
    times: Array
    values: Array
    start: Array
    bands: dict[int, Band]
    is_continuous: bool
    residuals: Array


def predicted_series(fit: Fit) -> list[Series]:
    """Return a series for each species and patch if those are few, and else for each species' sum."""
    model = fit.given if fit.estimates else replace(fit.given, fit={})
    study, rng = Study(model, fit.setting.aggregated), np.random.default_rng(fit.seed)
    places = _places_of(study)
    is_few = len(places) <= _MOST_SERIES or all(patch is None for _, patch in places)
    times = np.unique([survey.time for _, _, survey in study.surveys()])
    if is_few:
        times = np.union1d(times, np.linspace(0, times[-1], _TIMES))
    else:
        places = list(dict.fromkeys((name, None) for name, _ in places))
    with quietly():
        predicted = _simulated(fit, study, times, rng)
    found = []
    for name, patch in places:
        label = name if is_few else f"total {name} in visited patches"
        if patch is not None and len(model.patches) > 1:
            label = f"{name} in {model.patches[patch]}"
        surveys = list(_surveys_in(study, name, patch))
        found.append(_series(name, label, surveys, times, predicted[name], is_few, rng))
    return found


def _places_of(study: Study) -> list[tuple[str, int | None]]:
    """Return each species with each patch in which it was surveyed, or with None for all together."""
    patches: dict[str, set[Any]] = {name: set() for name in study.observations}
    for _, name, survey in study.surveys():
        patches[name].update([None] if survey.patches is None else survey.patches.tolist())
    return [(name, patch) for name, visited in patches.items() for patch in sorted(visited)]


def _surveys_in(study: Study, name: str, patch: int | None) -> Iterator[tuple[int, Survey]]:
    """Yield the surveys of a species, each with the number of its start, cut down to any one `patch`."""
    for population, surveyed, survey in study.surveys():
        if patch is not None and survey.patches is not None:
            here = survey.patches == patch
            survey = survey._replace(patches=survey.patches[here], values=survey.values[here])
        if surveyed == name and len(survey.values):
            yield population.start, survey


def _simulated(fit: Fit, study: Study, times: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Return each species' simulated surveys, as `[start, run, time, patch]`."""
    values = np.array([[fit.estimates[name].value for name in study.space.names]])
    if fit.draws is not None:
        values = fit.draws[study.space.names].to_numpy()[:_DRAWS]
    most = _RUNS_OF_AN_ODE if fit.setting.likelihood == ODE else _RUNS
    runs = np.clip(_MOST_COUNTS / (len(times) * fit.given.initial.size), _FEWEST_RUNS, most)
    likelihood, found, failures = likelihood_of(study, fit.setting, rng), [], []
    for point in study.space.point_of(values):
        try:
            models, count = study.models_at(point), math.ceil(runs / len(values))
            found.append([_surveyed(likelihood, model, times, count) for model in models])
        except PatchpopError as error:
            failures.append(error)  # A draw at which the model is not valid is left out.
    if not found:
        raise failures[0]
    return {
        name: np.concatenate([[each[name] for each in by_start] for by_start in found], axis=1)
        for name in study.observations
    }


def _surveyed(likelihood: Likelihood, model: Model, times: Array, count: int) -> dict[str, Array]:
    """Return what surveys of `count` runs would see of each species, as `[run, time, patch]`."""
    study, found = likelihood.study, {}
    density = likelihood.simulated(model, times.tolist(), count)
    for name, seen in study.observations.items():
        is_whole = study.model.surveys[name][0].patches is None
        patches = None if is_whole else np.arange(len(model.patches))
        arguments = seen.arguments(model.values, density, times[:, None], patches)
        found[name] = seen.law.draw(likelihood.rng, *arguments)
    return found


def _series(
    name: str,
    label: str,
    surveys: list[tuple[int, Survey]],
    times: Array,
    predicted: Array,
    is_few: bool,
    rng: np.random.Generator,
) -> Series:
    """Return the series of these `surveys`, given `predicted[start, run, time, patch]` at `times`."""
    sums, residuals = [], []
    for start, survey in surveys:
        columns = [0] if survey.patches is None else survey.patches
        runs = predicted[start, :, times.searchsorted(survey.time)][:, columns]
        sums.append(runs.sum(axis=1))
        # Ties are broken at random, so that the scores of counts are normal too (Dunn and Smyth 1996).
        below, ties = (runs < survey.values).sum(axis=0), (runs == survey.values).sum(axis=0)
        ranks = below + rng.random(len(columns)) * (1 + ties)
        residuals.append([np.full(len(columns), survey.time), ndtri(ranks / (1 + len(runs)))])
    starts = np.array([start for start, _ in surveys])
    when = np.array([survey.time for _, survey in surveys])
    bands = {}
    for start in np.unique(starts).tolist():
        if is_few:  # All the surveys are then of the same place.
            bands[start] = _band(times, predicted[start, :, :, columns[0]].T)
        else:
            bands[start] = _band(when[starts == start], np.array(sums)[starts == start])
    values = np.array([survey.values.sum() for _, survey in surveys])
    return Series(name, label, when, values, starts, bands, is_few, np.hstack(residuals))


def _band(times: Array, runs: Array) -> Band:
    """Return the band of `runs[time, run]`, without any run for which the error is not valid."""
    quantiles = np.full((len(_QUANTILES), len(times)), np.nan)
    is_known = np.isfinite(runs).any(axis=1)
    quantiles[:, is_known] = np.nanquantile(runs[is_known], _QUANTILES, axis=1)
    return Band(times, quantiles)
