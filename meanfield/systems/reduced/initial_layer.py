"""Follow the initial layer, in which the fast processes take a state to their equilibrium.

LSODA integrates the fast processes in fast time, and adds up what the slow ones do meanwhile.
"""

from typing import NamedTuple

import numpy as np

from meanfield.systems.full import FullSystem
from meanfield.systems.lsoda import LSODA_LOCK
from patchpop import deadline
from patchpop.arrays import Array

# The solver stops after this many steps.
_MOST_STEPS = 20_000

# This keeps a tolerance above 0.
_TINY = 1e-300
# This is the solver's relative tolerance, for the densities and for the slow change.
_TOLERANCE = 1e-9
# These shares of a species' scale are absolute tolerances. They are small, since rare species may
# grow.
_DENSITY_ERROR = 1e-20
_EXCESS_ERROR = 1e-30
# The layer is followed for at most this many lengths of the run.
_MOST_RUNS = 100
# If it is longer, the limit is this many of the layer's shortest time scale.
_MOST_TIME_SCALES = 1e4
# This forecast of one step's cost is counted against the command's time limit.
_SECONDS_PER_STEP = 2e-4
# The path has ended if it moves by less than this share of the scale while the time doubles.
_STILL = 1e-8
# It must also be within this share of the scale from the expected equilibrium.
_NEAR_EXPECTED = 0.01
# The layer lasts while a density is more than this share of its scale from where it ends.
_AWAY = 1e-3
# It has settled if it lasts for less than this share of the time for which it was followed.
_SETTLED_WITHIN = 0.6


class InitialLayer(NamedTuple):
    """What happens while the fast processes settle. Times are in units of epsilon.

    `excess` is the slow change in each density during the layer, less what it would have been at
    rest. `duration` is the time until the densities are within a thousandth of their scale from
    `ends_at`, which is None if they never settle.
    """

    excess: Array
    duration: float
    ends_at: Array | None


def initial_layer(full: FullSystem, start: Array, settled: Array) -> InitialLayer:
    """Follow the fast processes alone to their equilibrium, with the clock held.

    Parameters
    ----------
    full
        The full ODE.
    start
        The densities that it starts from, flattened over species and patches.
    settled
        The equilibrium that is expected.

    Returns
    -------
    InitialLayer
        The slow change within the layer, its duration, and where it ends.
    """
    from scipy.integrate import LSODA

    size, larger = len(start), np.maximum(start, np.nan_to_num(settled))
    # Each density's scale is its species' sum over the patches, or its typical density if that is
    # 0.
    scale = np.bincount(full.owners, larger)[full.owners]
    scale = np.where(scale > 0, scale, full.scales.density.ravel())
    with LSODA_LOCK, np.errstate(all="ignore"):
        at_rest = np.nan_to_num(full.slow(settled))
        rates = np.abs(np.nan_to_num([full.fast_jacobian(each) for each in (start, settled)]))
        speed = rates.diagonal(axis1=1, axis2=2).max() or rates.max()
        if not speed:
            return InitialLayer(np.zeros(size), 0.0, start)

        # The solver's state is the densities, followed by the excess so far.
        def change(_: float, state: Array) -> Array:
            return np.append(full.fast(state[:size]), full.slow(state[:size]) - at_rest)

        def jacobian(_: float, state: Array) -> Array:
            slopes = np.vstack([full.fast_jacobian(state[:size]), full.slow_jacobian(state[:size])])
            return np.nan_to_num(np.hstack([slopes, np.zeros_like(slopes)]))

        gross = np.nan_to_num(full.slow_parts(scale).gross @ scale + np.abs(at_rest)) + _TINY
        absolute_tolerances = np.append(
            _DENSITY_ERROR * scale, _TOLERANCE * gross / speed + _EXCESS_ERROR * scale
        )
        # Whatever takes longer than the whole run has not been fast.
        end = max(
            _MOST_RUNS * full.model.until / float(np.max(full.epsilon)), _MOST_TIME_SCALES / speed
        )
        state = np.append(start, np.zeros(size))
        solver = LSODA(
            change, 0.0, state, end, rtol=_TOLERANCE, atol=absolute_tolerances, jac=jacobian
        )
        times, path, last_check = [0.0], [start], 0
        while solver.status == "running" and len(times) < _MOST_STEPS:
            deadline.spend(_SECONDS_PER_STEP)
            solver.step()
            times.append(solver.t)
            path.append(solver.y[:size].copy())
            if solver.t > 2 * times[last_check]:
                is_still = (np.abs(path[-1] - path[last_check]) < _STILL * scale).all()
                if is_still and (np.abs(path[-1] - settled) < _NEAR_EXPECTED * scale).all():
                    break
                last_check = len(times) - 1
        # A third time scale leaves the equilibrium a little off `settled`.
        excess = solver.y[size:] - solver.t * change(0, solver.y)[size:]
    is_away = (np.abs(np.array(path) - path[-1]) > _AWAY * scale).any(axis=1)
    duration = times[np.flatnonzero(is_away)[-1] + 1] if is_away.any() else 0.0
    has_settled = solver.status != "failed" and duration < _SETTLED_WITHIN * times[-1]
    return InitialLayer(np.nan_to_num(excess), duration, path[-1] if has_settled else None)
