"""Rough paths from many starts at once, for portraits and basins."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from patchpop import deadline
from patchpop.arrays import Array


def follow(
    derivative: Callable[[Array], Array],
    starts: Array,
    times: Any,
    ceiling: float,
    tolerance: float,
) -> Array:
    """`[time, start, equation]`: rough paths from many starts, as one banded system.

    It works in logarithms, where deep troughs are smooth. A path stops at the ceiling, and all are
    NaN if the solver fails.
    """
    from scipy.integrate import odeint

    with np.errstate(all="ignore"):
        for _ in range(starts.shape[1]):  # what is 0, but is being added to, has no logarithm yet
            inflow = np.nan_to_num(derivative(starts)) * (starts == 0) * times[-1]
            if not (inflow > 0).any():
                break
            starts = starts + 1e-12 * np.maximum(inflow, 0)
    present, band = starts > 0, starts.shape[1] - 1

    def change(flat: Array, _: float) -> Array:
        if deadline.has_passed(
            1e-4 + 2e-7 * flat.size
        ):  # raising here would unwind through the solver's compiled code
            return np.zeros_like(flat)
        state = np.exp(np.clip(flat.reshape(starts.shape), -300, 300))
        brake = np.clip(2 - 2 * state.max(axis=1, keepdims=True) / ceiling, 0, 1)
        return np.nan_to_num(derivative(state * present) / state * present * brake).ravel()

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = np.log(np.where(present, starts, 1e-100)).ravel()
        path, report = odeint(
            change,
            first,
            times,
            rtol=1e-12,
            atol=tolerance,
            mxstep=20_000,
            full_output=True,
            ml=band,
            mu=band,
        )
        path = np.exp(path).reshape(-1, *starts.shape) * present
    deadline.spend(1e-9)
    return path if abs(report["tcur"][-1]) >= abs(times[-1]) else path * np.nan
