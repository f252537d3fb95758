"""Scans that lie in one plane, as a 2-D scanner's do. Their lines are no surfaces, until they are walls."""

import numpy as np

from pcreg.geometry.sampling import Points, box, thinned, voxel_means, voxel_side

_SAMPLE = 4096  # points
_FLAT = 0.002  # the most thickness, for each unit of breadth
_POINTS_PER_SQUARE = 4  # of a map over the cloud
_COVERED = 0.4  # the most of its squares that lines touch
_ALONG, _COPIES = 2000, 5  # the most points along the lines, and how many of each make a wall
_HEIGHT = 2 * _COPIES  # spacings


def is_lines(cloud: Points) -> bool:
    """Whether it lies in one plane, and covers too little of that to be flat ground."""
    sample = thinned(cloud, _SAMPLE)
    sample = np.clip(sample, *box(sample))
    variances, axes = np.linalg.eigh(np.cov(sample.T))
    if variances[0] > _FLAT**2 * variances[1]:
        return False
    squares = np.histogramdd(sample @ axes[:, 1:], int(np.sqrt(len(sample) / _POINTS_PER_SQUARE)))[0]
    return bool(np.mean(squares > 0) < _COVERED)


def is_level(sample: Points) -> bool:
    extent = np.subtract(*box(sample)[::-1])
    return bool(extent[2] <= _FLAT * extent.max())


def as_walls(source: Points, target: Points) -> tuple[Points, Points]:
    """Of level scans. Heights are drawn at random, or rows of points would be laid on each other."""
    source, target, random = thinned(source, 2**20), thinned(target, 2**20), np.random.default_rng(0)
    spacing = voxel_side(target, min(len(source) // 2, len(target) // 2, _ALONG))

    def raised(lines: Points) -> Points:
        walls = np.repeat(voxel_means(lines, spacing / 2), _COPIES, 0)
        walls[:, 2] += spacing * _HEIGHT * random.uniform(-0.5, 0.5, len(walls))
        return walls

    return raised(source), raised(target)
