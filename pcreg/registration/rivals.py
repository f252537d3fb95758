"""Choose between poses that both match, as a room does after a half turn or a row of desks further on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from pcreg.geometry.sampling import Points, box, thinned, voxel_means, voxel_side
from pcreg.runtime.cores import cores, side_by_side
from pcreg.transform import Transform

_VOXELS = 12_000  # of the target; small enough to show a cabinet
_POINTS = 5 * _VOXELS  # that make them
_SYMMETRIC = 0.7  # share of the target that must lie on itself after the turn
_SYMMETRY_REACH = 2.0  # voxels, since the axis is only guessed
_SHARED_TIE = 0.02  # of the voxels; shadows alone made a wrong pose lead by less in simulated offices
_BEAM = np.radians(1.5)  # the pixels of a range image
# Seen from its own station, under this share of a scan lies so many times further than its pixel's nearest.
_HIDDEN, _BEHIND = 0.2, 1.3
_CLEARANCE = 1.2  # voxels by which a point must lie in front of all that the other scan saw around it
_CONFLICT_RATIO = 3.0  # by which one pose must be worse than the other
_SLIGHT_CONFLICT = 0.001  # share of the voxels; edges give as much at the right pose
_OUTLINE = 2000  # voxels that show a cloud's bounds
_BLOCK = 5.0  # voxels across a square of a map, so that several of those fall in each

RangeImage = Float[np.ndarray, "headings elevations"]


@dataclass(frozen=True)
class Voxels:
    source: Points
    target: Points
    size: float

    @staticmethod
    def of(source: Points, target: Points, scale: float) -> "Voxels":
        source, target = thinned(source, _POINTS), thinned(target, _POINTS)
        size = voxel_side(target, min(_VOXELS, len(target) // 2))
        tasks = [(source, size / scale), (target, size)]
        source, target = side_by_side(lambda task: voxel_means(*task), tasks, cores())
        return Voxels(source, target, size)

    def half_turn(self) -> Transform | None:
        """About the target's thin axis, if that lays it on itself."""
        axes = np.linalg.eigh(np.cov(self.target.T))[1]
        middle = axes @ np.mean(box(self.target @ axes), 0)
        rotation = 2 * np.outer(axes[:, 0], axes[:, 0]) - np.eye(3)
        turn = Transform(1.0, rotation, middle - rotation @ middle)
        share = _share_near(turn.apply(thinned(self.target, 500)), self.target, _SYMMETRY_REACH * self.size)
        return turn if share > _SYMMETRIC else None

    def overlap(self, pose: Transform) -> float:
        """The larger share of either cloud that lies over the other, on a rough map."""
        source, target = pose.apply(thinned(self.source, _OUTLINE)), thinned(self.target, _OUTLINE)
        x, y = (np.floor(cloud[:, :2] / (_BLOCK * self.size)) @ [1, 1j] for cloud in (source, target))
        return float(max(np.isin(x, y).mean(), np.isin(y, x).mean()))

    def better(self, one: Transform, other: Transform) -> int | None:
        """0 for the first pose, 1 for the second, and None if the clouds cannot tell."""
        conflicts = np.array([self.conflicts(one), self.conflicts(other)])
        if conflicts.max() > _CONFLICT_RATIO * conflicts.min() + _SLIGHT_CONFLICT:
            return int(conflicts.argmin())
        lead = self._shared(one) - self._shared(other)
        return int(lead < 0) if abs(lead) > _SHARED_TIE else None

    def conflicts(self, pose: Transform) -> float:
        """The share of the voxels that lie where the other scan looked through."""
        by_source, by_target = self._range_images
        count = 0
        if by_target is not None:
            count += _in_free_space(pose.apply(self.source), by_target, self.size)
        if by_source is not None:
            count += _in_free_space(pose.inverse().apply(self.target), by_source, self.size / pose.scale)
        return count / (len(self.source) + len(self.target))

    @cached_property
    def _range_images(self) -> list[RangeImage | None]:
        return [_range_image(cloud) for cloud in (self.source, self.target)]

    def _shared(self, pose: Transform) -> float:
        """The share of the two clouds' voxels that lie beside one of the other's."""
        moved = pose.apply(self.source)
        return (_share_near(moved, self.target, self.size) + _share_near(self.target, moved, self.size)) / 2


def _range_image(scan: Points) -> RangeImage | None:
    """How far a scanner at the origin saw nothing in and around each pixel. None if none stood there."""
    low, high = box(thinned(scan, _OUTLINE))
    if (low > 0).any() or (high < 0).any():
        return None
    pixels, ranges = _seen(scan)
    image = np.full((int(2 * np.pi / _BEAM) + 1, int(np.pi / _BEAM) + 1), np.inf)
    np.minimum.at(image, pixels, ranges)
    if (ranges > _BEHIND * image[pixels]).mean() > _HIDDEN:
        return None
    nearest = image
    for axis in (0, 1):
        nearest = np.min([np.roll(nearest, step, axis) for step in (-1, 0, 1)], 0)
    return np.where(np.isfinite(image), nearest, 0)


def _seen(points: Points) -> tuple[tuple[Int[np.ndarray, " n"], ...], Float[np.ndarray, " n"]]:
    """From the origin: each point's pixel, and its range."""
    x, y, z = points.T
    level = x * x + y * y
    angles = np.arctan2(y, x) + np.pi, np.arctan2(np.sqrt(level), z)
    return tuple((angle / _BEAM).astype(int) for angle in angles), np.sqrt(level + z * z)


def _in_free_space(points: Points, image: RangeImage, size: float) -> int:
    pixels, ranges = _seen(points)
    return int((ranges < image[pixels] - _CLEARANCE * size).sum())


def _share_near(points: Points, others: Points, reach: float) -> float:
    tree = KDTree(others, balanced_tree=False, compact_nodes=False)
    return float(np.isfinite(tree.query(points, distance_upper_bound=reach)[0]).mean())
