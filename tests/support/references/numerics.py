"""The few numerical steps that the references share."""

from itertools import pairwise

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq, root

# These keep the error of a reference well below the seven decimals that tests ask for at most.
SOLVER_ERROR = 1e-11
LARGEST_RESIDUAL = 1e-9
MOST_STEPS = 100_000
# A complex step subtracts nothing, so it can be small enough to give an exact derivative.
COMPLEX_STEP = 1e-30


def follow(change, start, times):
    """Return the states at `times` of dy/dt = change(y), from `start` at time 0."""
    errors = {"rtol": SOLVER_ERROR, "atol": SOLVER_ERROR}
    return odeint(lambda y, _: change(y), start, [0, *times], mxstep=MOST_STEPS, **errors)[1:]


def equilibrium(change, guess):
    """Return a state near `guess` at which nothing changes and every density is positive."""

    def per_capita(logs):
        return np.asarray(change(np.exp(logs))) / np.exp(logs)

    found = root(per_capita, np.log(guess), method="lm", tol=SOLVER_ERROR)
    assert np.abs(found.fun).max() < LARGEST_RESIDUAL, found.message
    return np.exp(found.x)


def jacobian(change, state):
    """Return the derivatives of `change` at `state`, with one column for each variable."""
    steps = 1j * COMPLEX_STEP * np.eye(len(state))
    return np.transpose([np.imag(change(state + step)) for step in steps]) / COMPLEX_STEP


def leading(matrix):
    """Return the largest real part of any eigenvalue."""
    return np.linalg.eigvals(matrix).real.max()


def zeros(function, grid):
    """Yield the zeros of `function` in order, one for each change of sign along `grid`."""
    for (left, before), (right, after) in pairwise((x, function(x)) for x in grid):
        if before * after < 0:
            yield brentq(function, left, right)


def movement(there, back):
    """Return the matrix M of dn/dt = M n, for moves from the first of two patches and back."""
    return np.array([[-there, back], [there, -back]])
