"""References as they are published: in another CRS, in any raster format, or as a mesh."""

import laspy
import numpy as np
import pyproj
import pytest
import rasterio.shutil
from file_samples import UTM, close
from test_elevation_models import NORTH_UP, assert_on_plane, heights, model

import pcreg
from pcreg import io
from pcreg.errors import InputError
from pcreg.io.formats.mesh import points_on, read_triangles
from pcreg.io.projection import projection_between


def projection(tmp_path, own, tiles, place):
    frames = (
        io.describe(model(tmp_path / f"{n}.tif", heights(), crs=crs)) for n, crs in enumerate((own, tiles))
    )
    return projection_between("old.tif", *frames, np.add.outer([-100, 100], place))


def test_web_mercator_by_its_published_formula(tmp_path):
    found = projection(tmp_path, "EPSG:3857", "EPSG:32632", [500_000, 5_000_000])
    # The central meridian of zone 32, at 45° north, is 4,984,944.378 m from the equator.
    point = [6378137 * np.radians(9), 6378137 * np.log(np.tan(np.radians(67.5))), 12]
    close(found.forward(np.array([point])), [[500_000, 0.9996 * 4_984_944.378, 12]], 1e-3)
    box = found.back(np.add.outer([-5, 5], [500_000, 0.9996 * 4_984_944.378]))
    assert (box[0] < point[:2]).all() and (point[:2] < box[1]).all() and np.ptp(box, axis=0).max() < 15
    assert ("UTM zone 32N" in found.account, found.caution) == (True, "")


def test_a_datum_shift_is_made_and_a_missing_grid_is_named(tmp_path):
    """The worked example of the Ordnance Survey's guide, which its Helmert shift meets to a few metres."""
    found = projection(tmp_path, "EPSG:4258", "EPSG:27700", [651_400, 313_100])
    point = found.forward(np.array([[1 + 42 / 60 + 57.8663 / 3600, 52 + 39 / 60 + 28.8282 / 3600, 0]]))
    close(point[0, :2], [651_409.8, 313_177.4], 5)
    has_grid = "OSTN15" in found.pipeline
    assert (not found.ballpark, has_grid or "OSTN15" in found.caution) == (True, True)


def test_an_unknown_datum_is_only_a_ballpark(tmp_path):
    found = projection(tmp_path, "+proj=longlat +ellps=bessel", "EPSG:25832", UTM[:2])
    assert (found.ballpark, "ballpark" in found.caution) == (True, True)


@pytest.mark.parametrize(("driver", "name"), [("VRT", "a.vrt"), ("AAIGrid", "a.asc"), ("HFA", "a.img")])
def test_any_raster_that_gdal_reads(tmp_path, driver, name):
    rasterio.shutil.copy(model(tmp_path / "a.tif", heights().astype("f4")), tmp_path / name, driver)
    assert_on_plane(pcreg.read(tmp_path / name).points, 1200, 1e-4)
    assert io.write_moved(tmp_path / name, tmp_path / "out" / name, np.eye(4)).path.name in (
        name,
        f"{name}.tif",
    )


@pytest.mark.parametrize("source", ["gone.tif", "/vsimem/a.tif", "service.xml", "a.vrt"])
def test_a_mosaic_is_made_only_of_files_at_hand(tmp_path, source):
    (tmp_path / "service.xml").write_text("<GDAL_WMS></GDAL_WMS>")
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="4" rasterYSize="4">'
        f"<GeoTransform>{str(NORTH_UP.to_gdal())[1:-1]}</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1"><SimpleSource><SourceFilename relativeToVRT="1">{source}'
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(InputError, match=r"a\.vrt"):
        pcreg.read(tmp_path / "a.vrt")


SLOPE = np.add([[0, 0, 0], [4000, 0, 400], [4000, 4000, 400], [0, 4000, 0]], [512_000.123, 5_403_000.456, 50])
_ROWS = [" ".join(map(repr, corner)) for corner in SLOPE.tolist()]
_FACET = "facet normal 0 0 1\nouter loop\nvertex {}\nvertex {}\nvertex {}\nendloop\nendfacet\n"
MESHES = {
    "a.obj": "\ufeffmtllib gone.mtl\r\n" + "".join(f"v {row}\r\n" for row in _ROWS) + "f 1 2 3 4\r\n",
    "a.stl": f"solid a\n{_FACET.format(*_ROWS[:3])}{_FACET.format(_ROWS[0], *_ROWS[2:])}endsolid a\n",
    "a.ply": "ply\nformat ascii 1.0\nelement vertex 4\n"
    "property double x\nproperty double y\nproperty double z\n"
    "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    + "\n".join(_ROWS)
    + "\n4 0 1 2 3\n",
}


@pytest.mark.parametrize("name", MESHES)
def test_a_few_huge_faces_give_even_points_under_a_small_site(tmp_path, name):
    (tmp_path / name).write_text(MESHES[name], "utf-8", newline="")
    box = SLOPE[0, :2] + [[1990, 1990], [2010, 2010]]
    points = points_on(read_triangles(tmp_path / name), box, 20_000)
    close(points[:, 2] - 50, (points[:, 0] - SLOPE[0, 0]) / 10, 1e-3)
    counts = np.histogram2d(*points[:, :2].T, 4, box.T)[0]
    assert counts.sum() > 5000 and counts.std() < 0.05 * counts.mean()


@pytest.mark.parametrize(
    "text", ["v 0 0 0\nv 1 0 0\nv 0 1 0\n", "v 0 0 0\nv 1 0 0\nv 2 0 0\nf 1 2 3\n", "words"]
)
def test_a_mesh_with_no_faces(tmp_path, text):
    (tmp_path / "a.obj").write_text(text)
    with pytest.raises(InputError, match=r"a\.obj has no faces"):
        read_triangles(tmp_path / "a.obj")


@pytest.mark.parametrize("name", ["old.las", "new.laz", "index.copc.laz", "dsm.tif", "text.xyz"])
def test_what_is_put_on_the_map_is_written_with_its_crs(tmp_path, name):
    points, crs = np.random.default_rng(0).uniform(0, 9, (50, 3)), pyproj.CRS("EPSG:25832+7837")
    source = tmp_path / name.replace(".copc", "")
    if name == "dsm.tif":
        model(source, heights(), crs=None)
    elif name == "text.xyz":
        np.savetxt(source, points)
        noted = io.write_moved(source, tmp_path / "b.xyz", io.Motion(np.eye(4), crs=crs.to_wkt())).notes
        assert "written with no CRS" in noted[-1]
        name = "text.laz"
    else:
        cloud = laspy.create(point_format=6 if name == "new.laz" else 1)
        cloud.xyz = points
        cloud.write(source)
    placed = io.write_moved(source, tmp_path / "out" / name, io.Motion(np.eye(4), crs=crs.to_wkt())).path
    if name == "dsm.tif":
        assert io.describe(placed).crs_name.endswith("(EPSG:25832+7837)")
    else:
        header = laspy.read(placed).header
        assert header.parse_crs().equals(crs, ignore_axis_order=True)
        assert header.global_encoding.wkt or header.parse_crs(prefer_wkt=False).to_epsg() == 25832
    back = io.write_moved(placed, tmp_path / "back" / name, io.Motion(np.eye(4), crs="")).path
    assert io.describe(back).crs is None
