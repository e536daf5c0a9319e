"""Sums of totals that never change, as S + I in a closed epidemic.

Such a sum makes every equilibrium one of a continuum. Holding it at its start leaves isolated branches.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from patchpop.arrays import Array


def conserved_weights(changes: Array) -> Array | None:
    """By species, from the totals' `changes[sample, species]`. None unless there is just one such sum."""
    changes = changes[np.isfinite(changes).all(axis=1)]
    if len(changes) <= changes.shape[1]:
        return None
    sizes = np.where(changes.any(axis=0), np.abs(changes).max(axis=0), 1)
    _, strengths, directions = np.linalg.svd(changes / sizes, full_matrices=False)
    if (strengths < 1e-9).sum() != 1:
        return None
    weights = np.where(np.abs(directions[-1]) > 1e-7, directions[-1], 0) / sizes
    weights /= weights[np.abs(weights).argmax()]
    return weights if (weights >= 0).all() else None


@dataclass(frozen=True)
class Held:
    """`system`, with a pull toward one level of the sum. On that level the two are the same."""

    system: Any
    weights: Array  # by equation
    level: float

    @property
    def owners(self) -> Array:
        return self.system.owners

    def derivative(self, states: Array) -> Array:
        room = 1 - (states @ self.weights)[..., None] / self.level
        pull = 10 / self.system.model.until * states * (self.weights > 0) * room
        return self.system.derivative(states) + pull
