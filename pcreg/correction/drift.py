"""A correction that changes along a flight line: cubic splines in GPS time, about the line's track."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.correction import Bend, Fields, Times
from pcreg.correction import Vectors as Points

IN_TIME = ("east", "north", "height", "roll", "pitch", "yaw")
CONSTANT = ("widen", "lengthen", "bow")

_BATCH = 1 << 14  # points; their temporaries stay in the processor's cache
_LONG_RUN = 200  # points that take as long to look up as a product takes to start
_LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Track:
    """The middle of the swath as time goes by. It stands in for the trajectory, and need not be exact."""

    times: Float[np.ndarray, " k"]
    places: Float[np.ndarray, "k 2"]
    headings: Float[np.ndarray, "k 2"]  # unit vectors
    reach: float  # a point farther off than this moves as if it were this far, so strays stay bounded

    def offsets(self, points: Points, times: Times) -> Float[np.ndarray, "4 n"]:
        """How far ahead of the track each point is, how far to its left, and the heading's x and y."""
        x, y, forward_x, forward_y = (
            np.interp(times, self.times, column) for column in (*self.places.T, *self.headings.T)
        )
        x, y = points[:, 0] - x, points[:, 1] - y
        ahead, left = x * forward_x + y * forward_y, y * forward_x - x * forward_y
        return np.stack([*np.clip([ahead, left], -self.reach, self.reach), forward_x, forward_y])


def displacement(terms: Any, offsets: Float[np.ndarray, "4 n"]) -> Float[np.ndarray, "3 ... n"]:
    """What the terms, `IN_TIME` and then `CONSTANT`, do at these offsets from the track."""
    east, north, height, roll, pitch, yaw, widen, lengthen, bow = terms
    ahead, left, forward_x, forward_y = offsets
    forward, leftward = lengthen * ahead - yaw * left, widen * left + yaw * ahead
    return np.stack(
        [
            east + forward * forward_x - leftward * forward_y,
            north + forward * forward_y + leftward * forward_x,
            height + (roll + bow * left) * left + pitch * ahead,
        ]
    )


def _finite(values: Times, missing: float) -> Times:
    return values if np.isfinite(values).all() else np.nan_to_num(values, nan=missing)


def spline_weights(steps: Times, intervals: Any) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "4 n"]]:
    """The first of the four coefficients that shape a uniform cubic B-spline at each time, and their weights.

    Times are in steps from the first knot. Beyond either end the spline keeps its last value.
    """
    steps = np.clip(steps, 0, intervals)
    first = np.minimum(steps.astype(np.intp), intervals - 1)
    u = steps - first
    v = 1 - u
    rising, falling = u * u * u / 6, v * v * v / 6
    return first, np.stack([falling, 3 * rising - u * u + 2 / 3, 3 * falling - v * v + 2 / 3, rising])


@dataclass(frozen=True, eq=False)
class Drift(Bend):
    """It acts after the line's matrix. Lengths are in the horizontal unit, and angles in radians."""

    kind, timed = "drift", True
    turns = False  # too little to matter, and format 2 promises that directions turn with the matrix alone

    track: Track
    start: float  # the GPS time of the first knot
    step: float  # seconds between knots
    coefficients: Float[np.ndarray, "k 6"]  # of the terms `IN_TIME`
    constants: Float[np.ndarray, "3"]
    fade: float  # seconds beyond either end, over which the correction dies away

    @property
    def end(self) -> float:
        return self.start + self.step * (len(self.coefficients) - 3)

    def shifts(self, points: Points, times: Times, fields: Fields) -> Points:
        """How far each point moves. One with no finite place or time stays where it is."""
        shifts = np.empty((len(points), 3))
        for first in range(0, len(points), _BATCH):
            rows = slice(first, first + _BATCH)
            with np.errstate(invalid="ignore", over="ignore"):
                for axis, own in enumerate(self._shifts(points[rows], _finite(times[rows], _LARGEST))):
                    shifts[rows, axis] = _finite(own, 0)
        return shifts

    def _shifts(self, points: Points, times: Times) -> Float[np.ndarray, "3 n"]:
        beyond = np.maximum(self.start - times, times - self.end)
        terms = (*self._in_time(times), *self.constants)
        return displacement(terms, self.track.offsets(points, times)) * np.clip(1 - beyond / self.fade, 0, 1)

    def _in_time(self, times: Times) -> Float[np.ndarray, "6 n"]:
        first, weights = spline_weights((times - self.start) / self.step, len(self.coefficients) - 3)
        # Points mostly come in order of time, in long runs between two knots.
        if 0 < len(starts := np.flatnonzero(np.diff(first, prepend=-1))) < len(first) / _LONG_RUN:
            runs = zip(first[starts], np.split(weights, starts[1:], 1), strict=True)
            return np.concatenate([self.coefficients[knot : knot + 4].T @ own for knot, own in runs], 1)
        terms = self.coefficients.T.take(first, 1) * weights[0]
        for later in 1, 2, 3:
            terms += self.coefficients.T.take(first + later, 1) * weights[later]
        return terms

    def reaches(self, times: Times) -> Bool[np.ndarray, " n"]:
        return (times >= self.start - self.fade) & (times <= self.end + self.fade)

    def curves(self, count: int) -> tuple[Times, Points, Times]:
        """Evenly spaced times, the track's shift then (in the horizontal unit), and the roll in degrees."""
        times = np.linspace(self.start, self.end, count)
        terms = self._in_time(times)
        return times, terms[:3].T, np.degrees(terms[3])

    def as_json(self) -> dict[str, Any]:
        return {
            "start": self.start,
            "step": self.step,
            "fade": self.fade,
            **dict(zip(IN_TIME, self.coefficients.T.tolist(), strict=True)),
            **dict(zip(CONSTANT, self.constants.tolist(), strict=True)),
            "reach": self.track.reach,
            "track": np.c_[self.track.times, self.track.places, self.track.headings].tolist(),
        }

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Drift":
        track = np.array(entry["track"], float)
        coefficients = np.array([entry[name] for name in IN_TIME], float).T
        constants = np.array([float(entry[name]) for name in CONSTANT])
        start = float(entry["start"])
        step, fade, reach = sizes = [float(entry[k]) for k in ("step", "fade", "reach")]
        if not all(
            (np.abs(part) < _LARGEST).all() for part in (track, coefficients, constants, [start, *sizes])
        ):
            raise ValueError("a drift holds a value that is not finite, or is absurdly large")
        if min(sizes) <= 0:
            raise ValueError("a drift's step, fade and reach must be above 0")
        if coefficients.ndim != 2 or len(coefficients) < 4:
            raise ValueError("each of a drift's splines needs a list of at least four coefficients")
        if track.ndim != 2 or track.shape[1] != 5 or (np.diff(track[:, 0]) <= 0).any():
            raise ValueError("a drift's track needs rows of five numbers, in order of time")
        along = Track(track[:, 0], track[:, 1:3], track[:, 3:], reach)
        return Drift(along, start, step, coefficients, constants, fade)
