"""Find the sums that fast processes conserve: the left null space of their stoichiometry.

A *cell* is one species in one patch, a *site* is a patch or link where a process acts, and a
*probe* is a random state at which the flows are compared.

A *flow* is a process's events per unit time at one site, and a *brood* is the offspring of one
event where a formula gives their number. *Gross* terms count gains and losses both as positive. An
*edge* is an extreme ray of the cone of conserved sums with no negative weight.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from meanfield.systems.conservation import conserved_weights
from meanfield.systems.fluxes import Flux
from meanfield.systems.full import FullSystem, effects_of
from patchpop.arrays import Array
from patchpop.expressions.absence import without
from patchpop.expressions.tree import Slot, reads_time

# No species has this index, so a rate `without` it is known only where densities do not matter.
_NOBODY = -1
# Flows that differ by less than this share differ only by rounding.
_SAME = 1e-11

# This is added to a divisor that may be 0.
_TINY = 1e-300
# A net change below this share of its gross terms is rounding.
_CANCELLED = 1e-12
# A singular value of scaled weights counts as 0 below this.
_RANK_TOLERANCE = 1e-9
# A weight counts as 0 below this relative size.
_NEGLIGIBLE_WEIGHT = 1e-9
# A weight from the linear program, which is less exact, counts as 0 below this.
_PROGRAM_TOLERANCE = 1e-7
# Two sets of weights are proportional if their ratios agree to within this share.
_PROPORTIONAL = 1e-9
# A weight within this relative distance of a whole number is that number.
_WHOLE = 1e-10
# There are this many more probes than flows, so that flows do not seem dependent by chance.
_SPARE_PROBES = 24
# The probes lie, by turns, within so many decades of the species' scales.
_PROBE_DECADES = [0.5, 3.0]
# The linear program is solved this often for each variable, with ever more random costs.
_ATTEMPTS_PER_VARIABLE = 4


def conserved_sums(full: FullSystem, time_scale: int, variables: Array) -> Array:
    """Return the weights `[sum, variable]` of the sums that one time scale's processes conserve.

    `variables[variable, cell]` are the sums that all faster processes conserve. The results are the
    smallest sums with no negative weight. Where there is a choice, those that the user has named
    come first. Differences make up the rest.
    """
    directions = _directions(full, time_scale)
    change, gross = directions @ variables.T, np.abs(directions) @ variables.T
    basis = conserved_weights(np.where(np.abs(change) > _CANCELLED * gross, change, 0), gross)
    # These are the weights of the sums that the user has named, in terms of the variables.
    named = [
        np.linalg.lstsq(variables.T, weights.ravel())[0]
        for weights in full.model.total_weights.values()
    ]
    # Each candidate is kept if it is linearly independent of those before it.
    chosen = np.empty((0, len(variables)))
    for candidate in itertools.chain(_candidates(basis, named), basis):
        if len(chosen) == len(basis):
            break
        extended = np.vstack([chosen, candidate])
        sized = extended / (np.abs(extended).max(axis=0) + _TINY)
        if np.linalg.matrix_rank(sized, _RANK_TOLERANCE) == len(extended):
            chosen = extended
    chosen = np.array([_rescaled(row, named) for row in chosen]).reshape(-1, len(variables))
    return chosen[np.argsort((chosen > 0).argmax(axis=1), kind="stable")]


def _directions(full: FullSystem, time_scale: int) -> Array:
    """Return `[direction, cell]`: the ways in which one time scale can change the densities.

    Flows that keep one ratio count as one. So A -> B beside A -> C conserves two sums, each with
    its share of A. Likewise a flow that is always a sum of others is shared out among them. Flows
    are compared by their *course*: their values at the probes, divided by the largest.
    """
    model, rng = full.model, np.random.default_rng(0)
    count = _SPARE_PROBES + sum(len(p.patch) for p in model.processes if p.time_scale == time_scale)
    decades = np.array(_PROBE_DECADES)[np.arange(count) % 2, None, None]
    probes = 10 ** (decades * rng.uniform(-1, 1, (count, *model.initial.shape)))
    probes *= full.scales.density * model.home
    # A flow that can be compared adds its effect to that of a course. Any other is a direction by
    # itself.
    effects_by_course: list[list[Array]] = []
    directions, courses = [], np.empty((0, len(probes)))
    with np.errstate(all="ignore"):
        for flux in (each for each in full.fluxes if each.process.time_scale == time_scale):
            flows = flux(probes) + np.zeros((len(probes), 1))
            is_smooth = not (flux.switches or reads_time(flux.process.rate.tree))
            for site, effect, is_fixed in _effects_by_site(full, flux):
                size = np.abs(flows[:, site]).max()
                course = flows[:, site] / size
                if not (is_smooth and is_fixed and (np.abs(course) > 0).all()):
                    directions.append(effect)
                elif (same := (np.abs(courses / course - 1) < _SAME).all(axis=1)).any():
                    effects_by_course[same.argmax()].append(size * effect)
                elif (shares := _shares_in(courses, course)) is not None:
                    for at in np.flatnonzero(shares):
                        effects_by_course[at].append(shares[at] * size * effect)
                else:
                    courses, effects_by_course = (
                        np.vstack([courses, course]),
                        [*effects_by_course, [size * effect]],
                    )
    for effects in effects_by_course:
        net, gross = np.sum(effects, axis=0), np.abs(effects).sum(axis=0)
        directions.append(np.where(np.abs(net) > _SAME * gross, net, 0) / (gross.max() or 1))
    return np.array(directions).reshape(-1, model.initial.size)


def _shares_in(courses: Array, course: Array) -> Array | None:
    """Return the weights with which `courses[flow, probe]` add up to `course`, if any do.

    Otherwise, or if there are fewer than two courses, it returns None.
    """
    if len(courses) < 2:
        return None
    ratios = (courses / course).T
    norms = np.linalg.norm(ratios, axis=0)
    if not np.isfinite(norms).all():
        return None
    shares = np.linalg.lstsq(ratios / norms, np.ones(len(course)))[0]
    # The fit is repeated without the courses whose weight is negligible.
    is_used = np.abs(shares) > np.sqrt(_SAME)
    shares[:] = 0
    shares[is_used] = np.linalg.lstsq((ratios / norms)[:, is_used], np.ones(len(course)))[0]
    return shares / norms if np.abs(ratios / norms @ shares - 1).max() < _SAME else None


def _effects_by_site(full: FullSystem, flux: Flux) -> Iterator[tuple[int, Array, bool]]:
    """Yield a site, the effect `[cell]` of an event there, and whether that is always the same.

    Sites where the rate is always 0 are left out. If the brood varies, the event and one offspring
    are yielded separately.
    """
    process, brood = flux.process, flux.process.brood
    event, *offspring = (each.toarray() for each in effects_of(full.model, process))
    for site in np.flatnonzero(without(process.rate, _NOBODY, process.patch) != 0).tolist():
        if brood is None:
            yield site, event[site], True
        elif isinstance(brood.tree, Slot):
            yield site, event[site] + brood.values[0, site] * offspring[0][site], True
        else:
            yield from ((site, each[site], False) for each in (event, offspring[0]))


def _candidates(basis: Array, named: list[Array]) -> Iterator[Array]:
    """Yield edges of the cone of conserved sums that have no negative weight.

    `basis[sum, variable]` spans all conserved sums. Edges within the sums that the user has `named`
    come first, then rows of the basis, and then what linear programming finds.
    """
    if not len(basis):
        return
    for weights in named:
        yield from _edge_within(basis, weights > _NEGLIGIBLE_WEIGHT * weights.max())
    yield from (row for row in basis if (row >= 0).all())
    from scipy.optimize import linprog

    # The least sum that holds a given variable lies on an edge.
    rng, count = np.random.default_rng(0), basis.shape[1]
    scaled_basis = basis / (np.abs(basis).max(axis=0) + _TINY)
    for attempt in range(_ATTEMPTS_PER_VARIABLE * count):
        held_at_one = scaled_basis[:, attempt % count][None]
        costs = scaled_basis @ rng.uniform(1, 1 + attempt // count, count)
        found = linprog(
            costs, -scaled_basis.T, np.zeros(count), held_at_one, [1], bounds=(None, None)
        )
        if found.success:
            yield from _edge_within(basis, found.x @ scaled_basis > _PROGRAM_TOLERANCE)


def _edge_within(basis: Array, support: Array) -> Iterator[Array]:
    """Yield the conserved sum of the variables in the mask `support`, if there is just one.

    Nothing is yielded if it has a negative weight. `basis[sum, variable]` spans all conserved sums.
    """
    scaled_basis = basis / (np.abs(basis).max(axis=0) + _TINY)
    mixes = null_space(
        np.vstack([scaled_basis[:, ~support].T, np.zeros(len(basis))]), _RANK_TOLERANCE
    )
    if mixes.shape[1] == 1:
        weights = np.where(
            support & (np.abs(mixes[:, 0] @ scaled_basis) > _NEGLIGIBLE_WEIGHT),
            mixes[:, 0] @ basis,
            0,
        )
        weights *= np.sign(weights.sum())
        if (weights >= 0).all():
            yield weights


def _rescaled(weights: Array, named: list[Array]) -> Array:
    """Return a sum's weights on the most natural scale.

    That is the scale of a sum that the user has `named`, or whole numbers, or else a largest weight
    of 1.
    """
    is_difference = (weights < 0).any()
    # The first nonzero weight is made positive.
    weights = weights * np.sign(weights[(weights != 0).argmax()])
    for named_weights in [] if is_difference else named:
        ratios = named_weights[weights > 0] / weights[weights > 0]
        if (
            ratios.min() > _NEGLIGIBLE_WEIGHT * named_weights.max() / weights.max()
            and np.ptp(ratios) < _PROPORTIONAL * ratios.min()
        ):
            return np.array([float(f"{each:.14g}") for each in named_weights * (weights > 0)])
    multiples = weights / np.abs(weights[weights != 0]).min()
    if np.allclose(multiples, np.rint(multiples), _WHOLE, 0):
        return np.rint(multiples)
    return np.array([float(f"{each:.14g}") for each in weights / weights.max()])
