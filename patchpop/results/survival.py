"""Times of extinction and survival curves. A run that ends first is censored, not dropped."""

from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, ignoring_warnings
from patchpop.results.sweep_table import is_sweep, varied

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def extinction_times(result: "xr.Dataset") -> "pd.DataFrame":
    """One row for each run and species. Where `censored`, `time` is when the run ended."""
    if "extinction_time" not in result:
        raise InputError(
            "this result has no times of extinction. Take one of `run` or `sweep`, kept as .nc."
        )
    times = result.extinction_time
    times = times.where(times.notnull(), _ends(result)).to_dataset(name="time")
    times["censored"] = result.extinction_time.isnull()
    times["failed"] = result.failure != "" if is_sweep(result) else False
    for name in (name for name in ("species", "replicate") if name not in times.dims):
        times = times.expand_dims(name)
    order = [*(d for d in times.dims if d not in ("replicate", "species")), "replicate", "species"]
    rows = times.to_dataframe(order).reset_index()
    columns = [*_settings(result), "replicate", "species", "time", "censored"]
    return rows.loc[~rows["failed"], columns].reset_index(drop=True)


def curves(result: "xr.Dataset") -> "pd.DataFrame":
    """Kaplan and Meier's chance of lasting beyond each time, with a 95% interval."""
    import pandas as pd

    rows, keys, parts = extinction_times(result), [*_settings(result), "species"], []
    for labels, own in rows.groupby(keys, sort=False):
        time, censored = own["time"].to_numpy(), own["censored"].to_numpy()
        steps = np.unique([0, *time[~censored], time.max()])
        chance, low, high = _estimate(time, censored, steps)
        at_risk = len(time) - np.searchsorted(np.sort(time), steps)
        columns = {"time": steps, "survival": chance, "low": low, "high": high, "at_risk": at_risk}
        parts.append(pd.DataFrame(dict(zip(keys, labels, strict=True)) | columns))
    if not parts:
        raise InputError("every point of this sweep failed, so it has no survival curve.")
    return pd.concat(parts, ignore_index=True)


def median(times: Array, ends: Array) -> float:
    """From times of extinction, NaN where censored at `ends`. NaN if the curve stays above a half."""
    censored = np.isnan(times)
    if censored.all():
        return np.nan
    steps = np.unique(times[~censored])
    chance = _survival(np.where(censored, ends, times), censored).evaluate(steps)
    return float(steps[chance <= 0.5 + 1e-12][0]) if chance[-1] <= 0.5 + 1e-12 else np.nan


def described(result: "xr.Dataset", species: str) -> dict[str, float | None]:
    """The mean is known only if every run died out."""
    times = result.extinction_time.sel(species=species).values
    figures = {
        "mean_extinction": times.mean(),
        "median_extinction": median(times, np.asarray(_ends(result))),
    }
    return {name: None if np.isnan(value) else float(value) for name, value in figures.items()}


def _settings(result: "xr.Dataset") -> list[str]:
    return varied(result) if is_sweep(result) else []


def _ends(result: "xr.Dataset") -> Any:
    end = result.attrs["until"]
    return result.stopped.fillna(end) if "stopped" in result else end


def _survival(time: Array, censored: Array) -> Any:
    from scipy import stats

    return stats.ecdf(stats.CensoredData.right_censored(time, censored)).sf


def _estimate(time: Array, censored: Array, steps: Array) -> tuple[Array, Array, Array]:
    """With Greenwood's log-log interval, or at 0 and 1, where that has no value, the binomial one."""
    curve, edge = _survival(time, censored), 0.025 ** (1 / len(time))
    with ignoring_warnings(category=RuntimeWarning):
        interval = curve.confidence_interval(method="log-log")
    chance, low, high = (each.evaluate(steps) for each in (curve, interval.low, interval.high))
    low = np.select([chance == 1, chance == 0], [edge, 0], low)
    return chance, low, np.select([chance == 1, chance == 0], [1, 1 - edge], high)
