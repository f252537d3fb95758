"""Where a scanner stood, from its points alone, and what it saw from there."""

import numpy as np
from jaxtyping import Float, Int

from pcreg.geometry.sampling import Points, box, thinned

_SAMPLE = 8192  # points
_BEAM = np.radians(3.0)  # the pixels of a range image, which then has a point or two in each
# Seen from its own station, under this share of a scan lies so many times further than its pixel's nearest.
_HIDDEN, _BEHIND = 0.1, 1.3
_HOLLOW = 0.12  # the nearest point's distance from the middle, over the median one's

UNKNOWN = np.full((2, 3), np.nan)


def is_hollow(sample: Points) -> bool:
    """A quick test for a scan indoors. The middle of a map lies on the ground."""
    middle = len(sample) // 2
    rays = sample - np.partition(sample, middle, 0)[middle]
    squares = np.einsum("ij,ij->i", rays, rays)
    return bool(squares.min() > _HOLLOW**2 * np.partition(squares, middle)[middle])


def station_of(scan: Points) -> Float[np.ndarray, "3"]:
    """NaN unless the whole scan is in sight from its origin or from its middle.

    Indoors as many rays go one way as the other, so the median of the points is near the scanner.
    """
    sample = thinned(scan, _SAMPLE)
    low, high = box(sample)
    for place in (np.zeros(3), np.median(sample, 0)):
        if (low < place).all() and (place < high).all() and _hidden_share(sample - place) < _HIDDEN:
            return place
    return UNKNOWN[0]


def _hidden_share(rays: Points) -> float:
    ranges, pixels = np.linalg.norm(rays, axis=1), _pixels(rays)
    nearest = np.full(pixels.max() + 1, np.inf)
    np.minimum.at(nearest, pixels, ranges)
    return float(np.mean(ranges > _BEHIND * nearest[pixels]))


def _pixels(rays: Points) -> Int[np.ndarray, " n"]:
    around, down = np.arctan2(rays[:, 1], rays[:, 0]) + np.pi, np.arctan2(np.hypot(*rays.T[:2]), rays[:, 2])
    return (around / _BEAM).astype(int) * int(np.pi / _BEAM + 1) + (down / _BEAM).astype(int)
