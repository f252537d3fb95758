"""The correction of a pose against a plain reference, and the term's slopes against differences."""

import json
from dataclasses import replace

import laspy
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from pcreg import io
from pcreg.correction import Correction
from pcreg.correction.pose import Pose
from pcreg.demo.recording import survey_flight
from pcreg.demo.simulate import write_las
from pcreg.io.trajectories.attitude import Angles
from pcreg.network.recording.courses import Track, courses_of
from pcreg.network.recording.term import Navigation
from pcreg.network.recording.visits import Cubes, measure_gaps
from pcreg.network.terms import Spots

ROUTE = survey_flight(2, 60)
RANDOM = np.random.default_rng(0)
TIMES = np.sort(RANDOM.uniform(*ROUTE.times[[0, -1]], 3000))
POINTS = ROUTE.at(TIMES)[0] + RANDOM.uniform([-30, -30, -55], [30, 30, -40], (len(TIMES), 3))
FIELDS = {"channel": RANDOM.integers(0, 2, len(TIMES)).astype(np.uint8)}


def courses(route=ROUTE):
    track = Track(route.times, route.positions, Angles("radians").attitude(route.angles))
    return courses_of(0, np.eye(4), POINTS, TIMES, [track], 1.0)


def term(size=0.1):
    plain = Navigation.of(courses(), [0, 1], 50.0, 1.0)
    return plain.stepped(np.random.default_rng(1).normal(0, size, len(plain.values)))


def corrected(own):
    return Correction(np.eye(4), (own.pose(0),))


def test_points_move_as_the_manual_says():
    stored = json.loads(json.dumps(term().pose(0).as_json()))
    (leg,), expected = stored["legs"], []
    path = np.array(leg["path"])
    knots = path[0, 0] + leg["step"] * np.arange(-3, len(leg["up"]) + 1)
    for point, time, channel in zip(POINTS[:40], TIMES, FIELDS["channel"], strict=False):
        pose, own = (
            [np.interp(time, path[:, 0], column) for column in path.T[1:]],
            leg["scanners"][str(channel)],
        )
        east, north, up, *about, roll, pitch = (
            BSpline(knots, leg[name], 3)(time)
            for name in ("east", "north", "up", "about_east", "about_north", "about_up", "roll", "pitch")
        )
        attitude = Rotation.from_quat(pose[3:])
        ray = attitude.inv().apply(point - pose[:3])
        ray = Rotation.from_euler("x", -own["angle_scale"] * np.arctan2(ray[1], ray[2])).apply(ray)
        ray *= 1 + own["range_offset"] / np.linalg.norm(ray)
        ray = Rotation.from_euler("ZYX", [own["heading"], own["pitch"], own["roll"]]).apply(ray)
        turn = (
            Rotation.from_quat([*np.divide(about, 2), 1])
            * attitude
            * Rotation.from_quat([roll / 2, pitch / 2, 0, 1])
        )
        expected.append(
            turn.apply(ray + np.array([own["forward"], own["right"], 0])) + pose[:3] + [east, north, up]
        )
    moved = Correction(np.eye(4), (Pose.from_json(stored),)).move(POINTS, TIMES, FIELDS)
    np.testing.assert_allclose(moved[:40], expected, atol=1e-8)


def test_it_is_undone_and_gives_strays_nothing_wild():
    correction = corrected(term(1.0))
    moved = correction.move(POINTS, TIMES, FIELDS)
    np.testing.assert_allclose(correction.inverse().move(moved, TIMES, FIELDS), POINTS, atol=1e-6)
    far, times = np.array([[5e6, 0, 0], *POINTS[:3]]), np.array([TIMES[9], 0, np.nan, TIMES[-1] + 2])
    shifts = np.linalg.norm(corrected(term()).move(far, times) - far, axis=1)
    assert shifts[0] < 20 and not shifts[1:].any()


def test_slopes_are_those_of_the_correction():
    own, directions = term(0.02), RANDOM.normal(size=POINTS.shape)
    step = RANDOM.normal(0, 1e-4, len(own.values))
    before, after = (corrected(each).move(POINTS, TIMES, FIELDS) for each in (own, own.stepped(step)))
    predicted = own.slopes(Spots(np.zeros(len(TIMES), int), before, TIMES, FIELDS), directions) @ step
    np.testing.assert_allclose(predicted, ((after - before) * directions).sum(1), atol=2e-6)


@pytest.mark.parametrize(
    "damage", [{"step": 0}, {"up": [0.0]}, {"path": [[0] * 8] * 2}, {"scanners": {"0": {}}}]
)
def test_a_damaged_leg_is_refused(damage):
    stored = term().pose(0).as_json()
    with pytest.raises((KeyError, ValueError)):
        Pose.from_json(stored | {"legs": [stored["legs"][0] | damage]})


def test_normals_and_waveform_directions_turn_with_the_rays(tmp_path):
    las = laspy.convert(laspy.read(write_las(tmp_path / "a.las", POINTS, gps_time=TIMES)), point_format_id=9)
    las.add_extra_dims([laspy.ExtraBytesParams(f"Normal{axis}", "f4") for axis in "XYZ"])
    las.NormalZ = las.z_t = np.ones(len(TIMES))
    las.write(tmp_path / "a.las")
    plain = term(0)
    boresight = Rotation.from_euler("x", 0.02)
    rolled = replace(plain, values=np.r_[0.02 * plain.radius, plain.values[1:]])
    io.write_moved(tmp_path / "a.las", tmp_path / "b.las", io.Motion([corrected(rolled)]))

    new, attitude = laspy.read(tmp_path / "b.las"), Rotation.from_matrix(ROUTE.at(TIMES)[1])
    expected = (attitude * boresight * attitude.inv()).apply([0, 0, 1])
    for turned in np.c_[new.NormalX, new.NormalY, new.NormalZ], np.c_[new.x_t, new.y_t, new.z_t]:
        np.testing.assert_allclose(turned, expected, atol=5e-4)


def test_legs_break_at_a_jump_and_are_guessed_in_a_gap():
    elapsed = ROUTE.times - ROUTE.times[0]
    found = courses(ROUTE.jumping(0.25, (0, 0.1, 0))[(elapsed < 14) | (elapsed > 18)])
    assert [each.measured for each in found] == [True, True, False, True]
    starts = [each.path.times[0] - ROUTE.times[0] for each in found[1:]]
    np.testing.assert_allclose(starts, [elapsed[-1] / 4, 14, 18], atol=0.05)
    assert len(courses(ROUTE.wandering())) == 1


@pytest.mark.parametrize(("second_sensor", "rows"), [(5.0, 1), (-5.0, 0)])
def test_a_wall_ties_two_visits_only_if_they_saw_the_same_face(second_sensor, rows):
    times = np.repeat([0.5, 60.5], 1000)
    wall = np.c_[0.4 + 0.1 * (times > 1) + RANDOM.normal(0, 0.003, 2000), RANDOM.uniform(0, 4, (2000, 2))]
    spots = Spots(np.zeros(2000, int), wall, times, {"channel": np.zeros(2000, np.uint8)})
    gaps = measure_gaps(
        spots, Cubes(8.0, (8,)), lambda own: np.outer(np.where(own.times > 1, second_sensor, 5), [1, 0, 0])
    )
    assert len(gaps) == rows
    np.testing.assert_allclose(gaps.gap * gaps.direction[:, 0], -0.1, atol=0.001)
