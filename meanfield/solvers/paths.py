"""Follow an ODE roughly from many starts at once, by LSODA, for phase portraits and basins."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meanfield.systems.lsoda import LSODA_LOCK
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.errors import ignoring_warnings

# An equation that is 0 but is being fed starts at this share of its inflow over the whole time.
_FIRST_TRACE = 1e-12
# Logarithms are used unless the fastest rate times the duration exceeds this.
_STIFFEST_IN_LOGS = 1e6
_LEAST_ERROR = 1e-100  # Without logarithms, the absolute tolerance is this share of the ceiling.
_ABSENT = 1e-100  # This stands for 0 where a logarithm is taken.
_LARGEST_LOG = 300  # Logarithms are clipped to this size, so that their exponentials stay finite.
# In logarithms the absolute tolerance does the work, so the relative one is negligible.
_RELATIVE_IN_LOGS = 1e-12
_MOST_STEPS = 20_000  # The solver fails after this many steps between two output times.
_SECONDS_PER_CALL = 1e-4  # This forecasts the fixed cost of one derivative, for deadlines.
_SECONDS_PER_VALUE = 2e-7  # This forecasts its further cost for each equation of each start.
_TOKEN_SECONDS = 1e-9  # This cost is above 0, since a cost of 0 would ask only the clock.


def follow(
    derivative: Callable[[Array], Array],
    starts: Array,
    times: Any,
    ceiling: float,
    tolerance: float,
    jacobian: Callable[[Array], Array],
    signed: Array | None = None,
) -> Array:
    """Follow an ODE roughly from many starts, as one banded system.

    It works in logarithms, where deep troughs are smooth, unless moves are so fast that it must keep
    their sums linear.

    Parameters
    ----------
    derivative
        The rates of change, as a function of states.
    starts
        `[start, equation]`
    times
        The output times.
    ceiling
        A path stops if it gets this large.
    tolerance
        The solver's relative error.
    jacobian
        The slopes of `derivative`, as a function of states.
    signed
        By equation: whether it may be negative. By default none may.

    Returns
    -------
    numpy.ndarray
        `[time, start, equation]`, all NaN if the solver fails.
    """
    from scipy.integrate import odeint

    with np.errstate(all="ignore"):
        for _ in range(starts.shape[1]):  # What is 0, but is being added to, has no logarithm yet.
            inflow = np.nan_to_num(derivative(starts)) * (starts == 0) * times[-1]
            if not (inflow > 0).any():
                break
            starts = starts + _FIRST_TRACE * np.maximum(inflow, 0)
        in_logs = (
            not np.abs(jacobian(starts).diagonal(0, 1, 2)).max() * abs(times[-1])
            > _STIFFEST_IN_LOGS
        )
    present, bandwidth = starts > 0, starts.shape[1] - 1
    least_error = np.full(starts.shape, _LEAST_ERROR * ceiling)
    if signed is not None:  # What passes through 0 has neither a logarithm nor a relative error.
        present, in_logs = present | signed, False
        least_error[:, signed] = tolerance / 10 * (np.abs(starts).max() or 1)

    rows, columns = np.indices((bandwidth + 1, bandwidth + 1))

    def unpacked(flat: Array) -> tuple[Array, Array]:
        """Return the states, and the factor that turns their changes into those of `flat`.

        The factor includes a brake, which brings a path to a halt as it nears the ceiling.
        """
        variables = flat.reshape(starts.shape)
        state = np.exp(np.clip(variables, -_LARGEST_LOG, _LARGEST_LOG)) if in_logs else variables
        brake = np.clip(2 - 2 * np.abs(state).max(axis=1, keepdims=True) / ceiling, 0, 1)
        return state * present, present * brake / (state if in_logs else 1)

    def change(flat: Array, _: float) -> Array:
        # Raising here would unwind through the solver's compiled code.
        """Return the derivative of the flattened variables, or zeros after the deadline."""
        if deadline.has_passed(_SECONDS_PER_CALL + _SECONDS_PER_VALUE * flat.size):
            return np.zeros_like(flat)
        state, factor = unpacked(flat)
        return np.nan_to_num(derivative(state) * factor).ravel()

    def bands(flat: Array, time: float) -> Array:
        """Return the Jacobian of `change` in LSODA's banded form. It has one block for each start."""
        state, factor = unpacked(flat)
        blocks = (
            jacobian(state) * factor[..., None] * (state[:, None] if in_logs else present[:, None])
        )
        packed = np.zeros((2 * bandwidth + 1, *starts.shape))
        packed[rows - columns + bandwidth, :, columns] = np.moveaxis(blocks, 0, -1)
        packed[bandwidth] -= in_logs * change(flat, time).reshape(starts.shape)
        return np.nan_to_num(packed, posinf=0, neginf=0).reshape(len(packed), -1)

    with LSODA_LOCK, np.errstate(all="ignore"), ignoring_warnings():
        first = (np.log(np.where(present, starts, _ABSENT)) if in_logs else starts).ravel()
        path, report = odeint(
            change,
            first,
            times,
            Dfun=bands,
            rtol=_RELATIVE_IN_LOGS if in_logs else tolerance / 10,
            atol=tolerance if in_logs else least_error.ravel(),
            mxstep=_MOST_STEPS,
            full_output=True,
            ml=bandwidth,
            mu=bandwidth,
        )
        path = (np.exp(path) if in_logs else path).reshape(-1, *starts.shape) * present
    deadline.spend(_TOKEN_SECONDS)  # This raises an error if `change` gave up.
    return path if abs(report["tcur"][-1]) >= abs(times[-1]) else path * np.nan
