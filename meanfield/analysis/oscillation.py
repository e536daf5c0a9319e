"""Find whether a Hopf point gives birth to a stable cycle, and the ranges of cycles around foci.

A *setting* holds a value for each varied parameter. A `ParametrisedSystem` is the model's ODE as a
function of its state and setting. A *turn* is one period of the spiral round a focus.
"""

import numpy as np

from meanfield.analysis.parametrised import ParametrisedSystem
from meanfield.analysis.stability import deflated
from meanfield.solvers.paths import follow
from patchpop.arrays import Array

_SAMPLES_PER_TURN = 100

# The derivative is sampled at this many points, on circles of this radius relative to the
# densities.
_CIRCLE_POINTS = 16
_RADIUS = 3e-3
# The Lyapunov coefficient counts as 0 below this share of its terms, plus this share of the
# frequency.
_DEGENERATE_SHARE = 1e-3
_DEGENERATE_SHARE_OF_FREQUENCY = 1e-5
# A spiral whose log amplitude grows by less than this in a turn is too slow to follow.
_LEAST_GROWTH = 0.03
# The range of a steep spiral, and of a gentle one, is measured over so many turns.
_STEEP_TURNS = 3
_GENTLE_TURNS = 10
# An orbit starts at this relative distance from its focus.
_START_OFFSET = 0.3
# An orbit is followed up to this many times the largest equilibrium density.
_ESCAPED = 1e6
# This is the solver's relative error along an orbit.
_TOLERANCE = 1e-4
# A cycle has settled if its extremes change by no more than this share of its swing.
_STEADY = 0.02
# An orbit is at rest unless some total swings by more than this share of its peak.
_LEAST_SWING = 1e-3


def criticality(parametrised: ParametrisedSystem, state: Array, setting: Array) -> str:
    """Return "supercritical", "subcritical" or "degenerate" for the Hopf point at `state`.

    The sign of the first Lyapunov coefficient decides. The coefficient is read from the harmonics
    of the derivative on small circles round the point.
    """
    is_present, system = state > 0, parametrised.at(setting[None])
    jacobian = _relative_jacobian(parametrised, state, setting)
    values, vectors = np.linalg.eig(jacobian)
    which = np.argmin(np.where(values.imag > 0, np.abs(values.real), np.inf))
    omega, length = values[which].imag, np.abs(vectors[:, which]).max()
    # These are the right and left eigenvectors of the critical pair, whose product is 1.
    mode, project = vectors[:, which] / length, np.linalg.pinv(vectors)[which] * length
    turn = np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)[:, None]

    def harmonics(radius: float, bend: Array | float) -> Array:
        """Return the derivative's Fourier coefficients on a circle, with `bend` added at second order."""
        circle = np.tile(state, (len(turn), 1))
        circle[:, is_present] *= 1 + 2 * radius * (mode * turn).real + radius**2 * bend
        return np.fft.fft(
            system.derivative(circle)[:, is_present] / state[is_present], axis=0
        ) / len(turn)

    def cubic(bend: Array | float) -> complex:
        """Return the cubic term of the first harmonic along the critical mode, from two radii."""
        large, small = (project @ harmonics(r, bend)[1] / r for r in (radius, radius / 2))
        return complex((large - small) / (0.75 * radius**2))

    radius = _RADIUS
    # The quadratic terms shift the mean of the oscillation and add a second harmonic. Both feed
    # back on the first harmonic at third order.
    quadratic = (harmonics(radius, 0.0) - harmonics(0.0, 0.0)) / radius**2
    mean_shift = -np.linalg.lstsq(jacobian, quadratic[0].real)[0]
    second_harmonic = np.linalg.solve(2j * omega * np.eye(len(mode)) - jacobian, quadratic[2])
    coefficient = cubic(mean_shift + 2 * (second_harmonic * turn**2).real)
    if (
        abs(coefficient.real)
        < _DEGENERATE_SHARE * (abs(coefficient) + abs(cubic(0.0)))
        + _DEGENERATE_SHARE_OF_FREQUENCY * omega
    ):
        return "degenerate"
    return "supercritical" if coefficient.real < 0 else "subcritical"


def _relative_jacobian(parametrised: ParametrisedSystem, state: Array, setting: Array) -> Array:
    """Return the Jacobian for relative changes in the densities that are not 0.

    The eigenvalues of conserved sums are moved from 0 to a negative value.
    """
    # `used` marks the variables that are not always 0. `parts.held` holds the weights of the
    # conserved sums, of which only the parts that are present are kept.
    parts, used = parametrised.linearised(state[None], setting[None]), parametrised.units >= 0
    is_present = state[used] > 0
    shares = (state / parametrised.sizes(state))[used][is_present]
    parts = parts._replace(
        held=parts.held[:, parts.held[0][:, is_present].any(axis=1)] * is_present
    )
    return (
        (parts.jacobian + deflated(parts)[0])[0][np.ix_(is_present, is_present)]
        * shares
        / shares[:, None]
    )


def cycle_ranges(
    parametrised: ParametrisedSystem, states: Array, settings: Array, leading: Array
) -> Array:
    """Return the range of the cycle that each unstable focus spirals out to.

    `states[point, equation]` are the foci, and `leading[point]` their leading eigenvalues. The
    result holds totals `[point, least or most, species]`, and is NaN where the orbit has not
    settled on a cycle.
    """
    growth = 2 * np.pi * leading.real / np.abs(leading.imag)  # per turn
    ranges = np.full((len(states), 2, len(parametrised.model.species)), np.nan)
    # A steep spiral settles within a few turns, but its sharp cycle costs many steps.
    for chosen, turns in (
        (growth >= 1, _STEEP_TURNS),
        ((growth < 1) & (growth > _LEAST_GROWTH), _GENTLE_TURNS),
    ):
        if chosen.any():
            ranges[chosen] = _settled_ranges(
                parametrised, states[chosen], settings[chosen], leading[chosen], turns
            )
    return ranges


def _settled_ranges(
    parametrised: ParametrisedSystem, states: Array, settings: Array, leading: Array, turns: int
) -> Array:
    """Follow an orbit from each focus, and return the ranges that `cycle_ranges` describes.

    Time is counted in periods of the leading eigenvalue. After twice `turns` periods, the range is
    measured over two more stretches of `turns` periods, which must agree.
    """
    system, period = parametrised.at(settings), 2 * np.pi / np.abs(leading.imag)[:, None]
    start = states.copy()
    # Each start is displaced along its growing mode, which keeps the conserved sums.
    for state, setting in zip(start, settings, strict=True):
        values, vectors = np.linalg.eig(_relative_jacobian(parametrised, state, setting))
        mode = vectors[:, values.real.argmax()]
        state[state > 0] *= 1 + _START_OFFSET * (mode / mode[np.abs(mode).argmax()]).real
    times = np.append(0, np.linspace(2 * turns, 4 * turns, 2 * turns * _SAMPLES_PER_TURN))
    path = follow(
        lambda x: period * system.derivative(x),
        start,
        times,
        _ESCAPED * states.max(),
        _TOLERANCE,
        lambda x: period[..., None] * system.jacobian(x),
    )
    totals = parametrised.totals(path[1:].reshape(2, -1, *states.shape), settings)
    earlier, later = (np.stack([half.min(axis=0), half.max(axis=0)], axis=1) for half in totals)
    swing = later[:, 1] - later[:, 0]
    steady = (np.abs(later - earlier) <= _STEADY * swing[:, None]).all(axis=(1, 2))
    moving = (swing > _LEAST_SWING * later[:, 1]).any(axis=1)
    return np.where((steady & moving)[:, None, None], later, np.nan)
