"""What kind of file a path names, and what to do with a kind that is not read as a table."""

import re
from contextlib import suppress
from pathlib import Path

from patchpop.errors import InputError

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
_NOT_READ = {
    **dict.fromkeys((".xls", ".ods", ".numbers", ".parquet", ".feather"), _AS_TABLE),
    **dict.fromkeys((".rds", ".rda", ".rdata", ".mat", ".mdb", ".accdb", ".sqlite"), _AS_TABLE),
    **dict.fromkeys((".kml", ".kmz", ".gml", ".gpx", ".gdb", ".dxf", ".qgz", ".qgs"), _AS_LAYER),
    **dict.fromkeys((".img", ".grd", ".adf", ".vrt", ".jp2", ".nc"), "Export it as a GeoTIFF."),
    **dict.fromkeys((".dbf", ".shx", ".prj", ".cpg"), "Give [patches] the .shp beside it."),
}


def gis_format(path: Path) -> str | None:
    """Its name in a message. An ASCII raster is known by its first line, whatever it ends in."""
    ending = path.suffix.lower()
    with suppress(OSError), path.open("rb") as file:
        if re.match(
            rb"(\xef\xbb\xbf)?\s*n(cols|rows)[ \t]+\d+\s*n(cols|rows)", file.read(99), re.I
        ):
            return RASTERS[".asc"]
        if ending == ".asc":  # which some programs give to any text
            return None
    return (VECTORS | RASTERS).get(ending)


def check_is_table(path: Path) -> None:
    if (ending := path.suffix.lower()) in _NOT_READ:
        raise InputError(f"cannot read {ending} files. {_NOT_READ[ending]}")
    if name := gis_format(path):
        raise InputError(
            f"by its look this is {name}, which only [patches] can read. Save its table as .csv."
        )
