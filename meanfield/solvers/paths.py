"""Rough paths from many starts at once, for portraits and basins."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meanfield.systems.lsoda import LSODA_LOCK
from patchpop import deadline
from patchpop.arrays import Array
from patchpop.errors import ignoring_warnings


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
        for _ in range(starts.shape[1]):  # what is 0, but is being added to, has no logarithm yet
            inflow = np.nan_to_num(derivative(starts)) * (starts == 0) * times[-1]
            if not (inflow > 0).any():
                break
            starts = starts + 1e-12 * np.maximum(inflow, 0)
        in_logs = not np.abs(jacobian(starts).diagonal(0, 1, 2)).max() * abs(times[-1]) > 1e6
    present, band = starts > 0, starts.shape[1] - 1
    least_error = np.full(starts.shape, 1e-100 * ceiling)
    if signed is not None:  # what passes through 0 has neither a logarithm nor a relative error
        present, in_logs = present | signed, False
        least_error[:, signed] = tolerance / 10 * (np.abs(starts).max() or 1)

    rows, columns = np.indices((band + 1, band + 1))

    def unpacked(flat: Array) -> tuple[Array, Array]:
        """The states, and the factor that turns their changes into those of the solver's variables."""
        own = flat.reshape(starts.shape)
        state = np.exp(np.clip(own, -300, 300)) if in_logs else own
        brake = np.clip(2 - 2 * np.abs(state).max(axis=1, keepdims=True) / ceiling, 0, 1)
        return state * present, present * brake / (state if in_logs else 1)

    def change(flat: Array, _: float) -> Array:
        # Raising here would unwind through the solver's compiled code.
        if deadline.has_passed(1e-4 + 2e-7 * flat.size):
            return np.zeros_like(flat)
        state, factor = unpacked(flat)
        return np.nan_to_num(derivative(state) * factor).ravel()

    def bands(flat: Array, time: float) -> Array:
        state, factor = unpacked(flat)
        blocks = (
            jacobian(state) * factor[..., None] * (state[:, None] if in_logs else present[:, None])
        )
        packed = np.zeros((2 * band + 1, *starts.shape))
        packed[rows - columns + band, :, columns] = np.moveaxis(blocks, 0, -1)
        packed[band] -= in_logs * change(flat, time).reshape(starts.shape)
        return np.nan_to_num(packed, posinf=0, neginf=0).reshape(len(packed), -1)

    with LSODA_LOCK, np.errstate(all="ignore"), ignoring_warnings():
        first = (np.log(np.where(present, starts, 1e-100)) if in_logs else starts).ravel()
        path, report = odeint(
            change,
            first,
            times,
            Dfun=bands,
            rtol=1e-12 if in_logs else tolerance / 10,
            atol=tolerance if in_logs else least_error.ravel(),
            mxstep=20_000,
            full_output=True,
            ml=band,
            mu=band,
        )
        path = (np.exp(path) if in_logs else path).reshape(-1, *starts.shape) * present
    deadline.spend(1e-9)  # raises if `change` gave up; a cost of 0 would ask only the clock
    return path if abs(report["tcur"][-1]) >= abs(times[-1]) else path * np.nan
