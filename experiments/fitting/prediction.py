"""This module simulates the surveys that a fitted model predicts, to set beside the real ones.

The runs start at t = 0, and no survey steers them. They carry the uncertainty of the estimates, if the
fit has draws, and the errors of observation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from experiments.fitting.answer import Fit
from experiments.fitting.likelihoods.base import ODE
from experiments.fitting.study import Population, Study
from experiments.fitting.tasks import likelihood_of
from patchpop.arrays import Array
from patchpop.errors import PatchpopError, quietly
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
    with quietly():
        study = Study(
            fit.given if fit.estimates else replace(fit.given, fit={}), fit.setting.aggregated
        )
    rng, surveys = np.random.default_rng(fit.seed), list(study.surveys())
    places = dict.fromkeys(
        (name, patch)
        for _, name, survey in surveys
        for patch in ([None] if survey.patches is None else survey.patches.tolist())
    )
    is_few = len(places) <= _MOST_SERIES or all(patch is None for _, patch in places)
    times = np.unique([survey.time for _, _, survey in surveys])
    times = np.union1d(times, np.linspace(0, times[-1], _TIMES)) if is_few else times
    with quietly():
        predicted = _simulated(fit, study, times, rng)
    found = []
    for name, patch in (
        sorted(places, key=lambda place: list(study.observations).index(place[0]))
        if is_few
        else dict.fromkeys((name, None) for name, _ in places)
    ):
        own = [
            (population, _in_patch(survey, patch))
            for population, each, survey in surveys
            if each == name
        ]
        own = [(population, survey) for population, survey in own if len(survey.values)]
        label = (
            name
            if patch is None or len(fit.given.patches) == 1
            else f"{name} in {fit.given.patches[patch]}"
        )
        found.append(_series(name, label, own, times, predicted[name], is_few, rng))
    return found


def _in_patch(survey: Survey, patch: int | None) -> Survey:
    """Return the part of a survey that is of one `patch`, or all of it if that is None."""
    if patch is None or survey.patches is None:
        return survey
    return survey._replace(
        patches=survey.patches[survey.patches == patch],
        values=survey.values[survey.patches == patch],
    )


def _simulated(fit: Fit, study: Study, times: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Return each species' simulated surveys, as `[start, run, time, patch]`."""
    values = (
        fit.draws[study.space.names].to_numpy()[:_DRAWS]
        if fit.draws is not None
        else np.array([[fit.estimates[name].value for name in study.space.names]])
    )
    most = _RUNS_OF_AN_ODE if fit.setting.likelihood == ODE else _RUNS
    runs = int(np.clip(_MOST_COUNTS / (len(times) * fit.given.initial.size), _FEWEST_RUNS, most))
    likelihood, failure = likelihood_of(study, fit.setting, rng), None
    found: list[dict[str, list[Array]]] = []
    for point in study.space.point_of(values):
        try:
            models = study.models_at(point)
            densities = [
                likelihood.simulated(model, times.tolist(), -(-runs // len(values)))
                for model in models
            ]
        except PatchpopError as error:
            failure = error  # A draw at which the model is not valid is left out.
            continue
        found.append({})
        for name, seen in study.observations.items():
            patches = (
                None
                if fit.given.surveys[name][0].patches is None
                else np.arange(len(fit.given.patches))
            )
            arguments = (
                seen.arguments(m.values, d, times[:, None], patches)
                for m, d in zip(models, densities, strict=True)
            )
            found[-1][name] = [seen.law.draw(rng, *each) for each in arguments]
    if failure and not found:
        raise failure
    return {
        name: np.concatenate([each[name] for each in found], axis=1) for name in study.observations
    }


def _series(
    name: str,
    label: str,
    surveys: list[tuple[Population, Survey]],
    times: Array,
    predicted: Array,
    is_few: bool,
    rng: np.random.Generator,
) -> Series:
    """Return the series of these `surveys`, given `predicted[start, run, time, patch]` at `times`."""
    sums, residuals = [], []
    for population, survey in surveys:
        columns = [0] if survey.patches is None else survey.patches
        runs = predicted[population.start, :, times.searchsorted(survey.time)][:, columns]
        sums.append(runs.sum(axis=1))
        # Ties are broken at random, so that the scores of counts are normal too (Dunn and Smyth 1996).
        ranks = (runs < survey.values).sum(axis=0) + rng.random(len(columns)) * (
            1 + (runs == survey.values).sum(axis=0)
        )
        residuals.append([np.full(len(columns), survey.time), ndtri(ranks / (1 + len(runs)))])
    when, starts = np.array([[survey.time, population.start] for population, survey in surveys]).T
    bands = {}
    for start in np.unique(starts).astype(int).tolist():
        if is_few:
            column = 0 if surveys[0][1].patches is None else surveys[0][1].patches[0]
            bands[start] = Band(times, _quantiles(predicted[start, :, :, column]))
        else:
            bands[start] = Band(
                when[starts == start], _quantiles(np.transpose(sums)[:, starts == start])
            )
    values = np.array([survey.values.sum() for _, survey in surveys])
    return Series(
        name,
        label if is_few else f"{label}, summed over the patches visited",
        when,
        values,
        starts.astype(int),
        bands,
        is_few,
        np.hstack(residuals),
    )


def _quantiles(runs: Array) -> Array:
    """Return the band's quantiles over the first axis, without the runs for which the error is not valid."""
    return np.array(
        [
            np.quantile(each[np.isfinite(each)], _QUANTILES)
            if np.isfinite(each).any()
            else [np.nan] * 3
            for each in runs.T
        ]
    ).T
