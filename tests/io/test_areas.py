"""Areas to exclude, against Matplotlib's test of a point in a polygon."""

import json
import pickle

import numpy as np
import pyproj
import pytest
from file_samples import UTM, geo_keys, las_file, scatter
from matplotlib.path import Path as Outline

from pcreg import io
from pcreg.errors import InputError

POINTS = scatter(3000) + 0.0005
SHELL, HOLE, ISLAND = (
    np.array(ring, float) + UTM[:2]
    for ring in ([[5, 5], [70, 10], [60, 80], [30, 50], [8, 70]], [[20, 20], [40, 20], [30, 35]],
                 [[80, 80], [95, 80], [95, 99]])
)  # fmt: skip
IN_SHELL, IN_HOLE, IN_ISLAND = (
    Outline(ring).contains_points(POINTS[:, :2]) for ring in (SHELL, HOLE, ISLAND)
)
EXPECTED = IN_SHELL & ~IN_HOLE | IN_ISLAND


def polygon(*rings):
    return {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()] for ring in rings]}


def collection(*geometries, **members):
    features = [{"type": "Feature", "properties": None, "geometry": geometry} for geometry in geometries]
    return {"type": "FeatureCollection", "features": features, **members}


def named(crs):
    return {"type": "name", "properties": {"name": crs}}


def read(folder, document, crs="EPSG:25832", encoding="utf-8", **options):
    path = folder / "areas.geojson"
    path.write_text(document if isinstance(document, str) else json.dumps(document), encoding)
    return io.read_areas(path, io.describe(las_file(folder / "tile.las", crs=crs, **options)))


PARTS = [polygon(SHELL, HOLE), polygon(ISLAND)]
MULTI = {"type": "MultiPolygon", "coordinates": [part["coordinates"] for part in PARTS]}
OPEN_WITH_HEIGHTS = {"type": "Polygon", "coordinates": [np.c_[ISLAND, [1, 2, 3]].tolist()]}


@pytest.mark.parametrize(
    ("document", "encoding"),
    [
        (MULTI, "utf-8-sig"),
        ({"type": "Feature", "geometry": MULTI}, "utf-16"),
        ({"type": "GeometryCollection", "geometries": PARTS}, "utf-8"),
        (collection(*PARTS, PARTS[0], crs=named("urn:ogc:def:crs:EPSG::25832")), "utf-8"),
        (
            collection(PARTS[0], OPEN_WITH_HEIGHTS, crs={"type": "EPSG", "properties": {"code": 25832}}),
            "ascii",
        ),
    ],
)
def test_every_form_gives_the_same_points(tmp_path, document, encoding):
    areas = pickle.loads(pickle.dumps(read(tmp_path, document, encoding=encoding)))
    assert np.array_equal(areas.contains(POINTS), EXPECTED)
    assert not areas.contains(np.array([[np.nan, 0, 0], [np.inf, -np.inf, 0]])).any()
    assert areas.contains(POINTS[:0]).shape == (0,)


@pytest.mark.parametrize(("crs", "member"), [(4326, None), (4326, "EPSG:4326"), (3035, "EPSG:3035")])
def test_areas_in_another_crs_are_projected(tmp_path, crs, member):
    away = pyproj.Transformer.from_crs(25832, crs, always_xy=True).transform
    shell, hole, island = (np.column_stack(away(*ring.T)) for ring in (SHELL, HOLE, ISLAND))
    areas = read(tmp_path, collection(polygon(shell, hole), polygon(island), crs=member and named(member)))
    assert np.array_equal(areas.contains(POINTS), EXPECTED)


def test_areas_take_the_unit_of_the_tiles(tmp_path):
    keys = [geo_keys(model=1, projected=25832, unit=9002)]
    areas = read(tmp_path, collection(MULTI, crs=named("EPSG:25832")), None, vlrs=keys)
    assert np.array_equal(areas.contains(POINTS / 0.3048), EXPECTED)


def test_a_ring_that_crosses_itself_keeps_both_halves(tmp_path):
    areas = read(tmp_path, polygon(np.array([[0, 0], [2, 2], [2, 0], [0, 2]])), None)
    assert areas.contains(np.array([[0.2, 1], [1.8, 1], [1, 0.2]])).tolist() == [True, True, False]


@pytest.mark.parametrize("seed", range(3))
def test_a_scribble_holds_what_an_odd_number_of_its_edges_enclose(tmp_path, seed):
    ring = scatter(40, seed=seed + 1)[:, :2]
    areas = read(tmp_path, polygon(ring), None)
    assert np.array_equal(areas.contains(POINTS), Outline(ring).contains_points(POINTS[:, :2]))


def test_thousands_of_parcels_that_abut_are_no_tangle(tmp_path):
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + UTM[:2]
    areas = read(tmp_path, collection(*(polygon(square + corner) for corner in np.ndindex(50, 50))))
    assert np.array_equal(areas.contains(POINTS), ((POINTS - UTM)[:, :2] < 50).all(1))


def test_idle_areas_are_named_and_the_key_follows_the_polygons(tmp_path):
    document = collection(PARTS[0], polygon(ISLAND + 500), {"type": "Point", "coordinates": [0, 0]})
    document["features"][1]["properties"] = {"Name": "quarry"}
    areas = read(tmp_path, document)
    passed_over, idle = areas.warnings(areas.touched_by([POINTS]))
    assert "area 3" in passed_over and "area 2 (quarry) touches no tile" in idle
    assert areas.key == read(tmp_path, document, encoding="utf-16").key != read(tmp_path, MULTI).key


@pytest.mark.parametrize(
    ("document", "crs", "cause"),
    [
        ('{"type": "Polygon", "coordi', None, "cut short"),
        ([1, 2], None, "not GeoJSON"),
        (collection(), None, "no polygon"),
        ({"type": "LineString", "coordinates": [[0, 0], [1, 1]]}, None, "no polygon"),
        ({"type": "Polygon", "coordinates": [[0, 0], [1, 1], [1, 0]]}, None, "list of rings"),
        ({"type": "Polygon"}, None, "no 'coordinates'"),
        (polygon(SHELL * np.nan), None, "finite"),
        (polygon(SHELL * 1e20), None, "below"),
        (polygon(scatter(1000)[:, :2]), None, "cross thousands of times"),
        (polygon(np.tile(ISLAND, (1000, 1))), None, "cross thousands of times"),
        pytest.param(f"[{'9' * 5000}]", None, "digits", id="5,000 digits"),
        (collection(MULTI, crs=named("EPSG:1")), None, "does not know"),
        (collection(MULTI, crs=named("EPSG:4326")), "EPSG:25832", "longitudes"),
        (collection(polygon(SHELL / 1e6), crs=named("EPSG:4326")), None, "record no CRS"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, document, crs, cause):
    with pytest.raises(InputError, match=rf"areas\.geojson.*{cause}"):
        read(tmp_path, document, crs)
