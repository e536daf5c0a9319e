"""Write and read results as tidy CSV, with one row for each replicate, time, patch and species."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from patchpop.errors import InputError, listed
from patchpop.files.cells import as_text_cell, from_text_cell
from patchpop.files.text import read_text
from patchpop.results.dataset import DIMENSIONS

_KEYS = ("replicate", "time", "patch", "species")
_REQUIRED = ("time", "patch", "species", "density")
_ROWS_PER_CHUNK = 200_000


def write_tidy(result: xr.Dataset, path: Path) -> None:
    """Write a result's counts and densities to `path`, in chunks so that memory stays small."""
    keys = [key for key in _KEYS if key in result.dims]
    table = result[[name for name in ("counts", "density") if name in result]]
    if "outputs" in result:  # Outputs follow the species, and have no count.
        outputs = result.outputs.rename(output="species").to_dataset(name="density")
        outputs = outputs.assign(counts=outputs.density * np.nan) if "counts" in table else outputs
        table = xr.concat([table, outputs], "species")
    table = table.assign_coords(patch=[as_text_cell(str(name)) for name in result.patch.values])
    # Chunks are cut along the first key, which is the replicate or else the time.
    chunk_length = max(1, _ROWS_PER_CHUNK * table.sizes[keys[0]] // table.density.size)
    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, table.sizes[keys[0]], chunk_length):
            rows = table.isel({keys[0]: slice(start, start + chunk_length)}).to_dataframe(keys)
            if "outputs" in result and "counts" in rows:
                rows = rows.astype({"counts": "Int64"})
            rows.rename(columns={"counts": "count"}).to_csv(
                file, header=not start, lineterminator="\n"
            )


def write_table(rows: pd.DataFrame, path: Path) -> None:
    """Write a table to `path` as CSV, and escape names that a spreadsheet would run as formulas."""
    for name in rows.columns.intersection(
        ["patch", "remark", "failure", "scenario", "removed", "parameter"]
    ):
        rows = rows.assign(
            **{name: rows[name].astype("category").cat.rename_categories(as_text_cell)}
        )
    rows.to_csv(path, index=False, lineterminator="\n")


def read_tidy(path: Path) -> xr.Dataset:
    """Return the result in a tidy table, even if a spreadsheet has saved the table since."""
    rows, separator = _rows(read_text(path))
    if "count" in rows:  # Outputs have no count, and are not read back.
        has_counts = (rows["count"] != "").groupby(rows["species"]).transform("any")
        rows = rows[has_counts | ~has_counts.any()].copy()
    for column in rows.columns.intersection(["replicate", "time", "count", "density"]):
        text = rows[column].str.replace(",", ".") if separator == ";" else rows[column]
        numbers = pd.to_numeric(text, errors="coerce")
        bad = rows[column][~np.isfinite(numbers)]
        if len(bad):
            raise InputError(
                f"line {bad.index[0]}: {column} is {bad.iloc[0]!r}. Make it a plain number."
            )
        # to_numeric can be off in the last digit, and astype is exact.
        counted = column in ("replicate", "count") and not (numbers % 1).any()
        rows[column] = numbers.astype(int) if counted else text.astype(float)
    rows["patch"] = [from_text_cell(name) for name in rows["patch"]]
    keys = [key for key in DIMENSIONS if key in rows]
    twice = rows.index[rows.duplicated(keys)]
    if len(twice):
        raise InputError(f"line {twice[0]} repeats an earlier {', '.join(keys)}. Remove it.")
    order = {key: rows[key].unique().tolist() for key in keys}
    if len(rows) != np.prod([float(len(labels)) for labels in order.values()]):
        raise InputError(
            f"rows are missing: it needs one for each {', '.join(keys)}. Save it again."
        )
    values = rows.set_index(keys).filter(["count", "density"]).rename(columns={"count": "counts"})
    result = values.to_xarray().reindex(order).sortby(keys[:-2])
    return result.assign_attrs(title=path.stem)


def _rows(text: str) -> tuple[pd.DataFrame, str]:
    """Return the text cells under the header, indexed by line number, and the separator in use."""
    for separator in ",;\t":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                header = [cell.strip().lower() for cell in cells]
                if set(_REQUIRED) <= set(header):
                    break
            else:
                continue
            body = {reader.line_num: [cell.strip() for cell in cells] for cells in reader}  # noqa: B035
        except csv.Error as error:
            raise InputError(
                f"line {reader.line_num} is not CSV ({error}). Check its quotes."
            ) from None
        columns = {
            name: header.index(name) for name in (*_KEYS, "count", "density") if name in header
        }
        body = {line: cells for line, cells in body.items() if any(cells)}
        if not body:
            raise InputError("there are no rows under the header. Save the result again.")
        for line, cells in body.items():
            if len(cells) <= max(columns.values()) or any(cells[len(header) :]):
                raise InputError(
                    f"line {line} does not have the header's columns. Mend or remove it."
                )
        picked = {name: [cells[at] for cells in body.values()] for name, at in columns.items()}
        return pd.DataFrame(picked, index=list(body)), separator
    raise InputError(f"this is not a patchpop result, which has the columns {listed(_REQUIRED)}.")
