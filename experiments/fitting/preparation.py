"""This module checks that a likelihood suits a model, and settles the limits within which it works."""

from contextlib import suppress

import numpy as np

import ibm
import meanfield
from experiments.fitting.likelihoods.base import BLOCKS, MASTER, ODE, Setting
from experiments.fitting.study import Study
from patchpop.errors import (
    AggregationError,
    InputError,
    PatchpopError,
    SeparationWarning,
    quietly,
    setting_aside,
    warn,
)
from patchpop.expressions.tree import COMPARISONS, Apply, Node, Number, densities, walk
from patchpop.model.core import Model
from patchpop.model.totals import Sampler
from patchpop.model.written.overrides import split_target

# A solution may take this many times the steps that it takes at the file's values, and at least the
# second number. Values that need more are so far off that they are not worth the wait.
_MORE_STEPS, _LEAST_STEPS = 30, 3000
# By default a particle may grow to this many times the largest survey, and at least to the second number.
_MORE_INDIVIDUALS, _LEAST_POPULATION = 1000, 1e6
# For each kind of survey, this is the error that a message suggests.
_USUAL_ERRORS = {
    "count": "poisson({} * size)",
    "density": "normal({}, sd)",
    "occupied": "bernoulli(1 - exp(-{} * size))",
}
_BLOCK_APPROXIMATION = (
    "The block filter weights each patch on its own, and so forgets how neighbours depend on each other. "
    "Its likelihood is biased, and more so the faster individuals move."
)


def setting_for(study: Study, likelihood: str, max_population: float | None) -> Setting:
    """Return the setting for this `likelihood`, or raise an error that says why it does not suit."""
    _check_errors(study, likelihood)
    _check_free(study, likelihood)
    with quietly():
        model = study.models_at(study.space.start)[0]
    if study.aggregated and likelihood == ODE:
        meanfield.aggregate(model)  # This refuses a model whose reduction is not its limit.
    if likelihood == ODE:
        if len(study.space):
            meanfield.note_study()
        return Setting(ODE, study.aggregated, _most_steps(model, study.aggregated), np.inf)
    per_unit = model.size if study.model.observed and study.model.observed.kind == "density" else 1
    largest = per_unit * max(np.abs(survey.values).sum() for _, _, survey in study.surveys())
    most = max_population or max(_MORE_INDIVIDUALS * float(largest), _LEAST_POPULATION)
    if likelihood == BLOCKS:
        _check_blocks(study)
    # The chain and the particle are made here only so that a model which has none is refused.
    with quietly():
        if likelihood == MASTER:
            meanfield.chain_of(model, study.aggregated, None)
            return Setting(
                MASTER, study.aggregated, _LEAST_STEPS, most, averages_exactly=study.aggregated
            )
        chain = meanfield.averaging_for_filter(model).chain if study.aggregated else None
        ibm.particles_for(model, 1, np.random.default_rng(0), most, chain)
    return Setting(
        likelihood,
        study.aggregated,
        _LEAST_STEPS,
        most,
        averages_exactly=isinstance(chain, Sampler),
    )


def approximation_of(setting: Setting, model: Model) -> str | None:
    """Return what the `setting` approximates for this fitted `model`, or None."""
    if setting.likelihood == BLOCKS:
        return _BLOCK_APPROXIMATION
    if not setting.aggregated:
        return None
    if not setting.is_noisy or setting.averages_exactly:
        return "The fast processes are infinitely fast."
    return meanfield.words_for_mean_densities(model)


def doubts_about(setting: Setting, model: Model) -> tuple[str | None, list[str]]:
    """Return why the ODE of a fitted `model` is of no use, if it is not, and what `solve` would warn of."""
    if setting.likelihood != ODE:
        return None, []
    # An epsilon that was not fitted says nothing of how well the time scales are apart.
    with quietly() as heard, setting_aside(SeparationWarning):
        try:
            meanfield.solve(model, aggregated=setting.aggregated, max_steps=setting.max_steps)
        except AggregationError as error:
            return f"at the estimates, {_as_clause(model, error).rstrip('.')}", []
        except PatchpopError as error:
            heard.append(str(error))
    return None, [f"At the estimates, {_as_clause(model, each)}" for each in heard]


def _as_clause(model: Model, message: object) -> str:
    return str(message).replace(f"{model.source}: ", "")


def _most_steps(model: Model, aggregated: bool) -> int:
    """Return the most steps for one solution of the ODE, or refuse a model that has no single one."""
    if model.noises or model.has_random_environment:
        raise InputError(
            f"{model.source}: the likelihood ode follows one solution, but this model has noise, random "
            "parameters or random times. Use --likelihood particles."
        )
    with suppress(PatchpopError), quietly():
        steps = meanfield.solve(model, aggregated=aggregated, points=2).attrs["steps"]
        return max(_MORE_STEPS * int(steps), _LEAST_STEPS)
    return _MORE_STEPS * _LEAST_STEPS


def _check_errors(study: Study, likelihood: str) -> None:
    """Refuse surveys without an `error` that the likelihood cannot take as exact."""
    model = study.model
    assert model.observed is not None
    for name, seen in study.observations.items():
        if likelihood == ODE and any(map(_asks_for_presence, seen.trees)):
            raise InputError(
                f"{model.source}: observed.error.{name}: it asks whether a patch is empty, but an ODE never "
                "empties one. Use --likelihood master, particles or blocks; or an error such as "
                f"{_USUAL_ERRORS['occupied'].format(name)}."
            )
    for _, name, survey in study.surveys():
        if not study.observations[name].is_exact:
            continue
        kind = str(model.observed.kind)
        if likelihood == ODE or kind == "density":
            example = _USUAL_ERRORS[kind].format(name)
            exact = "; or, if it was seen exactly, use --likelihood master or particles"
            raise InputError(
                f"{model.source}: observed: {name} has no error, and a density never matches a survey "
                f'exactly. Add one, as in error = {{ {name} = "{example}" }}'
                f"{'' if kind == 'density' else exact}."
            )
        broken = np.flatnonzero(survey.values % 1 != 0)
        if len(broken) and name in model.species:
            raise InputError(
                f"{model.source}: observed: the survey {study.described(name, survey, broken[0])} is no "
                f"whole count. Correct it, or give {name} an error such as normal({name} * size, sd)."
            )


def _asks_for_presence(tree: Node) -> bool:
    """Say whether a bound expression compares a density with 0."""
    comparisons = (n for n in walk(tree) if isinstance(n, Apply) and n.operation in COMPARISONS)
    return any(densities(each) and Number(0.0) in each.args for each in comparisons)


def _check_free(study: Study, likelihood: str) -> None:
    """Refuse an entry of `[fit]` that the likelihood cannot estimate, and warn of one that loses values."""
    model = study.model
    assert model.observed is not None
    surveyed_starts = [f"{name}.initial" for name in model.surveys if model.observed.start]
    for target in study.space.names:
        name, patch = split_target(target)
        is_whole = patch is None and not target.rstrip().endswith("*")
        if is_whole and name in surveyed_starts and model.observed.kind != "occupied":
            raise InputError(
                f"{model.source}: fit.{target}: the start is taken from the first survey. Remove this "
                "entry, or start = true."
            )
        if is_whole and name in model.values and np.ptp(model.values[name]):
            warn(
                f"{model.source}: fit.{target}: {name} differs between patches, but the fit gives it one "
                f'value. For one in each patch, write "{name}[{model.patches[0]}]" and so on; for a common '
                f'factor, "{name}*".'
            )
    with quietly():
        plain = study.models_at(study.space.start)[0]
    for target, parameter in zip(study.space.names, study.parameters, strict=True):
        is_rounded = plain.starts_use(parameter) & ~plain.starts_by_chance
        if likelihood == MASTER and is_rounded.any():
            raise InputError(
                f"{model.source}: fit.{target}: it sets a start, which is rounded to whole individuals, so "
                f'the likelihood has steps. Add initial_draw = "poisson" to '
                f"[species.{list(model.species)[is_rounded.argmax()]}]."
            )


def _check_blocks(study: Study) -> None:
    """Refuse a study that the block filter cannot take."""
    source = study.model.source
    if study.aggregated:
        raise InputError(
            f"{source}: the aggregated model has no patches to make blocks of. Use --likelihood particles."
        )
    is_by_patch = all(survey.patches is not None for _, _, survey in study.surveys())
    if len(study.model.patches) > 1 and not is_by_patch:
        raise InputError(
            f"{source}: the block filter needs surveys by patch. Name their column in [observed], as in "
            'patch = "Site"; or use --likelihood particles.'
        )
