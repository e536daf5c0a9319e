"""Solve age classes quickly, by the exponential Runge-Kutta method of Cox and Matthews (2002).

The old die so quickly that their equations are stiff, and the classes move up so often that an
implicit solver spends its time starting afresh. This method takes each class's deaths exactly, and
the rest explicitly, so one step of four evaluations mostly reaches the next move up.

The *careful* solver is the general one in `integration`, which takes over if this one gives up.
"""

import math
from typing import Any

import numpy as np

from meanfield.solvers.quick import Solved
from meanfield.systems.system import seconds_per_evaluation
from patchpop import deadline
from patchpop.arrays import Array

# This bounds a second-order estimate of the error, over a species' total. The method is of fourth order,
# so its own error in a step is then about 1e-7, far below that of the classes.
_TOLERANCE = 1e-4
# If more tries are needed to reach one time, something else is stiff, such as fast moves.
_MOST_TRIES = 12
# Totals outside this range are left to the careful solver, which reports underflow and runaways.
_LEAST, _MOST = 1e-250, 1e100
# Below this size the formulas of the phi functions would cancel, so a series of this length is used.
_SERIES_BELOW, _TERMS = 0.1, 9
_SAFETY = 0.9  # The next step is this share of the longest that the error allows.
_LEAST_ERROR = 1e-9  # This keeps an error of 0 from being raised to a negative power.
_MOST_GROWTH = 4  # The next step is at most this many times as long as the last.


def integrate(
    system: Any, start: Array, first: float, times: Array, legs: tuple[Array, Array]
) -> Solved | None:
    """Return the solution at `times`, or None to hand the problem over to the careful solver.

    The solution is at `start` at the time `first`. `legs` are the times at which the rates jump, and
    the longest step before each. `system.losses` must give each class's death rate.
    """
    states, time, state, steps = np.empty((len(times), len(start))), first, start, 0
    for row, goal in enumerate(times.tolist()):
        wanted_length, tries = math.inf, 0
        while time < goal:
            leg = min(int(legs[0].searchsorted(time, "right")), len(legs[0]) - 1)
            end, latest = min(goal, legs[0][leg]), np.nextafter(legs[0][leg], 0)
            parts = math.ceil((end - time) / min(wanted_length, legs[1][leg], end - time))
            length = (end - time) / parts
            deadline.spend(5 * seconds_per_evaluation(system))
            with np.errstate(all="ignore"):
                after, error = _step(system, state, time, length, latest)
            tries += 1
            if tries > _MOST_TRIES or math.isnan(error):
                return None
            wanted_length = length * min(_SAFETY * (error + _LEAST_ERROR) ** (-1 / 3), _MOST_GROWTH)
            if error <= 1:
                time, state, steps = end if parts == 1 else time + length, after, steps + 1
                if time >= end:
                    tries = 0
        states[row] = state
    return Solved(states, steps)


def _step(
    system: Any, state: Array, time: float, length: float, latest: float
) -> tuple[Array, float]:
    """Return the state after one step, and its error over the tolerance, or NaN if it is unsound.

    The step starts at `time`, and rates are read no later than `latest`. It is unsound if a
    species' total is neither 0 nor between `_LEAST` and `_MOST`.
    """
    system.clock.now = time
    losses = system.losses(state)

    def gains(share: float, stage_state: Array) -> Array:
        """Return the derivative without the deaths, at this `share` of the way through the step."""
        system.clock.now = min(time + share * length, latest)
        return system.derivative(stage_state) + losses * np.maximum(stage_state, 0)

    survives_half, half_step_weight = (
        np.exp(-losses * length / 2),
        _phi_functions(-losses * length / 2)[0] * length / 2,
    )
    at_start = gains(0, state)
    first_guess = survives_half * state + half_step_weight * at_start
    early = gains(0.5, first_guess)
    late = gains(0.5, survives_half * state + half_step_weight * early)
    at_end = gains(1, survives_half * first_guess + half_step_weight * (2 * late - at_start))
    constant, linear, square = _phi_functions(-losses * length)
    # The last term is what the gains' curvature adds to a step of second order.
    curved = length * (4 * square - 2 * linear) * (at_start - early - late + at_end)
    straight = length * (constant * at_start + linear * (at_end - at_start))
    after = np.maximum(survives_half**2 * state + straight + curved, 0)
    # `system.owners` gives each equation's species.
    totals, errors = (np.bincount(system.owners, each) for each in (after, np.abs(curved)))
    if not ((totals == 0) | ((totals > _LEAST) & (totals < _MOST))).all():
        return after, math.nan
    return after, float((errors / np.maximum(totals, _LEAST)).max()) / _TOLERANCE


def _phi_functions(z: Array) -> tuple[Array, Array, Array]:
    """Return the functions phi 1, 2 and 3, where phi k of z is the sum of z^j / (j + k)!."""
    third = np.zeros_like(z)
    is_small = np.abs(z) < _SERIES_BELOW
    small, large = z * is_small, np.where(is_small, 1.0, z)
    for power in range(_TERMS - 1, -1, -1):
        third = third * small + 1 / math.factorial(power + 3)
    second = third * small + 0.5
    first = np.where(is_small, second * small + 1, np.expm1(large) / large)
    second = np.where(is_small, second, (first - 1) / large)
    return first, second, np.where(is_small, third, (second - 0.5) / large)
