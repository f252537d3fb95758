"""What a script reaches for: elements of batches, clouds out, files moved, and the choice of points."""

import json
import pickle
import re
import subprocess
import sys

import jax
import laspy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from solvers.fit_reference import similar

import pcreg
from pcreg import PcregWarning, Status, Transform
from pcreg.demo import simulate
from pcreg.solvers.underived import refusing_derivatives

SHIFT = np.array([0.2, -0.1, 0.05])
MOVE = Transform.from_gibbs([0.1, -0.2, 0.7], scale=1.5, translation=[5e5, 5e6, 10])


def land(seed):
    return simulate.sample(3, [0, 0], [120, 120], 2, np.random.default_rng(seed))


def written(path, points, classes=None):
    simulate.write_las(path, points)
    if classes is not None:
        las = laspy.read(path)
        las.classification = classes
        las.write(path)
    return path


def area(path, low, high):
    ring = [[low[0], low[1]], [high[0], low[1]], [high[0], high[1]], [low[0], high[1]]]
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [np.array(ring).tolist()]}))
    return path


def test_the_elements_of_a_batch_are_the_pairs_own_results(tmp_path):
    source, target = land(0) + SHIFT, land(1)
    with pytest.warns(PcregWarning, match="2 of 3.*pair 1: NO_OVERLAP.*pair 2: .*absent.laz"):
        batch = pcreg.register([source, source + 1000, tmp_path / "absent.laz"], target)
    alone = pcreg.register(source, target)
    assert [each.status for each in batch] == [Status.OK, Status.NO_OVERLAP, Status.TOO_FEW_POINTS]
    assert batch.reason[0] == alone.reason == "" and batch[1].reason and "absent.laz" in batch[-1].reason
    assert "absent.laz" in repr(batch) and "absent.laz" in repr(batch[2]) and repr(batch[0]) == repr(alone)
    assert_allclose(batch[0].covariance_at(source[:3]), alone.covariance_at(source[:3]), rtol=1e-6)
    assert_array_equal(batch[0].changed_at(source[:99]), alone.changed_at(source[:99]))
    assert batch[batch.status > Status.PARTIAL].reason == batch[1:].reason == batch.reason[1:]
    assert alone and batch[:0] and len(batch[:0]) == 0
    assert np.array([alone, alone]).shape == (2,)
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match="no batch"):
        len(alone)


@pytest.mark.parametrize("ragged", [False, True])
def test_the_elements_of_a_batch_of_fits_are_fits_of_their_own_pairs(ragged):
    x, y = similar(np.random.default_rng(0), 3, 12, noise=0.1)
    weights = np.random.default_rng(1).uniform(0.5, 2, (3, 12)) * (np.arange(12) != 2)
    if ragged:
        x, y, weights = ([each[0], each[1][:7], each[2]] for each in (x, y, weights))
    batch = pcreg.fit(x, y, weights)
    assert len(batch) == len(list(batch)) == 3
    alone = pcreg.fit(x[1], y[1], weights[1])
    for element in (batch[1], batch[1:][0], pickle.loads(pickle.dumps(batch[-2]))):
        assert element.status is Status.OK and repr(element) == repr(alone)
        assert_array_equal(element.inliers, alone.inliers)
        for name in ("target_errors", "covariance", "sigma0"):
            assert_allclose(getattr(element, name), getattr(alone, name), rtol=1e-6, atol=1e-12)
    assert_array_equal(batch[[2, 0]].source_errors[1], batch.source_errors[0])


def test_a_cloud_comes_back_as_one_of_its_kind():
    o3d, random = pcreg.io.import_open3d(), np.random.default_rng(0)
    points, normals, colors = random.random((3, 9, 3)).astype(np.float32).astype(float)
    legacy = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(points))
    legacy.normals, legacy.colors = map(o3d.utility.Vector3dVector, (normals, colors))
    tensor = o3d.t.geometry.PointCloud.from_legacy(legacy)  # in float32
    for cloud in (legacy, tensor, pcreg.Cloud(points, normals, colors)):
        moved = MOVE.apply(cloud)
        assert type(moved) is type(cloud)
        old, new = (each.to_legacy() if cloud is tensor else each for each in (cloud, moved))
        assert_allclose(new.points, MOVE.apply(points), rtol=0, atol=1e-8)
        assert_allclose(new.normals, normals @ MOVE.rotation.T, atol=1e-6)
        assert_allclose(new.colors, colors)
        assert_array_equal(old.points, points)
    assert MOVE.apply(o3d.geometry.PointCloud()).is_empty()
    with pytest.raises(ValueError, match="one transform"):
        Transform.from_gibbs(np.zeros((2, 3))).apply(legacy)


@pytest.mark.parametrize("option", ["classes", "exclude"])
def test_points_that_are_left_out_do_not_pull(option, tmp_path):
    """Two thirds of the ground sank as one, so without the option the answer would follow it."""
    true, old = land(0), land(1)
    low, high = true.min(0) + np.array([40, -9, 0]), true.max(0) + 9
    sunk = true[:, 0] > low[0]
    new = true - 0.3 * sunk[:, None] * [0, 0, 1] + SHIFT
    files = written(tmp_path / "new.laz", new, 2 + sunk), written(tmp_path / "old.laz", old, [2] * len(old))
    if option == "classes":
        result = pcreg.register(*files, classes="2")
    else:  # arrays, with the source in a frame of its own
        areas = area(tmp_path / "slide.geojson", low, high)
        result = pcreg.register(MOVE.inverse().apply(new), old, initial=MOVE, exclude=areas)
        new = MOVE.inverse().apply(new)
    assert np.abs(result.transform.apply(new[~sunk]) - true[~sunk]).max() < 0.08


def test_an_option_that_can_have_no_effect_is_told(tmp_path):
    source, target = land(0), land(1)
    with pytest.warns(PcregWarning, match="area 1 touches no tile"):
        pcreg.register(source, target, exclude=area(tmp_path / "far.geojson", [1e3, 1e3], [2e3, 2e3]))
    for options, cause in (({"classes": 2}, "in memory"), ({"exclude": tmp_path / "no.json"}, "no.json")):
        with pytest.raises(ValueError, match=cause):
            pcreg.register([source], [target], **options)


@pytest.mark.filterwarnings("ignore:the moved points overflowed")
def test_apply_takes_a_transform_in_any_form_and_undoes_it(tmp_path):
    points = land(0)[:200]
    path, out = written(tmp_path / "in.laz", points), tmp_path / "out.laz"
    np.savetxt(tmp_path / "matrix.txt", MOVE.matrix, "%.17g")
    fit = pcreg.fit(points, MOVE.apply(points))
    for transform in (MOVE, MOVE.matrix.tolist(), fit, tmp_path / "matrix.txt"):
        assert pcreg.apply(transform, str(path), out) == out
        assert_allclose(laspy.read(out).xyz, MOVE.apply(points), rtol=0, atol=0.003)
        out.rename(tmp_path / "moved.laz")
    pcreg.apply(MOVE, tmp_path / "moved.laz", out, inverse=True)
    assert_allclose(laspy.read(out).xyz, points, rtol=0, atol=0.003)


@pytest.mark.filterwarnings("ignore::pcreg.errors.PcregWarning")
def test_apply_refuses_what_it_cannot_do_and_writes_nothing(tmp_path):
    points = land(0)[:20]
    path, out = written(tmp_path / "in.laz", points), tmp_path / "out.laz"
    for arguments, cause in (
        ((pcreg.register(points, points), path, out), "TOO_FEW_POINTS"),
        ((pcreg.fit([points] * 2, [points] * 2), path, out), "from the batch"),
        ((np.eye(3), path, out), "4×4"),
        ((MOVE.matrix.T, path, out), "transposed"),
        ((MOVE, points, out), "Transform.apply"),
        ((MOVE, path, path), "input"),
    ):
        with pytest.raises(ValueError, match=cause):
            pcreg.apply(*arguments)
    assert list(tmp_path.iterdir()) == [path]


def test_a_survey_prints_why_a_tile_failed_and_can_be_applied(tmp_path):
    (tmp_path / "in").mkdir()
    written(tmp_path / "in/a.laz", land(0))
    shifted = written(tmp_path / "in/b.laz", land(1) + SHIFT)
    (tmp_path / "in/cut.laz").write_bytes(shifted.read_bytes()[:5000])
    with pytest.warns(PcregWarning):
        survey = pcreg.align(tmp_path / "in", tmp_path / "out", fixed="a.laz", no_write=True)
    assert "failed: cut.laz: " in str(survey) and "cut short" in str(survey)
    moved = laspy.read(pcreg.apply(survey, shifted, tmp_path / "moved.laz")).xyz
    assert np.abs(moved - land(1)).max() < 0.05


def test_a_derivative_is_refused_in_words():
    assert jax.vmap(refusing_derivatives)(np.ones(2)).sum() == 2
    assert jax.grad(lambda x: x * refusing_derivatives(jax.lax.stop_gradient(x)))(3.0) == 3
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(jax.jit(refusing_derivatives))(3.0)


def test_a_script_loads_only_what_its_call_needs_and_changes_no_setting(tmp_path):
    files = written(tmp_path / "a.laz", land(0)), written(tmp_path / "b.laz", land(1))
    script = """
import gc, json, sys, jax, pcreg
before = dict(jax.config.values)
assert pcreg.register(*sys.argv[1:]).status == pcreg.Status.OK
assert gc.isenabled() and not gc.get_freeze_count()
assert {name: jax.config.values[name] for name in before} == before
print(json.dumps(list(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script, *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    others = "open3d|rasterio|shapely|fsspec|dask|distributed|jinja2|matplotlib|typer|rich"
    needless = re.compile(rf"({others}|pcreg\.(fitting|survey|network|report|registration\.coarse))$")
    loaded = json.loads(done.stdout)
    assert "pcreg.registration.loading" in loaded and not list(filter(needless.match, loaded))


def test_a_file_that_a_script_left_open_in_a_cycle_is_still_written_at_its_end(tmp_path):
    np.save(tmp_path / "land.npy", land(0))
    script = """
import numpy as np, pcreg
class Log:
    def __init__(self):
        self.file, self.itself = open("log.txt", "w"), self
    def __del__(self):
        self.file.write(" and closed")
        self.file.close()
points = np.load("land.npy")
status = pcreg.register(points[::2], points[1::2]).status
Log().file.write(status.name)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "log.txt").read_text() == "OK and closed"
