"""The formats other than LAS, against Open3D, pye57, laspy and NumPy."""

import tracemalloc

import laspy
import numpy as np
import pye57
import pytest
from file_samples import (
    UTM,
    close,
    e57_file,
    las_file,
    motion,
    moved,
    one_of_each,
    pcd_file,
    ply_file,
    ptx_file,
    scatter,
)

from pcreg import io
from pcreg.errors import InputError, PcregWarning
from pcreg.io.formats.mesh import read_triangles

TO_THE_MAP = motion(shift=UTM, about=np.zeros(3))
NEAR = scatter(origin=0).astype(np.float32).astype(float)
POSES = [motion(shift=UTM, about=np.zeros(3)), motion((0, 5, -70), UTM + 9, np.zeros(3))]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("pcreg.io.cloud.CHUNK_POINTS", 64)


@pytest.mark.parametrize("suffix", [None, ".las", ".laz", ".ply", ".pcd", ".npy", ".xyz", ".csv", ".txt"])
def test_no_format_loses_precision_on_the_map(tmp_path, suffix):
    for path in one_of_each(tmp_path):
        written = io.write_moved(path, tmp_path / f"out{suffix or path.suffix}", TO_THE_MAP)
        gridded = written.path.suffix in (".las", ".laz")
        expected = moved(TO_THE_MAP, np.concatenate([chunk.points for chunk in io.stream(path)]))
        close(io.read(written.path).points, expected, 5.1e-4 if gridded else 1e-7)


def test_any_case_of_extension_and_any_path(tmp_path):
    folder = tmp_path / "relevé du süd 測量"
    folder.mkdir()
    for path in one_of_each(tmp_path):
        points, odd = io.read(path).points, path.rename(folder / f"é {path.name.upper()}")
        written = io.write_moved(odd, folder / f"ü 2{odd.suffix.title()}", np.eye(4))
        close(io.read(odd).points, points, 0)
        close(io.read(written.path).points, points, 1e-5)


@pytest.mark.parametrize("storage", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_a_mesh_keeps_its_faces_and_turns_its_normals(tmp_path, storage):
    output = io.write_moved(
        ply_file(tmp_path / "in.ply", NEAR, storage), tmp_path / "out.ply", TO_THE_MAP
    ).path
    mesh = io.import_open3d().io.read_triangle_mesh(output)
    close(mesh.vertices, moved(TO_THE_MAP, NEAR), 1e-8)
    close(np.asarray(mesh.vertex_normals) - TO_THE_MAP[:3, 0], 0, 1e-6)
    assert np.asarray(mesh.triangles).tolist() == [[0, 1, 2]] and b"comment kept" in output.read_bytes()
    assert "face" in io.write_moved(output, tmp_path / "out.csv", np.eye(4)).notes[0]
    assert np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["label"].tolist() == [*range(200)]


def test_the_identity_copies_a_binary_ply(tmp_path):
    path = ply_file(tmp_path / "in.ply", NEAR)
    assert io.write_moved(path, tmp_path / "out.ply", np.eye(4)).path.read_bytes() == path.read_bytes()


@pytest.mark.parametrize("name", ["a.ply", "a.pcd", "a.pts", "a.xyzn", "a.xyzrgb"])
@pytest.mark.parametrize("options", [{}, {"write_ascii": True}, {"compressed": True}])
def test_files_written_by_open3d(tmp_path, name, options):
    open3d = io.import_open3d()
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(NEAR))
    cloud.normals = open3d.utility.Vector3dVector(np.tile([0.6, 0.8, 0], (200, 1)))
    cloud.colors = open3d.utility.Vector3dVector(np.tile([0.2, 0.4, 1], (200, 1)))
    open3d.io.write_point_cloud(tmp_path / name, cloud, **options)
    theirs, matrix = open3d.io.read_point_cloud(tmp_path / name), motion(about=np.zeros(3))
    output = io.write_moved(tmp_path / name, tmp_path / f"moved {name}", matrix).path
    for path, expected in ((tmp_path / name, np.eye(4)), (output, matrix)):
        ours = io.read(path)
        close(ours.points, moved(expected, np.asarray(theirs.points)), 2e-5)
        if theirs.has_normals():
            close(ours.normals, np.asarray(theirs.normals) @ expected[:3, :3].T, 1e-6)
        if theirs.has_colors():
            close(ours.colors, theirs.colors, 1e-6)


@pytest.mark.parametrize("name", ["a.ply", "a.pcd"])
def test_open3d_loads_plain_binary_files_for_read_alone(tmp_path, monkeypatch, name):
    open3d, calls, points = io.import_open3d(), [], NEAR.astype(np.float32)
    load = open3d.io.read_point_cloud
    monkeypatch.setattr(open3d.io, "read_point_cloud", lambda *a, **k: calls.append(a) or load(*a, **k))
    np.save(tmp_path / "a.npy", points)
    path = io.write_moved(tmp_path / "a.npy", tmp_path / name, np.eye(4)).path
    assert np.array_equal(np.concatenate([chunk.points for chunk in io.stream(path)]), points)
    close(io.read(ply_file(tmp_path / "text.ply", NEAR, "ascii")).points, NEAR, 1e-9)
    assert not calls
    assert np.array_equal(io.read(path).points, points) and len(calls) == 1
    monkeypatch.setattr(open3d.io, "read_point_cloud", lambda *a, **k: open3d.geometry.PointCloud())
    assert np.array_equal(io.read(path).points, points)


@pytest.mark.parametrize("storage", ["ascii", "binary", "binary_compressed"])
def test_a_pcd_keeps_its_grid_and_gaps_and_moves_its_viewpoint(tmp_path, storage):
    points = np.r_[[[np.nan] * 3], NEAR[1:]]
    path = pcd_file(tmp_path / "in.pcd", points, storage)
    output = io.write_moved(path, tmp_path / "out.pcd", motion((0, 0, 0), (1, 1, 1))).path
    assert b"WIDTH 100\nHEIGHT 2\nVIEWPOINT 2 3 4 1 0 0 0" in output.read_bytes()
    theirs = io.import_open3d().t.io.read_point_cloud(output).point
    close(theirs.positions.numpy(), points + 1, 2e-5)
    assert theirs.label.numpy().ravel().tolist() == [*range(200)]
    assert next(io.stream(path)).usable[:2].tolist() == [False, True]


def test_e57_applies_its_poses_and_a_rigid_move_changes_only_them(tmp_path):
    path = e57_file(tmp_path / "in.e57", NEAR, POSES)
    placed = np.concatenate([moved(pose, NEAR[1:]) for pose in POSES])
    close(io.read(path).points, placed, 1e-8)
    with pye57.E57(str(io.write_moved(path, tmp_path / "out.e57", motion()).path)) as file:
        scans = [file.read_scan(index, ignore_missing_fields=True) for index in range(2)]
        close(file.read_scan_raw(1)["cartesianX"], NEAR[:, 0], 0)
    points = [np.c_[scan["cartesianX"], scan["cartesianY"], scan["cartesianZ"]] for scan in scans]
    close(np.concatenate(points), moved(motion(), placed), 1e-7)


def test_a_scaled_e57_becomes_a_ply_and_says_so(tmp_path):
    path, matrix = e57_file(tmp_path / "in.e57", NEAR, POSES), motion(scale=1.01)
    written = io.write_moved(path, tmp_path / "out.e57", matrix)
    assert "out.e57.ply was written instead" in written.notes[0] and not (tmp_path / "out.e57").exists()
    close(
        io.import_open3d().io.read_point_cloud(written.path).points, moved(matrix, io.read(path).points), 1e-8
    )


def test_ptx_applies_its_poses_and_leaves_out_missing_returns(tmp_path):
    path = ptx_file(tmp_path / "in.ptx", NEAR, POSES)
    close(io.read(path).points, np.concatenate([moved(pose, NEAR[1:]) for pose in POSES]), 1e-8)
    output = io.write_moved(path, tmp_path / "out.ptx", motion()).path
    assert output.read_text().splitlines()[10:210] == path.read_text().splitlines()[10:210]


def test_las_attributes_survive_a_trip_through_another_format(tmp_path):
    path = las_file(tmp_path / "in.laz", 7, extra=[laspy.ExtraBytesParams("echo", "u2")])
    assert "CRS" in io.write_moved(path, tmp_path / "mid.ply", np.eye(4)).notes[0]
    before, after = (
        laspy.read(path),
        laspy.read(io.write_moved(tmp_path / "mid.ply", tmp_path / "out.laz", np.eye(4)).path),
    )
    for name in list(before.point_format.dimension_names)[3:]:
        assert np.array_equal(before[name], after[name]), name


def test_text_keeps_all_but_the_moved_cells(tmp_path):
    text = 'Site 4\r\nname;Y;X;Z;code\r\n"a;1";2,5;1,5;3;007\r\n\r\n# note\r\nSüd;5;4;6,25;010\r\n'
    (tmp_path / "in.csv").write_bytes(text.encode("cp1252"))
    io.write_moved(tmp_path / "in.csv", tmp_path / "out.csv", motion((0, 0, 0), (0.25, 0, 0)))
    assert (tmp_path / "out.csv").read_bytes() == text.replace("1,5", "1,75").replace(";4;", ";4,25;").encode(
        "cp1252"
    )


def test_a_pts_of_several_scans_is_read_whole(tmp_path):
    (tmp_path / "a.pts").write_text("2\n1 2 3 9\n4 5 6 9\n1\n7 8 9 9\n")
    assert io.read(tmp_path / "a.pts").points.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_a_guess_about_columns_is_told(tmp_path):
    (tmp_path / "a.xyz").write_text("1 0.5 1.5 2.5\n2 3.5 4.5 5.5\n")
    assert "ids" in io.describe(tmp_path / "a.xyz").warnings[0]
    with pytest.warns(PcregWarning, match="ids"):
        assert io.read(tmp_path / "a.xyz").points[0].tolist() == [0.5, 1.5, 2.5]


def test_cloudcompare_text_with_its_count(tmp_path):
    (tmp_path / "a.asc").write_text("//X Y Z R G B\n2\n1 2 3 4 5 6\n7 8 9 1 2 3\n")
    assert io.read(tmp_path / "a.asc").points.tolist() == [[1, 2, 3], [7, 8, 9]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("500000 5400000 12.5 7\n500001 5400000 12.5 8\n", "ambiguous"),
        ("ncols 3\nnrows 1\n1.5 2 3\n", "not a raster"),
    ],
)
def test_text_that_could_be_misread_is_refused(tmp_path, text, cause):
    (tmp_path / "a.asc").write_text(text)
    with pytest.raises(InputError, match=cause):
        io.read(tmp_path / "a.asc")


def test_a_spreadsheet_error_is_not_a_comment(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n#DIV/0!,5,6\n7,8,9\n")
    with pytest.raises(InputError, match=r"line 3: x is '#DIV/0!'"):
        io.read(tmp_path / "a.csv")


def test_classes_need_a_classification(tmp_path):
    with pytest.raises(InputError, match="no classification"):
        next(io.stream(ply_file(tmp_path / "a.ply", NEAR), [2]))


@pytest.mark.parametrize("suffixes", [".las .las", ".las .ply", ".ply .ply", ".pcd .las", ".npy .pcd"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, suffixes):
    monkeypatch.setattr("pcreg.io.cloud.CHUNK_POINTS", 4000)
    np.save(tmp_path / "start.npy", scatter(200_000))
    first, second = suffixes.split()
    path = io.write_moved(tmp_path / "start.npy", tmp_path / f"in{first}", np.eye(4)).path
    tracemalloc.start()
    io.write_moved(path, tmp_path / f"out{second}", motion())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000 * 24 * 0.75


def test_real_files(data, tmp_path):
    counts = {"bunnyInt32.e57": 30571, "tiny_spherical.e57": 180, "test.pts": 19, "autzen-utm.pcd": 1065}
    for path in [*(data / "formats").iterdir(), *(data / "scans").glob("*/source.*")]:
        if path.suffix not in (".las", ".laz"):
            points = io.read(path).points
            assert len(points) == counts.get(path.name, len(points))
            output = io.write_moved(path, tmp_path / path.name, TO_THE_MAP).path
            close(io.read(output).points, moved(TO_THE_MAP, points), 1e-7)


def test_a_long_comment_is_kept_from_open3d(tmp_path):
    """Such as a CRS. Open3D's parser would end the process."""
    mesh = ply_file(tmp_path / "mesh.ply", points := scatter(3), kind="double")
    np.save(tmp_path / "a.npy", points)
    cloud = io.write_moved(tmp_path / "a.npy", tmp_path / "cloud.ply", np.eye(4)).path
    for path in (mesh, cloud):
        path.write_bytes(path.read_bytes().replace(b"element", b"comment " + b"x" * 9000 + b"\nelement", 1))
    close(io.read(cloud).points, points, 0)
    close(read_triangles(mesh), [points], 0)
