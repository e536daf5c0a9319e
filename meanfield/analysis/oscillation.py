"""The cycles around equilibria: whether a Hopf point gives birth to one, and their ranges."""

import numpy as np

from meanfield.analysis.parametrised import ParametrisedSystem
from meanfield.analysis.stability import deflated
from meanfield.solvers.paths import follow
from patchpop.arrays import Array

_SAMPLES_PER_TURN = 100


def criticality(parametrised: ParametrisedSystem, state: Array, setting: Array) -> str:
    """By the sign of the first Lyapunov coefficient: supercritical, subcritical or degenerate.

    The coefficient is read from the harmonics of the derivative on small circles round the point.
    """
    on, system = state > 0, parametrised.at(setting[None])
    jacobian = _relative_jacobian(parametrised, state, setting)
    values, vectors = np.linalg.eig(jacobian)
    which = np.argmin(np.where(values.imag > 0, np.abs(values.real), np.inf))
    omega, length = values[which].imag, np.abs(vectors[:, which]).max()
    mode, project = vectors[:, which] / length, np.linalg.pinv(vectors)[which] * length
    turn = np.exp(2j * np.pi * np.arange(16) / 16)[:, None]

    def harmonics(radius: float, bend: Array | float) -> Array:
        circle = np.tile(state, (len(turn), 1))
        circle[:, on] *= 1 + 2 * radius * (mode * turn).real + radius**2 * bend
        return np.fft.fft(system.derivative(circle)[:, on] / state[on], axis=0) / len(turn)

    def cubic(bend: Array | float) -> complex:
        large, small = (project @ harmonics(r, bend)[1] / r for r in (radius, radius / 2))
        return complex((large - small) / (0.75 * radius**2))

    radius = 3e-3
    first = (harmonics(radius, 0.0) - harmonics(0.0, 0.0)) / radius**2
    shift = -np.linalg.lstsq(jacobian, first[0].real)[0]
    double = np.linalg.solve(2j * omega * np.eye(len(mode)) - jacobian, first[2])
    coefficient = cubic(shift + 2 * (double * turn**2).real)
    if abs(coefficient.real) < 1e-3 * (abs(coefficient) + abs(cubic(0.0))) + 1e-5 * omega:
        return "degenerate"
    return "supercritical" if coefficient.real < 0 else "subcritical"


def _relative_jacobian(parametrised: ParametrisedSystem, state: Array, setting: Array) -> Array:
    """For relative changes in the densities that are not 0, on the held sums' levels."""
    parts, used = parametrised.linearised(state[None], setting[None]), parametrised.units >= 0
    on = state[used] > 0
    shares = (state / parametrised.sizes(state))[used][on]
    parts = parts._replace(held=parts.held[:, parts.held[0][:, on].any(axis=1)] * on)
    return (parts.jacobian + deflated(parts)[0])[0][np.ix_(on, on)] * shares / shares[:, None]


def cycle_ranges(
    parametrised: ParametrisedSystem, states: Array, settings: Array, leading: Array
) -> Array:
    """`[point, least or most, species]` of the cycle that each unstable focus spirals out to.

    NaN where the orbit has not settled on one.
    """
    growth = 2 * np.pi * leading.real / np.abs(leading.imag)  # per turn
    ranges = np.full((len(states), 2, len(parametrised.model.species)), np.nan)
    # A steep spiral settles within a few turns, but its sharp cycle costs many steps.
    for chosen, turns in ((growth >= 1, 3), ((growth < 1) & (growth > 0.03), 10)):
        if chosen.any():
            ranges[chosen] = _settled_ranges(
                parametrised, states[chosen], settings[chosen], leading[chosen], turns
            )
    return ranges


def _settled_ranges(
    parametrised: ParametrisedSystem, states: Array, settings: Array, leading: Array, turns: int
) -> Array:
    system, period = parametrised.at(settings), 2 * np.pi / np.abs(leading.imag)[:, None]
    start = states.copy()
    for state, setting in zip(
        start, settings, strict=True
    ):  # along the spiral, which keeps the sums
        values, vectors = np.linalg.eig(_relative_jacobian(parametrised, state, setting))
        mode = vectors[:, values.real.argmax()]
        state[state > 0] *= 1 + 0.3 * (mode / mode[np.abs(mode).argmax()]).real
    times = np.append(0, np.linspace(2 * turns, 4 * turns, 2 * turns * _SAMPLES_PER_TURN))
    path = follow(
        lambda x: period * system.derivative(x),
        start,
        times,
        1e6 * states.max(),
        1e-4,
        lambda x: period[..., None] * system.jacobian(x),
    )
    totals = parametrised.totals(path[1:].reshape(2, -1, *states.shape), settings)
    earlier, later = (np.stack([half.min(axis=0), half.max(axis=0)], axis=1) for half in totals)
    swing = later[:, 1] - later[:, 0]
    steady = (np.abs(later - earlier) <= 0.02 * swing[:, None]).all(axis=(1, 2))
    moving = (swing > 1e-3 * later[:, 1]).any(axis=1)
    return np.where((steady & moving)[:, None, None], later, np.nan)
