"""Quick looks at a cloud, and thinner copies of it."""

from functools import cache

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "n 3"]

_MOST_VOXELS = 400_000


def thinned(points: Points, count: int) -> Points:
    """About `count` finite points, the same each time, and free of the scanner's rhythm."""
    if len(points) > count:
        stride = len(points) / count
        jitter = np.resize(dice(), count) / 256
        rows = ((np.arange(count) + jitter) * stride).astype(np.intp)
        is_new = np.diff(rows, prepend=-1) > 0  # at a short stride, neighbours can share a row
        points = points.take(rows[is_new], 0, mode="clip")
    finite = np.isfinite(points)
    return points if finite.all() else points[finite.all(1)]


@cache
def dice() -> Int[np.ndarray, " n"]:
    return np.random.default_rng(0).integers(0, 256, 65521, np.uint8)


def box(points: Float[np.ndarray, "n k"]) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Bounds that a few stray points cannot stretch."""
    ordered, cut = np.sort(points.T, 1), len(points) // 200
    low, high = ordered[:, cut], ordered[:, -1 - cut]
    return np.maximum(ordered[:, 0], low - (high - low) / 4), np.minimum(
        ordered[:, -1], high + (high - low) / 4
    )


def flat_axes(sample: Points) -> Float[np.ndarray, "3 3"]:
    """The map's own axes, unless the cloud is much thinner in some other direction than in height."""
    low, high = box(sample)
    spread = np.cov(np.clip(sample, low, high).T)
    variances, vectors = np.linalg.eigh(spread)
    if spread[2, 2] <= max(4 * variances[0], 0.1 * variances[1]):
        return np.eye(3)
    return np.array([vectors[:, 2], vectors[:, 1], np.cross(vectors[:, 2], vectors[:, 1])])


def _occupancy(flat: Float[np.ndarray, "n 2"]) -> tuple[Int[np.ndarray, " blocks"], float]:
    """The counts in the occupied blocks of a rough map, and a block's area."""
    low, high = box(flat)
    across = max(2, int(np.sqrt(len(flat) / 4)))
    place = np.clip((flat - low) / np.maximum(high - low, 1e-100) * across, 0, across - 1).astype(int)
    counts = np.bincount(place @ [across, 1])
    return counts[counts > 0], float(np.prod(high - low)) / across**2


def covered_area(flat: Float[np.ndarray, "n 2"]) -> float:
    """The ground that a sample covers, which is far less than its bounds for a slanting strip."""
    counts, area = _occupancy(flat)
    return len(counts) * area


def is_uneven(points: Points) -> bool:
    """Whether the points crowd together, as they do around a scanner's station."""
    sample = thinned(points, 1024)
    counts, _ = _occupancy(sample @ flat_axes(sample)[:2].T)
    return bool(counts @ counts / len(sample) > 2.5 * counts.mean())


def _voxel_keys(points: Points, side: float) -> Int[np.ndarray, " n"]:
    # The keys wrap two million voxels from the middle, so only a stray point can share another's.
    place = np.clip((points - np.median(points[:: 1 + len(points) // 99], 0)) / side, -1e9, 1e9)
    return np.asarray(np.floor(place).astype(np.int64) @ np.array([1, 1 << 21, 1 << 42]))


def voxel_side(points: Points, count: int) -> float:
    """The side of the voxels of which the points occupy about `count`."""
    sample = thinned(points, 8 * count)
    side = float(np.linalg.norm(np.subtract(*box(thinned(sample, 1024))))) / np.sqrt(4 * count) or 1.0
    for _ in range(5):
        keys = np.sort(_voxel_keys(sample, side))
        ratio = (1 + np.count_nonzero(np.diff(keys))) / count
        if 0.85 < ratio < 1.15:
            break
        side *= max(ratio**0.65, 0.3)
    return side


def voxel_means(points: Points, side: float) -> Points:
    keys = _voxel_keys(points, side)
    order = np.argsort(keys)
    keys, ordered = keys[order], points.take(order, 0)
    starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
    return np.add.reduceat(ordered, starts) / np.diff(starts, append=len(keys))[:, None]


def evened(
    source: Points, target: Points, scale: float, points_per_voxel: int
) -> tuple[Points, Points, float]:
    """Both clouds with one point a voxel, and the voxels' side in the target's frame.

    That undoes a station's crowding, its scan lines and its repeated points.
    """
    source, target = (thinned(cloud, 8 * _MOST_VOXELS) for cloud in (source, target))
    sides = [
        voxel_side(c, int(np.clip(len(c) // points_per_voxel, 1000, _MOST_VOXELS))) for c in (source, target)
    ]
    side = max(sides[0] * scale, sides[1])
    return voxel_means(source, side / scale), voxel_means(target, side), side
