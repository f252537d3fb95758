"""The correction in time, against SciPy's splines and its own inverse."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.interpolate import BSpline

from pcreg.correction import Bend, Correction, stored
from pcreg.correction.drift import Drift, Track
from pcreg.io.las.move import rounding_dither

START, PLACE = 3.8e8, np.array([512_000.0, 5_403_000.0])


@pytest.fixture
def drift():
    """Ten seconds of a line flown north at 60 m/s."""
    track = Track(START + np.array([0, 10.0]), PLACE + np.array([[0, 0], [0, 600]]), np.eye(2)[[1, 1]], 400.0)
    coefficients = np.random.default_rng(0).normal(size=(23, 6)) * np.repeat([0.1, 1e-3], 3)
    return Drift(track, START, 0.5, coefficients, np.array([1e-4, -2e-4, 1e-6]), 3.0)


@pytest.fixture
def scanned():
    seconds, left, ahead = np.random.default_rng(1).uniform([0, -150, -50], [10, 150, 50], (20_000, 3)).T
    return np.c_[PLACE + np.c_[-left, 60 * seconds + ahead], np.full(len(left), 240)], START + seconds


def test_points_move_as_the_manual_says(drift, scanned):
    points, times = scanned
    left, ahead = PLACE[0] - points[:, 0], points[:, 1] - PLACE[1] - 60 * (times - START)
    spline = BSpline(0.5 * np.arange(-3, 24), drift.coefficients, 3)
    (east, north, height, roll, pitch, yaw), (widen, lengthen, bow) = spline(times - START).T, drift.constants
    expected = np.c_[
        east - (widen * left + yaw * ahead),
        north + lengthen * ahead - yaw * left,
        height + roll * left + pitch * ahead + bow * left**2,
    ]
    np.testing.assert_allclose(drift.shifts(points, times, {}), expected, atol=1e-8)
    in_feet = Correction(np.eye(4), (drift,), 0.3048).move(points, times) - points
    np.testing.assert_allclose(in_feet * [1, 1, 0.3048], expected, atol=1e-8)


@dataclass(frozen=True, eq=False)
class Lean(Bend):
    """Heights that grow to the east."""

    kind = "lean"
    slope: float

    def shifts(self, points, times, fields):
        return np.outer(points[:, 0] - PLACE[0], [0, 0, self.slope])

    def as_json(self):
        return {"slope": self.slope}

    @classmethod
    def from_json(cls, entry):
        return cls(entry["slope"])


def test_the_inverse_gives_the_points_back(drift, scanned):
    (points, times), matrix = scanned, np.eye(4) + np.outer([3, -2, 1, 0], np.eye(4)[3])
    correction = Correction(matrix, (drift, Lean(0.01)), 0.3048)
    assert np.abs(correction.inverse().move(correction.move(points, times), times) - points).max() < 1e-8


def test_directions_turn_with_the_bends_that_turn(drift, scanned):
    linear = Correction(np.eye(4), (drift, Lean(0.01))).linear(*scanned)
    assert np.abs(linear - [[1, 0, 0], [0, 1, 0], [0.01, 0, 1]]).max() < 1e-6


@pytest.mark.parametrize(("kinds", "expected"), [("", 1), ("d", 2), ("l", 3), ("dl", 3)])
def test_the_oldest_format_that_can_keeps_every_bit(drift, scanned, kinds, expected, monkeypatch):
    monkeypatch.setitem(stored._KINDS, Lean.kind, Lean)
    given = Correction(np.eye(4), tuple({"d": drift, "l": Lean(0.01)}[kind] for kind in kinds), 0.3048)
    document, entries = json.loads(json.dumps(stored.stored_bends([given, None, given], drift=False)))
    again = stored.stored_correction(np.eye(4), entries[2], stored.shared_bends(document))
    assert document["format"] == expected and len(document.get("terms", kinds)) == len(kinds)
    assert np.array_equal(again.move(*scanned), given.move(*scanned))


def test_strays_stay_bounded_and_the_correction_fades_beyond_the_line(drift):
    points = np.tile([*PLACE, 240], (6, 1))
    points[4], points[5] = 0, np.nan
    shifts = drift.shifts(points, np.array([START, START - 1.5, 0, np.nan, START + 5, START + 5]), {})
    np.testing.assert_allclose(shifts[1], shifts[0] / 2)
    assert shifts[0].all() and not shifts[[2, 3, 5]].any()
    assert 0 < np.abs(shifts[4]).max() < 3


@pytest.mark.parametrize(
    "damage",
    [{"step": 0}, {"roll": [0.0]}, {"track": [[1, 2]]}, {"bow": float("nan")}, {"east": None}, {"track": []}],
)
def test_a_damaged_entry_is_refused(drift, damage):
    with pytest.raises((ValueError, TypeError)):
        Drift.from_json(drift.as_json() | damage)


def test_dithered_rounding_keeps_a_fraction_of_a_step_and_is_undone_exactly():
    times = START + np.arange(40_000) / 2**17
    dither = rounding_dither(times, np.array([0.01, 0.01, 0.001]))
    steps = np.rint(0.3 + dither)
    np.testing.assert_allclose(steps.reshape(3, 10, -1).mean(2).T, [[0.3, 0.3, 0]] * 10, atol=0.03)
    assert not np.rint(steps - 0.3 - dither).any()
