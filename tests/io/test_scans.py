import laspy
import numpy as np
import pye57
import pytest
from file_samples import close, e57_file, motion, moved, ptx_file, scatter
from pye57 import libe57

from pcreg import io
from pcreg.io.formats.scans import distinct_names, scans_in
from pcreg.survey.options import Options
from pcreg.survey.run import start_run

NEAR = scatter(50, 0).astype(np.float32).astype(float)
POSES = [motion((0, 0, 40 * n), (30 * n, 5, 1), np.zeros(3)) for n in range(3)]
MOVES = np.array([np.eye(4), motion(about=np.zeros(3)), motion((0, 1, -3), (0, 1, 0), np.zeros(3))])


def by_scan(chunk):
    return np.full(len(chunk.points), chunk.part)


def columns(points):
    return {f"cartesian{axis}": points[:, i].copy() for i, axis in enumerate("XYZ")}


@pytest.mark.parametrize(("name", "write"), [("site.e57", e57_file), ("site.ptx", ptx_file)])
def test_each_scan_takes_its_own_pose(tmp_path, name, write):
    path = write(tmp_path / name, NEAR, POSES)
    assert [chunk.part for chunk in io.stream(path)] == [0, 1, 2]
    written = io.write_moved(path, tmp_path / "out" / name, MOVES, by_scan)
    assert written == (tmp_path / "out" / name, ())
    before, after = scans_in(path), scans_in(written.path)
    assert [scan.name for scan in after] == [scan.name for scan in before]
    close([scan.pose for scan in after], MOVES @ POSES, 1e-9)
    close(io.read(written.path).points, np.concatenate([moved(m, NEAR[1:]) for m in MOVES @ POSES]), 1e-8)


def test_an_image_follows_its_scan(tmp_path):
    with pye57.E57(str(tmp_path / "in.e57"), "w") as file:
        for pose in POSES:
            file.write_scan_raw(columns(NEAR), rotation=np.array([1.0, 0, 0, 0]), translation=pose[:3, 3])
        image = file.image_file
        for guid in (file.data3d[1]["guid"].value(), "of no scan"):
            picture, pose, shift = (libe57.StructureNode(image) for _ in range(3))
            for axis, value in zip("xyz", POSES[2][:3, 3], strict=True):
                shift.set(axis, libe57.FloatNode(image, value))
            pose.set("translation", shift)
            picture.set("pose", pose)
            picture.set("associatedData3DGuid", libe57.StringNode(image, guid))
            file.root["images2D"].append(picture)
    written = io.write_moved(tmp_path / "in.e57", tmp_path / "out.e57", MOVES, by_scan)
    assert "nearest station" in written.notes[0]
    with pye57.E57(str(written.path)) as file:
        found = [[file.root["images2D"][n]["pose"]["translation"][a].value() for a in "xyz"] for n in (0, 1)]
    close(found, [moved(move, POSES[2][:3, 3]) for move in MOVES[1:]], 1e-9)


def test_scan_names_are_distinct():
    assert distinct_names(["Hall/east", "", "a", "A"]) == ["Hall_east", "2", "a-3", "A-4"]
    assert len(set(distinct_names(["", "1"]))) == 2


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-2048, 2047), (0.5, 80.5)])
def test_e57_intensity_reaches_las_intensity(tmp_path, low, high):
    shares = np.linspace(0, 1, len(NEAR))
    with pye57.E57(str(tmp_path / "in.e57"), "w") as file:
        file.write_scan_raw(columns(NEAR) | {"intensity": low + shares * (high - low)})
    written = io.write_moved(tmp_path / "in.e57", tmp_path / "out.las", np.eye(4))
    close(laspy.read(written.path).intensity, shares * 65535, 1)


def test_rays_with_no_return_are_no_points_even_with_no_flag(tmp_path):
    padded = np.r_[np.zeros((7, 3)), NEAR]
    close(io.read(e57_file(tmp_path / "a.e57", padded, POSES[1:2])).points, moved(POSES[1], NEAR), 1e-8)
    np.save(tmp_path / "a.npy", padded)
    assert next(io.stream(tmp_path / "a.npy")).usable.tolist() == [False] * 7 + [True] * len(NEAR)


def test_a_scan_answers_to_its_name_as_the_file_spells_it(tmp_path):
    with pye57.E57(str(tmp_path / "site.e57"), "w") as file:
        for name in ("1/F east", "2/F east", "F east"):
            file.write_scan_raw(columns(NEAR), name=name)
    with start_run(tmp_path / "site.e57", tmp_path / "out", Options(), None) as run:
        for name in ("2/F east", "2/f EAST", "2_F east", "site.e57:2/F east"):
            assert run.find(name, "a table") == [1]
