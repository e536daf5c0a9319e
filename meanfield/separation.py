"""Check along a trajectory that the moves settle, in one way only, and faster than all else."""

from typing import NamedTuple

import numpy as np

from meanfield.full import FullSystem
from meanfield.integration import Integration
from meanfield.rate_checks import check_rates
from meanfield.reduced import VaryingSystem
from meanfield.shares import telling_times
from meanfield.sparse_algebra import is_large, patch_blocks
from patchpop.arrays import Array
from patchpop.errors import AggregationError, LimitError, RateError, listed, quietly
from patchpop.model.core import Model

MOST_CELLS = 60
SAFE_RATIO = 3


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
    times, totals = np.zeros(1), system.start[None]
    with np.errstate(all="ignore"), quietly():
        check_rates(system.full, times, system.full.start[None])
        _check(system, times, totals)
        for share in (1, 0.5, 0.1, 0.01):  # as far as the solution can be followed
            grid = (
                share
                * model.until
                * np.union1d(np.linspace(0, 1, 401), np.geomspace(1e-4, 0.1, 50))
            )
            try:
                times, totals = _landmarks(grid, Integration(system, 20_000).states_at(grid))
                break
            except (LimitError, RateError):
                continue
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
        if not np.isfinite(jacobians[row][np.ix_(cells, cells)]).all():
            raise refusal(row, "the moves alone reach no equilibrium.")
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
    if is_large(full.model):
        blocks = (
            patch_blocks(full.slow, full.density(state), full.typical_density) for state in states
        )
        return np.array([np.abs(np.linalg.eigvals(each)).max() for each in blocks])
    steps = 1e-6 * (states.max(axis=1) + 1e-6 * full.typical_density)[:, None, None]
    nudged = states[:, None] + steps * np.eye(states.shape[1]) * full.model.home.ravel()
    jacobians = np.nan_to_num(
        (full.slow(nudged) - full.slow(states)[:, None]) / steps, posinf=0, neginf=0
    )
    return np.abs(np.linalg.eigvals(jacobians)).max(axis=1)
