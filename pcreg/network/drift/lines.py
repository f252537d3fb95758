"""A flight line as the model needs it: its track, its size, and a sample of its points."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pcreg.correction.drift import Track

_TRACK_SECONDS = 1.0  # between the track's corners
_MOST_CORNERS = 4000
_LEAST_SMOOTHING_SECONDS = 2.0
_SMOOTHING_RADII = 2.0  # the track bends only over this many swath radii, so that a shore cannot turn it
_REACH = 2.0  # of the farthest ordinary point's distance from the track
_KEPT_POINTS = 500


@dataclass(frozen=True, eq=False)
class Line:
    track: Track
    radius: float  # the points' RMS distance from the track
    crossing: float  # the seconds in which the track covers that distance
    points: Float[np.ndarray, "n 3"]
    times: Float[np.ndarray, " n"]

    @property
    def start(self) -> float:
        return float(self.track.times[0])

    @property
    def duration(self) -> float:
        return float(self.track.times[-1] - self.track.times[0])

    @staticmethod
    def of(points: Float[np.ndarray, "n 3"], times: Float[np.ndarray, " n"]) -> "Line":
        """From an even sample of the line that includes its first and last moments."""
        duration = max(float(np.ptp(times)), 1e-3)
        corners = times.min() + np.linspace(
            0, duration, 3 + min(int(duration / _TRACK_SECONDS), _MOST_CORNERS)
        )
        centre = np.median(points, 0)
        flat = points[:, :2] - centre[:2]
        from_centre = np.hypot(*flat.T)
        ordinary = from_centre <= 5 * np.quantile(from_centre, 0.95)
        points, times, flat = points[ordinary], times[ordinary], flat[ordinary]

        seconds = _LEAST_SMOOTHING_SECONDS
        for _ in range(2):
            places, distances = _smoothed(flat, times, corners, seconds)
            velocities = np.gradient(places, corners, axis=0)
            speeds, radius = np.hypot(*velocities.T), float(np.sqrt(np.mean(distances**2))) + 1e-6
            crossing = _SMOOTHING_RADII * radius / (np.median(speeds) + 1e-9)
            seconds = float(np.clip(crossing, _LEAST_SMOOTHING_SECONDS, 30 * _LEAST_SMOOTHING_SECONDS))
        headings = np.where(speeds[:, None] > 1e-9, velocities / np.maximum(speeds, 1e-9)[:, None], [1, 0])
        reach = _REACH * float(np.quantile(distances, 0.99)) + radius

        some = slice(None, None, 1 + len(times) // _KEPT_POINTS)
        track = Track(corners, places + centre[:2], headings, reach)
        return Line(track, radius, crossing / _SMOOTHING_RADII, points[some], times[some])


def _smoothed(
    flat: Float[np.ndarray, "n 2"],
    times: Float[np.ndarray, " n"],
    corners: Float[np.ndarray, " k"],
    seconds: float,
) -> tuple[Float[np.ndarray, "k 2"], Float[np.ndarray, " n"]]:
    """A stiff polyline through the points against time, and each point's distance from it."""
    count, step = len(corners), corners[1] - corners[0]
    steps = (times - corners[0]) / step
    before = np.minimum(steps.astype(int), count - 2)
    entries = np.c_[before + 1 - steps, steps - before].ravel(), np.c_[before, before + 1].ravel()
    design = sparse.csr_array((*entries, 2 * np.arange(len(times) + 1)), (len(times), count))
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count - 2, count))
    stiffness = min(seconds / step, 100) ** 4 * len(times) / count
    # The last term gives a track to points that all have one time, as a reference model's do.
    normal = design.T @ design + stiffness * (bends.T @ bends + 1e-12 * sparse.eye_array(count))
    places = spsolve(normal.tocsc(), design.T @ flat)
    return places, np.hypot(*(flat - design @ places).T)
