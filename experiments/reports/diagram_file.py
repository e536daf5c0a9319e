"""Convert a bifurcation diagram or a stability map to a dataset, and read one back to draw it again."""

import json
import os
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from meanfield import Bifurcation, Diagram, MasterSolution, Span, StabilityMap
from patchpop.errors import InputError, quietly, warn, within
from patchpop.files.sheet import Sheet, read_sheet
from patchpop.model.core import Model
from patchpop.model_file import loads
from patchpop.parts import Species
from patchpop.results.dataset import FORMAT, versions
from patchpop.results.result_file import read_netcdf

# These are the columns of a diagram's table.
_BRANCHES = ("branch", "value", "species", "total", "stable")
# A stability map's table has these columns, after those of its two parameters.
_CELLS = ("stable equilibria", "growth rate", "species present", "outcome")
# These are the columns of a diagram's table of limit cycles.
_CYCLES = ["branch", "value", "species", "low", "high"]
# Only tables of runs are larger than this.
_LARGEST_TABLE_BYTES = 2e7
# This much of a table is searched for the word "stable" before the whole is read.
_HEADER_BYTES = 2000
# A map's axis is taken as logarithmic if its steps differ by more than this share of the largest.
_UNEVEN_STEPS = 0.01
# A diagram's axis is taken as logarithmic if its ends are positive and differ by this factor.
_LOGARITHMIC_RATIO = 100


def as_dataset(result: Diagram | StabilityMap) -> xr.Dataset:
    """Return a diagram or a map as a dataset that can be saved as NetCDF.

    The columns of its table become numbered variables, since NetCDF forbids some names. The rest is
    kept in attributes.

    A span is a varied parameter's range: (low, high, whether it is logarithmic).
    """
    fields = {"aggregated": result.aggregated, "notes": result.notes, "order": result.order}
    fields |= {"spans": {name: [*map(float, span)] for name, span in result.spans.items()}}
    if isinstance(result, Diagram):
        fields |= {
            "points": list(map(asdict, result.points)),
            "cycles": result.cycles.to_dict("records"),
        }
    variables = {
        f"column_{index}": ("row", np.array(column.tolist()), {"long_name": name})
        for index, (name, column) in enumerate(result.table.items())
    }
    analysis = json.dumps(fields, default=lambda value: value.item())
    attrs = {"format": FORMAT, "title": result.model.title, "model": result.model.to_toml()}
    return xr.Dataset(variables, attrs={**attrs, "analysis": analysis, "versions": versions()})


def load_diagram(path: str | os.PathLike[str]) -> Diagram | StabilityMap | None:
    """Return the diagram or map in a .nc or .csv file, or None if `bifurcate` did not write the file."""
    source = Path(path).expanduser()
    if source.suffix.lower() == ".csv":
        if not (source.is_file() and source.stat().st_size < _LARGEST_TABLE_BYTES):
            return None
        with source.open("rb") as file:
            if b"stable" not in file.read(_HEADER_BYTES).replace(b"\0", b"").lower():
                return None
        with within(os.fspath(path)):
            return _of_table(read_sheet(source, _BRANCHES + _CELLS), source)
    with within(os.fspath(path)):
        saved = (
            read_netcdf(source, only_with="analysis") if source.suffix.lower() == ".nc" else None
        )
    if saved is None:
        return None
    fields = json.loads(saved.attrs["analysis"])
    fields["spans"] = {
        name: Span(low, high, bool(log)) for name, (low, high, log) in fields["spans"].items()
    }
    columns = [saved[f"column_{index}"] for index in range(len(saved))]
    fields["table"] = pd.DataFrame({column.attrs["long_name"]: column.values for column in columns})
    with quietly():
        model = loads(saved.attrs["model"])
    if "points" not in fields:
        return StabilityMap(model, **fields)
    fields["points"] = [Bifurcation(**point) for point in fields["points"]]
    return Diagram(model, **fields | {"cycles": pd.DataFrame(fields["cycles"], columns=_CYCLES)})


def load_probabilities(path: str | os.PathLike[str]) -> MasterSolution | None:
    """Return the solution in a .nc file, or None if `master` did not write the file."""
    source = Path(path).expanduser()
    if source.suffix.lower() != ".nc":
        return None
    with within(os.fspath(path)):
        saved = read_netcdf(source, only_with="master")
    return None if saved is None else MasterSolution.from_dataset(saved)


def _of_table(sheet: Sheet, source: Path) -> Diagram | StabilityMap | None:
    """Return the diagram or map whose table is `sheet`, or None if it has the columns of neither.

    A table has no model, so a stand-in carries the title and the species.
    """

    def stand_in(names: list[str]) -> Model:
        species = dict.fromkeys(names, Species())
        return Model(title=source.stem, until=1, species=species, source=source.name)

    if all(map(sheet.has, _CELLS)):
        names = [title for title in sheet.header if title][:2]
        table = pd.DataFrame(
            sheet.numbers([*names, *_CELLS[:2]]) | {c: sheet.labels(c) for c in _CELLS[2:]}
        )
        table = table.sort_values(names)
        if table[names].isna().any(axis=None) or len(table) != table[names].nunique().prod():
            raise InputError("its rows do not fill a grid. Write it again with `bifurcate`.")
        spans = {}
        for name in names:
            values = np.unique(table[name])
            steps = np.diff(values)
            spans[name] = Span(
                values[0], values[-1], bool(np.ptp(steps) > _UNEVEN_STEPS * steps.max())
            )
        return StabilityMap(stand_in(["N"]), aggregated=False, spans=spans, table=table, notes=[])
    if not all(map(sheet.has, _BRANCHES)):
        return None
    table = pd.DataFrame(
        sheet.numbers(["branch", "value", "total"]) | {"species": sheet.labels("species")}
    )
    table["stable"] = [cell.casefold() in ("true", "1") for cell in sheet.cells("stable")]
    warn(
        f"{source}: a table has the branches alone. For bifurcations and cycles too, keep it as .nc."
    )
    low, high = table["value"].min(), table["value"].max()
    name = sheet.labels("parameter")[0] if sheet.has("parameter") else "Parameter"
    spans = {name: Span(low, high, bool(high >= _LOGARITHMIC_RATIO * low > 0))}
    model = stand_in(table["species"].tolist())
    cycles = pd.DataFrame(columns=_CYCLES)
    return Diagram(
        model, aggregated=False, spans=spans, points=[], table=table, cycles=cycles, notes=[]
    )
