"""COPC, EPT and cloud-optimised GeoTIFF are read only under the tiles, and only as densely as is needed."""

import numpy as np
import pytest
from rasterio.enums import Resampling

import pcreg
from pcreg import io
from pcreg.demo import simulate
from pcreg.errors import InputError
from tests.remote.publishing import CORNER, LAND, SIDE, SPAN, ground, write_ept, write_model

BOX = CORNER + np.array([[70.0, 330.0], [150.0, 410.0]])
SHIFT = np.array([0.3, -0.2, 0.25])


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder, points = tmp_path_factory.mktemp("published"), ground(1, CORNER, CORNER + SIDE, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pcreg.io.las.octree.LEAF_POINTS", SPAN**2)
        io.write_moved(simulate.write_las(folder / "all.laz", points), folder / "all.copc.laz", np.eye(4))
    for kind in ("laszip", "binary"):
        write_ept(folder / kind, points, kind)
    write_model(folder / "all.tif", Resampling.cubic, pixel=0.4)
    return folder, points


@pytest.fixture
def web(web, published, tmp_path):
    (tmp_path / "open").symlink_to(published[0])
    return web


def points_in(path, within=None, spacing=None):
    points = np.concatenate([chunk.points for chunk in io.stream(path, within=within, spacing=spacing)])
    return points[np.lexsort(points.round(3).T)]


def share_fetched(web, published, name):
    path = published[0] / name
    files = path.parent.rglob("*.*") if name.endswith("ept.json") else [path]
    return web.sent.total() / sum(file.stat().st_size for file in files)


@pytest.mark.parametrize("name", ["all.copc.laz", "laszip/ept.json", "binary/ept.json"])
def test_an_octree_gives_the_points_in_a_box_or_as_many_as_are_wanted(web, published, name):
    points, url = published[1], f"{web.url}/open/{name}?key=s3cr3t"
    inside = points[((points[:, :2] >= BOX[0]) & (points[:, :2] < BOX[1])).all(1)]
    assert 0.2 <= len(points_in(url, BOX, spacing=0.2**-0.5)) / 80**2 < 1.5
    np.testing.assert_allclose(points_in(url, BOX), inside[np.lexsort(inside.T)], rtol=0, atol=1e-6)
    assert share_fetched(web, published, name) < 0.3
    assert {request.query for request in web.requests} == {"key=s3cr3t"}


@pytest.mark.parametrize("name", ["all.copc.laz", "laszip/ept.json", "all.tif"])
def test_a_tile_is_put_right_on_a_part_of_a_reference(web, published, name, tmp_path):
    true, url = ground(2, *BOX, 0.7), f"{web.url}/open/{name}"
    tile = simulate.write_las(tmp_path / "new.laz", true + SHIFT)
    found = [
        pcreg.align(tile, tmp_path / out, fixed=reference).tiles[-1].matrix
        for out, reference in (("here", published[0] / name), ("there", url))
    ]
    np.testing.assert_array_equal(*found)
    for matrix in (found[0], pcreg.register(tile, url).transform.matrix):
        assert np.abs(simulate.moved(matrix, true + SHIFT) - true).max() < 0.05
    assert share_fetched(web, published, name) < 0.4


def test_each_node_of_an_ept_takes_one_request_however_often_it_is_read(s3, tmp_path):
    write_ept(tmp_path, ground(1, *BOX, 1), "binary")
    expected, node = points_in(tmp_path / "ept.json", BOX), "/survey/ept-data/0-0-0-0.bin"
    s3.files.put(f"{tmp_path}/", "survey/", recursive=True)
    s3.requests.clear()
    for _ in range(2):
        np.testing.assert_array_equal(points_in("s3://survey/ept.json", BOX), expected)
    assert [request.method for request in s3.requests if request.path == node] == ["GET"]


def test_a_missing_node_is_not_passed_over(web, tmp_path):
    tile = simulate.write_las(tmp_path / "new.laz", ground(2, *BOX, 1))
    web.fault = lambda asked: "ept-data/2-" in asked.path and 404
    with pytest.raises(InputError, match=r"ept-data/2-.*\.laz: 404"):
        pcreg.check(tile, tmp_path / "out", fixed=f"{web.url}/open/laszip/ept.json")


@pytest.mark.parametrize(
    ("resampling", "edit", "is_used"),
    [("average", 0, True), ("cubic", 0, True), ("nearest", 0, False), ("average", 0.05, False)],
)
def test_an_overview_is_used_only_if_it_is_in_place(web, tmp_path, resampling, edit, is_used):
    model = write_model(tmp_path / "a.tif", Resampling[resampling], side=200, edit=edit)
    points = points_in(f"{web.url}/a.tif", CORNER + np.array([[5, SIDE - 195], [195, SIDE - 5]]), 1.1)
    assert len(points) == pytest.approx(190**2, rel=0.02)
    assert np.std(misses := points[:, 2] - simulate.ground_height(LAND, points[:, :2])) < 0.003
    assert np.mean(misses) == pytest.approx(edit, abs=0.001)
    assert (web.sent.total() < 0.3 * model.stat().st_size) == is_used
