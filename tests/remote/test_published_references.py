"""COPC, EPT and cloud-optimised GeoTIFF are read only under the tiles, and only as densely as is needed."""

import json
from itertools import product

import numpy as np
import pytest
import rasterio
from rasterio.enums import Resampling

import pcreg
from pcreg import io
from pcreg.demo import simulate
from pcreg.errors import InputError

LAND, SIDE, SPAN = 3, 512, 64  # metres, and the cells along a node of the EPT
CORNER = simulate.ORIGIN[:2]
BOX = CORNER + np.array([[70.0, 330.0], [150.0, 410.0]])
SHIFT = np.array([0.3, -0.2, 0.25])


def ground(seed, low, high, density):
    count = int(density * np.prod(np.subtract(high, low)))
    plan = np.random.default_rng(seed).uniform(low, high, (count, 2)).round(3)
    return np.c_[plan, simulate.ground_height(LAND, plan)].round(3)


def write_ept(folder, points, kind):
    """By the format's description. Every level of the hierarchy is a page of its own."""
    low = np.r_[CORNER, points[:, 2].min() - 1]
    for part in ("ept-data", "ept-hierarchy"):
        (folder / part).mkdir(parents=True)

    def node(level, place, own):
        name, side = "-".join(map(str, (level, *place))), SIDE / 2**level
        cells = ((own - low) // (side / SPAN)).astype(int) @ [2**40, 2**20, 1]
        kept = np.isin(range(len(own)), np.unique(cells, return_index=True)[1]) | (len(own) < SPAN**2)
        if kind == "laszip":
            simulate.write_las(folder / f"ept-data/{name}.laz", own[kept])
        else:
            np.rint((own[kept] - low) * 1000).astype("<i4").tofile(folder / f"ept-data/{name}.bin")
        page, rest = {name: int(kept.sum())}, own[~kept]
        places = (rest - low) // (side / 2)
        for child in 2 * np.array(place) + list(product((0, 1), repeat=3)):
            if len(inner := rest[(places == child).all(1)]):
                page[node(level + 1, child, inner)] = -1
        (folder / f"ept-hierarchy/{name}.json").write_text(json.dumps(page))
        return name

    node(0, (0, 0, 0), points)
    axis = {"type": "signed", "size": 4, "scale": 0.001}
    schema = [axis | {"name": name, "offset": offset} for name, offset in zip("XYZ", low, strict=True)]
    about = {"bounds": [*low, *low + SIDE], "dataType": kind, "points": len(points), "schema": schema}
    (folder / "ept.json").write_text(json.dumps(about))


def write_model(path, resampling, pixel=0.25, side=SIDE, edit=0):
    """In scaled integers, with overviews that do not divide it evenly."""
    count = int(side / pixel) - 3
    plan = np.stack(np.meshgrid(np.arange(count) + 0.5, -0.5 - np.arange(count)), -1) * pixel
    heights = simulate.ground_height(LAND, plan.reshape(-1, 2) + CORNER + [0, SIDE]).reshape(count, count)
    place = rasterio.Affine(pixel, 0, CORNER[0], 0, -pixel, CORNER[1] + SIDE)
    blocks = {"tiled": True, "blockxsize": 128, "blockysize": 128}
    with rasterio.open(path, "w", "GTiff", count, count, 1, None, place, "int32", -1, **blocks) as file:
        file.scales = [0.0001]
        file.write(np.rint(1e4 * heights), 1)
        file.build_overviews([2, 4, 8], resampling)
    if edit:
        with rasterio.open(path, "r+") as file:
            file.write(np.rint(1e4 * (heights + edit)), 1)
    return path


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
        pcreg.align(tile, tmp_path / out, fixed=reference, model="shift").tiles[-1].matrix
        for out, reference in (("here", published[0] / name), ("there", url))
    ]
    np.testing.assert_array_equal(*found)
    for matrix in (found[0], pcreg.register(tile, url, model="shift").transform.matrix):
        assert np.linalg.norm(matrix[:3, 3] + SHIFT) < 0.02
    assert share_fetched(web, published, name) < 0.4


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
