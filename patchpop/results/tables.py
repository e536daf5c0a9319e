"""Take a table from a result by its name, and store the tables of individuals inside a result."""

import json
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, unknown
from patchpop.model.lowered.model import LoweredModel
from patchpop.results import occupancy, scenarios, surveys, survival
from patchpop.results.sweep_table import is_sweep, sweep_rows

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# These are the first columns of each stored table. The tables of individuals and of histories go
# on with one column for each trait value.
COLUMNS = {
    "individuals": ("replicate", "id", "parent", "species", "patch", "born"),
    "histories": ("replicate", "id", "parent", "species", "patch", "born", "died", "cause"),
    "paths": ("replicate", "id", "species", "time", "patch", "event"),
}
PATH_EVENTS = ("born", "moved", "died", "alive")


def table(result: "xr.Dataset", name: str) -> "pd.DataFrame":
    """Take a table from a result.

    Parameters
    ----------
    result
        A result of `simulate`, `solve`, `sweep` or `compare`.
    name
        "individuals", "histories", "paths", "traits", "occupancy", "occupied", "patches",
        "extinctions", "survival" or "surveys". A sweep has "points", "extinctions" and "survival", and
        named scenarios also "patches".

    Returns
    -------
    pandas.DataFrame
        A pandas table.
    """
    import pandas as pd

    derived = {
        "traits": _trait_table,
        "occupancy": occupancy.by_patch,
        "occupied": occupancy.over_time,
        "extinctions": survival.extinction_times,
        "survival": survival.curves,
        "points": sweep_rows,
        "surveys": surveys.survey_table,
        "patches": _patch_table,
    }
    if name in derived:
        return derived[name](result)
    if name not in COLUMNS:
        raise unknown("table", name, [*COLUMNS, *derived])
    if name not in result:
        raise InputError(f"this result has no {name}. Simulate with {name}=True, or --{name} FILE.")
    stored = result[name]
    rows = pd.DataFrame(stored.values, columns=json.loads(stored.attrs["columns"]))
    rows = rows[rows["replicate"].isin(np.atleast_1d(result.replicate.values))].reset_index(
        drop=True
    )
    for column, labels in json.loads(stored.attrs["labels"]).items():
        rows[column] = pd.Categorical.from_codes(rows[column].fillna(-1).astype(int), labels)
    integer_types = {"replicate": "int64", "id": "int64", "parent": "Int64"}
    return rows.astype({column: kind for column, kind in integer_types.items() if column in rows})


def trait_columns(model: LoweredModel) -> dict[str, list[tuple[int, int]]]:
    """Return the tables' trait columns by name, each with the places that its values come from.

    A place is a pair: the index of a species, and a column in that species' array of traits.
    """
    reserved = {name for names in COLUMNS.values() for name in names}
    columns: dict[str, list[tuple[int, int]]] = {}
    for trait in model.traits:
        if trait.is_age:  # The column `born` already gives the age.
            continue
        name = trait.label if trait.name in reserved else trait.name
        for patch in trait.drawn_in(0):
            title = f"{name}[{model.patches[patch]}]" if trait.per_patch else name
            columns.setdefault(title, []).append((trait.species, trait.column_in(patch)))
    return columns


def causes(model: LoweredModel) -> list[str]:
    """Return the possible causes of death: the processes' labels, once each, then any "intervention"."""
    labels = Counter(process.label for process in model.processes if process.kind != "trigger")
    return [*labels, "intervention"] if model.interventions else list(labels)


def stored(model: LoweredModel, name: str, rows: Array) -> tuple[Any, ...]:
    """Return the table `name` as a variable for a dataset: its dimensions, values and attributes.

    `rows` holds numbers in place of names. The attributes record the columns and the names that the
    numbers stand for, so that `table` can restore them.
    """
    columns = [*COLUMNS[name], *(() if name == "paths" else trait_columns(model))]
    names = {
        "species": list(model.species),
        "patch": list(model.patches),
        "cause": causes(model),
        "event": PATH_EVENTS,
    }
    labels = {column: names[column] for column in COLUMNS[name] if column in names}
    attributes = {"columns": json.dumps(columns), "labels": json.dumps(labels)}
    return (f"{name}_row", f"{name}_column"), rows.reshape(-1, len(columns)), attributes


def _patch_table(result: "xr.Dataset") -> "pd.DataFrame":
    """Return each patch's mean densities at the end, with what is known of its occupancy."""
    if is_sweep(result):
        return scenarios.by_patch(result)
    if result.attrs.get("totals_only"):
        return occupancy.by_patch(result)
    ends = result.density.isel(time=-1, drop=True)
    ends = ends.mean("replicate") if "replicate" in ends.dims else ends
    rows = ends.to_dataframe("density_at_end", ["patch", "species"]).reset_index()
    if "colonisations" in result:
        return rows.merge(occupancy.by_patch(result))
    if "counts" in result:
        occupied = result.counts.isel(time=-1, drop=True) > 0
        occupied = occupied.mean("replicate") if "replicate" in occupied.dims else occupied * 1.0
        rows["chance_at_end"] = occupied.transpose("patch", "species").values.ravel()
    return rows


def _trait_table(result: "xr.Dataset") -> "pd.DataFrame":
    """Return the mean and standard deviation of each trait, by replicate, time and patch."""
    if "trait_mean" not in result:
        raise InputError(
            "this result has no traits. Give a species some, as in [species.N.traits.r]."
        )
    keys = [key for key in ("replicate", "time", "patch", "trait") if key in result.dims]
    moments = result[["trait_mean", "trait_sd"]].rename(trait_mean="mean", trait_sd="sd")
    rows = moments.to_dataframe(keys).reset_index()
    owner_and_name = rows["trait"].str.split(".", expand=True)
    rows.insert(len(keys) - 1, "species", owner_and_name[0])
    return rows.assign(trait=owner_and_name[1])
