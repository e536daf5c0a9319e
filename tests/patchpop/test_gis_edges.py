"""Maps at the date line, round the world, and in files that say less than they should."""

import json
import sqlite3
import warnings
import zipfile

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from shapely.affinity import translate

from experiments.plots.landscape.scene import layout_of
from patchpop import InputError, Model, Move, PatchpopWarning, Species, save_table, solve
from tests.support.gis import reprojected, write_layer, write_raster

DEGREES = "EPSG:4326"
ISLAND = shapely.Point(0, -17).buffer(0.1, 4) - shapely.box(-0.02, -17.02, 0.03, -16.98)
NEIGHBOUR = shapely.box(0.2, -17, 0.3, -16.9)


def model_of(move=None, **patches):
    moves = [move] if move else []
    return Model(patches=patches, until=1, species={"N": Species(initial=1, moves=moves)})


def links(model):
    own = model.links["species.N.moves[1]"]
    pairs = zip(own.patch.tolist(), own.dest.tolist(), strict=True)
    return dict(zip(pairs, own.measures["distance"], strict=True))


def measures(model):
    return np.array([model.values["area"], model.values["perimeter"]])


def at_date_line(shape):
    def wrapped(points):
        return np.column_stack([(points[:, 0] + 180) % 360 - 180, points[:, 1]])

    return shapely.transform(translate(shape, 180), wrapped)


@pytest.mark.parametrize("ending", ["geojson", "gpkg"])
@pytest.mark.parametrize("crs", [DEGREES, "EPSG:3832", "EPSG:3460"])
def test_an_island_is_the_same_across_the_date_line_and_reads_back(tmp_path, crs, ending):
    flight, shapes = Move(to="all", rate=1), [ISLAND, NEIGHBOUR]
    plain = model_of(
        flight, file=write_layer(tmp_path / "a.gpkg", shapes, DEGREES), between="edges"
    )
    moved = reprojected([at_date_line(shape) for shape in shapes], DEGREES, crs)
    model = model_of(flight, file=write_layer(tmp_path / "b.gpkg", moved, crs), between="edges")
    on_a_plane = 1e-3  # Fiji's own projection is measured as it stands
    assert measures(model) == pytest.approx(measures(plain), rel=on_a_plane)
    assert links(model) == pytest.approx(links(plain), rel=on_a_plane)
    assert 0.3 < layout_of(model).height < 1
    save_table(solve(model), "patches", written := tmp_path / f"out.{ending}")
    assert measures(model_of(file=written)) == pytest.approx(measures(plain), rel=on_a_plane)
    if ending == "geojson":
        parts = shapely.get_parts(shapely.from_geojson(written.read_text()).geoms[0])
        assert len(parts) == 2 and np.abs(shapely.get_coordinates(parts)[:, 0]).max() == 180


def test_a_cap_round_the_pole_keeps_its_area(tmp_path):
    longitudes = np.arange(-175, 180, 10.0)
    latitudes = 85 + np.cos(np.radians(2 * longitudes))
    cap = shapely.Polygon(np.column_stack([longitudes, latitudes]))
    area, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(longitudes, latitudes)
    model = model_of(file=write_layer(tmp_path / "cap.gpkg", [cap], DEGREES))
    assert model.values["area"] == pytest.approx([area])


@pytest.mark.parametrize("width", [0.02, 8])
@pytest.mark.parametrize("crs", [DEGREES, "EPSG:3857"])
def test_a_long_edge_touches_and_is_apart_as_drawn(tmp_path, width, crs):
    middle = 20 + width / 2
    shapes = [
        shapely.box(20, 60, 20 + width, 60.01),
        *(shapely.box(middle, y, middle + 0.005, y + 0.01) for y in (60.01, 59.99, 59.97)),
    ]
    path = write_layer(tmp_path / "edges.gpkg", reprojected(shapes, DEGREES, crs), crs)
    touching = links(model_of(Move(to="neighbours", rate=1), file=path))
    assert {end for start, end in touching if start == 0} == {1, 2}
    gaps = links(model_of(Move(to="all", rate=1), file=path, between="edges"))
    apart = pyproj.Geod(ellps="WGS84").inv(middle, 60, middle, 59.98)[2]
    assert (gaps[0, 1], gaps[0, 2], gaps[0, 3]) == pytest.approx((0, 0, apart), abs=0.05)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_world_raster_wraps_round(tmp_path, west):
    def world(name, shift, **keys):
        cells = np.zeros((18, 36), np.uint8)
        cells[5:8, 10:15] = cells[12, 12] = cells[13, 11] = 1
        path = write_raster(
            tmp_path / name, np.roll(cells, shift, 1), (west, 90), (10, 10), DEGREES
        )
        return model_of(Move(within=1.2e6 if keys else 2e7, rate=1), file=path, habitat=[1], **keys)

    plain, split = world("a.tif", 0), world("b.tif", -12)
    for own in (lambda m: np.sort(measures(m)), lambda m: sorted(links(m).values())):
        assert own(split) == pytest.approx(own(plain))
    assert len(
        world("c.tif", -12, diagonal=True, cells=True).links["species.N.moves[1]"].patch
    ) == len(world("d.tif", 0, diagonal=True, cells=True).links["species.N.moves[1]"].patch)


def test_an_oval_world_map_has_empty_corners(tmp_path):
    cells, side = np.ones((18, 36), np.uint8), 1_002_000
    path = write_raster(
        tmp_path / "w.tif", cells, (-18 * side, 9 * side), (side, side), "ESRI:54009"
    )
    with pytest.warns(PatchpopWarning, match="cells that lie off the Earth"):
        model = model_of(file=path, cells=True)
    assert model.values["area"].sum() == pytest.approx(5.1e14, rel=0.02)
    assert np.isfinite(layout_of(model).bounds).all()


def test_a_rasters_scale_and_offset_count(tmp_path):
    path = write_raster(tmp_path / "q.tif", np.array([[750, 3, -9]], np.int16), nodata=-9)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [0.1], [2]
    assert model_of(file=path, cells=True, columns={"q": "value"}).values["q"].tolist() == [77, 2.3]
    assert len(model_of(file=path, habitat=[2.3]).patches) == 1


@pytest.mark.parametrize("filler", [-3.4e38, -9999])
def test_fillers_that_are_not_marked_are_no_patches(tmp_path, filler):
    path = write_raster(tmp_path / "q.tif", np.array([[0.5, filler, filler]], np.float32))
    with pytest.warns(PatchpopWarning, match="left out 2 cells"):
        assert len(model_of(file=path, cells=True).patches) == 1


def test_a_raster_with_no_place_says_so(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = write_raster(tmp_path / "q.tif", np.ones((2, 2), np.uint8), (0, 0), (1, -1), None)
    with pytest.warns(PatchpopWarning, match="each is taken as 1 by 1"):
        model_of(file=path, habitat=[1], crs="metres")


def test_degrees_in_a_projected_system_are_refused(tmp_path):
    (path := tmp_path / "places.csv").write_text("lat,lon\n60,20\n60,21")
    with pytest.raises(InputError, match="lat and lon are degrees"):
        model_of(file=path, lat="lat", lon="lon", crs="EPSG:3067")


POINTS = shapely.points([[500_000, 6e6], [500_100, 6e6], [500_200, 6e6]])


def test_a_shapefile_in_a_folder_of_a_zip_with_no_encoding(tmp_path):
    write_layer(tmp_path / "p.shp", POINTS, name=["Mühle", "b", "c"])
    with zipfile.ZipFile(path := tmp_path / "p.zip", "w") as archive:
        archive.writestr("__MACOSX/ponds/._p.shp", "")
        for ending in ("shp", "shx", "dbf", "prj"):
            archive.write(tmp_path / f"p.{ending}", f"ponds/p.{ending}")
    with pytest.warns(PatchpopWarning, match='encoding = "utf-8"'):
        model_of(file=path, id="name")
    assert model_of(file=path, id="name", encoding="utf-8").patches[0] == "Mühle"


def test_long_ids_keep_their_digits_beside_a_missing_one(tmp_path):
    path = write_layer(tmp_path / "p.gpkg", POINTS, layer="p", code=[1, 617700169958293503, 3])
    with sqlite3.connect(path) as database:
        for (trigger,) in database.execute(
            "SELECT name FROM sqlite_master WHERE type = 'trigger'"
        ).fetchall():
            database.execute(f"DROP TRIGGER {trigger}")  # they need functions that only GDAL has
        database.execute("UPDATE p SET code = NULL WHERE code = 1")
    database.close()
    with pytest.warns(PatchpopWarning, match="left out 1 of 3"):
        model = model_of(file=path, id="code", drop_missing=True)
    assert list(model.patches) == ["617700169958293503", "3"]


@pytest.mark.parametrize(
    ("key", "ids"),
    [("name", ["12:01", "12:02"]), ("name", ["2024/03/01", "2024/03/02"]), ("id", [17, 23])],
)
def test_ids_in_geojson_stay_as_written(tmp_path, key, ids):
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [20 + at, 60]}}
        | ({"id": own, "properties": {}} if key == "id" else {"properties": {key: own}})
        for at, own in enumerate(ids)
    ]
    (path := tmp_path / "p.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    assert list(model_of(file=path, id=key).patches) == list(map(str, ids))
