"""The kernel's attempts from one start, on the clouds as they came or as they call for."""

import numpy as np

from pcreg.geometry.motion import as_motion
from pcreg.geometry.sampling import Points, evened, thinned
from pcreg.registration import overlap, stations
from pcreg.registration.driver import Job
from pcreg.registration.kernel import Answer, Request
from pcreg.registration.match import Match
from pcreg.registration.refit import with_bias
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.frame import Settings
from pcreg.solvers.cells.verdict import LOST
from pcreg.status import Status
from pcreg.transform import Transform

_WIDE_VOXELS, _NARROW_VOXELS = 6, 2  # points in each, on average
VERY_WIDE = 4.0  # natural cell sizes
_REPEATS = 0.02  # share of the points that repeat their cell's last; a cloud stored twice has about a sixth


def attempts(
    source: Points, target: Points, start: Transform, settings: Settings, persist: bool
) -> Job[Answer]:
    """Unless `persist` is set, a failure is not tried again from wider cells."""
    request = Request(*overlap.within_reach(source, target, start), start, stations.UNKNOWN, settings)
    if min(map(len, request[:2])) < tuning.FEWEST_POINTS:
        answer = Answer(Match(Status.NO_OVERLAP))
    else:
        answer = yield from _as_they_call_for(request, (source, target), persist)
    if not answer.match.found and min(len(thinned(c, 1024)) for c in (source, target)) < tuning.FEWEST_POINTS:
        return Answer(Match(Status.TOO_FEW_POINTS))
    return answer


def _as_they_call_for(request: Request, whole: tuple[Points, Points], persist: bool) -> Job[Answer]:
    """To look the clouds over would take as long as to match them, so the first attempt says if need be."""
    first = yield request.within_capacity()
    if (first.may_be_scans or not first.match.found) and overlap.is_scan(*request[:2]):
        places = np.array([stations.station_of(cloud) for cloud in whole])
        settings = request.settings._replace(grid_points=tuning.SCAN_POINTS, from_above=False)
        return (yield from _of_scans(request._replace(stations=places, settings=settings), persist))
    if first.repeats > _REPEATS:
        request = request.with_clouds(*map(overlap.without_repeats, request[:2]))
        first = yield request.within_capacity()
    answer = (yield from until_found(request, first)) if persist else first
    if answer.match.found and answer.widening > (VERY_WIDE if answer.is_exact else 1):
        return (yield from _from_there(request, answer, must_hold=answer is not first))
    return answer


def _from_there(request: Request, wide: Answer, must_hold: bool) -> Job[Answer]:
    """Wide cells may have won only because the start was far off, so narrow ones get a second chance.

    A wider search finds more poses that fit by chance, so one of those must hold when it is the start.
    """
    again = yield request._replace(initial=wide.match.transform).within_capacity()
    if must_hold and not again.match.found:
        return again
    if not again.match.found or again.match.status > wide.match.status:
        return wide
    return again._replace(match=again.match.at(again.match.transform, request.initial))


def until_found(request: Request, first: Answer) -> Job[Answer]:
    """The first attempt that finds a pose, or else the failure that had the most ground behind it."""
    answers = [first]
    while answers[-1].match.status in LOST:
        if len(answers) == len(tuning.ATTEMPTS):
            return max(answers, key=lambda each: (each.match.status != Status.NO_OVERLAP, each.backing))
        settings = request.settings._replace(attempt=len(answers))
        answers.append((yield request._replace(settings=settings).within_capacity()))
    return answers[-1]


def _of_scans(whole: Request, persist: bool) -> Job[Answer]:
    """Wide voxels hide a scan's lines, and so find the pose. Narrow ones then sharpen it.

    If they find another pose, the difference is the scans' own pattern, and counts as error.
    """

    def in_voxels(points_each: int) -> Request:
        return whole.with_clouds(*evened(whole.source, whole.target, whole.initial.scale, points_each)[:2])

    request = in_voxels(_WIDE_VOXELS)
    wide = yield request.within_capacity()
    if persist:
        wide = yield from until_found(request, wide)
    if not (wide.match.found and persist):
        return wide
    narrow = yield in_voxels(_NARROW_VOXELS)._replace(initial=wide.match.transform).within_capacity()
    if not narrow.match.found:
        return wide
    if not _is_same(narrow.match, wide.match):
        return wide._replace(match=with_bias(wide.match, narrow.match.transform))
    return wide._replace(match=narrow.match.at(narrow.match.transform, whole.initial))


def _is_same(new: Match, old: Match) -> bool:
    motion = as_motion(new.transform @ old.transform.inverse(), old.centre)
    is_near = motion @ old.metric @ motion < (tuning.PEAKLESS * old.side) ** 2
    return bool(is_near) and new.undetermined.shape == old.undetermined.shape
