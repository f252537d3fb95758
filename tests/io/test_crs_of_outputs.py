"""Every output has the CRS that its coordinates are really in, as PROJ, GDAL and laspy read it."""

import json
import subprocess
import sys

import laspy
import numpy as np
import pyproj
import pytest
import rasterio
from file_samples import UTM, close, geo_keys, las_file
from laspy.vlrs.known import WktCoordinateSystemVlr
from test_elevation_models import heights, model

import pcreg
from pcreg import io

US_FOOT = 1200 / 3937
GAUSS_KRUEGER = (
    "+proj=tmerc +lon_0=9 +x_0=500000 +ellps=bessel +towgs84=598.1,73.7,418.2,0.202,0.045,-2.455,6.7"
)


def wkt(crs, dialect="WKT2_2019"):
    return WktCoordinateSystemVlr(pyproj.CRS(crs).to_wkt(dialect))


def on_the_globe(crs, xy):
    return pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True).transform(*xy)


@pytest.mark.parametrize(
    ("record", "unit", "grid", "metres"),
    [
        (geo_keys(model=1, projected=26995, unit=9003), None, 26995, US_FOOT),
        (wkt(26917), "ft", 26917, 0.3048),
        (wkt(pyproj.CRS(25832).to_3d()), None, 25832, 1),
        (wkt(GAUSS_KRUEGER, "WKT1_GDAL"), None, GAUSS_KRUEGER, 1),
    ],
    ids=["unit key", "unit given", "ellipsoidal heights", "datum shift"],
)
def test_the_separations_lie_on_the_survey(tmp_path, record, unit, grid, metres):
    for seed in range(2):
        las = laspy.read(las_file(tmp_path / f"{seed}.las", count=4000, vlrs=[record], withheld=0))
        las.xyz = UTM + np.random.default_rng(seed).uniform(0, [30, 30, 0.05], (4000, 3))
        las.write(tmp_path / f"{seed}.las")
    pcreg.check(tmp_path, tmp_path / "out", unit=unit)
    with rasterio.open(tmp_path / "out/separation.tif") as raster:
        corner = np.array(raster.bounds[:2])
        close(on_the_globe(raster.crs.to_wkt(), corner), on_the_globe(grid, corner * metres), 1e-7)
    close(corner, UTM[:2], 5)


def test_copc_from_keys_in_feet_has_them_as_wkt(tmp_path):
    keys = geo_keys(model=1, projected=2263, unit=9003, vertical=5703, vertical_unit=9003)
    path = las_file(tmp_path / "a.las", 1, "1.2", vlrs=[keys])
    header = laspy.read(io.write_moved(path, tmp_path / "a.copc.laz", np.eye(4)).path).header
    assert header.global_encoding.wkt
    assert [part.to_epsg() for part in header.parse_crs().sub_crs_list] == [2263, 6360]


@pytest.mark.parametrize("name", ["a.laz", "a.copc.laz"])
def test_las_from_a_model_has_its_crs_and_the_unit_of_its_band(tmp_path, name):
    path = model(
        tmp_path / "a.tif", heights(), crs="EPSG:26917+5703", attributes={"units": ["US survey foot"]}
    )
    crs = laspy.read(io.write_moved(path, tmp_path / name, np.eye(4)).path).header.parse_crs()
    assert [part.to_epsg() for part in crs.sub_crs_list] == [26917, 6360]


def test_las_from_text_keeps_the_units_of_its_headings(tmp_path):
    (tmp_path / "a.csv").write_text("E (ft),N (ft),H (m)\n1,2,3\n")
    written = io.describe(io.write_moved(tmp_path / "a.csv", tmp_path / "a.las", np.eye(4)).path)
    assert (written.unit, written.vertical_unit, written.crs) == ("ft", "m", None)


def test_an_area_in_degrees_follows_the_datum_shift(tmp_path):
    ring = UTM[:2] + np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
    degrees = np.column_stack(on_the_globe(GAUSS_KRUEGER, ring.T)).tolist()
    (tmp_path / "a.json").write_text(json.dumps({"type": "Polygon", "coordinates": [degrees]}))
    tile = io.describe(las_file(tmp_path / "a.las", vlrs=[wkt(GAUSS_KRUEGER, "WKT1_GDAL")]))
    probes = UTM[:2] + np.array([[0.05, 0.05], [9.95, 9.95], [-0.05, 5], [5, 10.05]])
    assert io.read_areas(tmp_path / "a.json", tile).contains(probes).tolist() == [True, True, False, False]


FILLING_THE_DISK = """
import resource, sys
from pathlib import Path
import numpy as np, rasterio
from pcreg.io import WriteError
from pcreg.io.raster_output import written_raster

def write(seed):
    shape = {"width": 300, "height": 300, "count": 1, "dtype": "float32"}
    with written_raster(path, **shape, tiled=True, compress="deflate") as raster:
        raster.write(np.random.default_rng(seed).random((1, 300, 300), "f4"))
        raster.build_overviews([2])

path = Path(sys.argv[1])
write(0)
old = path.read_bytes()
for room in (*range(0, len(old) - 1000, len(old) // 12), len(old) - 1000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        write(1)
    except WriteError:
        pass
    assert path.read_bytes() == old and list(path.parent.iterdir()) == [path], room
"""


def test_a_raster_that_the_disk_cannot_hold_leaves_the_older_one(tmp_path):
    pytest.importorskip("resource")
    done = subprocess.run([sys.executable, "-c", FILLING_THE_DISK, tmp_path / "a.tif"], capture_output=True)
    assert done.returncode == 0, done.stderr[-1000:]
