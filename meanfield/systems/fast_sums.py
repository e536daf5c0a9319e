"""The sums that fast processes conserve: the left null space of their stoichiometry."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from meanfield.systems.conservation import conserved_weights
from meanfield.systems.fluxes import Flux
from meanfield.systems.full import FullSystem, effects_of
from patchpop.arrays import Array
from patchpop.errors import AggregationError
from patchpop.expressions.absence import without
from patchpop.expressions.tree import Slot, reads_time

_NOBODY = -1


def conserved_sums(full: FullSystem, time_scale: int, variables: Array) -> Array:
    """`[sum, variable]`, for the processes of one time scale. `variables[variable, cell]` are the
    sums that all faster ones conserve.

    The sums are the smallest ones with no negative weight. Where there is a choice, those that
    the user has named come first.
    """
    directions = _directions(full, time_scale)
    change, gross = directions @ variables.T, np.abs(directions) @ variables.T
    basis = conserved_weights(np.where(np.abs(change) > 1e-12 * gross, change, 0), gross)
    named = [
        np.linalg.lstsq(variables.T, own.ravel())[0] for own in full.model.total_weights.values()
    ]
    chosen = np.empty((0, len(variables)))
    for candidate in _candidates(basis, named):
        if len(chosen) == len(basis):
            break
        more = np.vstack([chosen, candidate])
        sized = more / (more.max(axis=0) + 1e-300)
        chosen = more if np.linalg.matrix_rank(sized, 1e-9) == len(more) else chosen
    if len(chosen) < len(basis):
        raise AggregationError(
            f"{full.model.source}: the fast processes conserve a difference of densities, and only "
            "sums can be aggregated. `run` and `solve` take the model as it is."
        )
    chosen = np.array([_plain(row, named) for row in chosen]).reshape(-1, len(variables))
    return chosen[np.argsort((chosen > 0).argmax(axis=1), kind="stable")]


def _directions(full: FullSystem, time_scale: int) -> Array:
    """`[direction, cell]`: the ways in which the processes can change the densities.

    Flows that keep one ratio count as one. So A -> B beside A -> C conserves two sums, each with
    its share of A.
    """
    model, rng = full.model, np.random.default_rng(0)
    decades = np.array([0.5, 3.0])[np.arange(24) % 2, None, None]
    probes = 10 ** (decades * rng.uniform(-1, 1, (24, *model.initial.shape)))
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
                elif (same := (np.abs(courses / course - 1) < 1e-11).all(axis=1)).any():
                    joined[same.argmax()].append(size * effect)
                else:
                    courses, joined = np.vstack([courses, course]), [*joined, [size * effect]]
    for effects in joined:
        net, gross = np.sum(effects, axis=0), np.abs(effects).sum(axis=0)
        apart.append(np.where(np.abs(net) > 1e-13 * gross, net, 0) / (gross.max() or 1))
    return np.array(apart).reshape(-1, model.initial.size)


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
    for own in named:
        ratios = own[weights > 0] / weights[weights > 0]
        if ratios.min() > 1e-9 * own.max() / weights.max() and np.ptp(ratios) < 1e-9 * ratios.min():
            return np.array([float(f"{each:.14g}") for each in own * (weights > 0)])
    whole = weights / weights[weights > 0].min()
    if np.allclose(whole, np.rint(whole), 1e-10, 0):
        return np.rint(whole)
    return np.array([float(f"{each:.14g}") for each in weights / weights.max()])
