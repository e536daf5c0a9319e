"""This module arranges a model's surveys for fitting, and gives the model at any parameter values.

A *census* is all that was seen of one population at one time. A *population* is one of the table's
replicates. The populations are independent, and share their rates.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from experiments.fitting.space import Space
from patchpop import checks
from patchpop.arrays import Array, first_true
from patchpop.errors import InputError, quietly, within
from patchpop.model.core import Model
from patchpop.model.lowered.fitting.observation import observations_of
from patchpop.model.written import overrides
from patchpop.model.written.surveys import Survey


class Census(NamedTuple):
    """The `surveys` at one `time`, each with the name of its species or sum."""

    time: float
    surveys: list[tuple[str, Survey]]

    @property
    def size(self) -> int:
        """The number of values that were seen."""
        return sum(len(survey.values) for _, survey in self.surveys)


class Population(NamedTuple):
    """The `censuses` of the replicate `label`, in order. It starts as the study's model number `start`."""

    label: str
    start: int
    censuses: list[Census]


class Study:
    """A `model` with its surveys, to be fitted in full or `aggregated`.

    `observations` say how each species is seen. `parameters` are the plain parameters that stand for
    the estimated values in the models that `models_at` returns.
    """

    def __init__(self, model: Model, aggregated: bool) -> None:
        self.model, self.aggregated = model, aggregated
        free = [each for each in model.free if not (aggregated and each.target == "epsilon")]
        self.space = Space(free, [written_value(model, each.target) for each in free])
        with quietly():
            plain, self.parameters = _with_plain_parameters(model, self.space)
            with within(model.source):
                self.observations = observations_of(
                    plain, plain.surveys, plain.scope, plain.values, with_exact=True
                )
            # Reading the surveys again would slow down every change of parameters.
            bare, starts, self.populations = replace(plain, observed=None), [], []
            for label, censuses in _censuses(model).items():
                start = _own_start(model, label)
                if start not in starts:
                    starts.append(start)
                self.populations.append(Population(label, starts.index(start), censuses))
            self._models = [bare.replace(start) if start else bare for start in starts]
        if not self.populations:
            raise InputError(
                f"{model.source}: observed: no survey is left to fit, between the start and until. "
                "Raise until, or check origin."
            )

    def models_at(self, point: Array) -> list[Model]:
        """Return the model at this `point`, once for each different start of the populations."""
        if not self.parameters:
            return self._models
        changes = dict(zip(self.parameters, self.space.values_at(point).tolist(), strict=True))
        return [model.renumbered(changes) for model in self._models]

    def surveys(self) -> Iterator[tuple[Population, str, Survey]]:
        """Yield every survey that is scored, with its population and its species' name."""
        for population in self.populations:
            for census in population.censuses:
                yield from ((population, name, survey) for name, survey in census.surveys)

    def arguments(self, model: Model, name: str, survey: Survey, density: Array) -> list[Array]:
        """Return the arguments `[..., patch visited]` of a survey's law, where the densities are these."""
        return self.observations[name].arguments(model.values, density, survey.time, survey.patches)

    def log_chances(self, model: Model, census: Census, counts: Array) -> Array:
        """Return the log-density of a census for each row of `counts`, as `[row, patch]`.

        A survey of the whole landscape counts in the first patch.
        """
        found, density = np.zeros((len(counts), len(model.patches))), counts / model.size
        for name, survey in census.surveys:
            arguments = self.arguments(model, name, survey, density)
            columns = [0] if survey.patches is None else survey.patches
            found[:, columns] += self.observations[name].law.log_density(survey.values, *arguments)
        return found

    def described(self, name: str, survey: Survey, visit: int = 0) -> str:
        """Return the words for one visit of a survey, such as "N = 4 at t = 2 in patch 'a'"."""
        words = f"{name} = {survey.values[visit]:g} at t = {survey.time:g}"
        if survey.patches is not None and len(self.model.patches) > 1:
            words += f" in patch {self.model.patches[survey.patches[visit]]!r}"
        return f"{words} of replicate {survey.replicate!r}" if survey.replicate else words

    def described_census(self, census: Census) -> str:
        """Return the words for a whole census, with its values if they are few."""
        name, first = census.surveys[0]
        if census.size == 1:
            return f"the survey {self.described(name, first)}"
        words = f"the survey at t = {census.time:g}"
        if all(len(survey.values) == 1 for _, survey in census.surveys):
            seen = ", ".join(f"{name} = {each.values[0]:g}" for name, each in census.surveys)
            words += f" ({seen})"
        return f"{words} of replicate {first.replicate!r}" if first.replicate else words

    def why_impossible(self, model: Model, name: str, survey: Survey, density: Array) -> str | None:
        """Say which visit of a survey no row of `density` can give, and why. Return None if there is none."""
        seen, arguments = self.observations[name], self.arguments(model, name, survey, density)
        visit = first_true((seen.law.log_density(survey.values, *arguments) == -np.inf).all(axis=0))
        if visit is None:
            return None
        words, columns = self.described(name, survey, visit), [each[:, visit] for each in arguments]
        if seen.is_exact:
            low, high = columns[0].min(), columns[0].max()
            reason = f"the model has {low:g}" + (f" to {high:g}" if high > low else "")
            return f"the survey {words} is taken to be exact, and {reason} there"
        nearest = np.abs(np.nan_to_num(columns[0]) - survey.values[visit]).argmin()
        law = f"{seen.kind}({', '.join(f'{each[nearest]:.4g}' for each in columns)})"
        if not seen.law.is_valid(*columns).any():
            return f"for the survey {words}, the error is {law}, but it needs {seen.law.rule}"
        return f"the survey {words} cannot come from {law}, which is the model's error there"


def written_value(model: Model, target: str) -> float:
    """Return the value that the file gives `target`, as a mean over patches, or NaN if it is a formula."""
    name, patch = overrides.split_target(target)
    species = name.removesuffix(".initial")
    if target.rstrip().endswith("*"):
        return 1.0
    if name in model.values:
        by_patch = model.values[name]
    elif species in model.species:
        by_patch = model.initial[list(model.species).index(species)]
        by_patch = by_patch[by_patch != 0] if patch is None and by_patch.any() else by_patch
    else:
        owner, key = overrides.owners_in(model.to_dict()).get(name, ({}, ""))
        return float(owner[key]) if checks.is_number(owner.get(key)) else math.nan
    return float(by_patch.mean() if patch is None else by_patch[model.scope.patch(patch)])


def with_values(model: Model, values: dict[str, float]) -> Model:
    """Return `model` with these `values` for its estimated targets."""
    with quietly():
        return model.replace(overrides.in_order(values)) if values else model


def _with_plain_parameters(model: Model, space: Space) -> tuple[Model, list[str]]:
    """Return the model with each estimated value as a parameter of its own, and those parameters' names.

    A likelihood then treats `r[rich]`, `N.initial` and `N.death` just as it does `K`.
    """
    content, names, changes = {**model.to_dict(), "fit": {}}, [], {}
    parameters = content.setdefault("parameters", {})
    whole_names = [overrides.split_target(target)[0] for target in space.names]
    for target, value in zip(space.names, space.values_at(space.start).tolist(), strict=True):
        is_plain = target in parameters and whole_names.count(target) == 1
        if is_plain or target in ("epsilon", "size"):
            names.append(target)
            changes[target] = value
            continue
        name = f"estimate_{len(names)}"
        while name in model.to_toml():
            name += "_"
        names.append(name)
        parameters[name], changes[target] = value, name
    with within(model.source):
        overrides.apply(content, model.patches, overrides.in_order(changes), {})
    return Model.from_dict(content, source=model.source), names


def _censuses(model: Model) -> dict[str, list[Census]]:
    """Return each replicate's censuses that are scored: those up to `until`, less one that gave the start."""
    assert model.observed is not None
    found: dict[str, dict[float, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for name, surveys in model.surveys.items():
        for survey in surveys:
            if survey.time <= model.until and (survey.time > 0 or not model.observed.start):
                found[survey.replicate][survey.time].append((name, survey))
    return {
        label: [Census(*each) for each in sorted(by_time.items())]
        for label, by_time in found.items()
    }


def _own_start(model: Model, label: str) -> dict[str, float]:
    """Return the factors that turn the model's start, which is from all replicates, into that of one."""
    assert model.observed is not None
    factors = {}
    for name in (name for name in model.surveys if name in model.species and model.observed.start):
        every, own = defaultdict(list), defaultdict(list)
        for survey in (each for each in model.surveys[name] if each.time == 0):
            patches = [0] if survey.patches is None else survey.patches.tolist()
            for patch, value in zip(patches, survey.values.tolist(), strict=True):
                every[patch].append(value)
                if survey.replicate == label:
                    own[patch].append(value)
        summary = np.max if model.observed.kind == "occupied" else np.mean
        for patch, values in own.items():
            if summary(values) != summary(every[patch]):
                target = f'{name}.initial["{model.patches[patch]}"]*'
                factors[target] = float(summary(values) / summary(every[patch]))
    return factors
