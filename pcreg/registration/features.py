"""FPFH features of a thinned cloud (Rusu et al. 2009), and the pairs of points whose features are alike.

Open3D has them too, but takes a second to import and visits each pair of neighbours from both ends.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from pcreg.geometry.sampling import Points, box, voxel_means

_NORMAL_RADIUS, _FEATURE_RADIUS = 2.5, 5.0  # in voxels
_BINS = 11  # for each of three angles
_PIECE = 16_384  # pairs of neighbours that stay in the cache
_PAIRS = (1024, 4096)  # two of the robust fit's padded sizes, each of which takes seconds to compile

Columns = Float[np.ndarray, "3 n"]
Neighbours = Int[np.ndarray, "2 pairs"]  # each pair once


class Keypoints(NamedTuple):
    points: Points
    features: Float[np.ndarray, "n 33"]


def keypoints(cloud: Points, voxel: float, height: float) -> Keypoints:
    """FPFH depends on the side that each normal faces, so they all face one viewpoint that moves with the
    cloud: `height` radii above its middle. Above is the thin axis's sparser end, away from the ground.
    """
    points = voxel_means(cloud, voxel)
    low, high = box(points)
    points = points[((points >= low) & (points <= high)).all(1)]
    local = (points - points.mean(0)) / voxel
    variances, axes = np.linalg.eigh(local.T @ local / len(local))
    viewpoint = axes[:, 0] * _sparser_end(local @ axes[:, ::-1]) * height * np.sqrt(abs(variances.sum()))

    tree = KDTree(local, balanced_tree=False)
    near, far = (
        tree.query_pairs(radius, output_type="ndarray").T.copy()
        for radius in (_NORMAL_RADIUS, _FEATURE_RADIUS)
    )
    normals = _normals(local, near)
    normals[((viewpoint - local) * normals).sum(1) < 0] *= -1
    own = _histograms(local, normals, far)
    around = _over_neighbours(own, far)
    features = own + around / np.maximum(around[:, :_BINS].sum(1, keepdims=True), 1)
    # The roots of histograms compare more fairly than the counts, which one full bin dominates.
    described = features.any(1)
    return Keypoints(points[described], np.sqrt(features[described]))


def _over_neighbours(values: Float[np.ndarray, "n k"], pairs: Neighbours) -> Float[np.ndarray, "n k"]:
    """The sum for each point."""
    links = coo_array((np.ones(pairs.shape[1], values.dtype), tuple(pairs)), (len(values),) * 2)
    return np.asarray(links @ values + links.T @ values)


def _normals(points: Points, pairs: Neighbours) -> Points:
    """Of either sign, and nil where the neighbours make no plane."""
    ones = np.c_[points, np.ones(len(points))]
    products = (ones[:, :, None] * ones[:, None]).reshape(-1, 16)
    sums = (products + _over_neighbours(products, pairs)).reshape(-1, 4, 4)
    scatter = sums[:, :3, :3] - sums[:, :3, 3:] * sums[:, 3:, :3] / sums[:, 3:, 3:]
    # The powers of the adjugate tend to the normal's outer product, several times sooner than `eigh` ends.
    power = np.cross(scatter[:, [1, 2, 0]], scatter[:, [2, 0, 1]])
    for _ in range(4):
        power = power @ power
    normals = power[np.arange(len(points)), np.einsum("nii->ni", power).argmax(1)]
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-100)


def _histograms(points: Points, normals: Points, pairs: Neighbours) -> Float[np.ndarray, "n 33"]:
    """For each point and each of the angles, the share of its neighbours in each bin."""
    table, bins = np.vstack([points.T, normals.T]).astype(np.float32), np.empty((3, pairs.shape[1]), np.uint8)
    for start in range(0, pairs.shape[1], _PIECE):
        one, other = (table.take(end[start : start + _PIECE], 1, mode="clip") for end in pairs)
        angles = _angles(other[:3] - one[:3], one[3:], other[3:])
        bins[:, start : start + _PIECE] = np.clip((angles + 1) * (_BINS / 2), 0, _BINS - 1)
    counts = np.zeros((len(points), 3, _BINS), np.float32)
    for rows in pairs * _BINS:
        for angle, each in enumerate(bins):
            counts[:, angle] += np.bincount(rows + each, minlength=len(points) * _BINS).reshape(-1, _BINS)
    return counts.reshape(len(points), -1) / np.maximum(counts[:, 0].sum(1, keepdims=True), 1)


def _angles(line: Columns, first: Columns, second: Columns) -> Columns:
    """θ/π, α and φ, all from -1 to 1, in the frame of whichever normal lies nearer to the line."""

    def dot(a: Columns, b: Columns) -> Float[np.ndarray, " n"]:
        return np.einsum("in,in->n", a, b)

    line = line / np.sqrt(dot(line, line) + 1e-12)
    along_first, along_second, cosine = dot(first, line), dot(second, line), dot(first, second)
    twist = sum(line[k] * (first[k - 2] * second[k - 1] - first[k - 1] * second[k - 2]) for k in range(3))
    swapped = np.abs(along_first) < np.abs(along_second)
    phi, other = np.where(swapped, -along_second, along_first), np.where(swapped, -along_first, along_second)
    sine = np.sqrt(np.maximum(1 - phi * phi, 1e-12))
    return np.stack([np.arctan2(other - phi * cosine, cosine * sine) / np.float32(np.pi), twist / sine, phi])


def _sparser_end(points: Points) -> int:
    """The sign of the skew of the third coordinate about its local mean, which leaves out the terrain."""
    _, block, counts = np.unique(
        np.floor(points[:, :2] / 8) @ [1, 1e6], return_inverse=True, return_counts=True
    )
    above = points[:, 2] - (np.bincount(block, points[:, 2]) / counts)[block]
    return 1 if (above**3).sum() >= 0 else -1


def alike(source: Keypoints, target: Keypoints) -> tuple[Points, Points]:
    """Pair each point of the smaller cloud with its likest, and keep the most distinctive pairs."""
    if len(source.points) > len(target.points):
        return alike(target, source)[::-1]
    partner, distance, rival = _nearest(source.features, target.features)
    count = min(_PAIRS[len(partner) > _PAIRS[1]], len(partner) // 2)
    # A pair that is also the best for its other end comes first.
    chosen = np.argsort(distance / np.maximum(rival[partner], 1e-6), kind="stable")[:count]
    return source.points[chosen], target.points[partner[chosen]]


def _nearest(
    queries: Float[np.ndarray, "n 33"], table: Float[np.ndarray, "m 33"]
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"], Float[np.ndarray, " m"]]:
    """Each query's nearest row and its squared distance, and each row's least squared distance.

    In 33 dimensions a matrix product beats a tree.
    """
    queries, table = queries - table.mean(0), table - table.mean(0)
    left = np.column_stack([-2 * queries, (queries**2).sum(1), np.ones(len(queries), np.float32)])
    right = np.vstack([table.T, np.ones(len(table), np.float32), (table**2).sum(1)])
    nearest, distance = np.empty(len(queries), int), np.empty(len(queries), np.float32)
    rival = np.full(len(table), np.inf, np.float32)
    for start in range(0, len(queries), 128):
        rows = slice(start, start + 128)
        squares = left[rows] @ right
        nearest[rows] = squares.argmin(1)
        distance[rows] = np.take_along_axis(squares, nearest[rows, None], 1)[:, 0]
        np.minimum(rival, squares.min(0), out=rival)
    return nearest, np.maximum(distance, 1e-6), rival
