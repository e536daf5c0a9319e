"""A model's interventions, random parameters and traits, in the limit as epsilon tends to 0.

Epsilon is the ratio of the fast time scale to the slow one. Aggregation derives the model that
holds in this limit.
"""

import numpy as np

from patchpop.errors import AggregationError, InputError, quietly
from patchpop.model.core import Model
from patchpop.model.limit.rates import TAKEN_AS_IT_IS
from patchpop.model.written.dependencies import dependents, words_in

# Interventions and draws are taken to their limit by their values at this epsilon.
_TINY = 1e-12


def acts_with_epsilon(model: Model) -> bool:
    """Say whether epsilon enters an intervention, a random parameter or a trait."""
    traits = [species.traits for species in model.species.values()]
    starts = [species.initial for species in model.species.values()] if model.traits else []
    assigned = [list(each.set) for each in model.interventions]
    words = words_in((model.interventions, assigned, model.random, traits, starts))
    return bool(words) and bool(words & dependents(model.parameters, {"epsilon"}))


def _refuse_fast_interventions(model: Model) -> None:
    """Refuse interventions that come ever more often, or that may change a rate's time scale."""
    varying = dependents(model.parameters, {"epsilon"}) if model.interventions else set()
    for number, each in enumerate(model.interventions, 1):
        place = f"{model.source}: interventions[{number}]"
        for key in ("every", "rate"):
            if words_in(getattr(each, key)) & varying:
                raise AggregationError(
                    f"{place}.{key}: aggregation does not apply, since how often it acts depends on "
                    f"epsilon. Write its mean effect as a reaction, or give a number. {TAKEN_AS_IT_IS}"
                )
        for name, text in each.set.items():
            if name in model.parameters and words_in((name, text)) & varying:
                raise AggregationError(
                    f"{place}.set: aggregation does not apply, since {name} is set, and depends on "
                    "epsilon before or after that. Keep epsilon in the rate, and set a plain parameter "
                    f"beside it. {TAKEN_AS_IT_IS}"
                )


def acting_at_limit(model: Model) -> Model:
    """Return a model whose interventions, draws and traits are at their limit as epsilon shrinks.

    That is a copy with a tiny epsilon, or `model` itself if none of them uses epsilon. A model with
    noise, or with small species (whose amounts are of the order of epsilon), is also returned as it
    is, since those may be measured in its own epsilon. Raises `AggregationError` if there is no
    limit.
    """
    if not acts_with_epsilon(model):
        return model
    _refuse_fast_interventions(model)
    if model.is_small.any() or model.noises:
        return model
    try:
        with quietly():
            tiny = model.replace(epsilon=min(_TINY, model.epsilon))
    except InputError as error:
        raise AggregationError(
            f"{error} That is so as epsilon shrinks, so aggregation does not apply."
        ) from None
    for (key, mean), mean_at_limit in zip(
        _mean_draws(model).items(), _mean_draws(tiny).values(), strict=True
    ):
        if mean_at_limit > mean / np.sqrt(_TINY) > 0:
            raise AggregationError(
                f"{model.source}: {key}: aggregation does not apply, since its draws grow without bound "
                f"as epsilon shrinks. Draw a plain value, and put epsilon in the rate. {TAKEN_AS_IT_IS}"
            )
    return tiny


def _mean_draws(model: Model) -> dict[str, float]:
    """Return each random parameter's and trait's largest absolute mean over patches, by its key."""
    means = {f"random.{name}": float(np.abs(model.values[name]).max()) for name in model.random}
    for trait in (each for each in model.traits if not each.is_age):
        means[trait.key] = max(map(abs, trait.means().values()))
    return means
