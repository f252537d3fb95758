"""Our output, decoded by programs that we did not write: LASzip always, and PDAL where it is installed."""

import json
import shutil
import subprocess

import laspy
import numpy as np
import pye57
import pyproj
import pytest
from file_samples import UTM, close, geo_keys, las_file, motion, moved, ply_file, scatter

from pcreg import io

FORMATS = [(0, "1.2"), (1, "1.2"), (2, "1.2"), (3, "1.2"), (4, "1.3"), (5, "1.3")]
FORMATS += [(number, "1.4") for number in (6, 7, 8, 9, 10)]
EXTRA = [laspy.ExtraBytesParams("echo", "u2")]


@pytest.fixture(autouse=True)
def small_nodes(monkeypatch):
    """So that a few thousand points make a deep tree, and their piles go to disk."""
    monkeypatch.setattr("pcreg.io.cloud.CHUNK_POINTS", 700)
    monkeypatch.setattr("pcreg.io.cloud.CHUNK_BYTES", 80_000)
    monkeypatch.setattr("pcreg.io.las.octree.LEAF_POINTS", 40)
    monkeypatch.setattr("pcreg.io.las.octree.CELL_BITS", 2)
    monkeypatch.setattr("pcreg.io.las.octree._PILE_BYTES", 5000)


def by_laszip(path):
    return laspy.read(path, laz_backend=laspy.LazBackend.Laszip)


def sorted_records(las):
    return sorted(record.tobytes() for record in las.points.array)


def pdal(*arguments):
    if not shutil.which("pdal"):
        pytest.skip("PDAL is not installed")
    return subprocess.run(["pdal", *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def by_pdal(path, *options):
    text = path.with_name("by_pdal.csv")
    as_text = [
        "--writers.text.order=X,Y,Z",
        "--writers.text.keep_unspecified=false",
        "--writers.text.precision=6",
    ]
    pdal("translate", path, text, *as_text, *options)
    return np.loadtxt(text, delimiter=",", skiprows=1)


def in_order(points):
    return points[np.lexsort(np.round(points, 3).T)]


@pytest.mark.parametrize(("point_format", "version"), FORMATS)
def test_laszip_reads_every_point_format(tmp_path, point_format, version):
    path = las_file(tmp_path / "in.las", point_format, version, extra=EXTRA)
    plain, packed = (io.write_moved(path, tmp_path / name, motion()).path for name in ("a.las", "a.laz"))
    assert by_laszip(packed).points.array.tobytes() == laspy.read(plain).points.array.tobytes()
    assert io.write_moved(packed, tmp_path / "b.las", np.eye(4)).path.read_bytes() == plain.read_bytes()


@pytest.mark.parametrize("shift", [(3, -2, 1), (4e6, 0, 0)])
def test_copc_holds_every_record_in_the_node_where_it_lies(tmp_path, shift):
    path, matrix = (
        las_file(tmp_path / "in.laz", 7, count=3000, crs="EPSG:25832", extra=EXTRA),
        motion(shift=shift),
    )
    plain = laspy.read(io.write_moved(path, tmp_path / "a.las", matrix).path)
    output = io.write_moved(path, tmp_path / "a.COPC.laz", matrix).path
    whole = by_laszip(output)
    assert sorted_records(whole) == sorted_records(plain)
    assert whole.header.parse_crs().to_epsg() == 25832 and b"also kept" in output.read_bytes()
    assert np.array_equal([whole.header.mins, whole.header.maxs], [plain.header.mins, plain.header.maxs])
    with laspy.CopcReader.open(output) as reader:
        info, nodes = reader.copc_info, reader.root_page.entries
        assert (info.gps_min, info.gps_max) == (0, 2999) and max(key.level for key in nodes) >= 2
        assert len(reader.query(level=0)) <= 4**3
    cube, first = laspy.copc.Bounds(info.center - info.halfsize, info.center + info.halfsize), 0
    for node in sorted(nodes.values(), key=lambda node: node.offset):
        box, points = node.key.bounds(cube), whole.xyz[first : first + node.point_count]
        assert ((points >= box.mins - 1e-6) & (points <= box.maxs + 1e-6)).all()
        first += node.point_count
    assert first == 3000 and sorted(each.name for each in tmp_path.iterdir()) == [
        "a.COPC.laz",
        "a.las",
        "in.laz",
    ]


@pytest.mark.parametrize("point_format", [0, 1, 2, 3])
def test_older_las_becomes_copc_with_every_value(tmp_path, point_format):
    path = las_file(tmp_path / "in.las", point_format, "1.2", crs="EPSG:25832", extra=EXTRA)
    written = io.write_moved(path, tmp_path / "a.copc.laz", np.eye(4))
    before, after = laspy.read(path), by_laszip(written.path)
    old, new = (np.lexsort([las.X, las.Y, las.Z]) for las in (before, after))
    for name in set(before.point_format.dimension_names) - {"scan_angle_rank"}:
        assert np.array_equal(np.array(before[name])[old], np.array(after[name])[new]), name
    close(0.006 * after.scan_angle[new], before.scan_angle_rank[old], 0.0031)
    assert after.header.global_encoding.wkt and after.header.parse_crs().to_epsg() == 25832
    assert "point format" in written.notes[0]


def test_copc_keeps_keys_that_name_no_map(tmp_path):
    path = las_file(tmp_path / "in.las", 1, "1.2", vlrs=[geo_keys(model=1, unit=9002)])
    written = io.write_moved(path, tmp_path / "a.copc.laz", np.eye(4))
    assert io.describe(written.path).unit == "ft" and "GeoTIFF keys" in written.notes[1]


def test_copc_from_equal_points_no_points_another_format_and_waveforms(tmp_path):
    for count in (0, 300):
        path = las_file(tmp_path / "in.las", count=count, X=5, Y=5, Z=5)
        with laspy.CopcReader.open(io.write_moved(path, tmp_path / "a.copc.laz", motion()).path) as reader:
            assert len(reader.query()) == count
    path = ply_file(tmp_path / "in.ply", scatter(), kind="double")
    with laspy.CopcReader.open(io.write_moved(path, tmp_path / "a.copc.laz", np.eye(4)).path) as reader:
        points = reader.query()
    close(in_order(np.c_[points.x, points.y, points.z]), in_order(scatter()), 1e-6)
    written = io.write_moved(las_file(tmp_path / "in.las", 9), tmp_path / "b.copc.laz", motion())
    assert written.path.name == "b.copc.laz.laz" and "waveforms" in written.notes[0]


def test_las_1_5_is_moved(tmp_path):
    path = las_file(tmp_path / "in.las", 6, "1.5")
    assert io.write_moved(path, tmp_path / "a.las", np.eye(4)).path.read_bytes() == path.read_bytes()
    las = laspy.read(io.write_moved(path, tmp_path / "a.laz", motion()).path)
    close(las.xyz, moved(motion(), scatter()), 5.1e-4)
    assert (str(las.header.version), las.header.max_gps_time) == ("1.5", laspy.read(path).header.max_gps_time)


def test_e57_intensity_reaches_las_intensity(tmp_path):
    columns = {f"cartesian{axis}": scatter(origin=0)[:, i].copy() for i, axis in enumerate("XYZ")}
    with pye57.E57(str(tmp_path / "in.e57"), "w") as file:
        file.write_scan_raw(columns | {"intensity": np.linspace(0, 1, 200)})
    las = by_laszip(io.write_moved(tmp_path / "in.e57", tmp_path / "a.laz", np.eye(4)).path)
    close(las.intensity, np.linspace(0, 65535, 200), 0.51)


def test_a_pcd_that_outgrows_float32_warns_of_pcl(tmp_path):
    path = ply_file(tmp_path / "in.ply", scatter(origin=0))
    assert "PCL" in io.write_moved(path, tmp_path / "a.pcd", motion(shift=UTM)).notes[-1]


@pytest.mark.parametrize(
    ("point_format", "version", "name"),
    [
        (1, "1.2", "a.laz"),
        (8, "1.4", "a.laz"),
        (3, "1.2", "a.copc.laz"),
        (6, "1.4", "a.ply"),
        (6, "1.4", "a.pcd"),
    ],
)
def test_pdal_reads_our_files(tmp_path, point_format, version, name):
    path = las_file(tmp_path / "in.las", point_format, version, crs="EPSG:25832")
    output = io.write_moved(path, tmp_path / name, motion()).path
    close(in_order(by_pdal(output)), in_order(io.read(output).points), 1e-6)
    if name.endswith(".laz"):
        wkt = json.loads(pdal("info", "--metadata", output))["metadata"]["srs"]["horizontal"]
        assert pyproj.CRS(wkt).to_epsg() == 25832


def test_pdal_finds_a_window_of_its_own_copc_after_a_move(tmp_path):
    pdal(
        "translate",
        las_file(tmp_path / "in.las", count=3000),
        tmp_path / "in.copc.laz",
        "--writers.copc.forward=all",
    )
    output = io.write_moved(tmp_path / "in.copc.laz", tmp_path / "a.copc.laz", motion()).path
    points, (low, high) = by_laszip(output).xyz, UTM[:2] + np.array([[10.0005], [50.0005]])
    window = by_pdal(output, f"--readers.copc.bounds=([{low[0]},{high[0]}],[{low[1]},{high[1]}])")
    assert len(points) == 3000 and len(window) > 100
    close(in_order(window), in_order(points[((points[:, :2] > low) & (points[:, :2] < high)).all(1)]), 1e-6)


def test_pdal_runs_our_exported_pipeline(tmp_path):
    path = las_file(tmp_path / "in.las")
    (tmp_path / "pipeline.json").write_text(io.export_text(motion(), "pdal"))
    files = f"--readers.las.filename={path}", f"--writers.las.filename={tmp_path / 'a.laz'}"
    pdal("pipeline", tmp_path / "pipeline.json", *files)
    close(io.read(tmp_path / "a.laz").points, moved(motion(), scatter()), 5.1e-4)
