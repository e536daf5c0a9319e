"""The state that the other species settle in, without those that are rare."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import null_space

from meanfield.solution import solve
from patchpop.arrays import Array
from patchpop.errors import InputError, LimitError, listed, quietly
from patchpop.model.core import Model

_MOST_DOUBLINGS, _MOST_PERIODS, _SETTLED = 40, 2000, 1e-7


def settled(model: Model, rare: Sequence[int], aggregated: bool, period: float | None) -> Array:
    """Their densities `[species, patch]`, at the start of a period if there is one."""
    density, span = _start_without(model, rare), 2 * period if period else model.until
    largest = density.sum(axis=1)
    for _ in range(_MOST_DOUBLINGS):
        times = [span / 2, span] if period else span * np.array([0.5, 0.6180339887, 0.8, 1])
        try:
            course = followed(model, density, times, aggregated)
        except LimitError:
            break
        totals, density = course.sum(axis=-1), course[-1]
        largest = np.maximum(largest, totals.max(axis=0))
        # A trough is no extinction, but a fall that goes on to nothing is.
        is_gone = (totals[0] < 1e-14 * largest) & (np.diff(totals, axis=0) <= 0).all(axis=0)
        changes = np.abs(course - density).sum(axis=-1).max(axis=0)
        if (is_gone | (changes <= _SETTLED * totals[-1])).all():
            return density * ~is_gone[:, None]
        if (span := 2 * span) > _MOST_PERIODS * (period or np.inf) or largest.max() > 1e100:
            break
    others = listed(name for at, name in enumerate(model.species) if at not in rare)
    raise InputError(
        f"{model.source}: without the rare species, the others ({others}) reach no stable state: they "
        "may cycle, or grow without bound. Use `solve`, from a small start of the rare ones."
    )


def followed(model: Model, start: Array, times: Any, aggregated: bool) -> Array:
    """`[time, species, patch]`"""
    starts = {f"{name}.initial": row for name, row in zip(model.species, start, strict=True)}
    with quietly():
        own = model.replace(starts, until=float(times[-1]))
        return solve(own, aggregated=aggregated, times=times, max_steps=20_000).density.values


def _start_without(model: Model, rare: Sequence[int]) -> Array:
    """In a closed population those who are taken away return to their source, as I does to S."""
    start, count = model.initial.copy(), len(model.species)
    changes = [
        process.changes_among(count) for process in model.processes if not process.changes_patch
    ]
    changes += [np.eye(count)[process.actor] for process in model.processes if process.brood]
    conserved = null_space(np.reshape(changes, (-1, count))).T if changes else np.eye(count)
    sources = [
        source
        for change in changes
        if (change[list(rare)] > 0).any()
        for source in np.flatnonzero(change < 0).tolist()
        if source not in rare
    ]
    for species in rare:
        for source in sources:
            own, other = conserved[:, species], conserved[:, source]
            factor = own @ other / (other @ other + 1e-300)
            if other @ other > 1e-12 and factor > 0 and np.allclose(own, factor * other):
                start[source] += factor * start[species] * model.home[source]
                break
        start[species] = 0
    return start
