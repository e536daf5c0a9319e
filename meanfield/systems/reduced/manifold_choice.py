"""Find out what set the fast equilibria form, and choose the variables that describe it.

The fast processes are followed to one equilibrium. If the null space of their Jacobian there has
more dimensions than they have conserved sums, and small nudges confirm it, the set is a curved
manifold. A *cell* is one species in one patch.

A `Level` holds the processes of one fast time scale. Its *variables* are the sums that all faster
processes conserve, or the densities if it is the fastest. Its *sums* are the sums of variables that
it conserves too, and a *signed* one is a difference. `rest` holds the variables at an equilibrium,
and `sizes` their scales. *Gross* terms count gains and losses both as positive.
"""

import graphlib
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from meanfield.systems.full import FullSystem
from meanfield.systems.moves import move_order
from meanfield.systems.reduced.curved_manifold import ROUNDING, CurvedManifold, fast_flow
from meanfield.systems.reduced.fast_equilibrium import FastEquilibrium
from meanfield.systems.reduced.slow_manifold import Level, SlowManifold, levels_of
from meanfield.systems.switches import has_kinks
from patchpop.arrays import Array
from patchpop.errors import AggregationError
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.lowered.processes import Process

Manifold = FastEquilibrium | SlowManifold | CurvedManifold

# A cell that starts empty is given this share of its scale.
_SEED = 1e-2
# A direction is neutral if the fast flow changes along it by less than this share of its gross
# terms.
_NEUTRAL = 1e-8
# The fast processes have settled after this many times their shortest time scale.
_AT_REST = 1e9
# A nudge of up to this share of a cell's size shows whether the fast processes take it back.
_NUDGE = 1e-5
# A state stays displaced if more than this share of the nudge remains.
_DISPLACED = 1e-3
# Coordinates that change along the manifold with at least this slope are preferred.
_WELL_INCLINED = 1e-2

# The start is multiplied by random factors in this range.
_JITTER = 0.95, 1.05
# The first implicit step is this share of the shortest time scale, so that it follows the flow.
_FIRST_STEP = 0.3


class _Chart(NamedTuple):
    """The weights that define a curved manifold's coordinates, and one point on it."""

    weights: Array  # [coordinate, cell]
    reference: Array  # [cell]


# Charts are cached, since one command asks many times. The key is the model's first process, so an
# entry lasts as long as that does.
_charts: WeakKeyDictionary[Process, _Chart | None] = WeakKeyDictionary()


def manifold_of(full: FullSystem) -> Manifold:
    """Return the simplest object that describes the fast equilibria of `full`.

    That is a `FastEquilibrium` if fast moves conserve only the totals of closed sets of patches, a
    `SlowManifold` for other conserved sums, or a `CurvedManifold`. It raises an `AggregationError`
    if no slow variable is left.
    """
    model = full.model
    if model.only_moves_are_fast and not _moves_may_cancel(model):
        return FastEquilibrium(full)
    levels = levels_of(full)
    if model.processes[0] not in _charts:
        with np.errstate(all="ignore"):
            _charts[model.processes[0]] = _chart_of(full, levels)
    if chart := _charts[model.processes[0]]:
        return CurvedManifold(full, *chart)
    if model.only_moves_are_fast:
        moves = FastEquilibrium(full)
        if len(levels[0].sums) <= len(moves.owners):
            return moves
    if not len(levels[-1].sums):
        raise AggregationError(
            f"{model.source}: aggregation does not apply. The fast processes conserve "
            "nothing, so no slow variable is left. Use `equilibria` to see where they lead."
        )
    return SlowManifold(full, levels)


def _moves_may_cancel(model: LoweredModel) -> bool:
    """Say whether the moves might balance in any arrangement, as in a game of pure chance.

    That is considered only if the move rates read densities in a cycle, and no rate has a kink or
    reads the time.
    """
    try:
        move_order(model)
    except graphlib.CycleError:
        return not (has_kinks(model) or model.reads_time)
    return False


def _chart_of(full: FullSystem, levels: list[Level]) -> _Chart | None:
    """Return coordinates for a curved manifold, or None if the conserved sums serve.

    It is also None if the fast processes do not come to rest.
    """
    model, scale = full.model, full.scales.density.ravel()
    cells = np.where(model.initial.ravel() > 0, model.initial.ravel(), _SEED * scale)
    # The jitter keeps a symmetric start from resting on an equilibrium that repels.
    cells = cells * model.home.ravel() * np.random.default_rng(0).uniform(*_JITTER, size=len(cells))
    for level in levels:
        rest = _state_at_rest(full, level, level.variables @ cells)
        if not np.isfinite(rest).all():
            return None  # The check along the solution will say why.
        sizes = np.fmax(rest, level.ceilings(level.sums @ rest))
        tangent = _tangent(full, level, rest, sizes)
        is_curved = tangent.shape[1] > len(level.sums) and _stays_displaced(
            full, level, rest, sizes
        )
        if is_curved and len(levels) > 1:
            raise AggregationError(
                f"{model.source}: the processes that run at 1/epsilon^{level.time_scale} rest on a curve "
                "or a surface that no sum describes, and that is aggregated only where all fast "
                "processes are on one time scale. `run` and `solve` take the model as it is."
            )
        # A difference is the only variable that goes round a corner, where one of its terms runs out.
        has_corner = (level.sums[level.is_signed] != 0).any(axis=0) & (rest == 0)
        is_smooth_difference = level.is_signed.any() and not has_corner.any() and len(levels) == 1
        if is_curved or (is_smooth_difference and tangent.shape[1] == len(level.sums)):
            return _Chart(_coordinates(full, level, tangent, sizes), rest @ level.variables)
    return None


def _state_at_rest(full: FullSystem, level: Level, state: Array) -> Array:
    """Return the level's variables once its processes have come to rest, or NaN if they do not.

    Implicit steps would wander along a curve of equilibria, so the flow is followed where it can be.
    """
    if level.inner:
        return level.solve_steady_state(full, level.sums @ state, state, _FIRST_STEP).variables
    cells = fast_flow(full, level.time_scale, state @ level.variables, _AT_REST)
    return level.variables @ np.where(cells < ROUNDING * full.scales.density.ravel(), 0.0, cells)


def _tangent(full: FullSystem, level: Level, rest: Array, sizes: Array) -> Array:
    """Return `[variable, direction]`: the null space of the fast Jacobian, in units of `sizes`."""
    _, jacobian, inner = level.field(full, rest, None)
    cells = level.inner.cells(inner) if level.inner and inner else rest @ level.variables
    gross = full.parts_on(level.time_scale, cells).gross
    terms = (level.variables @ gross @ np.abs(level.spread(inner)) * sizes).max(axis=1)
    rows = jacobian * sizes / np.where(terms > 0, terms, np.inf)[:, None]
    _, strengths, directions = np.linalg.svd(np.nan_to_num(rows))
    return directions[strengths < _NEUTRAL].T


def _stays_displaced(full: FullSystem, level: Level, rest: Array, sizes: Array) -> bool:
    """Say whether a nudge leads to an equilibrium that differs by more than its sums explain.

    A Jacobian can also be singular at a lone equilibrium, as that of 2 A -> B is at A = 0.
    """
    nudges = _NUDGE * np.random.default_rng(0).uniform(0, 1, (len(level.sums) + 1, len(sizes)))
    ends = np.array([_state_at_rest(full, level, rest + nudge * sizes) for nudge in nudges])
    shifts = np.nan_to_num((ends - rest) / sizes)
    # To first order, a lone equilibrium moves in no more directions than there are sums.
    return bool(np.linalg.svd(shifts, compute_uv=False)[-1] > _DISPLACED * _NUDGE)


def _coordinates(full: FullSystem, level: Level, tangent: Array, sizes: Array) -> Array:
    """Return the weights `[coordinate, cell]` of the manifold's coordinates.

    They are the first candidates that change independently of each other along the `tangent`.
    """
    chosen, unexplained = [], tangent
    for least_slope in (_WELL_INCLINED, _NEUTRAL):
        for candidate in _candidates(full, level):
            slope = candidate * sizes @ unexplained / np.linalg.norm(candidate * sizes)
            if (length := np.linalg.norm(slope)) > least_slope:
                chosen.append(candidate @ level.variables)
                # The direction that this coordinate measures is projected out of the tangent.
                unexplained = unexplained - np.outer(unexplained @ slope, slope) / length**2
    weights = np.array(chosen)
    return weights[np.argsort((weights > 0).argmax(axis=1), kind="stable")]


def _candidates(full: FullSystem, level: Level) -> Iterator[Array]:
    """Yield the conserved sums, then each species' total, and then each single density."""
    yield from level.sums[~level.is_signed]
    owners = full.owners[full.model.home.ravel()]
    yield from (1.0 * (owners == species) for species in np.unique(owners))
    yield from np.eye(len(owners))
