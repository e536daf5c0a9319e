"""Give a model another start, without freezing one that follows epsilon or the size."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.model.core import Model

# Starts that agree to this relative tolerance differ only by floating-point error.
_SAME_START = 1e-12


def starting_at(model: Model, density: Array) -> Model:
    """Return the model with the start `density[species, patch]`.

    A species of the order of epsilon gets a start that is proportional to epsilon, so it stays of
    that order.
    """
    starts: dict[str, Any] = {}
    for name, row, is_small in zip(model.species, density, model.is_small, strict=True):
        scaled = (
            [f"{value / model.epsilon!r} * epsilon" for value in row.tolist()] if is_small else row
        )
        starts[f"{name}.initial"] = scaled
    return model.replace(starts)


def rounded_to(model: Model, density: Array) -> Model:
    """Return the model with the start `density[species, patch]`, a rounding of its present one.

    A start that is written in terms of epsilon or the size keeps its expression, times a factor.
    """
    follows_a_scale = model.starts_use("epsilon") | model.starts_use("size")
    starts: dict[str, Any] = {}
    for index, name in enumerate(model.species):
        unrounded, row = model.initial[index], density[index]
        if not follows_a_scale[index]:
            starts[f"{name}.initial"] = row
        elif not np.allclose(row, unrounded, _SAME_START, 0):
            factors = (row / np.where(unrounded != 0, unrounded, 1)).tolist()
            written = zip(_by_patch(model, name), factors, strict=True)
            starts[f"{name}.initial"] = [f"({text}) * {factor!r}" for text, factor in written]
    return model.replace(starts)


def _by_patch(model: Model, name: str) -> list[Any]:
    """Return the start of species `name` as it is written, with one number or expression for each patch."""
    written = model.species[name].initial
    if isinstance(written, Mapping):
        by_name = {str(patch): text for patch, text in written.items()}
        return [by_name.get(patch, 0) for patch in model.patches]
    return list(written) if isinstance(written, tuple) else [written] * len(model.patches)
