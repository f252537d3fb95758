"""A correction of a moving sensor's pose, and of its scanners' calibration. It turns about the sensor.

Vectors are held with their axis first, as (3, n), which NumPy works on several times as fast.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.correction import Bend, Fields, Times, Vectors
from pcreg.correction.drift import spline_weights

Axes = Float[np.ndarray, "3 n"]

# The splines: a shift and a turn in the map's axes, and a tilt in the sensor's own.
SPLINES = ("east", "north", "up", "about_east", "about_north", "about_up", "roll", "pitch")

_BATCH = 1 << 13  # points; their temporaries stay in the processor's cache
_FADE_SECONDS = 1.0  # beyond a leg, its correction dies away over this long
_LARGEST = 1e15


class Calibration(NamedTuple):
    """What a scanner really measured, given what it was taken to. Its axes are forward, right and down."""

    roll: float = 0.0  # the boresight, in radians: the ray turns by Rz(heading) Ry(pitch) Rx(roll)
    pitch: float = 0.0
    heading: float = 0.0
    forward: float = 0.0  # added to its lever arm; no overlap shows the part that points down
    right: float = 0.0
    range_offset: float = 0.0
    angle_scale: float = 0.0  # the share by which its scan angles, from straight down, were too small

    def mended(self, rays: Axes) -> Axes:
        if self.angle_scale:
            more = self.angle_scale * np.arctan2(rays[1], rays[2])
            cos, sin = np.cos(more), np.sin(more)
            rays = np.stack([rays[0], cos * rays[1] + sin * rays[2], cos * rays[2] - sin * rays[1]])
        if self.range_offset:
            # Softened within ten offsets of the scanner, where nothing is measured, to stay invertible.
            ranges = np.sqrt((rays**2).sum(0))
            rays = rays * (1 + self.range_offset / np.maximum(ranges, 10 * abs(self.range_offset)))
        for axis, angle in enumerate(self[:3]):
            rays = turned(np.tan(angle / 2) * np.eye(3)[axis, :, None], rays) if angle else rays
        return rays + np.array([[self.forward], [self.right], [0]])


def crossed(a: Axes, b: Axes) -> Axes:
    return np.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def turned(axis: Axes, vectors: Axes, scalar: Any = 1.0) -> Axes:
    """By the quaternion with these parts, which need not be of unit length."""
    aside = crossed(axis, vectors) * (2 / (scalar * scalar + (axis * axis).sum(0)))
    return vectors + scalar * aside + crossed(axis, aside)


@dataclass(frozen=True, eq=False)
class SensorPath:
    """Straight between its rows, and still beyond its ends."""

    times: Float[np.ndarray, " k"]
    poses: Float[
        np.ndarray, "7 k"
    ]  # a place, and a quaternion (x, y, z, w) from the sensor's axes to the map

    def at(self, times: Times) -> Float[np.ndarray, "7 n"]:
        steps = np.interp(times, self.times, self._numbers)
        row = np.minimum(steps.astype(np.intp), len(self.times) - 2)
        return self.poses.take(row, 1) + self._changes.take(row, 1) * (steps - row)

    @cached_property
    def _numbers(self) -> Float[np.ndarray, " k"]:
        return np.arange(len(self.times), dtype=float)

    @cached_property
    def _changes(self) -> Float[np.ndarray, "7 k-1"]:
        return np.diff(self.poses)


@dataclass(frozen=True, eq=False)
class Leg:
    """A stretch of a recording in which the navigation has no break."""

    path: SensorPath
    step: float  # seconds between knots, from the path's first time
    coefficients: Float[np.ndarray, "8 k"]  # of the `SPLINES`; turns are in radians
    scanners: Mapping[int, Calibration]  # by LAS scanner channel

    def splines(self, times: Times) -> Float[np.ndarray, "8 n"]:
        first, weights = spline_weights(
            (times - self.path.times[0]) / self.step, self.coefficients.shape[1] - 3
        )
        values = self.coefficients.take(first, 1) * weights[0]
        for later in 1, 2, 3:
            values += self.coefficients.take(first + later, 1) * weights[later]
        return values

    def shifts(self, points: Axes, times: Times, channels: Int[np.ndarray, " n"], reach: float) -> Axes:
        pose, splines = self.path.at(times), self.splines(times)
        rays = points - pose[:3]
        rays *= np.minimum(reach / (np.sqrt((rays**2).sum(0)) + 1e-300), 1)
        own = turned(-pose[3:6], rays, pose[6])
        for channel, calibration in self.scanners.items():
            if (rows := channels == channel).all():
                own = calibration.mended(own)
            elif rows.any():
                own[:, rows] = calibration.mended(own[:, rows])
        own = turned(np.vstack([splines[6:] / 2, np.zeros(len(times))]), own)
        shifts = splines[:3] + turned(splines[3:6] / 2, turned(pose[3:6], own, pose[6])) - rays
        beyond = np.maximum(self.path.times[0] - times, times - self.path.times[-1])
        return shifts * np.clip(1 - beyond / _FADE_SECONDS, 0, 1)


def legs_at(spans: Float[np.ndarray, "legs 2"], times: Times) -> Int[np.ndarray, " n"]:
    """The nearest of these spans, which are in order, to each time."""
    return np.searchsorted((spans[:-1, 1] + spans[1:, 0]) / 2, times, "right")


@dataclass(frozen=True, eq=False)
class Pose(Bend):
    kind, timed = "pose", True

    legs: tuple[Leg, ...]  # in order of time
    reach: float  # a point farther from the sensor moves as if it were this far, so strays stay bounded

    @cached_property
    def spans(self) -> Float[np.ndarray, "legs 2"]:
        return np.array([leg.path.times[[0, -1]] for leg in self.legs])

    def shifts(self, points: Vectors, times: Times, fields: Fields) -> Vectors:
        """How far each point moves. One with no finite place or time stays where it is."""
        shifts, channels = np.empty((len(points), 3)), fields.get("channel")
        for first in range(0, len(points), _BATCH):
            rows = slice(first, first + _BATCH)
            own, when = np.ascontiguousarray(points[rows].T), np.nan_to_num(times[rows], nan=_LARGEST)
            scanner = np.zeros(len(when), np.uint8) if channels is None else channels[rows]
            numbers = legs_at(self.spans, when)
            for number in (present := np.flatnonzero(np.bincount(numbers))):
                some = slice(None) if len(present) == 1 else numbers == number
                with np.errstate(invalid="ignore", over="ignore"):
                    found = self.legs[number].shifts(own[:, some], when[some], scanner[some], self.reach)
                shifts[rows][some] = found.T
        return np.nan_to_num(shifts, copy=False)

    def reaches(self, times: Times) -> Bool[np.ndarray, " n"]:
        first, last = self.spans[legs_at(self.spans, times)].T
        return (times > first - _FADE_SECONDS) & (times < last + _FADE_SECONDS)

    def of_the_sensor(self) -> "Pose":
        """The part that corrects the trajectory, and not the scanners."""
        return replace(self, legs=tuple(replace(leg, scanners={}) for leg in self.legs))

    def as_json(self) -> dict[str, Any]:
        legs = [
            {
                "step": leg.step,
                **dict(zip(SPLINES, leg.coefficients.tolist(), strict=True)),
                "scanners": {str(channel): each._asdict() for channel, each in leg.scanners.items()},
                "path": np.vstack([leg.path.times, leg.path.poses]).T.tolist(),
            }
            for leg in self.legs
        ]
        return {"reach": self.reach, "legs": legs}

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Pose":
        pose = Pose(tuple(map(_leg, entry["legs"])), float(entry["reach"]))
        if not pose.legs or not 0 < pose.reach < _LARGEST or (np.diff(pose.spans.ravel()) < 0).any():
            raise ValueError("a pose needs a reach above 0, and legs in order of time")
        return pose


def _leg(entry: dict[str, Any]) -> Leg:
    rows, step = np.array(entry["path"], float), float(entry["step"])
    coefficients = np.array([entry[name] for name in SPLINES], float)
    scanners = {
        int(channel): Calibration(*(float(own[name]) for name in Calibration._fields))
        for channel, own in dict(entry["scanners"]).items()
    }
    if not all((np.abs(part) < _LARGEST).all() for part in (rows, coefficients, step, [*scanners.values()])):
        raise ValueError("a pose holds a value that is not finite, or is absurdly large")
    if coefficients.ndim != 2 or coefficients.shape[1] < 4 or step < 1e-6:
        raise ValueError("a pose needs a step above 0, and at least four coefficients of each spline")
    if rows.ndim != 2 or rows.shape[1] != 8 or len(rows) < 2 or (np.diff(rows[:, 0]) <= 0).any():
        raise ValueError("a pose's path needs two or more rows of eight numbers, in order of time")
    if (np.abs(np.linalg.norm(rows[:, 4:], axis=1) - 1) > 0.01).any():
        raise ValueError("a pose's path holds a quaternion that is not of length 1")
    return Leg(SensorPath(rows[:, 0].copy(), rows[:, 1:].T.copy()), step, coefficients, scanners)
