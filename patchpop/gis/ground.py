"""From a file's coordinates to metres on the ground."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, warn
from patchpop.lazy import extra

DEGREES = "EPSG:4326"
# A projection that keeps lengths this well is measured as it stands, so that areas match the GIS's.
_FAITHFUL = 0.005


@dataclass(frozen=True)
class Ground:
    """Where a landscape is measured: in the plane of `crs`, in metres; or in degrees, on WGS 84."""

    crs: str | None
    metres: float = 1.0  # in one unit of the file, unless that is in degrees
    to_degrees: Any = None
    is_in_degrees: bool = False  # whether the file is

    @property
    def is_plane(self) -> bool:
        return self.to_degrees is None

    def placed(self, points: Array) -> Array:
        """`[point, 2]` of the file, as metres or as longitude and latitude."""
        if self.is_plane:
            return points * self.metres
        return np.column_stack(self.to_degrees.transform(*points.T))


def ground_for(found: str | None, given: Any, sample: Array, is_frame: bool = False) -> Ground:
    """`found` is the file's system, `given` the user's, and `sample` some points `[point, 2]`.

    If the sample `is_frame` of a raster, its corners may lie off the Earth, as on an oval world map.
    """
    pyproj = extra("pyproj", "gis", "a coordinate system")
    system = _system(given) if given is not None else _system(found) if found else None
    could_be_degrees = (np.abs(sample) <= [360.001, 90.001]).all()
    if system and system.is_geographic and not could_be_degrees:
        raise InputError(
            f"its system is {system.name}, in degrees, but its coordinates reach "
            f'{np.abs(sample).max():.7g}. Give the true system, as in crs = "EPSG:3067".'
        )
    if not (system and (system.is_geographic or system.is_projected)):
        metres = system.axis_info[0].unit_conversion_factor if system and system.axis_info else 1.0
        if given is None:
            doubt = f' They may be degrees: if so, add crs = "{DEGREES}".' * bool(could_be_degrees)
            warn(
                "it has no coordinate system, so its coordinates are taken as "
                f"{'metres' if metres == 1 else 'lengths on a plane'}. Name one, as in "
                f'crs = "EPSG:3067", or confirm this with crs = "metres".{doubt}'
            )
        return Ground(None, metres)
    try:
        to_degrees = pyproj.Transformer.from_crs(system, DEGREES, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{system.name} is no system of the Earth. Give another crs.") from None
    is_on_earth = np.isfinite(to_degrees.transform(*sample.T)).all(axis=0)
    if not (is_on_earth.any() if is_frame else is_on_earth.all()):
        raise InputError(f"its coordinates lie outside {system.name}. Give the true crs.")
    metres = system.axis_info[0].unit_conversion_factor
    if (
        system.is_projected
        and is_on_earth.all()
        and _distortion(to_degrees, sample, metres) < _FAITHFUL
    ):
        return Ground(_written(system), metres)
    return Ground(DEGREES, metres, to_degrees, system.is_geographic)


def ellipsoid() -> Any:
    import pyproj

    return pyproj.Geod(ellps="WGS84")


def local_plane(degrees: Array) -> Any:
    """An azimuthal equidistant projection, centred on these points."""
    import pyproj

    middle = np.angle(np.exp(1j * np.radians(degrees[:, 0])).mean(), deg=True)
    return pyproj.Proj(proj="aeqd", lon_0=middle, lat_0=degrees[:, 1].mean(), ellps="WGS84")


def _system(written: Any) -> Any:
    import pyproj

    if written in ("metres", "meters"):
        return None
    try:
        return pyproj.CRS.from_user_input(written).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{written!r:.60} is no known coordinate system. Write one like crs = "EPSG:3067".'
        ) from None


def _written(system: Any) -> str:
    import pyproj

    if code := system.to_authority(min_confidence=100):
        return ":".join(code)
    try:  # given the newer WKT, GDAL can write a system in feet as its twin in metres
        return system.to_wkt("WKT1_GDAL")
    except pyproj.exceptions.CRSError:
        return system.to_wkt()


def _distortion(to_degrees: Any, sample: Array, metres: float) -> float:
    """The largest relative error of a short step in any direction."""
    starts, errors = to_degrees.transform(*sample.T), []
    for angle in np.radians([0, 45, 90, 135]):
        ends = sample + 10 / metres * np.array([np.cos(angle), np.sin(angle)])
        errors.append(ellipsoid().inv(*starts, *to_degrees.transform(*ends.T))[2] / 10 - 1)
    return float(np.abs(errors).max())
