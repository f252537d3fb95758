"""Elevation models that move. Each holds a known surface, so the moved one is known too."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import rasterio
from file_samples import UTM, close, moved
from scipy.spatial.transform import Rotation
from test_elevation_models import NORTH_UP, TURNED, heights, model, plane

import pcreg
from pcreg import io
from pcreg.errors import InputError


def about_site(degrees=(0, 0, 0), shift=(0, 0, 0), scale=1.0):
    matrix, centre = np.eye(4), np.r_[UTM[:2], 100]
    matrix[:3, :3] = scale * Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = centre + shift - matrix[:3, :3] @ centre
    return matrix


def off_surface(path, matrix, surface):
    x, y, z = moved(np.linalg.inv(matrix), pcreg.read(path).points).T
    return z - surface(x, y)


@pytest.mark.parametrize("seed", range(6))
def test_a_moved_plane_is_exact_up_to_the_rims_of_its_voids(tmp_path, seed):
    random, place = np.random.default_rng(seed), (NORTH_UP, TURNED)[seed % 2]
    values = heights(place, (300, 560))
    values[100:140, 200:290] = values[250:, :30] = -9999
    matrix = about_site(random.normal(0, [1, 1, 20]), random.normal(0, 30, 3), random.uniform(0.99, 1.01))
    io.write_moved(model(tmp_path / "a.tif", values, place, nodata=-9999), tmp_path / "b.tif", matrix)
    misses = off_surface(tmp_path / "b.tif", matrix, plane)
    assert np.abs(misses).max() < 0.005
    # The ground's own area in plan, which the tilt changes.
    area = np.linalg.det(matrix[:2, :3] @ [[1, 0], [0, 1], [0.5, 0.25]]) * (values != -9999).sum()
    assert abs(len(misses) - area) < 60


def test_ridges_keep_their_height_and_walls_do_not_ring(tmp_path):
    def ridges(x, y):
        return 100 + 3 * np.sin((x - UTM[0]) / 5)

    x, y = NORTH_UP @ (np.arange(80) + 0.5, np.arange(30)[:, None] + 0.5)
    matrix = about_site(shift=(0.7, 0.9, 0))
    io.write_moved(model(tmp_path / "a.tif", ridges(x, y)), tmp_path / "b.tif", matrix)
    assert off_surface(tmp_path / "b.tif", matrix, ridges).std() < 0.02  # bilinear leaves 0.04
    io.write_moved(model(tmp_path / "a.tif", np.where(x > x.mean(), 110.0, 100)), tmp_path / "b.tif", matrix)
    close(np.quantile(pcreg.read(tmp_path / "b.tif").points[:, 2], [0, 1]), [100, 110], 1e-9)


@pytest.mark.parametrize("lift", [0, 0.5])
def test_a_model_that_did_not_move_sideways_is_not_resampled(tmp_path, lift):
    values = np.random.default_rng(0).integers(400, 800, (40, 50)).astype("f4") / 4
    values[::7, ::5] = -1
    io.write_moved(
        model(tmp_path / "a.tif", values, nodata=-1), tmp_path / "b.tif", about_site(shift=(0, 0, lift))
    )
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.transform == NORTH_UP
        assert np.array_equal(file.read(1), np.where(values == -1, -1, values + lift))


@pytest.fixture
def labelled(tmp_path):
    classes = np.random.default_rng(0).choice([2, 6, 60], (30, 40))
    bands = np.array([classes, (heights() - 50) / 0.01]).round().astype("i2")
    labels = {
        "descriptions": ["class", "dsm"],
        "scales": [1, 0.01],
        "offsets": [0, 50],
        "units": ["", "metre"],
    }
    path = model(
        tmp_path / "a.tif", bands, attributes=labels, nodata=-32768, compress="lzw", crs="EPSG:25832+7837"
    )
    with rasterio.open(path, "r+") as file:
        file.update_tags(FLOWN="2024", AREA_OR_POINT="Point")
        file.update_tags(2, STATISTICS_MEAN="1")
    matrix = about_site((0, 0, 3), (5.3, 1.1, 0.4))
    return path, io.write_moved(path, tmp_path / "b.tif", matrix), matrix


def test_it_comes_back_as_the_kind_of_file_that_it_was(labelled):
    path, written, matrix = labelled
    with rasterio.open(path) as old, rasterio.open(written.path) as new:
        for name in ("crs", "res", "dtypes", "nodata", "descriptions", "scales", "offsets", "compression"):
            assert getattr(new, name) == getattr(old, name), name
        assert (new.tags(), new.tags(2)) == (old.tags(), {})
        assert set(new.read(1, masked=True).compressed()) == {2, 6, 60}
    assert np.abs(off_surface(written.path, matrix, plane)).max() < 0.015
    assert "rounded to steps of 0.01" in written.notes[0]


@pytest.mark.skipif(shutil.which("gdalinfo") is None, reason="needs GDAL's gdalinfo")
def test_gdalinfo_opens_it(labelled):
    done = subprocess.run(
        ["gdalinfo", "-json", "-checksum", labelled[1].path], capture_output=True, check=True
    )
    info = json.loads(done.stdout)
    assert not done.stderr
    assert (info["geoTransform"][1], "UTM zone 32N" in info["coordinateSystem"]["wkt"]) == (2, True)
    assert [(band["type"], band["noDataValue"]) for band in info["bands"]] == [("Int16", -32768)] * 2


@pytest.mark.parametrize("kind", ["f4", "u2"])
def test_with_no_value_for_voids_the_new_corners_are_masked(tmp_path, kind):
    io.write_moved(
        model(tmp_path / "a.tif", np.full((30, 40), 7, kind)), tmp_path / "b.tif", about_site((0, 0, 30))
    )
    with rasterio.open(tmp_path / "b.tif") as file:
        values = file.read(1, masked=True)
        assert (file.nodata, set(values.compressed()), abs(values.count() - 1200) < 10) == (None, {7}, True)
    assert {path.name for path in tmp_path.iterdir()} == {"a.tif", "b.tif"}


def test_what_a_raster_cannot_hold(tmp_path):
    path = model(tmp_path / "a.tif", np.full((30, 40), 7, "u2"), nodata=0)
    with pytest.raises(InputError, match=r"a\.tif do not fit its type"):
        io.write_moved(path, tmp_path / "b.tif", about_site(shift=(0, 0, -20)))
    assert not (tmp_path / "b.tif").exists()
    io.write_moved(path, tmp_path / "b.tif", about_site(shift=(0, 0, -6.9)))
    assert len(pcreg.read(tmp_path / "b.tif").points) == 1200  # none was lost as no-data
    assert io.write_moved(path, tmp_path / "b.tif", about_site((80, 0, 0))).path.name == "b.tif.laz"


def test_a_model_in_another_scale_keeps_its_number_of_pixels(tmp_path):
    matrix = about_site(scale=250)
    io.write_moved(model(tmp_path / "a.tif", heights()), tmp_path / "b.tif", matrix)
    misses = off_surface(tmp_path / "b.tif", matrix, plane)
    assert (len(misses), np.abs(misses).max() < 1e-3) == (1200, True)
