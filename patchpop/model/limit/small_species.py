"""Find the species that start at an amount of the order of epsilon, and stay there.

An enzyme is the usual example (Heineken, Tsuchiya and Aris 1967). It is scarce, but so quick that
it changes its substrate at an ordinary rate. A limit that froze it, or dropped it, would be wrong.

Such a species is *small*. A *term* is the part of a process's rate that is on one time scale, which
is a power of 1/epsilon, so 0 is slow. `Terms` pairs each term with its process.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from patchpop.arrays import Array
from patchpop.expressions.evaluation import in_state
from patchpop.expressions.expansion import ZERO
from patchpop.expressions.tree import densities
from patchpop.model.limit.rate_terms import RateTerm
from patchpop.model.lowered.processes import Process

Terms = Sequence[tuple[Process, RateTerm]]

_STATES = 200  # how many random states are tried
_DECADES = 3  # to either side of a species' start, for the states that are tried
_LARGE = 1e4  # times its start: an amount at which a small species must stop growing
_ROUNDING = 1e-12  # a net change below this share of the gains and losses counts as 0
# The largest weight of a species in the weighted sum that `_Changes.bounded` seeks.
_MOST_UNEVEN_WEIGHTS = 1e4


def small_species(
    candidates: Collection[int],
    terms_if: Callable[[Collection[int]], Terms],
    values: Mapping[str, Array],
    start: Array,
    until: float,
) -> frozenset[int]:
    """Choose the candidates that stay small, and that matter to some other species all the same.

    The `candidates` start absent or at an amount of the order of epsilon. `terms_if` gives the terms
    of the processes within patches, if the given species are small.

    `values` are the parameters by patch, `start` is the densities `[species, patch]`, and `until`
    is the end time. Species are given and returned as indices.
    """
    small, changes = sorted(candidates), _Changes(values, start, until)
    # Drop those that can grow without bound, until the rest all stay bounded.
    while small and (bounded := changes.bounded(terms_if(small), small)) != small:
        small = bounded
    if not small:
        return frozenset()
    terms = terms_if(small)
    # Keep the groups that are ever present, and that act on some ordinary species.
    is_seeded = start.any(axis=1) | changes.is_supplied(terms, small)
    chosen: set[int] = set()
    for group in _groups(terms, small):
        if is_seeded[list(group)].any() and _matters(terms, group, small):
            chosen |= group
    return frozenset(chosen)


class _Changes:
    """Works out what the terms do to each species' total, in many random states."""

    def __init__(self, values: Mapping[str, Array], start: Array, until: float) -> None:
        self._values, self._start, self._rng = values, start, np.random.default_rng(0)
        self._times = self._rng.uniform(0, until, (_STATES, 1))

    def bounded(self, terms: Terms, small: list[int]) -> list[int]:
        """Return those of the `small` species that the fast terms cannot raise without bound.

        A linear program seeks a weighted sum of them, with as many positive weights as it can, that
        no fast time scale raises in states where some are large. Those with a weight are returned.
        """
        from scipy.optimize import linprog

        count = len(small)
        # In each state a species is large or absent. The first half of the states have one large
        # species each, and the rest a random set.
        is_large = self._rng.random((_STATES, count)) < 0.5
        is_large[: _STATES // 2] = np.arange(_STATES // 2)[:, None] % count == np.arange(count)
        by_scale = self._by_time_scale(terms, small, _LARGE * is_large)
        fast = [change[:, small] for scale, change in by_scale.items() if scale]
        rows = np.vstack([np.zeros((1, count)), *fast])
        rows /= np.abs(rows).max(axis=1, keepdims=True) + np.finfo(float).tiny
        # The unknowns are the weights, and then each weight capped at 1, whose sum is maximised.
        limits = np.block([[rows, np.zeros_like(rows)], [-np.eye(count), np.eye(count)]])
        bounds = [(0, _MOST_UNEVEN_WEIGHTS)] * count + [(0, 1)] * count
        best = linprog(np.repeat([0, -1], count), limits, np.zeros(len(limits)), bounds=bounds)
        has_weight = best.x[count:] > 0.5 if best.success else np.zeros(count, dtype=bool)
        return [species for species, kept in zip(small, has_weight, strict=True) if kept]

    def is_supplied(self, terms: Terms, small: list[int]) -> Array:
        """Say, by species, whether it increases while all the small ones are absent."""
        by_scale = self._by_time_scale(terms, small, np.zeros((_STATES, len(small))))
        gains = [(change > 0).any(axis=0) for change in by_scale.values()]
        return np.any([np.zeros(len(self._start), dtype=bool), *gains], axis=0)

    def _by_time_scale(self, terms: Terms, small: list[int], factors: Array) -> dict[int, Array]:
        """Return, by time scale, the net rates of change `[state, species]` over all patches.

        The states are drawn at random round the start. The densities of the `small` species are
        then multiplied by `factors[state, small species]`.
        """
        typical = self._start.max(axis=1)
        scale_if_absent = np.ones(len(typical))
        scale_if_absent[small] = self._values["epsilon"][0]
        decades = self._rng.uniform(-_DECADES, _DECADES, (_STATES, *self._start.shape))
        density = np.where(typical > 0, typical, scale_if_absent)[:, None] * 10**decades
        density[:, small] *= factors[..., None]
        net: dict[int, Array] = defaultdict(lambda: np.zeros(density.shape[:2]))
        gross: dict[int, Array] = defaultdict(lambda: np.zeros(density.shape[:2]))
        for process, term in terms:
            patch = process.patch[term.sites]
            flux = in_state(term.limit, self._values, density, self._times, patch)
            can_act = (density[:, list(process.reactants)][..., patch] > 0).all(axis=1)
            flux = np.where(can_act & np.isfinite(flux), flux, 0.0)
            if process.per_capita:
                flux = flux * density[:, process.actor][:, patch]
            for (species, _), change in term.stoichiometry.items():
                net[term.time_scale][:, species] += change * flux.sum(axis=1)
                gross[term.time_scale][:, species] += np.abs(change * flux).sum(axis=1)
        return {s: np.where(np.abs(net[s]) > _ROUNDING * gross[s], net[s], 0.0) for s in net}


def _read_by(process: Process, term: RateTerm) -> set[int]:
    """Return the species whose densities a term's flux depends on."""
    read = {density.species for density in densities(term.limit)}
    if process.per_capita and process.actor is not None and term.limit != ZERO:
        read.add(process.actor)
    return read


def _groups(terms: Terms, small: list[int]) -> list[set[int]]:
    """Partition the `small` species into groups, joining any that take part in the same term."""
    groups = [{species} for species in small]
    for process, term in terms:
        members = _read_by(process, term) | {species for species, _ in term.stoichiometry}
        overlapping = [group for group in groups if group & members]
        if overlapping:
            groups = [group for group in groups if group not in overlapping] + [
                set().union(*overlapping)
            ]
    return groups


def _matters(terms: Terms, group: set[int], small: list[int]) -> bool:
    """Say whether the group still changes an ordinary species in the limit."""
    return any(
        _read_by(process, term) & group
        for process, term in terms
        if any(species not in small for species, _ in term.stoichiometry)
    )
