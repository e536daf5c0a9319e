"""This module estimates the likelihood of exact individuals with a particle filter.

Many runs, the *particles*, go from one survey to the next. There each is weighted by the chance of
what was seen, and they are drawn again by those weights (Gordon, Salmond and Smith 1993). The product
of the mean weights is an unbiased estimate of the likelihood.

The *block* filter weights and draws each patch on its own (Rebeschini and van Handel 2015). Its noise
does not explode with the number of patches, but it forgets how the patches depend on each other.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

import ibm
from experiments.fitting.likelihoods.base import BLOCKS, Likelihood, Score
from experiments.fitting.study import Census, Population
from patchpop.arrays import Array
from patchpop.model.core import Model

# For a search, a survey that no particle fits counts as if this many of them had.
_PARTICLES_FOR_NONE = 0.3
# If all particles fail, a search is charged this much for each value that is left to explain.
_COST_OF_A_VALUE = 1000.0
# A survey hangs on one particle if all the weights add up to less than this many times the largest.
_HANGS_ON_ONE = 2
# Pausing, weighting and copying take about this many seconds for each particle, species and patch.
_SECONDS_PER_CELL = 2e-7


class FilterLikelihood(Likelihood):
    """The likelihood by the plain filter, in which all patches make one block, or by the block filter."""

    def _score(self, models: Sequence[Model], floor: float) -> Score:
        scores = [
            self._filtered(models[each.start], each, floor) for each in self.study.populations
        ]
        worst = max(scores, key=lambda each: each.dropped)
        hardest = max(scores, key=lambda each: each.surprise)
        return worst._replace(
            surprise=hardest.surprise,
            hardest=hardest.hardest,
            parts=np.concatenate([each.parts for each in scores]),
            guide=sum(each.guide for each in scores),
            failure=next((each.failure for each in scores if each.failure), ""),
            seconds=sum(each.seconds for each in scores),
        )

    def _filtered(self, model: Model, population: Population, floor: float) -> Score:
        """Run the filter through one population's censuses. It gives up once its guide is below `floor`."""
        count, by_patch = self.setting.particles, self.setting.likelihood == BLOCKS
        runs: Any = self._particles(model, count)
        score = Score(np.zeros(len(model.patches) if by_patch else 1), 0.0)
        for done, census in enumerate(population.censuses, 1):
            runs.run_to(census.time)
            failed = list(runs.errors)
            if len(failed) > score.dropped * count:
                score = score._replace(
                    dropped=len(failed) / count, why_dropped=self._reason(runs.errors[failed[0]])
                )
            if len(failed) == count:
                left = sum(each.size for each in population.censuses[done - 1 :])
                failure = (
                    f"all particles failed before {self.study.described_census(census)}: "
                    f"{score.why_dropped}"
                )
                guide = score.guide - _COST_OF_A_VALUE * left
                score = score._replace(parts=score.parts - np.inf, guide=guide, failure=failure)
                break
            score, weights = self._weighed(model, census, runs, score)
            if score.guide < floor:
                score = score._replace(guide=score.guide * len(population.censuses) / done)
                break
            index = _systematic(weights, self.rng)
            if not by_patch:
                runs.reorder(index[:, 0])
                continue
            if failed:  # A failed run is made a live one first. No patch is drawn from it.
                replacements = np.arange(count)
                replacements[failed] = index[0, 0]
                runs.reorder(replacements)
            runs.reorder_patches(index)
        pauses = _SECONDS_PER_CELL * runs.counts.size * len(population.censuses)
        return score._replace(seconds=runs.seconds + pauses)

    def _weighed(
        self, model: Model, census: Census, runs: ibm.Filterable, score: Score
    ) -> tuple[Score, Array]:
        """Return the `score` with this census added, and the weights `[particle, block]`."""
        count, failed = len(runs.counts), list(runs.errors)
        logs = self._by_block(self.study.log_chances(model, census, runs.counts), failed)
        is_lost = (logs == -np.inf).all(axis=0)
        if is_lost.any():
            # The filter goes on with the nearest particles, so that a search learns which way to go.
            nearness = self._by_block(-self._distances(model, census, runs.counts), failed)
            logs[:, is_lost] = nearness[:, is_lost] + np.log(_PARTICLES_FOR_NONE / count)
            score = score._replace(failure=score.failure or self._why_lost(model, census, runs))
        highest = logs.max(axis=0)
        weights = np.exp(logs - highest)
        means = highest + np.log(weights.mean(axis=0))
        # The logarithm of a mean is too low by about half the mean's relative variance.
        bias = weights.var(axis=0) / weights.mean(axis=0) ** 2 / (2 * count)
        surprises = np.where(weights.sum(axis=0) < _HANGS_ON_ONE, -means, 0)
        if surprises.max() > score.surprise:
            hardest = self.study.described_census(census)
            if weights.shape[1] > 1:
                hardest += f" in patch {model.patches[int(surprises.argmax())]!r}"
            score = score._replace(surprise=float(surprises.max()), hardest=hardest)
        parts = score.parts + np.where(is_lost, -np.inf, means)
        return score._replace(parts=parts, guide=score.guide + float((means + bias).sum())), weights

    def _by_block(self, logs: Array, failed: list[int]) -> Array:
        """Return log-weights `[particle, patch]` by block, with none for the particles that have `failed`."""
        logs = logs if self.setting.likelihood == BLOCKS else logs.sum(axis=1, keepdims=True)
        logs[failed] = -np.inf
        return logs

    def _distances(self, model: Model, census: Census, counts: Array) -> Array:
        """Return how far a survey of each particle would be from the real one, as `[particle, patch]`."""
        found = np.zeros((len(counts), len(model.patches)))
        for name, survey in census.surveys:
            arguments = self.study.arguments(model, name, survey, counts / model.size)
            drawn = self.study.observations[name].law.draw(self.rng, *arguments)
            distances = np.abs(drawn - survey.values) / np.sqrt(1 + np.abs(survey.values))
            columns = [0] if survey.patches is None else survey.patches
            found[:, columns] += np.fmin(distances, _COST_OF_A_VALUE)
        return found

    def _why_lost(self, model: Model, census: Census, runs: ibm.Filterable) -> str:
        """Name the survey at which the filter lost all its particles, and the likely cause."""
        density = np.delete(runs.counts, list(runs.errors), axis=0) / model.size
        lost = f"the filter lost all its {len(runs.counts):,} particles"
        for name, survey in census.surveys:
            reason = self.study.why_impossible(model, name, survey, density)
            if reason:
                return f"{lost}: {reason}"
        words = f"{lost} at {self.study.described_census(census)}: each value fits some, but none fits all"
        is_by_patch = any(
            survey.patches is not None and len(survey.patches) > 2 for _, survey in census.surveys
        )
        if is_by_patch and self.setting.likelihood != BLOCKS:
            words += ". With so many patches, try --likelihood blocks"
        return words


def _systematic(weights: Array, rng: np.random.Generator) -> Array:
    """Return the ancestor `[particle, block]` of each new particle, by systematic resampling."""
    count, blocks = weights.shape
    running = weights.cumsum(axis=0)
    reached = np.floor(count * (running / running[-1]) + rng.random(blocks)).clip(max=count)
    copies = np.diff(reached, axis=0, prepend=0).astype(np.int64)
    return np.repeat(np.tile(np.arange(count), blocks), copies.T.ravel()).reshape(blocks, count).T
