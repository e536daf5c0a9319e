"""This module holds the exact likelihood of a small population, from the master equation."""

from collections.abc import Sequence

import numpy as np

import meanfield
from experiments.fitting.likelihoods.base import Likelihood, Score, Setting
from experiments.fitting.study import Census, Study
from patchpop.model.core import Model


class MasterLikelihood(Likelihood):
    """The chance of the surveys, summed over every history of births, deaths and moves."""

    def __init__(self, study: Study, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(study, setting, rng)
        self._filter = meanfield.MasterFilter(setting.aggregated)

    def _score(self, models: Sequence[Model], floor: float) -> Score:
        populations, parts = self.study.populations, []
        surveyed = [
            (models[start], [self._evidence(models[start], each) for each in censuses])
            for _, start, censuses in populations
        ]
        for population, found in zip(
            populations, self._filter.log_likelihoods(surveyed), strict=True
        ):
            if found[-1] == -np.inf:
                words = self.study.described_census(population.censuses[len(found) - 1])
                return Score.impossible(
                    f"after the start and the earlier surveys, {words} has a chance of 0, or one too "
                    "small to compute"
                )
            parts.append(sum(found))
        return Score(np.array(parts), sum(parts))

    def _evidence(self, model: Model, census: Census) -> meanfield.Evidence:
        """Return a census in the form that the forward algorithm takes."""
        seen, totals = self.study.observations, {}
        is_count = self.study.model.observed and self.study.model.observed.kind == "count"
        for name, survey in census.surveys:
            is_complete = survey.patches is None or len(survey.patches) == len(model.patches)
            if is_count and seen[name].is_exact and is_complete and name in model.species:
                totals[model.scope.species[name]] = survey.values.sum()
        return meanfield.Evidence(
            census.time,
            lambda counts: self.study.log_chances(model, census, counts).sum(axis=1),
            any(seen[name].reads_patches for name, _ in census.surveys),
            totals,
        )
