"""Look two clouds over on the host: what the other can reach, whether they are scans, and repeated points."""

import numpy as np
from jaxtyping import Float

from pcreg.geometry.sampling import Points, box, is_uneven, thinned
from pcreg.registration.stations import is_hollow, station_of
from pcreg.runtime.cores import cores, side_by_side
from pcreg.transform import Transform

_SAMPLE = 512  # points that show a cloud's bounds
_MARGIN = 0.05  # of the smaller cloud's extent, by which the start may be out
_WORTH_CROPPING = 0.85  # share of a cloud; to keep more, the copy costs more than it saves
_GLANCE = 1024  # points that show how a cloud is spread
_SMALL = 2**15  # points of both clouds
_PIECE = 32768  # points that stay in the cache


def within_reach(source: Points, target: Points, pose: Transform) -> tuple[Points, Points]:
    """Small clouds go as they are, since looking at them would take as long as matching them."""
    if len(source) + len(target) <= _SMALL:
        return source, target
    samples = pose.apply(thinned(source, _SAMPLE))[:, :2], thinned(target, _SAMPLE)[:, :2]
    if not min(map(len, samples)):
        return source, target
    (low, high), (other_low, other_high) = map(box, samples)
    # A sample's bounds fall a little short of its cloud's.
    margins = _MARGIN * min((high - low).max(), (other_high - other_low).max())
    windows = (other_low - margins, other_high + margins), (low - margins, high + margins)

    def reached(which: int) -> Points:
        cloud, (lowest, highest) = (source, target)[which], windows[which]
        if ((samples[which] > lowest) & (samples[which] < highest)).all(1).mean() > _WORTH_CROPPING:
            return cloud
        return _cropped(cloud, np.eye(4) if which else pose.matrix, lowest, highest)

    x, y = side_by_side(reached, (0, 1), cores() if min(len(source), len(target)) > _PIECE else 1)
    return x, y


def _cropped(
    points: Points,
    matrix: Float[np.ndarray, "4 4"],
    low: Float[np.ndarray, "2"],
    high: Float[np.ndarray, "2"],
) -> Points:
    inside, scaled = np.ones(len(points), bool), matrix[:2] / ((high - low) / 2 + 1e-300)[:, None]
    shifts = scaled[:, 3] - (high + low) / (high - low + 1e-300)
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, len(points), _PIECE):
            rows = slice(start, start + _PIECE)
            for row, shift in zip(scaled[:, :3], shifts, strict=True):  # BLAS is slower at both together
                place = points[rows] @ row
                place += shift
                inside[rows] &= np.abs(place, out=place) < 1
    return points.take(np.flatnonzero(inside), 0, mode="clip")


def is_scan(source: Points, target: Points) -> bool:
    """Whether either crowds around a station, or was seen from one."""
    if min(len(source), len(target)) < _GLANCE:
        return False
    for cloud in (source, target):
        sample = thinned(cloud, _GLANCE)
        if len(sample) and (
            is_uneven(sample) or (is_hollow(sample) and np.isfinite(station_of(cloud)).all())
        ):
            return True
    return False


def without_repeats(points: Points) -> Points:
    """Each point once, in the order that they came."""
    rows = np.ascontiguousarray(points).view(np.dtype((np.void, 3 * points.itemsize))).ravel()
    return points[np.sort(np.unique(rows, return_index=True)[1])]
