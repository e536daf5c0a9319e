"""GIS files, and tables without headers, against sizes and distances worked out by hand."""

import gzip
import sys
import zipfile

import numpy as np
import pyproj
import pytest
import shapely

import patchpop
from patchpop import InputError, Model, Move, PatchpopWarning, Species
from tests.support.gis import reprojected, write_layer, write_raster

X, Y = 500_000, 6_650_000  # on the central meridian of UTM zone 33, where its scale is 0.9996
PONDS = np.array(
    [
        shapely.box(X, Y, X + 100, Y + 100) - shapely.box(X + 40, Y + 40, X + 60, Y + 60),
        shapely.box(X + 400, Y, X + 600, Y + 100),
        shapely.box(X, Y + 500, X + 100, Y + 600),
    ]
)
NAMES = ["alder", "björk", "cress"]


def model_of(patches, *moves, **keys):
    moves = moves or [Move(to="all", rate="1 / distance")]
    return Model(patches=patches, until=1, species={"N": Species(initial=1, moves=moves)}, **keys)


def distances(model):
    links = model.links["species.N.moves[1]"]
    pairs = zip(links.patch.tolist(), links.dest.tolist(), strict=True)
    return dict(zip(pairs, links.measures["distance"], strict=True))


@pytest.mark.parametrize(
    ("ending", "crs"),
    [
        (".gpkg", "EPSG:32633"),
        (".shp", "EPSG:32633"),
        (".geojson", "EPSG:4326"),
        (".gpkg", "EPSG:3857"),  # Mercator doubles lengths here
        (".gpkg", "EPSG:4807"),  # in grads, from Paris
        (".gpkg", "+proj=utm +zone=33 +datum=WGS84 +units=ft"),
    ],
)
def test_sizes_and_distances_are_in_metres(tmp_path, ending, crs):
    shapes = reprojected(PONDS, "EPSG:32633", crs)
    file = write_layer(tmp_path / f"ponds{ending}", shapes, crs, name=NAMES, depth=[1.5, 2, 3])
    keys = {"file": file, "id": "name", "columns": {"depth": "depth"}}
    centres = model_of(keys)
    edges = model_of(keys | {"between": "edges"}, Move(within=450, rate="1 / distance"))
    assert list(centres.patches) == NAMES
    assert centres.values["depth"].tolist() == [1.5, 2, 3]
    np.testing.assert_allclose(centres.values["area"], [9600, 20_000, 10_000], rtol=1e-3)
    np.testing.assert_allclose(centres.values["perimeter"], [480, 600, 400], rtol=6e-4)
    assert [distances(centres)[0, to] for to in (1, 2)] == pytest.approx([450, 500], rel=6e-4)
    assert distances(edges) == pytest.approx(
        {(0, 1): 300, (1, 0): 300, (0, 2): 400, (2, 0): 400}, 6e-4
    )
    for each in tmp_path.iterdir():
        each.unlink()
    assert distances(patchpop.loads(edges.to_toml())) == distances(edges)


def test_far_points_and_the_date_line(tmp_path):
    places = np.array([[179.5, -17], [-179.5, -17], [166, -22]])
    model = model_of(
        {"file": write_layer(tmp_path / "a.gpkg", shapely.points(places), "EPSG:4326")}
    )
    for to in (1, 2):
        exact = pyproj.Geod(ellps="WGS84").inv(*places[0], *places[to])[2]
        assert distances(model)[0, to] == pytest.approx(exact, rel=1e-4)


def test_lines_have_lengths_and_those_that_touch_are_neighbours(tmp_path):
    lines = shapely.linestrings(
        np.array([[[0, 0], [30, 40]], [[30, 40], [30, 0]], [[90, 0], [99, 0]]]) + np.array([X, Y])
    )
    write_layer(tmp_path / "creek.shp", lines)
    with zipfile.ZipFile(tmp_path / "creek.zip", "w") as packed:
        for part in tmp_path.glob("creek.[sdp]*"):
            packed.write(part, part.name)
    model = model_of({"file": tmp_path / "creek.zip"}, Move(to="neighbours", rate=1))
    assert model.values["length"].tolist() == [50, 40, 9]
    assert set(distances(model)) == {(0, 1), (1, 0)}


def test_a_missing_system_is_said_aloud(tmp_path):
    file = write_layer(tmp_path / "ponds.shp", reprojected(PONDS, "EPSG:32633", "EPSG:4326"), None)
    with pytest.warns(
        PatchpopWarning, match=r"ponds.shp: it has no coordinate system.*may be degrees"
    ):
        assert "no coordinate system" in model_of({"file": file}).replace(size=2).warnings[0]
    assert model_of({"file": file, "crs": 4326}).values["area"][1] == pytest.approx(
        20_000, rel=1e-3
    )


def test_layers_missing_shapes_and_names_of_ones_own(tmp_path):
    file = write_layer(tmp_path / "a.gpkg", [PONDS[0], None, PONDS[1]], layer="ponds", name=NAMES)
    write_layer(file, PONDS, layer="fields")
    with pytest.raises(InputError, match=r"layers .*Choose one"):
        model_of({"file": file})
    keys = {"file": file, "layer": "ponds", "id": "name", "between": "edges"}
    with pytest.raises(InputError, match="a shape in row 2"):
        model_of(keys)
    with pytest.warns(PatchpopWarning, match="left out 1 of 3"):
        model = model_of(keys | {"drop_missing": True}, parameters={"area": 7})
    assert (list(model.patches), distances(model)[0, 1]) == (["alder", "cress"], 300)
    assert model.values["area"].tolist() == [7, 7]
    with pytest.raises(InputError, match="unknown layer 'pond'"):
        model_of(keys | {"layer": "pond"})


COVER = np.array([[1, 1, 0, 0], [0, 2, 0, 9], [0, 0, 1, 0]], dtype=np.uint8)


def test_rasters(tmp_path):
    keys = {
        "file": write_raster(tmp_path / "a.tif", COVER, cell=(10, 20), nodata=9),
        "habitat": [1, 2],
    }
    model = model_of(keys)
    assert model.values["area"].tolist() == [600, 200]
    assert model.values["perimeter"].tolist() == [120, 60]
    assert distances(model)[0, 1] == pytest.approx(np.hypot(25 - 35 / 3, 50 - 50 / 3))
    assert distances(model_of(keys | {"between": "edges"}, Move(to="all", rate=1)))[0, 1] == 0
    assert model_of(keys | {"diagonal": True}).values["area"].tolist() == [800]
    quality = {"column": "value", "values": {"1": 0.5, "2": 3}}
    cells = model_of(
        keys | {"cells": True, "columns": {"q": quality}}, Move(to="neighbours", rate=1)
    )
    assert cells.values["q"].tolist() == [0.5, 0.5, 3, 0.5]
    assert distances(cells) == {(0, 1): 10, (1, 0): 10, (1, 2): 20, (2, 1): 20}
    with pytest.raises(InputError, match=r"values 0, 1, 2\. Say which are habitat"):
        model_of({"file": keys["file"]})


def test_a_raster_in_degrees_has_cells_that_shrink_to_the_pole(tmp_path):
    file = write_raster(
        tmp_path / "a.tif", np.ones((400, 100), np.uint8), (10, 70), (0.1, 0.1), "EPSG:4326"
    )
    outline = shapely.segmentize(shapely.box(10, 30, 20, 70), 0.01)
    area, perimeter = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)
    values = model_of({"file": file, "habitat": 1}).values
    assert values["area"][0] == pytest.approx(area, rel=1e-4)
    assert values["perimeter"][0] == pytest.approx(perimeter, rel=1e-3)


def test_an_ascii_raster_is_never_a_table(tmp_path):
    file = tmp_path / "cover.txt"
    file.write_text("NCOLS 3\nNROWS 2\nXLLCORNER 0\nYLLCORNER 0\nCELLSIZE 25\n0.1 0 0.1\n0.1 0 0\n")
    with pytest.raises(InputError, match="this is a raster"):
        model_of({"file": file})
    model = model_of({"file": file, "habitat": 0.1, "crs": "metres"})
    assert model.values["area"].tolist() == [1250, 625]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.kml", b"<kml/>", r"cannot read \.kml files\. Export it as a GeoPackage"),
        ("a.dbf", b"", r"Give \[patches\] the \.shp"),
        ("a.gpkg", b"id,x\na,1", "cannot read it as a GeoPackage"),
        ("a.tif", b"II*\0", "cannot read it as a GeoTIFF"),
        ("a.dat", b"abc\0\0\1", "binary file"),
        ("a.csv.gz", b"\x1f\x8bx", "gzip file is damaged"),
        ("a.txt", b"1\t12.5\n2\t3.1\n", "header = false"),
        ("a.txt", b"alder 12.5\nbirch 3\n", "header = false"),
    ],
)
def test_a_file_that_is_not_read_is_named_with_its_remedy(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        model_of({"file": tmp_path / name})


def test_without_the_extra(tmp_path, monkeypatch):
    saved = model_of({"file": write_layer(tmp_path / "a.gpkg", PONDS)}).to_toml()
    for module in ("shapely", "pyproj", "pyogrio", "rasterio"):
        monkeypatch.setitem(sys.modules, module, None)
    assert len(patchpop.loads(saved).patches) == 3
    with pytest.raises(InputError, match=r"reading a GeoPackage needs the extra 'gis'\. Run: pip"):
        model_of({"file": tmp_path / "a.gpkg"})


@pytest.mark.parametrize("row", ["{}\t{}\t{}", "{} {} {}", "{};{};{}", "{},{},{}"])
@pytest.mark.parametrize("mark", ".,")
def test_no_header_and_labels(tmp_path, row, mark):
    areas = [f'"12{mark}5"', "3", f'"40{mark}25"']
    text = "\n".join(map(row.format, (7, 8, 9), areas, ("bog", "Fen", "bog")))
    file = tmp_path / "nodes.txt.gz"
    file.write_bytes(gzip.compress((text if "," in row else text.replace('"', "")).encode()))
    columns = {"area": 2, "bog": {"column": 3, "values": {"bog": 1, "fen": 0}}}
    keys = {"file": file, "header": False, "id": 1, "columns": columns}
    model = model_of(keys, Move(to="all", rate=1))
    assert list(model.patches) == ["7", "8", "9"]
    assert (model.values["area"].tolist(), model.values["bog"].tolist()) == (
        [12.5, 3, 40.25],
        [1, 0, 1],
    )
    with pytest.raises(InputError, match="row 2: column 3 is 'Fen', which values lacks"):
        model_of(keys | {"columns": {"bog": {"column": 3, "values": {"bog": 1}}}})
    with pytest.raises(InputError, match="column 3 holds labels"):
        model_of(keys | {"columns": {"bog": 3}})


def test_links_with_their_own_columns_or_none(tmp_path):
    (file := tmp_path / "edges.csv").write_text("Flow,DS,US\n0.5,2,1.0\n4,3,2\n")
    with pytest.raises(InputError, match=r"columns = \{ from"):
        model_of({"chain": 3}, Move(links=file, rate=1))
    columns = {"from": "US", "to": "DS", "weight": "Flow"}
    named = model_of({"chain": 3}, Move(links=file, columns=columns, rate="weight"))
    assert named.species["N"].moves[0].links == {
        "from": ("1", "2"),
        "to": ("2", "3"),
        "weight": (0.5, 4),
    }
    np.savetxt(file, [[10, 2, 0.5], [2, 0, 4]])
    with pytest.raises(InputError, match="header = false"):
        model_of(["patch"], Move(links=file, rate=1))
    bare = model_of(["patch"], Move(links=file, header=False, rate="weight"))
    assert list(bare.patches) == ["0", "2", "10"]
    assert bare.processes[0].rate.values.tolist() == [[4, 0.5]]


def test_slips_with_coordinates(tmp_path):
    (file := tmp_path / "sites.csv").write_text("Lon,Lat\n20,60\n20.02,60\n")
    keys = {"file": file, "x": "Lon", "y": "Lat"}
    with pytest.warns(PatchpopWarning, match="look like degrees.*lat and lon"):
        model_of(keys)
    assert distances(model_of(keys | {"crs": 4326}))[0, 1] == pytest.approx(1116.0, abs=0.1)
    with pytest.raises(InputError, match=r"distance belongs to a link, so it exists only in moves"):
        Model(patches={"ring": 3}, until=1, species={"N": Species(death="distance")})


@pytest.mark.verify
def test_published_rasters_and_streams(data_folder):
    cover = {"file": data_folder / "raster" / "patchy.asc", "crs": "metres"}
    for value, cells, patches in ((1, 24_006, 13), (5, 24_619, 14)):
        for diagonal in (False, True):
            areas = model_of(cover | {"habitat": value, "diagonal": diagonal}).values["area"]
            assert (len(areas), areas.sum()) == (patches, pytest.approx(cells * 0.99875**2))
    stream = data_folder / "stream"
    down = Move(
        links=stream / "High_EdgeList_corrected.csv", columns={"from": "US", "to": "DS"}, rate=1
    )
    keys = {"file": stream / "WC_Highland.shp", "id": "OBJECTID", "columns": {"own": "Shape_Leng"}}
    model = model_of(keys, down)
    np.testing.assert_allclose(model.values["length"], model.values["own"], rtol=3e-3)
    assert len(distances(model)) == 255
