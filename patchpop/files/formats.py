"""This module tells what kind of file a path names, and refuses a kind that is not a table."""

import re
from contextlib import suppress
from pathlib import Path

from patchpop.errors import InputError

# These give the name that messages use for each GIS format, by its ending.
VECTORS = {
    ".gpkg": "a GeoPackage",
    ".shp": "a shapefile",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".fgb": "FlatGeobuf",
    ".zip": "a zipped shapefile",
}
RASTERS = {".tif": "a GeoTIFF", ".tiff": "a GeoTIFF", ".asc": "an ASCII raster"}
_AS_TABLE, _AS_LAYER = "Save it as .xlsx or .csv.", "Export it as a GeoPackage (.gpkg)."
# This gives the advice for each ending that cannot be read.
_NOT_READ = {
    **dict.fromkeys((".xls", ".ods", ".numbers", ".parquet", ".feather"), _AS_TABLE),
    **dict.fromkeys((".rds", ".rda", ".rdata", ".mat", ".mdb", ".accdb", ".sqlite"), _AS_TABLE),
    **dict.fromkeys((".kml", ".kmz", ".gml", ".gpx", ".gdb", ".dxf", ".qgz", ".qgs"), _AS_LAYER),
    **dict.fromkeys((".img", ".grd", ".adf", ".vrt", ".jp2", ".nc"), "Export it as a GeoTIFF."),
    **dict.fromkeys((".dbf", ".shx", ".prj", ".cpg"), "Give [patches] the .shp beside it."),
}
# This many bytes are enough to hold the first two keys of an ASCII raster's header.
_HEADER_BYTES = 99


def gis_format(path: Path) -> str | None:
    """Return the name for messages of the GIS format at `path`, or None if it is not one.

    An ASCII raster is known by its first lines, whatever its ending is. The other formats are known
    by their endings.
    """
    ending = path.suffix.lower()
    with suppress(OSError), path.open("rb") as file:
        if re.match(
            rb"(\xef\xbb\xbf)?\s*n(cols|rows)[ \t]+\d+\s*n(cols|rows)",
            file.read(_HEADER_BYTES),
            re.I,
        ):
            return RASTERS[".asc"]
        if ending == ".asc":  # Some programs give this ending to any text.
            return None
    return (VECTORS | RASTERS).get(ending)


def check_is_table(path: Path) -> None:
    """Refuse a `path` that names a GIS file, or a format that is known not to be readable.

    The `InputError` says how to convert the file. GIS files can be read only as a model's patches,
    under `[patches]` in its file.
    """
    ending = path.suffix.lower()
    if ending in _NOT_READ:
        raise InputError(f"cannot read {ending} files. {_NOT_READ[ending]}")
    if name := gis_format(path):
        raise InputError(
            f"by its look this is {name}, which only [patches] can read. Save its table as .csv."
        )
