"""How fast constant moves mix a landscape, and whether it can act as one population."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from meanfield.aggregation.groups import Group, sparse_move_rates
from meanfield.aggregation.timescales import MOST_STEPS, SAFE_RATIO, Separation, slow_rates
from meanfield.solvers.integration import Integration
from meanfield.systems.aggregated import AggregatedSystem
from meanfield.systems.full import FullSystem
from meanfield.systems.sparse import generator
from patchpop.errors import PatchpopError, quietly
from patchpop.model.core import Model
from patchpop.model.slips import without_slips


def landscape_separation(model: Model) -> Separation | None:
    """With traits, for individuals that have the mean of the draws."""
    try:
        model = _with_mean_traits(model) if model.traits else model
    except PatchpopError:  # two species have traits of one name
        return None
    mixing = min(slowest_mixing(sparse_move_rates(model, s)) for s in range(len(model.species)))
    system = AggregatedSystem(full := FullSystem(model))
    with np.errstate(all="ignore"), quietly():
        grid = np.linspace(0, model.until, 21)
        times, totals = Integration(system, MOST_STEPS).as_far_as_possible(grid)
        slow = [slow_rates(full, system.spread(totals[rows])) for rows in full.clock.moments(times)]
        ratios = mixing / model.epsilon / np.concatenate(slow)
    if not np.isfinite(ratios).any():
        return None
    return Separation(float(ratios[0]), float(ratios.min()), float(times[ratios.argmin()]))


def slowest_mixing(rates: Any) -> float:
    """The least rate at which any unevenness fades, in fast time: the chain's spectral gap."""
    _, component = connected_components(rates, connection="strong")
    order = np.argsort(component, kind="stable")
    matrix, ends = generator(rates)[order][:, order], np.bincount(component).cumsum()
    starts, targets = (component[end] for end in rates.nonzero())
    leaky, sizes, leaving = (
        set(starts[starts != targets]),
        np.diff(ends, prepend=0),
        -matrix.diagonal(),
    )
    alone = leaving[ends[sizes == 1] - 1]
    slowest = alone[alone > 0].min(initial=np.inf)
    for index in np.flatnonzero(sizes > 1):
        own = slice(ends[index] - sizes[index], ends[index])
        values = np.sort(-_least_eigenvalues(matrix[own, own]).real)
        # Below the floor, an eigenvalue cannot be told from rounding.
        slowest = min(slowest, max(values[int(index not in leaky)], 1e-15 * leaving[own].max()))
    return float(slowest)


def _least_eigenvalues(matrix: Any) -> Any:
    if matrix.shape[0] <= 300:
        return np.linalg.eigvals(matrix.toarray())
    shift, start = (
        -1e-10 * matrix.diagonal().min(),
        np.random.default_rng(0).random(matrix.shape[0]),
    )
    try:
        return eigs(
            matrix.tocsc(),
            3,
            sigma=shift,
            v0=start,
            tol=1e-6,
            maxiter=100,
            return_eigenvectors=False,
        )
    except ArpackNoConvergence:  # many lie within the shift of 0
        return np.full(2, -shift)


def unity(
    model: Model, groups: Sequence[Group], separation: Separation | None
) -> tuple[bool | None, str]:
    """Whether the landscape acts as one population of each species, and why."""
    doubts = []
    for index, name in enumerate(model.species):
        sizes = [len(group.members) for group in groups if group.species == index]
        if len(sizes) > 1:
            doubts.append(
                f"It is too broken up to act as one population: {name} falls into {len(sizes):,} groups "
                f"that never mix, the largest with {max(sizes):,} of {len(model.patches):,} patches. Each "
                "has a total of its own."
            )
    if separation and separation.least < SAFE_RATIO:
        doubts.append(
            f"{'Even those are' if doubts else 'It is'} too large, or too weakly linked, to act as one "
            f"population above an epsilon of about {model.epsilon * separation.least / SAFE_RATIO:.1g}. "
            "The totals can still come close, if the parts that mix slowly are alike."
        )
    if doubts:
        return False, " ".join(doubts)
    return (
        (True, "It is linked and mixes fast enough to act as one population.")
        if separation
        else (None, "It is all linked.")
    )


@without_slips()
def _with_mean_traits(model: Model) -> Model:
    content = model.to_dict()
    for trait in model.traits:
        means = trait.means()
        by_patch = [means.get(patch, 0.0) for patch in range(len(model.patches))]
        if trait.name in content.setdefault("parameters", {}):
            raise PatchpopError(trait.name)
        content["parameters"][trait.name] = by_patch
        content["species"][trait.owner].pop("traits", None)
    return Model.from_dict(content, source=model.source)
