"""Other starts for a pair that did not match: shifts that lay one cloud's heights on the other's."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from pcreg.geometry.sampling import Points, box, thinned
from pcreg.transform import Transform

_SAMPLE = 60_000  # points of each cloud
_POINTS_PER_PIXEL, _MOST_PIXELS = 8, 96  # of the sparser cloud; and along the map's longer side
_FARTHEST = 0.3  # of the map's shorter side
_LEAST_LIFT = 0.5  # pixels; the iteration has already tried a smaller one
_TREND = 0.08  # of the map; the width of the blur that is taken for terrain, and left out
_LEAST_CORRELATION = 0.3
_HEADROOM = 10.0  # times the unevenness of the top from pixel to pixel; a canopy has a few
_ROOFED = 0.25  # share of the map

Image = Float[np.ndarray, "w h"]


def other_starts(source: Points, target: Points, pose: Transform) -> Iterator[tuple[Transform, bool]]:
    """Each with whether it moves sideways. First straight up or down, as between a geoid and an ellipsoid."""
    clouds = pose.apply(thinned(source, _SAMPLE)), thinned(target, _SAMPLE)
    if not min(map(len, clouds)):
        return
    (low, high), (other_low, other_high) = (box(cloud[:, :2]) for cloud in clouds)
    low, high = np.maximum(low, other_low), np.minimum(high, other_high)
    if not (high > low).all():
        return
    one, other = (cloud[((cloud[:, :2] >= low) & (cloud[:, :2] <= high)).all(1)] for cloud in clouds)
    area = _POINTS_PER_PIXEL * np.prod(high - low) / max(min(len(one), len(other)), 1)
    pixel = max(np.sqrt(area), (high - low).max() / _MOST_PIXELS)
    shape = ((high - low) // pixel).astype(int) + 1
    floors, tops = zip(*(_floor_and_top(cloud, low, pixel, shape) for cloud in (one, other)), strict=True)

    if any(map(_is_roofed, floors, tops)):
        return
    if abs(lift := _lift(floors[0], floors[1], np.zeros(2, int))) > _LEAST_LIFT * pixel:
        yield Transform(1.0, np.eye(3), np.array([0, 0, lift])) @ pose, False
    shift = _best_shift(*map(_relief, tops))
    if shift.any() and np.isfinite(lift := _lift(floors[0], floors[1], shift)):
        yield Transform(1.0, np.eye(3), np.r_[shift * pixel, lift]) @ pose, True


def _floor_and_top(
    points: Points, low: Float[np.ndarray, "2"], pixel: float, shape: np.ndarray
) -> tuple[Image, Image]:
    index = ((points[:, :2] - low) // pixel).astype(int) @ [shape[1], 1]
    floor, top = np.full((2, shape.prod()), np.nan)
    np.fmin.at(floor, index, points[:, 2])
    np.fmax.at(top, index, points[:, 2])
    return floor.reshape(shape), top.reshape(shape)


def _is_roofed(floor: Image, top: Image) -> bool:
    """Whether a smooth ceiling lies well above the floor. One storey, lifted, fits any other."""
    bend = np.abs(np.diff(top, 2, 0)[:, 1:-1]) + np.abs(np.diff(top, 2, 1)[1:-1])
    room = (top - floor)[1:-1, 1:-1]
    rise = np.abs(top[2:, 1:-1] - top[:-2, 1:-1]) + np.abs(top[1:-1, 2:] - top[1:-1, :-2])
    is_covered = room > _HEADROOM * (bend + rise)
    return bool(is_covered.sum() > _ROOFED * np.isfinite(bend).sum())


def _lift(source: Image, target: Image, shift: np.ndarray) -> float:
    padded = np.pad(source, [(0, abs(step)) for step in shift], constant_values=np.nan)
    differences = target - np.roll(padded, shift, (0, 1))[: target.shape[0], : target.shape[1]]
    differences = differences[np.isfinite(differences)]
    return float(np.median(differences)) if len(differences) else np.nan


def _relief(top: Image) -> Image:
    """Heights above the trend, which would favour any shift along a slope. Zero where there is no point."""
    from scipy.ndimage import gaussian_filter

    known = np.isfinite(top)
    heights = np.where(known, top - (top[known].mean() if known.any() else 0), 0)
    sums, weights = (
        gaussian_filter(each, _TREND * max(top.shape), mode="constant") for each in (heights, known * 1.0)
    )
    return np.where(known, heights - sums / (weights + 1e-9), 0)


def _best_shift(source: Image, target: Image) -> np.ndarray:
    """In pixels, by cross-correlation; none if the peak is low."""
    size = [2 * side for side in source.shape]
    sums = np.fft.irfft2(np.fft.rfft2(target, size) * np.fft.rfft2(source, size).conj(), size)
    reach = np.arange(-int(_FARTHEST * min(source.shape)), int(_FARTHEST * min(source.shape)) + 1)
    near = sums[np.ix_(reach, reach)]
    if near.max() <= _LEAST_CORRELATION * np.sqrt((source**2).sum() * (target**2).sum()):
        return np.zeros(2, int)
    return reach[list(np.unravel_index(near.argmax(), near.shape))]
