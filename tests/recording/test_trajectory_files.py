"""Each format against a file written by hand, and written back with only its pose changed."""

import struct

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pcreg.errors import InputError
from pcreg.io.trajectories.reading import read_trajectories, read_trajectory

# A quarter of a circle, clockwise from north to east, with the right wing down and the nose up.
TIMES = 300_000 + np.arange(0, 30, 0.1)
HEADING, ROLL, PITCH = np.radians(3 * (TIMES - TIMES[0])), 0.1, 0.05
PLACES = np.c_[5e5 - 100 * np.cos(HEADING), 54e5 + 100 * np.sin(HEADING), np.full(len(TIMES), 80.0)]
ANGLES = np.c_[np.full((len(TIMES), 2), [ROLL, PITCH]), HEADING]
FORWARD = np.c_[np.sin(HEADING) * np.cos(PITCH), np.cos(HEADING) * np.cos(PITCH), HEADING * 0 + np.sin(PITCH)]
AS_ROBOTS_DO = np.c_[ANGLES[:, 0], -ANGLES[:, 1], np.pi / 2 - HEADING]
QUATERNIONS = Rotation.from_euler("xyz", AS_ROBOTS_DO).as_quat()


def table(path, headings, *columns, separator=","):
    np.savetxt(path, np.column_stack(columns), "%.9f", separator, header=headings, comments="")
    return path


def sbet(path, angles=ANGLES):
    records = np.zeros((len(TIMES), 17))
    records[:, :4] = np.c_[TIMES, PLACES[:, 1] / 6.4e6, PLACES[:, 0] / 6.4e6 / np.cos(0.84), PLACES[:, 2]]
    records[:, 7:11] = np.c_[angles + np.array([0, 0, 0.4]), np.full(len(TIMES), 0.4)]
    records.tofile(path)
    return path


def trj(path):
    rows = np.c_[TIMES, PLACES, np.degrees(ANGLES[:, [2, 0, 1]])]
    header = struct.pack("<8s4i", b"TSCANTRJ", 20010715, 40, len(rows), 64).ljust(40, b"!")
    path.write_bytes(header + b"".join(struct.pack("<7d8s", *row, b"quality!") for row in rows))
    return path


WRITERS = {
    "a.out": sbet,
    "a.trj": trj,
    "shuffled.csv": lambda path: table(
        path, "Azimuth;Y;X;Z;GpsTime;Roll;Pitch",
        np.degrees(HEADING), PLACES[:, [1, 0, 2]], TIMES, np.degrees(ANGLES[:, :2]), separator=";",
    ),
    "radians.csv": lambda path: table(path, "time,x,y,z,roll,pitch,heading", TIMES, PLACES, ANGLES),
    "robot.csv": lambda path: table(path, "t,x,y,z,roll,pitch,yaw", TIMES, PLACES, AS_ROBOTS_DO),
    "tum.txt": lambda path: table(path, "", TIMES, PLACES, QUATERNIONS, separator=" "),
    "geoslam.txt": lambda path: table(
        path, "//world_time x y z q0 q1 q2 q3", TIMES, PLACES, np.roll(QUATERNIONS, 1, 1), separator=" "
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_attitude_and_takes_a_new_one(tmp_path, name):
    read = read_trajectory(WRITERS[name](tmp_path / name))
    np.testing.assert_allclose(read.times, TIMES)
    np.testing.assert_allclose(read.attitude.apply([1, 0, 0]), FORWARD, atol=1e-7)
    np.testing.assert_allclose(read.attitude.apply([0, 1, 0])[:, 2], -np.sin(ROLL) * np.cos(PITCH), atol=1e-7)

    turned = Rotation.from_rotvec([0.01, 0, -0.02]) * read.attitude
    (tmp_path / name).write_bytes(read.encode(read.positions + np.array([0, 0, 0.25]), turned))
    again = read_trajectory(tmp_path / name)
    np.testing.assert_allclose(again.positions[:, 2], 80.25)
    assert (again.attitude * turned.inv()).magnitude().max() < 1e-6


def test_writing_back_keeps_all_else(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes(b"# flight 3\r\nTime,Note,X,Y,Z\r\n1.5,a b,10,20,30\r\n2.5,c,11,21,31\r\n")
    read = read_trajectory(path)
    assert read.attitude is None
    assert read.encode(read.positions + 1, None) == (
        b"# flight 3\r\nTime,Note,X,Y,Z\r\n"
        b"1.5,a b,11.0000,21.0000,31.0000\r\n2.5,c,12.0000,22.0000,32.0000\r\n"
    )


def cut(path):
    path.write_bytes(path.read_bytes()[:-9])
    return path


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.out", lambda path: cut(sbet(path)), "cut short"),
        ("a.trj", lambda path: cut(trj(path)), "cut short"),
        ("a.out", lambda path: sbet(path, np.degrees(ANGLES)), "seem to be in degrees"),
        ("a.out", lambda path: path.touch() or path, "empty"),
        (
            "a.csv",
            lambda path: table(path, "t,x,y,z", TIMES[::-1], PLACES),
            "line 3: its time runs backwards",
        ),
        ("a.csv", lambda path: table(path, "t,x,y,z", TIMES, PLACES * [1, np.nan, 1]), "line 2"),
        ("a.csv", lambda path: table(path, "x,y,z,roll", PLACES, HEADING), "no heading names its time"),
        ("a.csv", lambda path: table(path, "", TIMES, PLACES, ANGLES), "7 columns, and no headings"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, name, write, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_trajectory(write(tmp_path / name))


def test_radians_under_a_heading_of_degrees_are_refused(tmp_path):
    turn = np.linspace(0, 2 * np.pi, len(TIMES))
    circle = np.c_[-100 * np.cos(turn), 100 * np.sin(turn), PLACES[:, 2]]
    path = table(
        tmp_path / "a.csv", "t,x,y,z,roll[deg],pitch[deg],heading[deg]", TIMES, circle, ANGLES[:, :2], turn
    )
    with pytest.raises(InputError, match=r"a\.csv.*only if they are in radians"):
        read_trajectory(path)


def test_a_folder_may_hold_other_files(tmp_path):
    sbet(tmp_path / "sbet_1.out")
    (tmp_path / "smrmsg_1.out").write_bytes(bytes(80))
    (tmp_path / "readme.txt").write_text("Flown on a Tuesday.\n")
    found, notes = read_trajectories([tmp_path, tmp_path / "sbet_1.out"])
    assert [each.path.name for each in found] == ["sbet_1.out"]
    assert len(notes) == 1 and "readme.txt" in notes[0]


def test_the_text_of_a_real_drone(data):
    path = data / "trajectories/dji_l1_sbet.txt"
    read, rows = read_trajectory(path), np.loadtxt(path, comments="%")
    assert read.geographic
    np.testing.assert_allclose(read.positions, np.c_[np.degrees(rows[:, [2, 1]]), rows[:, 3]])
    np.testing.assert_allclose(read.attitude.apply([1, 0, 0])[:, 2], np.sin(rows[:, 8]), atol=1e-9)
