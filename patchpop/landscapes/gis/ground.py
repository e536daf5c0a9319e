"""This module decides how a file's coordinates become distances on the ground.

A projection that barely distorts the landscape is measured as a plane. Any other system is converted to
degrees, and measured on the WGS 84 ellipsoid.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.errors import InputError, warn
from patchpop.lazy import extra

DEGREES = "EPSG:4326"
# A projection that keeps lengths this well is measured as it stands, so that areas match the GIS's.
_MOST_DISTORTION = 0.005
# Distortion is measured over steps of this many metres.
_TEST_STEP = 10
# Longitudes and latitudes are no larger than these, with a margin for rounding.
_LARGEST_DEGREES = (360.001, 90.001)
# At most this many of a file's points make the sample that tests its coordinate system.
SAMPLE_SIZE = 2000


@dataclass(frozen=True)
class Ground:
    """A ground is the surface on which a landscape is measured.

    It is the plane of `crs`, in metres, if `to_degrees` is None. Otherwise it is the WGS 84 ellipsoid,
    and `to_degrees` transforms the file's coordinates to longitude and latitude. `metres` is the length
    of one unit of the file, unless the file `is_in_degrees`.
    """

    crs: str | None
    metres: float = 1.0
    to_degrees: Any = None
    is_in_degrees: bool = False

    @property
    def is_plane(self) -> bool:
        return self.to_degrees is None

    def placed(self, points: Array) -> Array:
        """Convert the file's `points`, `[point, 2]`, to metres or to longitude and latitude."""
        if self.is_plane:
            return points * self.metres
        return np.column_stack(self.to_degrees.transform(*points.T))


def ground_for(found: str | None, given: Any, sample: Array, is_frame: bool = False) -> Ground:
    """Return the ground on which to measure a file, after checking that its coordinates fit its system.

    `found` is the system that the file names, and `given` is the user's, which overrides it. `sample`
    holds some of the file's points, `[point, 2]`. `is_frame` says that they span a raster's whole
    rectangle, so that some may lie off the Earth, as the corners of an oval world map do.
    """
    pyproj = extra("pyproj", "gis", "a coordinate system")
    system = _parse_system(given) if given is not None else _parse_system(found) if found else None
    could_be_degrees = (np.abs(sample) <= _LARGEST_DEGREES).all()
    if system and system.is_geographic and not could_be_degrees:
        raise InputError(
            f"its system is {system.name}, in degrees, but its coordinates reach "
            f'{np.abs(sample).max():.7g}. Give the true system, as in crs = "EPSG:3067".'
        )
    if not (system and (system.is_geographic or system.is_projected)):
        metres = system.axis_info[0].unit_conversion_factor if system and system.axis_info else 1.0
        if given is None:
            doubt = ""
            if could_be_degrees:
                doubt = f' They may be degrees: if so, add crs = "{DEGREES}".'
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
        and _distortion(to_degrees, sample, metres) < _MOST_DISTORTION
    ):
        return Ground(_system_as_text(system), metres)
    return Ground(DEGREES, metres, to_degrees, system.is_geographic)


def ellipsoid() -> Any:
    """Return pyproj's calculator of geodesics on the WGS 84 ellipsoid."""
    import pyproj

    return pyproj.Geod(ellps="WGS84")


def local_plane(degrees: Array) -> Any:
    """Return an azimuthal equidistant projection centred on `degrees`, `[point, (lon, lat)]`."""
    import pyproj

    middle = np.angle(np.exp(1j * np.radians(degrees[:, 0])).mean(), deg=True)
    return pyproj.Proj(proj="aeqd", lon_0=middle, lat_0=degrees[:, 1].mean(), ellps="WGS84")


def _parse_system(written: Any) -> Any:
    """Return the two-dimensional coordinate system that `written` names, or None for plain metres."""
    import pyproj

    if written in ("metres", "meters"):
        return None
    try:
        return pyproj.CRS.from_user_input(written).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{written!r:.60} is no known coordinate system. Write one like crs = "EPSG:3067".'
        ) from None


def _system_as_text(system: Any) -> str:
    """Return a coordinate system as text: its code, such as "EPSG:3067", or else its WKT."""
    import pyproj

    if code := system.to_authority(min_confidence=100):
        return ":".join(code)
    # Given the newer WKT, GDAL can write a system in feet as its twin in metres.
    try:
        return system.to_wkt("WKT1_GDAL")
    except pyproj.exceptions.CRSError:
        return system.to_wkt()


def _distortion(to_degrees: Any, sample: Array, metres: float) -> float:
    """Return the largest relative error in the length of a short step from any point of `sample`.

    Steps are taken in four directions. `metres` is the length of one unit of the projection.
    """
    starts, errors = to_degrees.transform(*sample.T), []
    for angle in np.radians([0, 45, 90, 135]):
        ends = sample + _TEST_STEP / metres * np.array([np.cos(angle), np.sin(angle)])
        errors.append(ellipsoid().inv(*starts, *to_degrees.transform(*ends.T))[2] / _TEST_STEP - 1)
    return float(np.abs(errors).max())
