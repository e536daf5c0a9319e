"""The sums that fast processes conserve: the left null space of their stoichiometry."""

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

_NOBODY = -1
_SAME = 1e-11  # flows that differ by less than this share differ only by rounding


def conserved_sums(full: FullSystem, time_scale: int, variables: Array) -> Array:
    """`[sum, variable]`, for the processes of one time scale. `variables[variable, cell]` are the
    sums that all faster ones conserve.

    The sums are the smallest ones with no negative weight. Where there is a choice, those that
    the user has named come first. Differences make up the rest.
    """
    directions = _directions(full, time_scale)
    change, gross = directions @ variables.T, np.abs(directions) @ variables.T
    basis = conserved_weights(np.where(np.abs(change) > 1e-12 * gross, change, 0), gross)
    named = [
        np.linalg.lstsq(variables.T, own.ravel())[0] for own in full.model.total_weights.values()
    ]
    chosen = np.empty((0, len(variables)))
    for candidate in itertools.chain(_candidates(basis, named), basis):
        if len(chosen) == len(basis):
            break
        more = np.vstack([chosen, candidate])
        sized = more / (np.abs(more).max(axis=0) + 1e-300)
        chosen = more if np.linalg.matrix_rank(sized, 1e-9) == len(more) else chosen
    chosen = np.array([_plain(row, named) for row in chosen]).reshape(-1, len(variables))
    return chosen[np.argsort((chosen > 0).argmax(axis=1), kind="stable")]


def _directions(full: FullSystem, time_scale: int) -> Array:
    """`[direction, cell]`: the ways in which the processes can change the densities.

    Flows that keep one ratio count as one. So A -> B beside A -> C conserves two sums, each with
    its share of A. Likewise a flow that is always a sum of others is shared out among them.
    """
    model, rng = full.model, np.random.default_rng(0)
    count = 24 + sum(len(p.patch) for p in model.processes if p.time_scale == time_scale)
    decades = np.array([0.5, 3.0])[np.arange(count) % 2, None, None]
    probes = 10 ** (decades * rng.uniform(-1, 1, (count, *model.initial.shape)))
    probes *= full.scales.density * model.home
    joined: list[list[Array]] = []
    apart, courses = [], np.empty((0, len(probes)))
    with np.errstate(all="ignore"):
        for flux in (each for each in full.fluxes if each.process.time_scale == time_scale):
            flows = flux(probes) + np.zeros((len(probes), 1))
            is_smooth = not (flux.switches or reads_time(flux.process.rate.tree))
            for site, effect, is_fixed in _effects_by_site(full, flux):
                size = np.abs(flows[:, site]).max()
                course = flows[:, site] / size
                if not (is_smooth and is_fixed and (np.abs(course) > 0).all()):
                    apart.append(effect)
                elif (same := (np.abs(courses / course - 1) < _SAME).all(axis=1)).any():
                    joined[same.argmax()].append(size * effect)
                elif (shares := _shares_in(courses, course)) is not None:
                    for at in np.flatnonzero(shares):
                        joined[at].append(shares[at] * size * effect)
                else:
                    courses, joined = np.vstack([courses, course]), [*joined, [size * effect]]
    for effects in joined:
        net, gross = np.sum(effects, axis=0), np.abs(effects).sum(axis=0)
        apart.append(np.where(np.abs(net) > _SAME * gross, net, 0) / (gross.max() or 1))
    return np.array(apart).reshape(-1, model.initial.size)


def _shares_in(courses: Array, course: Array) -> Array | None:
    """Return the weights with which `courses[flow, probe]` add up to `course`, if any do."""
    if len(courses) < 2:
        return None
    ratios = (courses / course).T
    norms = np.linalg.norm(ratios, axis=0)
    if not np.isfinite(norms).all():
        return None
    shares = np.linalg.lstsq(ratios / norms, np.ones(len(course)))[0]
    is_used = np.abs(shares) > np.sqrt(_SAME)
    shares[:] = 0
    shares[is_used] = np.linalg.lstsq((ratios / norms)[:, is_used], np.ones(len(course)))[0]
    return shares / norms if np.abs(ratios / norms @ shares - 1).max() < _SAME else None


def _effects_by_site(full: FullSystem, flux: Flux) -> Iterator[tuple[int, Array, bool]]:
    """Where its rate is not always 0: what an event does, and whether that is always the same."""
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
    """Edges of the cone of conserved sums that have no negative weight."""
    if not len(basis):
        return
    for weights in named:
        yield from _edge_within(basis, weights > 1e-9 * weights.max())
    yield from (row for row in basis if (row >= 0).all())
    from scipy.optimize import linprog

    # The least sum that holds a given variable lies on an edge.
    rng, count = np.random.default_rng(0), basis.shape[1]
    units = basis / (np.abs(basis).max(axis=0) + 1e-300)
    for attempt in range(4 * count):
        own = units[:, attempt % count][None]
        costs = units @ rng.uniform(1, 1 + attempt // count, count)
        found = linprog(costs, -units.T, np.zeros(count), own, [1], bounds=(None, None))
        if found.success:
            yield from _edge_within(basis, found.x @ units > 1e-7)


def _edge_within(basis: Array, support: Array) -> Iterator[Array]:
    """The one conserved sum of these variables, if there is just one."""
    units = basis / (np.abs(basis).max(axis=0) + 1e-300)
    mixes = null_space(np.vstack([units[:, ~support].T, np.zeros(len(basis))]), 1e-9)
    if mixes.shape[1] == 1:
        weights = np.where(support & (np.abs(mixes[:, 0] @ units) > 1e-9), mixes[:, 0] @ basis, 0)
        weights *= np.sign(weights.sum())
        if (weights >= 0).all():
            yield weights


def _plain(weights: Array, named: list[Array]) -> Array:
    """On the user's scale, or in whole numbers, or else with a largest weight of 1."""
    is_difference = (weights < 0).any()
    weights = weights * np.sign(weights[(weights != 0).argmax()])
    for own in [] if is_difference else named:
        ratios = own[weights > 0] / weights[weights > 0]
        if ratios.min() > 1e-9 * own.max() / weights.max() and np.ptp(ratios) < 1e-9 * ratios.min():
            return np.array([float(f"{each:.14g}") for each in own * (weights > 0)])
    whole = weights / np.abs(weights[weights != 0]).min()
    if np.allclose(whole, np.rint(whole), 1e-10, 0):
        return np.rint(whole)
    return np.array([float(f"{each:.14g}") for each in weights / weights.max()])
