"""Plot ages: how old the living are, and how long the born live, by the Kaplan-Meier estimate."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from experiments.plots import style
from experiments.plots.courses import Plottable, main_result, species_in
from patchpop.arrays import Array
from patchpop.errors import InputError
from patchpop.results.tables import table

_MOST_STEPS = 2000  # A survivorship curve is thinned to this many steps.
_PAST_THE_OLDEST = 1e-6  # The last age class ends this share beyond the oldest individual.
# Ages are rounded to this many decimals, so that rounding errors do not split ties.
_AGE_DECIMALS = 11


def plot_age_pyramid(
    source: Plottable,
    *,
    species: str | None = None,
    time: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean density in each age class. Two patches take a side each.

    Parameters
    ----------
    source
        Runs of a model with age. Their table of individuals is used if there is one, and else the
        sample of ages that runs keep.
    species
        The species to show. By default the first.
    time
        By default the end.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    result = main_result(source)
    name = species or next(iter(species_with_ages(result)), species_in(source, None)[0])
    moment = result.sel(time=result.time[-1] if time is None else time, method="nearest")
    ages, weights, patch_indices = _ages_of_living(result, moment, species_in(source, name)[0])
    ax = style.prepared(
        ax, f"Density of {name} in each age class, at t = {float(moment.time):g}", "Age"
    )
    classes = int(np.clip(np.sqrt(len(np.unique(ages))), 8, 25))
    edges = np.linspace(0, ages.max(initial=0) * (1 + _PAST_THE_OLDEST) or 1, classes + 1)
    patches = result.patch.values.tolist()
    # Each side has a label and a mask of its individuals. Only two patches get sides.
    sides = (
        [(patch, patch_indices == index) for index, patch in enumerate(patches)]
        if len(patches) == 2
        else []
    )
    entries = []
    for index, (label, chosen) in enumerate(sides or [("", patch_indices >= 0)]):
        direction = -1 if sides and not index else 1  # The first of two patches goes to the left.
        widths = np.histogram(ages[chosen], edges, weights=weights[chosen])[0] * direction
        looks: dict[str, Any] = {
            "color": style.colour(index),
            "edgecolor": "white",
            "linewidth": 0.5,
        }
        entries.append((ax.barh(edges[:-1], widths, edges[1], align="edge", **looks), label))
    if sides:
        style.legend(ax, entries)
        half_width = max(map(abs, ax.get_xlim()))
        ax.set_xlim(-half_width, half_width)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):g}"))
    ax.set_ylim(0, edges[-1])
    return ax


def plot_survivorship(
    source: Plottable, *, species: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the share that reaches each age.

    It is the Kaplan-Meier estimate, which allows for founders who start old and for those still alive
    at the end.

    Parameters
    ----------
    source
        Runs with histories.
    species
        By default all.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    result = main_result(source)
    lives, entries = table(result, "histories"), []
    ax = style.prepared(ax, "Age", "Share that reaches this age")
    for index, name in enumerate(species_in(source, species)):
        rows = lives[lives["species"] == name]
        born, has_died = rows["born"].to_numpy(), rows["died"].notna().to_numpy()
        last_seen = np.where(
            has_died, rows["died"], _end_times(result, rows["replicate"].to_numpy())
        )
        # A founder was born before t = 0, and so comes under observation at the age -born.
        entry_ages = np.sort(np.maximum(-born, 0))
        exit_ages = (last_seen - born).round(_AGE_DECIMALS)
        ages, deaths = np.unique(exit_ages[has_died], return_counts=True)
        at_risk = entry_ages.searchsorted(ages, "right") - np.sort(exit_ages).searchsorted(ages)
        alive = np.cumprod(np.append(1, 1 - deaths / np.maximum(at_risk, deaths)))
        kept = np.unique(np.linspace(0, len(ages), _MOST_STEPS).astype(int))
        x, y = (
            np.append(np.append(0, ages)[kept], exit_ages.max(initial=0)),
            np.append(alive[kept], alive[-1]),
        )
        entries.append((ax.plot(x, y, color=style.colour(index), drawstyle="steps-post")[0], name))
    style.legend(ax, entries)
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    return ax


def species_with_ages(result: xr.Dataset) -> list[str]:
    """Return the species of which the result keeps a sample of ages."""
    labels = map(str, result.trait.values) if "trait_sample" in result else ()
    return [label.removesuffix(".age") for label in labels if label.endswith(".age")]


def _end_times(result: xr.Dataset, replicates: Array) -> Array:
    """Return when these replicates ended: at the last time, or on meeting a stopping condition."""
    stopped = result.stopped.sel(replicate=replicates).values if "stopped" in result else np.nan
    return np.fmin(stopped, float(result.time[-1]))


def _ages_of_living(
    result: xr.Dataset, moment: xr.Dataset, name: str
) -> tuple[Array, Array, Array]:
    """Return three arrays for species `name`: ages, the density each stands for, and its patch.

    `moment` is the result at one time. The table of individuals is used if there is one and that time
    is the last, and otherwise the sample of ages.
    """
    runs = result.sizes.get("replicate", 1)
    if "individuals" in result and moment.time == result.time[-1]:
        rows = table(result, "individuals")
        rows = rows[rows["species"] == name]
        ages = _end_times(result, rows["replicate"].to_numpy()) - rows["born"].to_numpy()
        return (
            ages,
            np.full(len(rows), 1 / (runs * result.attrs["size"])),
            rows["patch"].cat.codes.to_numpy(),
        )
    if name not in species_with_ages(result):
        raise InputError(
            f"this result has no ages of {name}. Use `run` with --individuals; or, "
            "if the model uses age, without --totals-only."
        )
    sample = moment.trait_sample.sel(trait=f"{name}.age")
    weight = moment.density.sel(species=name) / (runs * sample.shape[-1])
    place = xr.DataArray(np.arange(result.sizes["patch"]), dims="patch")
    ages, weights, places = (each.values.ravel() for each in xr.broadcast(sample, weight, place))
    is_there = np.isfinite(ages)
    return np.maximum(ages[is_there], 0).astype(float), weights[is_there], places[is_there]
