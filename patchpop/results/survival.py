"""Find the times of extinction and of the stop, and estimate survival curves from them.

The *stop* is the condition, given by the option `stop`, that ends a run early. A run that ends
before a species dies out is censored, and not dropped. The curves are Kaplan and Meier's.
"""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, ignoring_warnings, listed, warn
from patchpop.model.interventions import stopping
from patchpop.results.origin import model_of
from patchpop.results.scenarios import share_interval
from patchpop.results.stages import combined, sums_in
from patchpop.results.sweep_table import is_sweep, varied

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# A survival curve that is this little above a half has reached it, but for rounding.
_MEDIAN_TOLERANCE = 1e-12
# Each tail outside a two-sided 95% confidence interval has this probability.
_TAIL_PROBABILITY = 0.025


def stop_of(result: "xr.Dataset") -> str | None:
    """Return the runs' stop as it was written, unless it is just one species' or sum's extinction.

    It is None then, and also if the runs had no stop.
    """
    stop = json.loads(result.attrs.get("options", "{}")).get("stop")
    if stop is None or "stopped" not in result:
        return None
    return None if len(stopping.named_in(model_of(result), stop)) == 1 else stop


def stop_label(result: "xr.Dataset") -> str:
    """Return what stands for the stop in the column `species`."""
    model = model_of(result)
    return "stop (condition)" if "stop" in {*model.species, *model.totals} else "stop"


def censored_by_stop(result: "xr.Dataset") -> list[str]:
    """Return the species and sums that the stop reads, and that were still there when it came.

    Such runs were about to do better or worse than the rest, so they bias a survival curve.
    """
    if "extinction_time" not in result:
        return []
    stop = stop_of(result)
    if stop is None:
        return []
    model = model_of(result)
    # A stop that is a list of extinctions, and not a condition, is not reported.
    if stopping.named_in(model, stop):
        return []
    read, times = stopping.read_by(model, stop), _with_sums(result)
    is_cut_short = times.isnull() & result.stopped.notnull()
    names = times.species.values.tolist()
    return [name for name in names if name in read and is_cut_short.sel(species=name).any()]


def _with_sums(result: "xr.Dataset") -> "xr.DataArray":
    """Return the times of extinction of the sums in `[totals]`, and then of the species."""
    import xarray as xr

    times = result.extinction_time
    if "species" not in times.dims:
        return times.expand_dims("species")
    return (
        xr.concat([combined(result).extinction_time, times], "species")
        if sums_in(result)
        else times
    )


def extinction_times(result: "xr.Dataset") -> "pd.DataFrame":
    """Return a row for each run and species. Where `censored`, `time` is when the run ended.

    The stop, if it is a condition, and the sums of `[totals]` come first, as if they were species.
    """
    import xarray as xr

    if "extinction_time" not in result:
        raise InputError(
            "this result has no times of extinction. Take one of `run` or `sweep`, kept as .nc."
        )
    exact = _with_sums(result)
    if stop_of(result):
        stopped = result.stopped.drop_vars("species", errors="ignore")
        exact = xr.concat([stopped.expand_dims(species=[stop_label(result)]), exact], "species")
    ends = _end_times(result.drop_vars("species"))
    times = exact.where(exact.notnull(), ends).to_dataset(name="time")
    times["censored"] = exact.isnull()
    times["failed"] = result.drop_vars("species").failure != "" if is_sweep(result) else False
    if "replicate" not in times.dims:
        times = times.expand_dims("replicate")
    order = [*(d for d in times.dims if d not in ("replicate", "species")), "replicate", "species"]
    rows = times.to_dataframe(order).reset_index()
    columns = [*_varied_columns(result), "replicate", "species", "time", "censored"]
    return rows.loc[~rows["failed"], columns].reset_index(drop=True)


def curves(result: "xr.Dataset", names: Sequence[str] | None = None) -> "pd.DataFrame":
    """Return Kaplan and Meier's chance of lasting beyond each time, with a 95% interval.

    `names` picks among the species, the sums and the stop. By default all are there. The table has
    the columns `species`, `time`, `survival`, `low`, `high` and `at_risk`, after any that a sweep
    varies.
    """
    import pandas as pd

    rows, keys, parts = extinction_times(result), [*_varied_columns(result), "species"], []
    rows = rows if names is None else rows[rows["species"].isin(names)]
    if biased := [name for name in censored_by_stop(result) if names is None or name in names]:
        warn(
            f"the survival of {listed(biased)} counts a run that met the stop, {stop_of(result)}, as "
            "lost to view and not as a failure. The stop depends on that very count, so the curve is "
            f"biased. Read the one called {stop_label(result)}, or run without --stop."
        )
    for labels, group in rows.groupby(keys, sort=False):
        time, censored = group["time"].to_numpy(), group["censored"].to_numpy()
        steps = np.unique([0, *time[~censored], time.max()])
        chance, low, high = _survival_with_interval(time, censored, steps)
        at_risk = len(time) - np.searchsorted(np.sort(time), steps)
        columns = {"time": steps, "survival": chance, "low": low, "high": high, "at_risk": at_risk}
        parts.append(pd.DataFrame(dict(zip(keys, labels, strict=True)) | columns))
    if not parts:
        raise InputError("every point of this sweep failed, so it has no survival curve.")
    return pd.concat(parts, ignore_index=True)


def median(times: Array, ends: Array | float) -> float:
    """Return the median time of extinction, or NaN if the survival curve stays above a half.

    `times` holds each run's time of extinction. It is NaN for a run that was censored, at the time
    in `ends`.
    """
    censored = np.isnan(times)
    if censored.all():
        return np.nan
    steps = np.unique(times[~censored])
    chance = _kaplan_meier(np.where(censored, ends, times), censored).evaluate(steps)
    is_half_or_less = chance <= 0.5 + _MEDIAN_TOLERANCE
    return float(steps[is_half_or_less][0]) if is_half_or_less[-1] else np.nan


def described(result: "xr.Dataset", species: str) -> dict[str, float | None]:
    """Return a species' mean and median times of extinction, with None for one that is not known.

    The mean is known only if the species died out in every run.
    """
    times = result.extinction_time.sel(species=species).values
    figures = {
        "mean_extinction": times.mean(),
        "median_extinction": median(times, np.asarray(_end_times(result))),
    }
    return {name: None if np.isnan(value) else float(value) for name, value in figures.items()}


def described_stop(result: "xr.Dataset") -> dict[str, Any]:
    """Return the share of runs that met the stop, its 95% interval, and the median time to it."""
    times = result.stopped.values
    share, middle = np.isfinite(times).mean(), median(times, np.asarray(result.attrs["until"]))
    low, high = share_interval(np.array(share), len(times))
    return {
        "condition": stop_of(result),
        "share": float(share),
        "interval": [float(low), float(high)],
        "median_time": None if np.isnan(middle) else middle,
    }


def _varied_columns(result: "xr.Dataset") -> list[str]:
    """Return the names of what a sweep varies. Any other result has none."""
    return varied(result) if is_sweep(result) else []


def _end_times(result: "xr.Dataset") -> Any:
    """Return when each run ended, which is at its stop if it met one, and otherwise at `until`."""
    end = result.attrs["until"]
    return result.stopped.fillna(end) if "stopped" in result else end


def _kaplan_meier(time: Array, censored: Array) -> Any:
    """Return SciPy's Kaplan-Meier survival function for these right-censored times."""
    from scipy import stats

    return stats.ecdf(stats.CensoredData.right_censored(time, censored)).sf


def _survival_with_interval(
    time: Array, censored: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """Return the chance of survival at each of `steps`, and its lower and upper 95% limits.

    The interval is Greenwood's log-log one. That has no value where the chance is 0 or 1, so the
    binomial interval is used there.
    """
    curve = _kaplan_meier(time, censored)
    # This is the lower confidence limit of a binomial chance when every run survives.
    low_if_all_survive = _TAIL_PROBABILITY ** (1 / len(time))
    with ignoring_warnings(category=RuntimeWarning):
        interval = curve.confidence_interval(method="log-log")
    chance, low, high = (each.evaluate(steps) for each in (curve, interval.low, interval.high))
    low = np.select([chance == 1, chance == 0], [low_if_all_survive, 0], low)
    return chance, low, np.select([chance == 1, chance == 0], [1, 1 - low_if_all_survive], high)
