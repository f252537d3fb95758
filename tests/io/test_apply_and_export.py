"""`pcreg apply` and `pcreg export`."""

import json
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
from file_samples import close, las_file, motion, moved, scatter

from pcreg import io
from pcreg.errors import InputError

MATRIX = "0.8 -0.6 0 501012.125\n0.6 0.8 0 -2003.5\n0 0 1 10.25\n0 0 0 1\n"
VALUES = np.loadtxt(MATRIX.splitlines())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("m.txt", motion(), "%.17g")
    las_file(tmp_path / "a.laz", point_source_id=np.repeat([1, 2], 100))
    tiles = [
        {"name": "a.laz", "status": "aligned", "matrix": motion().tolist()},
        {"name": "b.laz", "status": "failed", "matrix": None, "message": "it is cut short"},
    ]
    (tmp_path / "transforms.json").write_text(json.dumps({"format": 1, "tiles": tiles}))
    (tmp_path / "fit.json").write_text(json.dumps({"format": 1, "fits": [{"matrix": motion().tolist()}]}))


@pytest.mark.parametrize("transform", ["m.txt", "fit.json", "transforms.json", "."])
def test_apply_and_undo(cli, transform):
    assert cli("apply", transform, "a.laz", "-o", "out/a.laz").code == 0
    close(laspy.read("out/a.laz").xyz, moved(motion(), scatter()), 5.1e-4)
    assert cli("apply", transform, "out/a.laz", "-o", "back.las", "--inverse").code == 0
    close(laspy.read("back.las").xyz, scatter(), 1.1e-3)


def test_apply_by_flight_line(cli, tmp_path):
    line = {"name": "2", "matrix": motion().tolist(), "source_id": 2, "gps_time": None}
    (tmp_path / "lines.json").write_text(json.dumps({"format": 1, "by_flight_line": True, "tiles": [line]}))
    assert cli("apply", "lines.json", "a.laz", "-o", "b.laz").code == 0
    close(laspy.read("b.laz").xyz, np.r_[scatter()[:100], moved(motion(), scatter()[100:])], 5.1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("apply a.laz m.txt -o b.laz", "a.laz is a cloud"),
        ("apply m.txt a.laz -o m.txt", "overwrite the input m.txt"),
        ("apply m.txt missing.ply -o b.ply", "missing.ply: no such file"),
        ("apply . a.laz --name b.laz -o c.laz", "it is cut short"),
        ("export . --to proj", "--name among: a.laz, b.laz"),
        ("export m.txt --to excel", "cloudcompare"),
    ],
)
def test_refusals(cli, call, cause):
    done = cli(*call.split())
    assert done.code == 2 and cause in done.err and not done.out


@pytest.mark.parametrize(
    "text",
    [
        MATRIX.replace(" ", ","),
        MATRIX.replace(" ", ";").replace(".", ","),
        MATRIX.replace(" ", "\t").replace("501012", "501 012"),
        MATRIX.replace(" ", ",").replace("501012.125", '"501,012.125"'),
        MATRIX.replace("\n", " "),
        MATRIX.removesuffix("0 0 0 1\n"),
        f"Scan 2 to scan 1\n# by hand\n{MATRIX}",
        str(VALUES.tolist()),
    ],
)
def test_a_matrix_in_any_form(tmp_path, text):
    (tmp_path / "m.txt").write_text(text, "utf-16")
    close(io.load_transform("m.txt").matrix, VALUES, 0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MATRIX.replace("0.8", "n/a", 1), "line 1: 'n/a'"),
        (str(VALUES.T.tolist()), "transposed"),
        (MATRIX.replace("0 0 1 10", "0 0 0 10"), "singular"),
        ("1 0 0\n0 1 0\n0 0 1", "four rows of four"),
        ('{"format": 4}', "newer pcreg"),
    ],
)
def test_a_bad_transform_names_its_fault(tmp_path, text, cause):
    (tmp_path / "m.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        io.load_transform("m.txt")


def test_a_matrix_rounded_to_six_decimals_gets_a_warning(cli):
    np.savetxt("m.txt", motion(), "%.6f")
    assert "looks rounded" in cli("apply", "m.txt", "a.laz", "-o", "b.laz").err


@pytest.mark.parametrize("kind", ["proj", "proj-coordinate-frame"])
@pytest.mark.parametrize("degrees", [(0, 0, 0), (0.1, -0.1, 0.1), (20, -50, 170), (10, 90, 30), (0, 0, 180)])
def test_proj_moves_points_the_same_way(cli, kind, degrees):
    matrix = motion(degrees, scale=1.00002)
    np.savetxt("m.txt", matrix, "%.17g")
    text = cli("export", "m.txt", "--to", kind).out
    assert f"+exact +convention={'position_vector' if kind == 'proj' else 'coordinate_frame'}" in text
    by_proj = pyproj.Transformer.from_pipeline(text).transform(*scatter().T)
    close(np.transpose(by_proj), moved(matrix, scatter()), 1e-7)


def test_a_matrix_between_unequal_units_exports_as_affine():
    matrix = np.diag([1, 1, 1 / 0.3048, 1]) @ motion() @ np.diag([1, 1, 0.3048, 1])
    by_proj = pyproj.Transformer.from_pipeline(io.export_text(matrix, "proj")).transform(*scatter().T)
    close(np.transpose(by_proj), moved(matrix, scatter()), 1e-7)


def test_pdal_gets_sixteen_numbers_by_rows_and_keeps_the_header(cli):
    done = cli("export", "m.txt", "--to", "pdal")
    _, move, writer = json.loads(done.out)["pipeline"]
    assert (
        move["type"] == "filters.transformation" and writer["forward"] == "all" and "forward=all" in done.err
    )
    close(np.array(move["matrix"].split(), float), motion().ravel(), 0)


def test_cloudcompare_gets_every_digit_and_the_flag_that_it_needs(cli):
    done = cli("export", ".", "--name", "a.laz", "--to", "cloudcompare")
    close(np.loadtxt(done.out.splitlines()), motion(), 0)
    assert "-APPLY_TRANS -APPLY_TO_GLOBAL FORCE FILE" in done.err


@pytest.fixture
def drifting(tmp_path):
    """Line 2 has a matrix, and then a height that rises 1 cm a second. Gives each point's true rise."""
    times, zeros = np.linspace(100, 110, 200), [0.0] * 13
    las_file(tmp_path / "t.laz", point_source_id=np.repeat([1, 2], 100), gps_time=times)
    drift = dict.fromkeys(["east", "north", "roll", "pitch", "yaw"], zeros) | {
        "height": (0.01 * np.arange(-1, 12)).tolist(),
        **{
            "start": 100,
            "step": 1,
            "fade": 5,
            "z_factor": 1,
            "reach": 500,
            "widen": 0,
            "lengthen": 0,
            "bow": 0,
        },
        "track": [[100, *scatter()[0, :2], 1, 0], [110, *scatter()[-1, :2], 1, 0]],
    }
    line = {"name": "2", "matrix": motion().tolist(), "source_id": 2, "gps_time": None, "drift": drift}
    (tmp_path / "drift.json").write_text(json.dumps({"format": 2, "by_flight_line": True, "tiles": [line]}))
    return 0.01 * (times[100:] - 100)


@pytest.mark.parametrize("suffix", [".laz", ".ply"])
def test_drift_is_applied_after_the_matrix_and_undone(cli, drifting, suffix):
    io.write_moved("t.laz", f"in{suffix}", np.eye(4))
    done = cli("apply", "drift.json", f"in{suffix}", "-o", f"moved{suffix}")
    assert (done.code, "50% of" in done.err) == (0, True)
    true = moved(motion(), scatter()[100:]) + np.outer(drifting, [0, 0, 1])
    close(io.read(f"moved{suffix}").points, np.r_[scatter()[:100], true], 5.1e-4)
    assert cli("apply", "drift.json", f"moved{suffix}", "--inverse", "-o", f"back{suffix}").code == 0
    close(io.read(f"back{suffix}").points, scatter(), 1.1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("export drift.json --to pdal", "no matrix can stand for it"),
        ("apply drift.json bare.npy -o b.npy", "bare.npy has no GPS time"),
    ],
)
def test_drift_is_never_passed_off_as_a_matrix(cli, drifting, call, cause):
    np.save("bare.npy", scatter())
    done = cli(*call.split())
    assert (done.code, cause in done.err, done.out) == (2, True, "")


def test_millimetres_of_drift_survive_a_centimetre_grid_on_average_and_are_undone_exactly(cli, drifting):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.01] * 3, np.floor(scatter().min(0))
    las = laspy.LasData(header)
    las.x, las.y, las.z = np.tile(scatter(), (20, 1)).T
    las.gps_time, las.point_source_id = np.linspace(100.2, 100.4, 4000), np.full(4000, 2)
    las.write("coarse.las")
    document = io.load_json("drift.json")
    document["tiles"][0]["matrix"] = np.eye(4).tolist()
    Path("drift.json").write_text(json.dumps(document))
    assert cli("apply", "drift.json", "coarse.las", "-o", "moved.las").code == 0
    rises = laspy.read("moved.las").Z - las.Z
    assert (set(rises), rises.mean()) == ({0, 1}, pytest.approx(0.3, abs=0.03))
    assert cli("apply", "drift.json", "moved.las", "--inverse", "-o", "back.las").code == 0
    close(laspy.read("back.las").xyz, las.xyz, 0)
