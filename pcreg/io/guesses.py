"""Telling degrees and geocentric coordinates by their values, in a file that names no CRS."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from pcreg.io.frames import Frame

# A degree is 100 km, so any relief dwarfs a survey's width in degrees. No scene in lengths is so slender.
_SLENDER, _WIDEST_DEGREES = 30, 2
_EARTH_RADII = (6.34e6, 6.40e6)  # metres, from the centre to any ground
_HIGHEST = 1e5  # metres; a z beyond this is no height


def guessed(frame: Frame, points: Float[np.ndarray, "n 3"]) -> Frame:
    if frame.wkt or frame.horizontal or frame.geographic:
        return frame
    points = points[np.isfinite(points).all(1)]
    return replace(frame, geographic=_looks_like_degrees(points), geocentric=looks_geocentric(points))


def could_be_degrees(points: Float[np.ndarray, "n 3"]) -> bool:
    """Whether x and y fit a survey in longitude and latitude, in either order."""
    if not len(points):
        return False
    reach = np.sort(np.abs(points[:, :2]).max(0))
    return bool((reach <= [90, 360]).all() and np.ptp(points[:, :2], axis=0).max() < _WIDEST_DEGREES)


def _looks_like_degrees(points: Float[np.ndarray, "n 3"]) -> bool:
    """A pole or a bottle is slender too, but stands near its origin."""
    if not could_be_degrees(points):
        return False
    width, away = np.ptp(points[:, :2], axis=0).max(), np.abs(points[:, :2]).max()
    return bool(0 < _SLENDER * width < min(np.ptp(points[:, 2]), away))


def looks_geocentric(points: Float[np.ndarray, "n 3"]) -> bool:
    """Near the equator such coordinates cannot be told from a map's."""
    with np.errstate(over="ignore"):
        radii = np.linalg.norm(points, axis=1)
    on_earth = (radii > _EARTH_RADII[0]) & (radii < _EARTH_RADII[1]) & (np.abs(points[:, 2]) > _HIGHEST)
    return bool(len(points) and on_earth.all())
