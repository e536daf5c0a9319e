"""Saved results: NetCDF keeps everything, and CSV is a tidy table of the numbers."""

import io
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from patchpop.errors import InputError, within
from patchpop.files.atomic import check_target, replacing
from patchpop.results import features
from patchpop.results.dataset import DIMENSIONS, FORMAT
from patchpop.results.origin import model_of
from patchpop.results.sweep_table import is_sweep, read_sweep, sweep_rows
from patchpop.results.tables import table

if TYPE_CHECKING:
    import xarray as xr

ENDINGS = (".nc", ".csv")


def save_result(result: "xr.Dataset", path: str | os.PathLike[str]) -> None:
    """Write a result's numbers.

    Parameters
    ----------
    result
        A result of `simulate`, `solve`, `sweep` or `compare`.
    path
        A .nc file, which keeps everything, or a .csv table.
    """
    target = check_target(path, ENDINGS)
    with replacing(target) as scratch:
        if target.suffix.lower() == ".csv":
            from patchpop.results.tidy import write_table, write_tidy

            if is_sweep(result):
                write_table(sweep_rows(result), scratch)
            else:
                write_tidy(result, scratch)
        else:
            # NetCDF cannot mark a name with a space in it as a coordinate. Loading restores those.
            spaced = [
                name for name in result.coords if " " in str(name) and name not in result.dims
            ]
            result = result.reset_coords(spaced)
            packed = {
                name: {"zlib": True, "complevel": 1}
                for name, values in result.data_vars.items()
                if values.dtype.kind not in "OUT"
            }
            # HDF5 can crash the process on a full disk, so it writes to memory.
            result.to_netcdf(whole := io.BytesIO(), engine="h5netcdf", encoding=packed)
            scratch.write_bytes(whole.getbuffer())


def save_table(result: "xr.Dataset", name: str, path: str | os.PathLike[str]) -> None:
    """Write one of a result's tables.

    Parameters
    ----------
    result
        The result.
    name
        The table, as in `table`.
    path
        A .csv file; or for a table by patch, also .gpkg or .geojson.
    """
    from patchpop.results.tidy import write_table

    target = check_target(path, table_endings(name))
    if target.suffix.lower() in features.ENDINGS:
        features.write_features(model_of(result), table(result, name), path)
        return
    with replacing(target) as scratch:
        write_table(table(result, name), scratch)


def table_endings(name: str) -> tuple[str, ...]:
    return (".csv", *features.ENDINGS) if name in ("occupancy", "patches") else (".csv",)


def load_result(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Read a result that `save_result` or `--out` wrote.

    Parameters
    ----------
    path
        A .nc or .csv file.

    Returns
    -------
    xarray.Dataset
        The result.
    """
    source = Path(path).expanduser()
    with within(os.fspath(path)):
        if source.suffix.lower() not in ENDINGS:
            raise InputError(
                "a result ends in .nc or .csv. Make one with `patchpop run MODEL --out x.nc`."
            )
        if source.suffix.lower() == ".nc":
            return _checked(read_netcdf(source))
        from patchpop.results.tidy import read_tidy

        try:
            return read_tidy(source)
        except InputError:
            if (sweep := read_sweep(source)) is None:
                raise
            return sweep


def read_netcdf(path: Path, only_with: str | None = None) -> Any:
    """A dataset; or None if it lacks the attribute `only_with`."""
    import xarray as xr

    if not path.is_file():
        raise InputError("there is no such file. Check the path.")
    try:
        with xr.open_dataset(path, engine="h5netcdf") as opened:
            if only_with and only_with not in opened.attrs:
                return None
            result = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            "this file is damaged, or is not NetCDF-4. Save the result again."
        ) from None
    version = str(result.attrs.get("format"))
    if version.isdecimal() and int(version) > FORMAT:
        raise InputError(
            f"its format is {version}, and this release reads up to {FORMAT}. Upgrade patchpop."
        )
    return result


def _checked(result: "xr.Dataset") -> "xr.Dataset":
    if "analysis" in result.attrs:
        raise InputError("this is a diagram from `bifurcate`, which only `plot` reads, on its own.")
    if is_sweep(result) and "final_mean" in result:
        return result.set_coords(
            [name for name in json.loads(result.attrs["varied"]) if name in result]
        )
    if "density" not in result or result.density.dims not in (DIMENSIONS, DIMENSIONS[1:]):
        raise InputError(
            "this is not a patchpop result, which has a density by time, species and patch."
        )
    return result
