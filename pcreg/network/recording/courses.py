"""The sensor's path, leg by leg: from its trajectory where there is one, and elsewhere from its points."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.spatial.transform import Rotation

from pcreg.correction import Matrix, Times, Vectors, moved
from pcreg.correction.pose import SensorPath

Span = tuple[float, float]

_ROW_SECONDS = 0.1  # a path is only what small turns are about, so it need not be stored any finer
_PAUSE_SECONDS = 5.0  # with no points for longer, a leg ends
_GAP_SECONDS, _GAP_ROWS = 2.0, 3  # with no row for longer than both, a trajectory has a gap
_SHORTEST_SECONDS = 1.0  # points that outlast a trajectory by less go with its end
# A jump is a step that departs from its neighbours by this much, and by far more than most steps do.
_JUMP_METRES, _JUMP_RADIANS, _JUMP_FACTOR, _JUMPS_APART_SECONDS = 0.02, np.radians(0.05), 20, 3.0
_SMOOTHING_SECONDS = 1.0  # longer than a scanner's pattern, and shorter than a turn
_STANDING_SHARE = 0.2  # of the usual speed: slower than this, the points do not show the heading
# In the points' usual distance from their middle. The height only tells which face of a surface was seen.
_LIFT_ON_THE_GROUND, _LIFT_IN_THE_AIR, _TAIL_FACTOR = 0.3, 2.0, 3.0
_FACING_EAST = Rotation.from_quat([1, 0, 0, 0])  # from forward, right and down


class Course(NamedTuple):
    """The path of one leg, as its body's matrix first placed it."""

    body: int
    path: SensorPath
    measured: bool  # if not, its attitude is only guessed, and its "boresight" is no calibration


class Track(NamedTuple):
    """A trajectory on the survey's clock and grid, at its full rate. Its times rise."""

    times: Times
    positions: Vectors
    attitude: Rotation | None  # from forward, right and down

    def spans(self) -> list[Span]:
        """The stretches between its gaps."""
        steps = np.diff(self.times)
        return _runs(self.times, max(_GAP_SECONDS, _GAP_ROWS * float(np.median(steps))))

    def jumps(self, metre: float) -> Int[np.ndarray, " k"]:
        """The rows after which the navigation leaps, as when it regains a fix or closes a loop."""
        seconds = np.diff(self.times)[:, None]
        sizes = _leaps(np.diff(self.positions, axis=0), seconds, _JUMP_METRES * metre)
        if self.attitude is not None:
            turns = (self.attitude[:-1].inv() * self.attitude[1:]).as_rotvec()
            sizes = np.maximum(sizes, _leaps(turns, seconds, _JUMP_RADIANS))
        greatest = ndimage.maximum_filter1d(sizes, 1 + 2 * int(_JUMPS_APART_SECONDS / np.median(seconds)))
        return np.flatnonzero((sizes > 1) & (sizes == greatest) & (np.diff(sizes, prepend=0) > 0))

    def path(self, first: float, last: float, rows: slice = slice(None)) -> SensorPath:
        """From these rows alone, so that nothing is drawn across a jump."""
        times, known = _ticks(first, last), self.times[rows]
        places = _interpolated(times, known, self.positions[rows])
        if self.attitude is None:
            return _path(times, places, _facing_forward(places))
        quaternions = _interpolated(times, known, _unflipped(self.attitude[rows].as_quat()))
        return _path(times, places, Rotation.from_quat(quaternions))


def _leaps(steps: Vectors, seconds: Float[np.ndarray, "n 1"], least: float) -> Float[np.ndarray, " n"]:
    """Above 1 for a jump."""
    expected = ndimage.median_filter(steps / seconds, (5, 1), mode="mirror") * seconds
    sizes = np.linalg.norm(steps - expected, axis=1)
    return sizes / max(least, _JUMP_FACTOR * float(np.quantile(sizes, 0.9)))


def courses_of(
    body: int, matrix: Matrix, points: Vectors, times: Times, tracks: Sequence[Track], metre: float
) -> list[Course]:
    """In order of time. The points are an even sample; they and the tracks are in the body's own frame."""
    order = np.argsort(times)
    points, times, courses = points[order], times[order], []
    stretches = sorted((each for track in tracks for each in _stretches(track, metre)), key=lambda s: s[0])
    for first, last in _runs(times, _PAUSE_SECONDS):
        reached, last = first - _ROW_SECONDS, last + _ROW_SECONDS
        for (start, end), track, rows in stretches:
            start, end = max(start, reached), min(end, last)
            if end - start < _ROW_SECONDS:
                continue
            if start - reached > _SHORTEST_SECONDS:
                courses.append((guessed_path(points, times, reached, start), False))
                reached = start
            end = last if last - end < _SHORTEST_SECONDS and not _starts_by(stretches, end, last) else end
            courses.append((track.path(reached, end, rows), track.attitude is not None))
            reached = end
        if reached < last:
            courses.append((guessed_path(points, times, reached, last), False))
    return [Course(body, _placed(path, matrix), measured) for path, measured in courses]


_Stretch = tuple[Span, Track, slice]


def _starts_by(stretches: list[_Stretch], first: float, last: float) -> bool:
    return any(first <= start < last - _ROW_SECONDS for (start, _), _, _ in stretches)


def _stretches(track: Track, metre: float) -> Iterator[_Stretch]:
    """Between gaps and jumps. Those on either side of a jump meet half way."""
    times, jumps = track.times, track.jumps(metre) + 1
    for first, last in track.spans():
        start, end = times.searchsorted(first), times.searchsorted(last) + 1
        cuts = jumps[(jumps > start) & (jumps < end)]
        ends = [first, *(times[cuts - 1] + times[cuts]) / 2, last]
        for span, rows in zip(pairwise(ends), pairwise([start, *cuts, end]), strict=True):
            yield span, track, slice(*rows)


def guessed_path(points: Vectors, times: Times, first: float, last: float) -> SensorPath:
    """The middle of what is seen. It serves, since a turn about the sensor is a turn about it and a shift."""
    ticks, smoothing = _ticks(first, last), _SMOOTHING_SECONDS / _ROW_SECONDS
    own = slice(*times.searchsorted([first, last]))
    own = own if own.stop > own.start else slice(max(own.start - 1, 0), own.start + 1)
    tick = ticks.searchsorted(times[own]).clip(max=len(ticks) - 1)
    counts = np.bincount(tick, minlength=len(ticks))
    seen = np.flatnonzero(counts)
    middles = np.array([ndimage.median(axis, tick, seen) for axis in points[own].T]).T
    places = ndimage.gaussian_filter1d(
        _interpolated(ticks, ticks[seen], middles), smoothing, 0, mode="nearest"
    )
    offsets = np.hypot(*(points[own] - places[tick]).T[:2])
    places[:, 2] += np.median(offsets) * (
        _LIFT_ON_THE_GROUND if sees_far_and_near(offsets) else _LIFT_IN_THE_AIR
    )
    return _path(ticks, places, _facing_forward(places))


def sees_far_and_near(offsets: Float[np.ndarray, " n"]) -> bool:
    """On the ground, most points are close by and a few far off. From the air, a swath is even."""
    usual, far = np.quantile(offsets, [0.5, 0.95])
    return bool(far > _TAIL_FACTOR * usual)


def _facing_forward(places: Vectors) -> Rotation:
    steps = np.gradient(places[:, :2], axis=0) @ [1, 1j]
    moving = np.flatnonzero(np.abs(steps) >= _STANDING_SHARE * np.median(np.abs(steps)))
    yaw = np.interp(np.arange(len(steps)), moving, np.unwrap(np.angle(steps[moving])))
    return Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])) * _FACING_EAST


def _runs(times: Times, gap: float) -> list[Span]:
    breaks = np.flatnonzero(np.diff(times) > gap)
    return list(zip(times[np.r_[0, breaks + 1]].tolist(), times[np.r_[breaks, -1]].tolist(), strict=True))


def _ticks(first: float, last: float) -> Times:
    return np.linspace(first, last, 1 + max(1, round((last - first) / _ROW_SECONDS)))


def _interpolated(wanted: Times, known: Times, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(wanted, known, column) for column in rows.T])


def _unflipped(quaternions: Float[np.ndarray, "n 4"]) -> Float[np.ndarray, "n 4"]:
    """Each with the sign that lies nearer the one before, so that they can be interpolated."""
    flips = np.where((quaternions[1:] * quaternions[:-1]).sum(1) < 0, -1, 1)
    return quaternions * np.r_[1, flips.cumprod()][:, None]


def _path(times: Times, places: Vectors, attitude: Rotation) -> SensorPath:
    """Rounded, so that it is short to store."""
    poses = np.c_[places.round(3), _unflipped(attitude.as_quat()).round(6)]
    return SensorPath(times.round(4), poses.T.copy())


def _placed(path: SensorPath, matrix: Matrix) -> SensorPath:
    turn = Rotation.from_matrix(matrix[:3, :3] / np.cbrt(np.linalg.det(matrix[:3, :3])))
    return _path(path.times, moved(matrix, path.poses[:3].T), turn * Rotation.from_quat(path.poses[3:].T))
