"""The first instants, in which the fast processes take a state to their equilibrium."""

from typing import NamedTuple

import numpy as np

from meanfield.systems.full import FullSystem
from meanfield.systems.lsoda import LSODA_LOCK
from patchpop import deadline
from patchpop.arrays import Array

_MOST_STEPS = 20_000


class InitialLayer(NamedTuple):
    """Times are in units of epsilon."""

    excess: Array  # by cell: the slow change within it, less what it would have been at rest
    duration: float  # until it is within a thousandth of where it ends
    ends_at: Array | None  # None if it never settles


def initial_layer(full: FullSystem, start: Array, settled: Array) -> InitialLayer:
    """Follow the fast processes alone to their equilibrium, with the clock held.

    Parameters
    ----------
    full
        The full ODE.
    start
        The cells that it starts from.
    settled
        The equilibrium that is expected.

    Returns
    -------
    InitialLayer
        The path.
    """
    from scipy.integrate import LSODA

    size, by_species = len(start), np.maximum(start, np.nan_to_num(settled))
    scale = np.bincount(full.owners, by_species)[full.owners]
    scale = np.where(scale > 0, scale, full.scales.density.ravel())
    with LSODA_LOCK, np.errstate(all="ignore"):
        at_rest = np.nan_to_num(full.slow(settled))
        rates = np.abs(np.nan_to_num([full.fast_jacobian(each) for each in (start, settled)]))
        if not (speed := rates.diagonal(axis1=1, axis2=2).max() or rates.max()):
            return InitialLayer(np.zeros(size), 0.0, start)

        def change(_: float, state: Array) -> Array:
            return np.append(full.fast(state[:size]), full.slow(state[:size]) - at_rest)

        def jacobian(_: float, state: Array) -> Array:
            slopes = np.vstack([full.fast_jacobian(state[:size]), full.slow_jacobian(state[:size])])
            return np.nan_to_num(np.hstack([slopes, np.zeros_like(slopes)]))

        gross = np.nan_to_num(full.slow_parts(scale).gross @ scale + np.abs(at_rest)) + 1e-300
        errors = np.append(1e-20 * scale, 1e-9 * gross / speed + 1e-30 * scale)
        # Whatever takes longer than the whole run has not been fast.
        end = max(100 * full.model.until / float(np.max(full.epsilon)), 1e4 / speed)
        state = np.append(start, np.zeros(size))
        solver = LSODA(change, 0.0, state, end, rtol=1e-9, atol=errors, jac=jacobian)
        times, path, mark = [0.0], [start], 0
        while solver.status == "running" and len(times) < _MOST_STEPS:
            deadline.spend(2e-4)
            solver.step()
            times.append(solver.t)
            path.append(solver.y[:size].copy())
            if solver.t > 2 * times[mark]:
                is_still = (np.abs(path[-1] - path[mark]) < 1e-8 * scale).all()
                if is_still and (np.abs(path[-1] - settled) < 0.01 * scale).all():
                    break
                mark = len(times) - 1
        # A third time scale leaves the rest a little off `settled`.
        excess = solver.y[size:] - solver.t * change(0, solver.y)[size:]
    is_away = (np.abs(np.array(path) - path[-1]) > 1e-3 * scale).any(axis=1)
    duration = times[np.flatnonzero(is_away)[-1] + 1] if is_away.any() else 0.0
    has_settled = solver.status != "failed" and duration < 0.6 * times[-1]
    return InitialLayer(np.nan_to_num(excess), duration, path[-1] if has_settled else None)
