"""Surveys that are more than a folder of like tiles: models, scans, copies, other heights, other folders."""

import numpy as np
import pye57
import pytest
import rasterio
from blocks import FIXED, block, stored

import pcreg
from pcreg.demo import simulate
from pcreg.demo.simulate import CRS, ORIGIN, write_las

OFF = np.array([0.2, -0.1, 0.15])


def hills(xy):
    x, y = (xy - ORIGIN[:2]).T
    return ORIGIN[2] + 3 * np.sin(x / 11) + 2.5 * np.cos(y / 9)


def ground(seed, west, count=20_000):
    random = np.random.default_rng(seed)
    xy = random.uniform([west, 0], [west + 80, 80], (count, 2)) + ORIGIN[:2]
    return np.c_[xy, hills(xy) + random.normal(0, 0.01, count)]


def miss(path, true):
    return np.linalg.norm(pcreg.read(path).points - true, axis=1).max()


def write_model(path, west):
    """A kilometre square of one-metre pixels, whose north-west corner is `west` of the origin."""
    corner = ORIGIN[:2] + np.array([-west, 500])
    row, column = np.mgrid[:1000, :1000].reshape(2, -1) + 0.5
    heights = hills(np.c_[column, -row] + corner).reshape(1, 1000, 1000).astype("f4")
    place = rasterio.Affine(1, 0, corner[0], 0, -1, corner[1])
    with rasterio.open(path, "w", "GTiff", 1000, 1000, 1, CRS, place, "float32", tiled=True) as model:
        model.write(heights)
    return path


def test_tiles_are_put_on_an_elevation_model_that_is_read_only_under_them(tmp_path):
    true = {f"{west}.laz": ground(west, west) for west in (0, 300)}
    for name, points in true.items():
        write_las(tmp_path / "in" / name, points + OFF, crs=CRS)
    survey = pcreg.align(tmp_path / "in", tmp_path / "out", fixed=write_model(tmp_path / "dem.tif", 500))
    model = next(tile for tile in survey.tiles if tile.name == "dem.tif")
    assert (model.status, model.points < 25_000) == ("fixed", True)
    assert {path.name for path in (tmp_path / "out/tiles").iterdir()} == true.keys()
    assert max(miss(tmp_path / "out/tiles" / name, points) for name, points in true.items()) < 0.02


def test_a_reference_that_cannot_serve_gives_its_reason(tmp_path, cli):
    tile, out = write_las(tmp_path / "a.laz", ground(0, 0, 2000), crs=CRS), tmp_path / "out"
    done = cli("align", tile, "--fixed", write_model(tmp_path / "dem.tif", 9000), "-o", out)
    assert (done.code, "no heights under the tiles" in done.err) == (2, True)
    noise = write_las(tmp_path / "b.laz", ground(1, 0, 2000), crs=CRS, classification=7)
    done = cli("align", tile, noise, "--fixed", "b.laz", "-o", out)
    assert (done.code, "b.laz holds no points that are not noise" in done.err) == (2, True)


def write_e57(path, scans):
    with pye57.E57(str(path), mode="w") as file:
        for name, (local, station) in scans.items():
            data = dict(zip(["cartesianX", "cartesianY", "cartesianZ"], local.T.copy(), strict=True))
            file.write_scan_raw(data, name=name, rotation=np.array([1.0, 0, 0, 0]), translation=station)


def write_ptx(path, scans):
    with path.open("w") as file:
        for local, station in scans.values():
            file.write(f"{len(local)}\n1\n")
            np.savetxt(file, np.r_[[station], np.eye(3)], "%.6f")
            np.savetxt(file, np.r_[np.eye(4)[:3], [[*station, 1]]], "%.6f")
            np.savetxt(file, local, "%.4f")


@pytest.mark.parametrize(
    ("name", "write", "first"), [("site.e57", write_e57, "yard"), ("site.ptx", write_ptx, "1")]
)
def test_the_scans_of_one_file_are_aligned_and_apply_repeats_it(tmp_path, cli, name, write, first):
    true, stations = [ground(1, 0), ground(2, 30)], ORIGIN + np.array([[40, 40, 2], [70, 40, 2]])
    scans = {"yard": (true[0] - stations[0], stations[0]), "gate": (true[1] - stations[1], stations[1] + OFF)}
    write(tmp_path / name, scans)
    out, again = tmp_path / "out", tmp_path / f"again_{name}"
    assert cli("align", tmp_path / name, "--fixed", first, "-o", out).code == 0
    assert [(tile["file"], tile["part"]) for tile in stored(out)["tiles"]] == [(name, 0), (name, 1)]
    assert miss(out / "tiles" / name, np.concatenate(true)) < 0.01
    assert cli("apply", out, tmp_path / name, "-o", again).code == 0
    assert again.read_bytes() == (out / "tiles" / name).read_bytes()


def test_buffered_tiles_are_not_called_a_perfect_fit(tmp_path):
    points = np.r_[ground(1, 0), ground(2, 0) + OFF]
    x = points[:, 0] - ORIGIN[0]
    paths = write_las(tmp_path / "w.laz", points[x < 55]), write_las(tmp_path / "e.laz", points[x > 25])
    survey = pcreg.align(paths, tmp_path / "out", no_write=True)
    assert (survey.rms_before, survey.rms_after, survey.pairs[0].rms_after) == (None, None, None)
    assert any("is a copy" in note and "--by-flight-line" in note for note in survey.notes)


def test_namesakes_keep_their_folders_and_apply_tells_them_apart(tmp_path, cli):
    true, out = ground(2, 30), tmp_path / "out"
    old, new = (
        write_las(tmp_path / "2019/a.laz", ground(1, 0)),
        write_las(tmp_path / "2023/a.laz", true + OFF),
    )
    done = cli("align", old, new, "--fixed", old, "-o", out)
    assert (done.code, "also holds" in done.err) == (0, False)
    assert miss(out / "tiles/2023/a.laz", true) < 0.01
    assert cli("apply", out, new, "-o", tmp_path / "a.laz").code == 0
    assert miss(tmp_path / "a.laz", true) < 0.01
    done = cli("apply", out, tmp_path / "a.laz", "-o", tmp_path / "b.laz")
    assert (done.code, "--name" in done.err) == (2, True)


def test_a_tile_that_cannot_be_written_keeps_its_matrix(tmp_path, cli):
    (points, truth), out = block(tmp_path / "in", 2, 1)["t1_0.laz"], tmp_path / "out"
    (out / "tiles/t1_0.laz").mkdir(parents=True)
    done = cli("align", tmp_path / "in", "--fixed", FIXED, "-o", out)
    assert (done.code, "cannot write" in done.err) == (1, True)
    assert cli("apply", out, tmp_path / "in/t1_0.laz", "-o", tmp_path / "late.laz").code == 0
    assert miss(tmp_path / "late.laz", simulate.moved(truth, points)) < 0.05


def test_a_tile_of_open_water_is_delivered_as_it_came(tmp_path, cli):
    block(tmp_path / "in", 2, 1)
    sea = write_las(tmp_path / "in/sea.laz", ground(3, 150, 2000), classification=9)
    done = cli("align", tmp_path / "in", "-o", tmp_path / "out")
    assert (done.code, "isolated: sea.laz: it has nothing to match" in done.err) == (1, True)
    assert miss(tmp_path / "out/tiles/sea.laz", pcreg.read(sea).points) == 0


def test_same_crs_overrules_a_record_that_is_wrong(tmp_path, cli):
    true = ground(2, 30)
    old = write_las(tmp_path / "old.laz", ground(1, 0), crs=CRS)
    new = write_las(tmp_path / "new.laz", true + OFF, crs="EPSG:25832")
    call = "align", old, new, "-o", tmp_path / "out"
    done = cli(*call)
    assert (done.code, "--same-crs" in done.err) == (2, True)
    assert cli(*call, "--fixed", old, "--same-crs").code == 0
    assert miss(tmp_path / "out/tiles/new.laz", true) < 0.01
