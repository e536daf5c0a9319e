"""Check along a trajectory that the moves settle, in one way only, and faster than all else."""

import numpy as np

from meanfield.solvers.integration import Integration
from meanfield.systems.aggregated import AggregatedSystem, VaryingSystem
from meanfield.systems.full import FullSystem
from meanfield.systems.moves import moves_vary, representative_times
from meanfield.systems.rate_checks import check_rates
from patchpop.arrays import Array, first_true
from patchpop.errors import AggregationError, listed, quietly
from patchpop.model.core import Model

MOST_CELLS = 60
MOST_STEPS = 20_000


def checked_ratios(model: Model) -> tuple[Array, Array]:
    """Some times, and the ratio of the time scales at each. Raises if aggregation does not apply."""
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
            phases = representative_times(model)
            nearest = np.abs(times - phases[:, None]).argmin(axis=1)
            times, totals = np.append(times, phases), np.vstack([totals, totals[nearest]])
        ratios = np.concatenate(
            [_check(system, times[rows], totals[rows]) for rows in system.clock.moments(times)]
        )
    return times, ratios


def _landmarks(times: Array, totals: Array) -> tuple[Array, Array]:
    """Evenly along the path, and each total's extremes."""
    steps = np.abs(np.diff(totals, axis=0)) / (totals.max(axis=0) + 1e-300)
    travelled = np.append(0, steps.sum(axis=1).cumsum())
    along = np.searchsorted(travelled, np.linspace(0, travelled[-1], 40))
    rows = np.unique([*along, *totals.argmin(axis=0), *totals.argmax(axis=0), len(times) - 1])
    return times[rows], totals[rows]


def _check_start(system: VaryingSystem) -> None:
    """An equilibrium of the moves that repels matters only if the model starts on it and stays."""
    full, fast_equilibrium, model = system.full, system.fast_equilibrium, system.model
    if fast_equilibrium.order is not None:
        return
    scale = fast_equilibrium.by_cell(system.start)
    (shares, _) = fast_equilibrium.stationary(full, system.start)
    own = np.where(scale > 0, model.initial / scale, shares)
    left = fast_equilibrium.relaxed(full, scale, fast_equilibrium.normalised(own), 0.3)
    seeded = full.slow((left * scale).ravel()).reshape(left.shape) > 0
    if (wrong := (left == 0) & (shares > 0.001) & ~seeded).any():
        species, patch = np.argwhere(wrong)[0]
        raise AggregationError(
            f"{model.source}: aggregation does not apply. {list(model.species)[species]} starts absent "
            f"from {model.patches[patch]!r}, and nothing brings it there, though the moves would keep "
            f"{shares[species, patch]:.0%} of it there once some were. Start with some in that patch."
        )


def _check(system: VaryingSystem, times: Array, totals: Array) -> Array:
    full, fast_equilibrium, model = system.full, system.fast_equilibrium, system.model
    scale, (shares, _) = fast_equilibrium.by_cell(totals), fast_equilibrium.stationary(full, totals)

    by_species = totals @ (fast_equilibrium.owners[:, None] == np.arange(len(model.species)))
    present = model.home & (by_species > 0)[..., None]

    def refusal(row: int, why: str) -> AggregationError:
        state = listed(f"{name} = {by_species[row, s]:.4g}" for s, name in enumerate(model.species))
        return AggregationError(
            f"{model.source}: aggregation does not apply. At t = {times[row]:.4g}, where {state}, "
            f"{why} The totals alone then do not fix what happens; use `run` and `solve`."
        )

    if fast_equilibrium.order is None:
        starts = np.random.default_rng(0).random((16, *shares.shape)) ** 6 + 1e-3
        ends = fast_equilibrium.relaxed(full, scale, fast_equilibrium.normalised(starts), 0.3)
        apart = np.nan_to_num(np.abs(ends - shares) * present).max(axis=(-2, -1))
        if (row := first_true(apart.max(axis=0) > 0.001)) is not None:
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
    jacobians = fast_equilibrium.drift(full, scale, shares)[1]
    slow = full.slow_rates((shares * scale).reshape(len(times), -1))
    ratios = np.full(len(times), np.inf)
    for row, cells in enumerate(present.reshape(len(times), -1)):
        if not np.isfinite([jacobians[row][np.ix_(cells, cells)].sum(), shares[row].sum()]).all():
            raise refusal(row, "the moves alone reach no equilibrium, so they never settle.")
        values = np.linalg.eigvals(jacobians[row][np.ix_(cells, cells)])
        conserved = int(present[row].any(axis=1)[fast_equilibrium.owners].sum())
        mixing = -values[np.argsort(np.abs(values))[conserved:]].real.max(initial=-np.inf)
        if mixing < -1e-6 * np.abs(values).max(initial=0):
            raise refusal(row, "the equilibrium of the moves repels, so they never settle on it.")
        if mixing == 0 and row == 0:
            raise refusal(row, "the move rates vanish, so every arrangement is an equilibrium.")
        ratios[row] = max(mixing, 0) / model.epsilon / slow[row] if slow[row] else np.inf
    return ratios
