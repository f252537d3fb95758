import json
import shutil
import subprocess
import sys

import laspy
import numpy as np
import pytest
import rasterio
from PIL import Image

import pcreg
from pcreg.correction.drift import Drift, Track
from pcreg.demo import simulate
from pcreg.errors import InputError, PcregWarning
from pcreg.io import import_open3d
from pcreg.report.scales import RAMP, rgb
from pcreg.viewer import view_ties
from pcreg.viewer.folder import Folder
from pcreg.viewer.pair import pair_scene
from pcreg.viewer.picture import draw_scene
from pcreg.viewer.scene import Piece, build_scene
from pcreg.viewer.stages import scene_stage
from pcreg.viewer.ties import CHECK, COLOURS, FITTED, REJECTED, Ties

RAISE = pcreg.Transform(1, np.eye(3), [0, 0, 0.25])


@pytest.fixture(scope="module")
def pair():
    """A source that lies 0.25 m too low, and its target."""
    random = np.random.default_rng(0)
    source, target = (simulate.sample(0, (x, 0), (x + 80, 80), 6, random) for x in (20, 0))
    return RAISE.inverse().apply(source), target


def write_folder(folder, pair, by_flight_line=False):
    """What `align` leaves behind, with the true answer."""
    source, target = pair
    tiles = [
        {"name": "a.las", "matrix": RAISE.matrix.tolist()},
        {"name": "b.las", "matrix": np.eye(4).tolist()},
    ]
    clouds = {"a.las": (source, RAISE.apply(source), None), "b.las": (target, target, None)}
    if by_flight_line:
        tiles = [
            tile | {"name": str(line), "source_id": line, "gps_time": None}
            for line, tile in enumerate(tiles, 1)
        ]
        ids = np.repeat([1, 2], [len(source), len(target)])
        clouds = {"all.las": (np.r_[source, target], np.r_[RAISE.apply(source), target], ids)}
    for name, (before, after, ids) in clouds.items():
        for place, points in (("in", before), ("out/tiles", after)):
            (folder / place).mkdir(parents=True, exist_ok=True)
            simulate.write_las(folder / place / name, points, ids)
    files = [{"path": str(folder / "in" / name), "output": f"tiles/{name}"} for name in clouds]
    record = {"format": 1, "tiles": tiles, "files": files, "by_flight_line": by_flight_line, "unit": "m"}
    (folder / "out/transforms.json").write_text(json.dumps(record))
    return folder / "out"


def scene_of(out):
    return Folder.read(out).scene()


def pieces(pair, parts=1):
    source, target = pair
    for tile, (before, after) in enumerate([(source, RAISE.apply(source)), (target, target)]):
        for rows in np.array_split(np.argsort(before[:, 0]), parts):
            yield Piece(before[rows], after[rows], np.full(len(rows), tile))


def assert_mended(scene):
    before, after = np.nanmedian(scene.residual, axis=1)
    assert before == pytest.approx(0.25, abs=0.01)
    assert after < 0.01


@pytest.mark.parametrize("by_flight_line", [False, True])
@pytest.mark.parametrize("gone", ["in", "out/tiles"])
def test_either_the_inputs_or_the_written_tiles_give_both_states(tmp_path, pair, by_flight_line, gone):
    out = write_folder(tmp_path, pair, by_flight_line)
    shutil.rmtree(tmp_path / gone)
    assert_mended(scene_of(out))


def edit_record(out, change):
    record = json.loads((out / "transforms.json").read_text())
    change(record)
    (out / "transforms.json").write_text(json.dumps(record))


@pytest.mark.parametrize("gone", ["in", "out/tiles"])
def test_a_drift_is_shown_point_by_point(tmp_path, pair, gone):
    """The line's matrix does nothing, and its drift rises from 0 to 0.5 m."""
    track = Track(np.array([0.0, 80]), np.zeros((2, 2)), np.array([[0.0, 1], [0, 1]]), 100.0)
    drift = Drift(track, 1000.0, 80.0, np.outer([-0.5, 0, 0.5, 1], np.eye(6)[2]), np.zeros(3), 1.0)
    true, ids = np.r_[RAISE.apply(pair[0]), pair[1]], np.repeat([1, 2], [len(each) for each in pair])
    north = true[:, 1] - simulate.ORIGIN[1]
    out = write_folder(tmp_path, pair, by_flight_line=True)
    for place, points in (("in", true - np.outer((ids == 1) * north / 160, [0, 0, 1])), ("out/tiles", true)):
        las = laspy.read(simulate.write_las(tmp_path / place / "all.las", points, ids))
        las.gps_time = 1000 * ids + north
        las.write(tmp_path / place / "all.las")
    line = {"matrix": np.eye(4).tolist(), "drift": drift.as_json() | {"z_factor": 1.0}}
    edit_record(out, lambda record: (record.update(format=2), record["tiles"][0].update(line)))
    shutil.rmtree(tmp_path / gone)
    scene = scene_of(out)
    wanted = (scene.points[1, :, 1] + scene.middle[1] - simulate.ORIGIN[1]) / 160
    assert np.nanmedian(np.abs(scene.residual[0] - wanted)) < 0.01
    assert scene.figures.rmsdz < 0.015


def test_stations_move_with_their_scans_and_targets_are_drawn(tmp_path, pair):
    out, place = write_folder(tmp_path, pair), pair[1].mean(0)
    target = {"id": "S1", "position": (place + 9).tolist(), "sightings": [{"role": "blunder"}]}
    edit_record(
        out, lambda record: (record.update(targets=[target]), record["tiles"][0].update(station=list(place)))
    )
    scene = scene_of(out)
    assert [mark.kind for mark in scene.marks] == ["station", "target left out"]
    assert scene.marks[0].positions + scene.middle == pytest.approx(
        np.array([place, RAISE.apply(place)]), abs=1e-6
    )
    before, after = np.array_split(np.array(draw_scene(scene).image)[:500], 2, axis=1)
    assert [(half == rgb(("#ff2d2d",))).all(2).any() for half in (before, after)] == [False, True]
    stage = scene_stage(scene)
    assert stage.points.shape[1] == stage.colours.shape[2] > len(scene.owner)


def test_only_the_part_of_an_elevation_model_under_the_cloud_is_shown(tmp_path):
    grid = {
        "width": 600,
        "height": 600,
        "transform": rasterio.Affine(1, 0, 5e5, 0, -1, 5e6),
        "crs": "EPSG:25832",
    }
    with rasterio.open(tmp_path / "dem.tif", "w", count=1, dtype="float32", **grid) as model:
        model.write(np.tile(100 + 0.01 * np.arange(0.5, 600, dtype=np.float32), (600, 1)), 1)
    xy = np.random.default_rng(0).uniform(100, 160, (30_000, 2))
    cloud = np.c_[5e5 + xy[:, 0], 5e6 - xy[:, 1], 99.75 + 0.01 * xy[:, 0]]
    scene = pair_scene(cloud, tmp_path / "dem.tif", RAISE, coarse=False)
    assert 60**2 <= (scene.owner == 0).sum() < 70**2
    assert_mended(scene)


def test_missing_files_are_skipped_with_a_warning_until_none_is_left(tmp_path, pair):
    out = write_folder(tmp_path, pair)
    shutil.rmtree(tmp_path / "in")
    (out / "tiles/a.las").unlink()
    with pytest.warns(PcregWarning, match="1 file could not be shown.*a.las"):
        assert "Not shown: a.las." in scene_of(out).remarks()
    (out / "tiles/b.las").unlink()
    with pytest.raises(InputError, match="none of the survey's files"):
        scene_of(out)


def test_residuals_are_height_differences_and_only_between_tiles():
    random = np.random.default_rng(0)
    xy = np.r_[random.uniform(0, 60, (20_000, 2)), random.uniform(0, 60, (20_000, 2)) + np.array([30, 0])]
    owner = np.repeat([0, 1], 20_000)
    slope = np.c_[xy, 0.5 * xy[:, 0] + 0.1 * owner]
    residual = build_scene([Piece(slope, slope, owner)], ["a", "b"], "m").residual[0]
    assert np.nanmax(np.abs(residual - 0.1)) < 1e-6
    assert np.isnan(residual[np.abs(xy[:, 0] - 45) > 20]).all()
    assert np.isfinite(residual[np.abs(xy[:, 0] - 45) < 13]).mean() > 0.8


def test_a_gap_wider_than_any_cell_is_measured_before(pair):
    source, target = RAISE.apply(pair[0]), pair[1]
    parts = [(source - [0, 0, 30], source), (target, target)]
    scene = build_scene(
        (Piece(*part, np.full(len(part[0]), n)) for n, part in enumerate(parts)), ["a", "b"], "m"
    )
    assert np.nanmedian(scene.residual[0]) == pytest.approx(30, rel=0.02)


def test_a_thinned_survey_keeps_its_residuals(pair):
    scene = build_scene(pieces(pair, parts=4), ["a", "b"], "m", budget=8000)
    assert scene.points.shape == (2, 8000, 3)
    assert np.bincount(scene.owner).min() > 3700
    assert "8,000 of 76,800 points" in scene.remarks()
    assert_mended(scene)


def test_the_view_is_centred_whatever_lies_far_away(pair):
    far = np.r_[pair[1][:500] + np.array([9e5, 0, 0]), np.zeros((1, 3)), np.full((1, 3), np.nan)]
    strays = Piece(far, far, np.r_[np.full(500, 2), 0, 0])
    scene = build_scene([*pieces(pair), strays], ["a", "b", "far"], "m")
    assert np.abs(scene.points[scene.in_view]).max() < 51
    assert "Out of view after: far." in scene.remarks()


def test_a_picture_needs_no_display_and_shows_the_change(tmp_path, pair, cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    out = write_folder(tmp_path, pair)
    assert cli("view", out, "--png", tmp_path / "view.png").code == 0
    picture = np.array(Image.open(tmp_path / "view.png")).astype(int)
    before, after = np.array_split((np.abs(picture[:530] - rgb(RAMP)[-1]).max(2) < 20).sum(0), 2)
    assert before.sum() > 20_000 > 20 * after.sum()
    if sys.platform == "linux":
        refused = cli("view", out)
        assert (refused.code, "--png" in refused.err) == (2, True)


def test_a_pair_is_registered_when_no_result_is_given(tmp_path, pair):
    open3d = import_open3d()
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(pair[0]))
    pcreg.view(cloud, pair[1], png=tmp_path / "found.png")
    pcreg.view(*pair, RAISE, png=tmp_path / "given.png")
    found, given = (
        np.array(Image.open(tmp_path / name).reduce(8), float) for name in ("found.png", "given.png")
    )
    assert np.abs(found - given).mean() < 2


def test_wrong_calls_are_refused_with_their_cause(tmp_path, pair):
    out, png = write_folder(tmp_path, pair), tmp_path / "view.png"
    (tmp_path / "link.png").symlink_to(tmp_path / "in/a.las")
    (tmp_path / "in/transforms.json").write_text('{"format": 1, "tiles": 3}')
    for arguments, picture, cause in [
        ([tmp_path], png, "holds no transforms.json"),
        ([tmp_path / "in"], png, "is not the JSON of"),
        ([tmp_path / "in/a.las"], png, "is not a folder"),
        ([out], tmp_path / "link.png", "would overwrite the input"),
        ([out], out / "report.html", "must end in .png"),
        ([pair[0]], png, "a source and a target"),
        ([pair[0][:, :2], pair[1]], png, r"shape \(N, 3\)"),
        ([*pair, np.eye(4)], png, "must be one Transform"),
        ([pair[0] + 5000, pair[1]], png, "share no ground"),
        ([pair[0][:0], pair[1][:0], RAISE], png, "no points"),
    ]:
        with pytest.raises(InputError, match=cause):
            pcreg.view(*arguments, png=picture)
    assert not png.exists()


def test_tie_arrows_point_along_the_residuals_and_a_blunder_does_not_shrink_them(tmp_path):
    source = np.random.default_rng(0).uniform(0, 100, (8, 3))
    errors = np.array([[0.01, 0, 0]] * 7 + [[0, 30, 0]])
    arguments = source, RAISE.apply(source) - errors, RAISE, list("abcdefgh"), np.arange(8) < 7
    ties = Ties.measure(*arguments)
    assert "1,000 times" in ties.caption
    assert np.allclose(ties.arrows[:7], [10, 0, 0])
    assert 10 < ties.arrows[7, 1] < 20
    view_ties(*arguments, tmp_path / "ties.png")
    assert (np.array(Image.open(tmp_path / "ties.png"))[:770] == rgb(COLOURS)[REJECTED]).all(2).sum() > 100
    assert Ties.measure(*arguments, np.arange(8) == 0).roles.tolist() == [CHECK, *[FITTED] * 6, REJECTED]
    with pytest.raises(InputError, match="one entry for each"):
        view_ties(source, source, RAISE, ["a"], None, tmp_path / "ties.png")


def test_importing_the_package_loads_nothing_heavy():
    program = "import sys, pcreg.report; print({'open3d', 'scipy', 'matplotlib', 'jax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
