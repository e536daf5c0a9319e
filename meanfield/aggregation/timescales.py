"""Check along a trajectory that the moves settle, in one way only, and faster than all else."""

from typing import NamedTuple

import numpy as np

from meanfield.aggregation.groups import moves_vary, telling_times
from meanfield.solvers.integration import Integration
from meanfield.systems.aggregated import AggregatedSystem, VaryingSystem
from meanfield.systems.full import FullSystem
from meanfield.systems.rate_checks import check_rates
from meanfield.systems.sparse import is_large
from patchpop.arrays import Array
from patchpop.errors import AggregationError, listed, quietly
from patchpop.model.core import Model

MOST_CELLS = 60
SAFE_RATIO = 3
MOST_STEPS = 20_000


class Separation(NamedTuple):
    """The slowest mixing rate over the fastest demographic one: at the start, and at its least."""

    start: float
    least: float
    time: float

    def to_dict(self) -> dict[str, float | None]:
        return {key: value if np.isfinite(value) else None for key, value in self._asdict().items()}

    def text(self) -> str:
        text = f"The slowest mixing is {self.least:.3g} times as fast as demography"
        text += f", at worst (t = {self.time:.3g})."
        return text + (
            " That is too slow to be sure of the aggregated model there."
            if self.least < SAFE_RATIO
            else ""
        )


def separation_of(model: Model) -> Separation | None:
    """None if nothing mixes, or nothing else happens. Raises if aggregation does not apply."""
    system = VaryingSystem(FullSystem(model))
    start = np.zeros(1), system.start[None]
    with np.errstate(all="ignore"), quietly():
        check_rates(system.full, start[0], system.full.start[None])
        _check(system, *start)
        _check_start(system)
        grid = model.until * np.union1d(np.linspace(0, 1, 401), np.geomspace(1e-5, 0.1, 80))
        # With moves that vary it is also a check of whether aggregation applies, and so goes further.
        steps = MOST_STEPS if moves_vary(model) else MOST_STEPS // 4
        followed = system if moves_vary(model) else AggregatedSystem(system.full)
        times, totals = _landmarks(*Integration(followed, steps).as_far_as_possible(grid))
        if model.reads_time:
            phases = telling_times(model)
            nearest = np.abs(times - phases[:, None]).argmin(axis=1)
            times, totals = np.append(times, phases), np.vstack([totals, totals[nearest]])
        ratios = np.concatenate(
            [_check(system, times[rows], totals[rows]) for rows in system.clock.moments(times)]
        )
    if not np.isfinite(ratios).any():
        return None
    return Separation(float(ratios[0]), float(ratios.min()), float(times[ratios.argmin()]))


def _landmarks(times: Array, totals: Array) -> tuple[Array, Array]:
    """Evenly along the path, and each total's extremes."""
    steps = np.abs(np.diff(totals, axis=0)) / (totals.max(axis=0) + 1e-300)
    travelled = np.append(0, steps.sum(axis=1).cumsum())
    along = np.searchsorted(travelled, np.linspace(0, travelled[-1], 40))
    rows = np.unique([*along, *totals.argmin(axis=0), *totals.argmax(axis=0), len(times) - 1])
    return times[rows], totals[rows]


def _check_start(system: VaryingSystem) -> None:
    """An equilibrium of the moves that repels matters only if the model starts on it and stays."""
    full, settling, model = system.full, system.settling, system.model
    if settling.order is not None:
        return
    scale, (shares, _) = settling.by_cell(system.start), settling.settle(full, system.start)
    own = np.where(scale > 0, model.initial / scale, shares)
    left = settling.relaxed(full, scale, settling.normalised(own), 0.3)
    seeded = full.slow((left * scale).ravel()).reshape(left.shape) > 0
    for species, patch in np.argwhere((left == 0) & (shares > 1e-3) & ~seeded)[:1]:
        raise AggregationError(
            f"{model.source}: aggregation does not apply. {list(model.species)[species]} starts absent "
            f"from {model.patches[patch]!r}, and nothing brings it there, though the moves would keep "
            f"{shares[species, patch]:.0%} of it there once some were. Start with some in that patch."
        )


def _check(system: VaryingSystem, times: Array, totals: Array) -> Array:
    full, settling, model = system.full, system.settling, system.model
    scale, (shares, _) = settling.by_cell(totals), settling.settle(full, totals)

    by_species = totals @ (settling.owners[:, None] == np.arange(len(model.species)))
    present = model.home & (by_species > 0)[..., None]

    def refusal(row: int, why: str) -> AggregationError:
        state = listed(f"{name} = {by_species[row, s]:.4g}" for s, name in enumerate(model.species))
        return AggregationError(
            f"{model.source}: aggregation does not apply. At t = {times[row]:.4g}, where {state}, "
            f"{why} The totals alone then do not fix what happens; use `run` and `solve`."
        )

    if settling.order is None:
        starts = np.random.default_rng(0).random((16, *shares.shape)) ** 6 + 1e-3
        ends = settling.relaxed(full, scale, settling.normalised(starts), 0.3)
        apart = np.nan_to_num(np.abs(ends - shares) * present).max(axis=(-2, -1))
        for row in np.flatnonzero(apart.max(axis=0) > 1e-3).tolist():
            other = ends[apart[:, row].argmax(), row]
            species, patch = np.unravel_index(
                (np.abs(other - shares[row]) * present[row]).argmax(), other.shape
            )
            raise refusal(
                row,
                f"the moves can settle in more than one way: {model.patches[patch]!r} can hold "
                f"{shares[row, species, patch]:.0%} or {other[species, patch]:.0%} of "
                f"{list(model.species)[species]}.",
            )
    jacobians = settling.drift(full, scale, shares)[1]
    slow = slow_rates(full, (shares * scale).reshape(len(times), -1))
    ratios = np.full(len(times), np.inf)
    for row, cells in enumerate(present.reshape(len(times), -1)):
        if not np.isfinite([jacobians[row][np.ix_(cells, cells)].sum(), shares[row].sum()]).all():
            raise refusal(row, "the moves alone reach no equilibrium, so they never settle.")
        values = np.linalg.eigvals(jacobians[row][np.ix_(cells, cells)])
        conserved = int(present[row].any(axis=1)[settling.owners].sum())
        mixing = -values[np.argsort(np.abs(values))[conserved:]].real.max(initial=-np.inf)
        if mixing < -1e-6 * np.abs(values).max(initial=0):
            raise refusal(row, "the equilibrium of the moves repels, so they never settle on it.")
        if mixing == 0 and row == 0:
            raise refusal(row, "the move rates vanish, so every arrangement is an equilibrium.")
        ratios[row] = max(mixing, 0) / model.epsilon / slow[row] if slow[row] else np.inf
    return ratios


def slow_rates(full: FullSystem, states: Array) -> Array:
    """The spectral radius of the slow part's Jacobian."""
    if not is_large(full.model):
        return np.abs(np.linalg.eigvals(full.slow_jacobian(states))).max(axis=-1)
    # On a landscape, that of each patch's own block.
    species, patches = full.model.initial.shape
    cells = np.arange(species * patches).reshape(species, patches).T
    rows, columns = (each.ravel() for each in np.broadcast_arrays(cells[..., None], cells[:, None]))
    blocks = (full.sparse_jacobian(state, moves=False)[rows, columns] for state in states)
    return np.array(
        [
            np.abs(np.linalg.eigvals(each.reshape(patches, species, species))).max()
            for each in blocks
        ]
    )
