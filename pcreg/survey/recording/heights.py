"""How far a trajectory's heights lie from the points' own, as when it is on the ellipsoid and they are not.

A wrong height changes the angles at which the points lie from the sensor.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, optimize

from pcreg.correction import Times, Vectors
from pcreg.correction.pose import turned
from pcreg.network.recording.courses import sees_far_and_near
from pcreg.survey.recording.sketches import Sketch

_FARTHEST_METRES = 120.0  # the geoid lies between 106 m below the ellipsoid and 86 m above it
_ANGLE_DEGREES = 1.5  # scan angles fit if most are this near: they are stored rounded
_WINDOW_SECONDS, _SWAY_WINDOWS, _FEWEST_WINDOWS = 0.25, 12, 80
_STRAY_SIGMAS, _STRAY_SHARE = 4, 0.25  # of the sway: what may remain in either of the sensor's axes
_CLOSE_METRES = 15.0


class Excess(NamedTuple):
    """Of the trajectory's heights."""

    height: float
    sigma: float
    evidence: str


def is_on_the_ground(offsets: Float[np.ndarray, " n"], metre: float) -> bool:
    """`offsets` are the points' distances from the sensor, in plan."""
    return sees_far_and_near(offsets) and bool(np.median(offsets) < _CLOSE_METRES * metre)


def height_excess(
    sketch: Sketch, poses: Float[np.ndarray, "7 n"], measured: bool, metre: float
) -> Excess | None:
    """`poses` are the sensor's at the sketch's times. None if the data cannot tell."""
    rays = sketch.points - poses[:3].T
    found = _by_scan_angles(rays, poses, sketch.scan_angle, _FARTHEST_METRES * metre)
    if found is None and is_on_the_ground(offsets := np.hypot(*rays.T[:2]), metre):
        # Its nearest points are the road or the floor, and the sensor is about as high as they are far.
        near = float(np.quantile(offsets, 0.1))
        return Excess(-float(np.median(rays[offsets <= near, 2])) - near, near, "the ground beneath it")
    return found or (_by_sway(rays, poses, sketch.times, _FARTHEST_METRES * metre) if measured else None)


def _by_scan_angles(rays: Vectors, poses: np.ndarray, degrees: np.ndarray, farthest: float) -> Excess | None:
    """A scan angle is counted across the track, from straight down. Writers differ in its sign."""
    wide = np.flatnonzero((np.abs(degrees.astype(int)) >= 5) & (np.abs(degrees.astype(int)) <= 70))
    if len(wide) < 100:
        return None
    right = turned(poses[3:6, wide], np.array([[0.0], [1], [0]]), poses[6, wide])[:2]
    across = np.abs((rays[wide, :2].T * right).sum(0) / (np.hypot(*right) + 1e-9))
    angles = np.radians(np.abs(degrees[wide].astype(float)))
    depth = -rays[wide, 2]
    excess = float(np.median(depth - across / np.tan(angles)))
    misses = np.abs(np.arctan2(across, depth - excess) - angles)
    if np.degrees(np.quantile(misses, 0.75)) > _ANGLE_DEGREES or abs(excess) > farthest:
        return None
    # Angles that were cut off, and not rounded, are half a degree too small.
    return Excess(
        excess, float(np.median((depth - excess) / np.sin(2 * angles)) * np.radians(0.5)), "its scan angles"
    )


def _by_sway(rays: Vectors, poses: np.ndarray, times: Times, farthest: float) -> Excess | None:
    """Seen from the right height, the scan stands still in the sensor's axes as the sensor rocks."""
    _, window, counts = np.unique(times // _WINDOW_SECONDS, return_inverse=True, return_counts=True)
    if len(counts) < _FEWEST_WINDOWS:
        return None
    own, down = (turned(-poses[3:6], v, poses[6]) for v in (rays.T, np.array([[0.0], [0], [-1]])))

    def quick_part(vectors: np.ndarray) -> Float[np.ndarray, "3 windows"]:
        means = np.array([np.bincount(window, axis) / counts for axis in vectors])
        return means - ndimage.uniform_filter1d(means, _SWAY_WINDOWS, 1)

    sway = quick_part(down)[:2]

    def seen(excess: float) -> Float[np.ndarray, "2 windows"]:
        lowered = own - excess * down
        return quick_part(lowered / (np.linalg.norm(lowered, axis=0) + 1e-9))[:2]

    def share(excess: float) -> float:
        return float((sway * seen(excess)).sum() / ((sway**2).sum() + 1e-300))

    # A swath that is stabilised, or was cut to a scan angle, would seem to stand still only at the ground.
    most = min(farthest, float(np.median(-rays[:, 2]) - np.median(np.hypot(*rays.T[:2])) / 2))
    if most <= -farthest or not share(-farthest) > 0 > share(most):
        return None
    excess = float(optimize.brentq(share, -farthest, most, xtol=farthest / 2000))
    left, squares, step = seen(excess), (sway**2).sum(1) + 1e-300, farthest / 100
    shares, sigmas = (sway * left).sum(1) / squares, left.std(1) / np.sqrt(squares)
    if (np.abs(shares) > _STRAY_SHARE + _STRAY_SIGMAS * sigmas).any():
        return None
    slope = abs(share(excess + step) - share(excess - step)) / (2 * step)
    sigma = np.sqrt(((sigmas * squares) ** 2).sum()) / squares.sum() / (slope + 1e-300)
    return Excess(excess, float(sigma), "the way the scan sways with it")
