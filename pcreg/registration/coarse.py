"""Registration with no initial guess: match features, solve them robustly, refine, and verify."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from pcreg.batch.devices import Engine
from pcreg.batch.problems import Problems
from pcreg.batch.robust import sift
from pcreg.batch.job import Job as FitJob
from pcreg.registration.directions import nearest_in_model
from pcreg.registration.driver import Job
from pcreg.registration.features import Keypoints, alike, keypoints
from pcreg.registration.match import Match, match
from pcreg.registration.sampling import Points, thinned, voxel_side
from pcreg.status import Status
from pcreg.transform import Transform
import pcreg, warnings, os

_ABOVE, _INSIDE = 100.0, 0.1  # viewpoints, in radii above the middle
# Voxels in the smaller cloud, then the source's viewpoint and the target's. The likeliest come first.
_TRIES = (
    (3000, _ABOVE, _ABOVE),
    (3000, _INSIDE, _INSIDE),
    (8000, _ABOVE, _ABOVE),
    (3000, -_ABOVE, _ABOVE),
    (8000, _INSIDE, _INSIDE),
    (20000, _ABOVE, _ABOVE),
)
_SCALES = (1.0, 0.76, 1.32, 0.57, 1.74)  # features survive a fifth more or less
_SIZE_RATIO = 6  # the most voxels in the larger cloud, for each in the smaller
_CONVINCING = 0.8  # a likeness below this might be a room's symmetry, so the search goes on


def search(source: Points, target: Points, initial: Transform, model: str, engine: Engine) -> Job[Match]:
    """The best verified match. A pair that is already aligned is not searched."""
    results = [(yield from match(source, target, initial, model, engine.dtype, persist=False))]
    if results[0].status in (Status.TOO_FEW_POINTS, Status.NOT_FINITE):
        return results[0]
    guesses = _guesses(source, target, initial, model == "similarity", engine)
    middle = np.median(thinned(source, 99), 0)
    while not (results[-1].status == Status.OK and results[-1].likeness > _CONVINCING):
        if (guess := next(guesses, None)) is None:
            break
        start = nearest_in_model(guess @ initial.inverse(), initial.apply(middle), model) @ initial
        result = yield from match(source, target, start, model, engine.dtype, persist=False)
        if os.environ.get("CD"): print("   ->", result.status.name, round(result.likeness,2), end="")
        # A direction that the clouds leave free would stay wherever the features had put it.
        results += [result] if result.status == Status.OK else []
    found = [result for result in results if result.found]
    return max(found, key=lambda result: (-result.status, result.likeness), default=Match(Status.NO_MATCH))


def _guesses(source: Points, target: Points, initial: Transform, free_scale: bool, engine: Engine) -> Iterator[Transform]:
    clouds = thinned(source, 400_000), thinned(target, 400_000)

    @cache
    def side(which: int, count: int) -> float:
        return voxel_side(clouds[which], min(count, len(clouds[which]) * 2 // 3))

    @cache
    def described(which: int, voxel: float, height: float) -> Keypoints:
        return keypoints(thinned(clouds[which], int(12 * 3000 * (side(which, 3000) / voxel) ** 2) + 1000), voxel, height)

    tried = set()
    for count, *heights in _TRIES[:4] if free_scale else _TRIES:
        for scale in initial.scale * np.array(_SCALES if free_scale else [1]):
            sides = [(scale * side(0, n), side(1, n)) for n in (count, _SIZE_RATIO * count)]
            voxel = max(min(sides[0]), max(sides[1]) if max(sides[0]) > 2 * min(sides[0]) else 0)
            if (voxel, scale, *heights) in tried:
                continue
            tried.add((voxel, scale, *heights))
            ends = described(0, voxel / scale, heights[0]), described(1, voxel, heights[1])
            if min(len(end.points) for end in ends) < 20:
                continue
            x, y = alike(*ends)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                f = pcreg.fit(x * scale, y, scale="free" if free_scale else "fixed", robust=1.5 * voxel)
            if os.environ.get("CD"): print(f"\n  try {count} {heights} s{scale:.2f} v{voxel:.2f} n{[len(e.points) for e in ends]} {f.status.name} {f.inliers.sum()}/{len(x)}", end="")
            if f.status == Status.OK and 0.7 < f.transform.scale < 1.4:
                yield f.transform @ Transform(scale, np.eye(3), np.zeros(3))
