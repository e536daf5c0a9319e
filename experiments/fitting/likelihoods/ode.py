"""This module holds the likelihood of surveys that are scattered about the solution of an ODE.

Its gradient is exact wherever the solver can follow the sensitivities. Elsewhere, as with
interventions or on a landscape, it comes from central differences of the solution.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import meanfield
from experiments.fitting.climbing import Expansion
from experiments.fitting.likelihoods.base import Likelihood, Score, Setting
from experiments.fitting.study import Study
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, PatchpopError
from patchpop.model.core import Model
from patchpop.model.parameter_map import ParameterMap
from patchpop.model.written.surveys import Survey

# Differences take a step of this length in a coordinate, which suits a solution with ten digits.
_DIFFERENCE = 1e-4
# With more equations than this, sensitivities included, dense matrices cost more than differences do.
_MOST_EQUATIONS = 100


class _Visits(NamedTuple):
    """All the `surveys` of one species from one start. Each of their `values` has a `row` and a `column`.

    The row is that of its time, and the column that of its patch.
    """

    name: str
    surveys: list[Survey]
    row: Array
    column: Array
    values: Array


class _Group(NamedTuple):
    """The populations that share a start, and so a solution, at the `times` of their surveys."""

    start: int
    times: Array
    visits: list[_Visits]


class OdeLikelihood(Likelihood):
    """The likelihood by the full or the aggregated ODE. `is_exact` is false if it has no exact gradient."""

    def __init__(self, study: Study, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(study, setting, rng)
        self._groups = list(_groups_of(study, setting.horizon))
        self.is_exact = study.model.initial.size * (1 + len(study.space)) <= _MOST_EQUATIONS
        if len(study.space):
            meanfield.note_study()

    def expansion(self, point: Array, moving: Array, floor: float) -> Expansion:
        deadline.spend()
        try:
            models = self.study.models_at(point)
            found = self._with_exact_slopes(point, models)
            arguments = found[0] if found else self._arguments(models)
            value = self._log_likelihood(arguments)
            if not value > floor:
                return Expansion(value)
            slopes = found[1] if found else self._by_differences(point, moving)
        except deadline.OutOfTime:
            raise
        except PatchpopError:
            return Expansion(-np.inf)
        gradient, information = np.zeros(len(point)), np.zeros((len(point),) * 2)
        with np.errstate(all="ignore"):
            for visits, values, by_point in zip(self._visits(), arguments, slopes, strict=True):
                law, by_point = self.study.observations[visits.name].law, _finite(by_point)
                for slope, score in zip(by_point, law.score(visits.values, *values), strict=True):
                    gradient += (slope * _finite(score)).sum(axis=1)
                for (first, second), entry in law.information(*values).items():
                    term = (by_point[first] * _finite(entry)) @ by_point[second].T
                    information += term if first == second else term + term.T
        if not np.isfinite(information).all():
            return Expansion(value)
        return Expansion(value, gradient, information)

    def simulated(self, model: Model, times: Sequence[float], count: int) -> Array:
        return np.tile(self._density(model, np.array(times)), (count, 1, 1, 1))

    def _score(self, models: Sequence[Model], floor: float) -> Score:
        value = self._log_likelihood(self._arguments(models, is_rough=floor > -np.inf))
        if value > -np.inf:
            return Score(np.array([value]), value)
        return Score.impossible(
            next(self._reasons(models), "the surveys are too unlikely to compute")
        )

    def _visits(self) -> Iterator[_Visits]:
        return (visits for group in self._groups for visits in group.visits)

    def _log_likelihood(self, arguments: Sequence[Array]) -> float:
        """Return the log-likelihood, from the law's `arguments[argument, value]` for each set of visits."""
        pairs = zip(self._visits(), arguments, strict=True)
        laws = {name: each.law for name, each in self.study.observations.items()}
        with np.errstate(over="ignore"):
            return float(
                sum(laws[v.name].log_density(v.values, *values).sum() for v, values in pairs)
            )

    def _arguments(self, models: Sequence[Model], is_rough: bool = False) -> list[Array]:
        """Return the law's arguments `[argument, value]` for each set of visits."""
        found = []
        for group in self._groups:
            model = models[group.start]
            density = self._density(model, group.times, is_rough)
            found += [self._of_visits(model, group, each, density)[0] for each in group.visits]
        return found

    def _density(self, model: Model, times: Array, is_rough: bool = False) -> Array:
        """Return the solution `[time, species, patch]`. If `is_rough`, it does not wait for a hard one."""
        aggregated, max_steps = self.setting.aggregated, self.setting.max_steps
        try:
            density = meanfield.path_of(
                ParameterMap(model, []), times, aggregated, max_steps
            ).density
        except deadline.OutOfTime:
            raise
        except (InputError, LimitError) as error:
            if is_rough and isinstance(error, LimitError):
                raise
            # Unlike `solve`, this does not check the reduction. That is done at the start and the end.
            problem = meanfield.Problem(model, aggregated, times, max_steps)
            density = problem.solve(meanfield.resolution_of(None)).result.density.values
        if times[0] == 0 and not model.acts_at_start:
            density[0] = model.initial  # However fast the moves are, none has happened yet.
        return density

    def _with_exact_slopes(
        self, point: Array, models: Sequence[Model]
    ) -> tuple[list[Array], list[Array]] | None:
        """Return the arguments and their slopes `[argument, coordinate, value]`, if those exist."""
        if not self.is_exact:
            return None
        setting, arguments, slopes = self.setting, [], []
        for group in self._groups:
            model = models[group.start]
            try:
                numbers = ParameterMap(model, self.study.parameters)
                path = meanfield.path_of(
                    numbers, group.times, setting.aggregated, setting.max_steps
                )
            except deadline.OutOfTime:
                raise
            except (InputError, LimitError) as error:
                # A limit belongs to this point, but a model of the wrong kind stays so.
                self.is_exact = isinstance(error, LimitError)
                return None
            if group.times[0] == 0:
                path.density[0], path.slopes[0] = model.initial, path.start_slopes
            of_parameters = {name: each[:, None] for name, each in numbers.parameter_slopes.items()}
            for visits in group.visits:
                found = self._of_visits(
                    model, group, visits, path.density, (of_parameters, path.slopes.swapaxes(0, 1))
                )
                arguments.append(found[0])
                slopes.append(found[1] * self.space.slopes_at(point)[:, None])
        return arguments, slopes

    def _by_differences(self, point: Array, moving: Array) -> list[Array]:
        """Return the arguments' slopes `[argument, coordinate, value]`, by central differences."""
        slopes = [
            np.zeros((len(self.study.observations[each.name].trees), len(point), len(each.values)))
            for each in self._visits()
        ]
        for index in np.flatnonzero(moving):
            deadline.spend()
            step = _DIFFERENCE * np.eye(len(point))[index]
            above, below = self.space.clipped(point + step), self.space.clipped(point - step)
            ends = (self._arguments(self.study.models_at(each)) for each in (above, below))
            for found, up, down in zip(slopes, *ends, strict=True):
                with np.errstate(invalid="ignore"):
                    found[:, index] = (up - down) / (above - below)[index]
        return slopes

    def _of_visits(
        self, model: Model, group: _Group, visits: _Visits, density: Array, slopes: Any = None
    ) -> tuple[Array, Array]:
        """Return the law's arguments for `visits`, and with the solution's `slopes` theirs too."""
        patches = None if visits.surveys[0].patches is None else np.arange(len(model.patches))
        values, found = self.study.observations[visits.name].with_slopes(
            model.values, density, group.times[:, None], patches, slopes
        )
        shape = (len(self.space) if slopes else 0, *values[0].shape)
        by_value = np.array([np.broadcast_to(each, shape) for each in found])
        return np.array(values)[:, visits.row, visits.column], by_value[
            ..., visits.row, visits.column
        ]

    def _reasons(self, models: Sequence[Model]) -> Iterator[str]:
        """Yield the reason for each survey that the solution cannot give."""
        for group in self._groups:
            density = self._density(models[group.start], group.times)
            for visits in group.visits:
                for survey in visits.surveys:
                    then = density[group.times == survey.time]
                    reason = self.study.why_impossible(
                        models[group.start], visits.name, survey, then
                    )
                    if reason:
                        yield reason


def _groups_of(study: Study, horizon: float) -> Iterator[_Group]:
    """Yield the surveys of each start that lie within the first share `horizon` of the surveyed time."""
    every = [survey.time for _, _, survey in study.surveys()]
    last = max(every) - (1 - horizon) * np.ptp(every)
    by_start: dict[int, dict[str, list[Survey]]] = defaultdict(lambda: defaultdict(list))
    for population, name, survey in study.surveys():
        if survey.time <= last:
            by_start[population.start][name].append(survey)
    for start, by_name in by_start.items():
        times = np.unique([each.time for surveys in by_name.values() for each in surveys])
        yield _Group(start, times, [_visits_of(name, by_name[name], times) for name in by_name])


def _visits_of(name: str, surveys: list[Survey], times: Array) -> _Visits:
    """Return all the values in a species' `surveys`, with their places in a solution at `times`."""
    rows = [np.full(len(each.values), times.searchsorted(each.time)) for each in surveys]
    columns = [np.zeros(1, int) if each.patches is None else each.patches for each in surveys]
    values = [each.values for each in surveys]
    return _Visits(name, surveys, np.hstack(rows), np.hstack(columns), np.hstack(values))


def _finite(values: Any) -> Array:
    """Return `values` with 0 for any that is not finite, as where a count of 0 is certain."""
    return np.where(np.isfinite(values), values, 0.0)
