"""A bifurcation diagram or a stability map in a file, so that it can be drawn again."""

import json
import os
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from meanfield import Bifurcation, Diagram, Span, StabilityMap
from patchpop.errors import InputError, quietly, warn, within
from patchpop.files.model_file import loads
from patchpop.files.sheet import Sheet, read_sheet
from patchpop.model.core import Model
from patchpop.model.written.parts import Species
from patchpop.results.dataset import FORMAT, versions
from patchpop.results.result_file import read_netcdf

_BRANCHES = ("branch", "value", "species", "total", "stable")
_CELLS = ("stable equilibria", "growth rate", "species present", "outcome")
_CYCLES = ["branch", "value", "species", "low", "high"]


def as_dataset(result: Diagram | StabilityMap) -> xr.Dataset:
    """Its table's columns are the variables, by number, since NetCDF forbids some names."""
    facts = {"aggregated": result.aggregated, "notes": result.notes, "order": result.order}
    facts |= {"spans": {name: [*map(float, span)] for name, span in result.spans.items()}}
    if isinstance(result, Diagram):
        facts |= {
            "points": list(map(asdict, result.points)),
            "cycles": result.cycles.to_dict("records"),
        }
    variables = {
        f"column_{at}": ("row", np.array(column.tolist()), {"long_name": name})
        for at, (name, column) in enumerate(result.table.items())
    }
    analysis = json.dumps(facts, default=lambda value: value.item())
    own = {"format": FORMAT, "title": result.model.title, "model": result.model.to_toml()}
    return xr.Dataset(variables, attrs={**own, "analysis": analysis, "versions": versions()})


def load_diagram(path: str | os.PathLike[str]) -> Diagram | StabilityMap | None:
    """None if the file is not one that `bifurcate` wrote."""
    source = Path(path).expanduser()
    if source.suffix.lower() == ".csv":
        if not (source.is_file() and source.stat().st_size < 2e7):  # only runs get larger
            return None
        with source.open("rb") as file:
            if b"stable" not in file.read(2000).replace(b"\0", b"").lower():
                return None
        with within(os.fspath(path)):
            return _of_table(read_sheet(source, _BRANCHES + _CELLS), source)
    with within(os.fspath(path)):
        saved = (
            read_netcdf(source, only_with="analysis") if source.suffix.lower() == ".nc" else None
        )
    if saved is None:
        return None
    facts = json.loads(saved.attrs["analysis"])
    facts["spans"] = {
        name: Span(low, high, bool(log)) for name, (low, high, log) in facts["spans"].items()
    }
    columns = [saved[f"column_{at}"] for at in range(len(saved))]
    facts["table"] = pd.DataFrame({own.attrs["long_name"]: own.values for own in columns})
    with quietly():
        model = loads(saved.attrs["model"])
    if "points" not in facts:
        return StabilityMap(model, **facts)
    facts["points"] = [Bifurcation(**point) for point in facts["points"]]
    return Diagram(model, **facts | {"cycles": pd.DataFrame(facts["cycles"], columns=_CYCLES)})


def _of_table(sheet: Sheet, source: Path) -> Diagram | StabilityMap | None:
    """A table has no model, so a stand-in carries the title and the species."""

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
            steps = np.diff(values := np.unique(table[name]))
            spans[name] = Span(values[0], values[-1], bool(np.ptp(steps) > 0.01 * steps.max()))
        return StabilityMap(stand_in(["N"]), False, spans, table, [])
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
    spans, model = (
        {name: Span(low, high, bool(high >= 100 * low > 0))},
        stand_in(table["species"].tolist()),
    )
    return Diagram(model, False, spans, [], table, pd.DataFrame(columns=_CYCLES), [])
