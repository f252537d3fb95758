"""What other formats hold reaches the standard fields of LAS, as laspy reads them."""

import laspy
import numpy as np
import pye57
import pytest
from file_samples import close, las_file, scatter
from pye57 import libe57

from pcreg import io

POINTS = scatter(4)


def converted(folder, **columns):
    rows = np.column_stack([POINTS, *columns.values()])
    np.savetxt(folder / "a.csv", rows, "%.15g", ",", header=",".join([*"xyz", *columns]), comments="")
    written = io.write_moved(folder / "a.csv", folder / "a.las", np.eye(4))
    return laspy.read(written.path)


@pytest.mark.parametrize("heading", ["GpsTime", "time", "Timestamp"])
@pytest.mark.parametrize(("start", "flag"), [(302_400.5, 0), (3.9e8, 1), (-2e7, 1), (1.39e9, 1)])
def test_the_flag_says_which_kind_of_time_it_is(tmp_path, heading, start, flag):
    las = converted(tmp_path, **{heading: start + np.arange(4)})
    assert las.header.global_encoding.gps_time_type == flag
    close(las.gps_time, start + np.arange(4), 0)


def test_each_field_is_found_under_the_names_of_other_programs(tmp_path):
    counts, angles, shares = np.array([1, 2, 3, 1]), np.array([-30, -0.5, 0, 12]), np.array([0, 0.2, 0.6, 1])
    given = {"class": counts, "ScanChannel": counts, "Infrared": 300 * counts, "ScanAngleRank": angles}
    las = converted(tmp_path, **given, r=shares, g=shares, b=shares)
    assert not list(las.point_format.extra_dimension_names)
    close([las.classification, las.scanner_channel, las.nir / 300], [counts] * 3, 0)
    close(las.scan_angle * 0.006, angles, 0.003)
    close(las.green, 65535 * shares, 0.5)


@pytest.mark.parametrize("between", ["b.ply", "b.csv"])
def test_scan_angles_survive_another_format(tmp_path, between):
    old = las_file(tmp_path / "old.las", 1, "1.2", scan_angle_rank=-21)
    new = las_file(tmp_path / "new.las", scan_angle=-3500)
    for path in (old, new):
        io.write_moved(path, tmp_path / between, np.eye(4))
        back = laspy.read(io.write_moved(tmp_path / between, tmp_path / "c.las", np.eye(4)).path)
        assert set(back.scan_angle) == {-3500}


def test_e57_times_and_returns_become_those_of_las(tmp_path):
    given = dict(zip(("cartesianX", "cartesianY", "cartesianZ"), POINTS.T.copy(), strict=True))
    given |= {"timeStamp": np.arange(4) / 4, "returnIndex": np.array([0.0, 1, 2, 0])}
    with pye57.E57(str(tmp_path / "a.e57"), "w") as file:
        image, buffers = file.image_file, libe57.VectorSourceDestBuffer()
        scan, start, prototype = (libe57.StructureNode(image) for _ in range(3))
        for name in given:
            prototype.set(name, libe57.FloatNode(image, 0.0))
        start.set("dateTimeValue", libe57.FloatNode(image, 1.39e9))
        points = libe57.CompressedVectorNode(image, prototype, libe57.VectorNode(image, True))
        scan.set("acquisitionStart", start)
        scan.set("points", points)
        file.data3d.append(scan)
        for name, values in given.items():
            buffers.append(libe57.SourceDestBuffer(image, name, values, 4, True, True))
        writer = points.writer(buffers)
        writer.write(4)
        writer.close()
    las = laspy.read(io.write_moved(tmp_path / "a.e57", tmp_path / "a.las", np.eye(4)).path)
    close(las.gps_time, 3.9e8 + np.arange(4) / 4, 0)
    assert list(las.return_number) == [1, 2, 3, 1] and las.header.global_encoding.gps_time_type == 1
