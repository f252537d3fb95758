"""Rough poses from matched features: at ever finer voxels, from other viewpoints, and at other scales."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product

import numpy as np

from pcreg.fitting.batch import Batch
from pcreg.fitting.problems import Problems
from pcreg.fitting.robust import only, sift
from pcreg.geometry.sampling import Points, thinned, voxel_side
from pcreg.registration.features import Keypoints, alike, keypoints
from pcreg.runtime.cores import cores, side_by_side
from pcreg.runtime.devices import Engine
from pcreg.solvers.estimate import Estimator
from pcreg.transform import Transform

_ABOVE, _INSIDE = 100.0, 0.1  # viewpoints, in radii above the middle
# Voxels in the smaller cloud, then the source's viewpoint and the target's. The likeliest come first.
_TRIES = (
    (2200, _ABOVE, _ABOVE),
    (6000, _ABOVE, _ABOVE),
    (3000, _INSIDE, _INSIDE),
    (3000, -_ABOVE, _ABOVE),
    (8000, _INSIDE, _INSIDE),
    (20000, _ABOVE, _ABOVE),
)
_SCALES = (1.0, 0.76, 1.32, 0.57, 1.74)  # features survive a fifth more or less
_SHARES = 1.32 ** np.array([0, *np.outer(range(1, 6), [-1, 1]).flat])  # of their widths: either may be a part
_POINTS = 12 * _TRIES[0][0]  # that make the first try's voxels
_SIZE_RATIO = 6  # the most voxels in the larger cloud, for each in the smaller


def guesses(
    source: Points, target: Points, initial: Transform, free_scale: bool, engine: Engine
) -> Iterator[Transform]:
    """One from each try that finds a consensus. A try is made only when its guess is asked for."""
    clouds = thinned(source, 400_000), thinned(target, 400_000)

    @cache
    def side(count: int, which: int) -> float:
        return voxel_side(clouds[which], min(count, len(clouds[which]) * 2 // 3))

    @cache
    def described(which: int, voxel: float, height: float) -> Keypoints:
        return keypoints(
            thinned(clouds[which], int(_POINTS * (side(_TRIES[0][0], which) / voxel) ** 2) + 1000),
            voxel,
            height,
        )

    tried = set()
    sizes = partial(side, _TRIES[0][0])
    for (count, *heights), scale in _attempts(float(initial.scale), free_scale, lambda: sizes(1) / sizes(0)):
        sides = side_by_side(partial(side, count), (0, 1), cores())
        voxel, larger = sorted((scale * sides[0], sides[1]))
        if larger > 2 * voxel:
            voxel = max(voxel, scale * side(_SIZE_RATIO * count, 0), side(_SIZE_RATIO * count, 1))
        if (voxel, scale, *heights) in tried:
            continue
        tried.add((voxel, scale, *heights))
        ends = side_by_side(
            lambda end: described(*end), [(0, voxel / scale, heights[0]), (1, voxel, heights[1])], cores()
        )
        if min(len(end.points) for end in ends) < 20:
            continue
        x, y = alike(*ends)
        found = _consensus(x * scale, y, 1.5 * voxel, free_scale, engine)
        if found is not None and 0.7 < found.scale < 1.4:
            yield found @ Transform(scale, np.eye(3), np.zeros(3))


def _attempts(
    start: float, free_scale: bool, as_large: Callable[[], float]
) -> Iterator[tuple[tuple[int, float, float], float]]:
    """Each try with its scale. `as_large` gives the scale at which the source is as large as the target."""
    if not free_scale:
        yield from product(_TRIES, [start])
        return
    # A reconstruction from photographs has any scale, so only the clouds' sizes say where to look.
    near, wide = start * np.array(_SCALES), as_large() * _SHARES
    if wide.min() < near.max() and wide.max() > near.min():
        yield from product(_TRIES[:4], near.tolist())
        wide = wide[(wide < near.min()) | (wide > near.max())]
    yield from product((_TRIES[0], _TRIES[3], _TRIES[1]), wide.tolist())


def _consensus(x: Points, y: Points, threshold: float, free_scale: bool, engine: Engine) -> Transform | None:
    """The robust fit, without the warning that `fit` gives when there is none."""
    problems = Problems.checked(x, y, None)
    inliers, unmatched = sift(problems, threshold, free_scale, engine)
    if unmatched[0]:
        return None
    how = Estimator.checked("svd", "both", "free" if free_scale else "fixed")
    found, _ = Batch(only(problems, inliers), how, engine.devices[0].platform, engine.dtype.name).solve()
    return None if found.status[0] else Transform(found.scale[0], found.rotation[0], found.translation[0])
