"""Register one pair that starts nearly in place. The iteration itself is `solvers/cells`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from pcreg.geometry.models import matching_model
from pcreg.geometry.sampling import Points, thinned
from pcreg.registration import overlap
from pcreg.registration.driver import Job
from pcreg.registration.kernel import Request
from pcreg.registration.match import Match
from pcreg.registration.offsets import other_starts
from pcreg.registration.refit import in_model, levelled_on
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.frame import Pair
from pcreg.status import Status
from pcreg.transform import Transform

_FEWEST_GROUND_POINTS = 500
_MOST_TURN, _MOST_PARTIAL_TURN = 2.0, 0.5  # degrees; a height datum is a shift and hardly a tilt
_WIDE_FIELD = 500  # cells


class Surface(NamedTuple):
    points: Points
    is_ground: Bool[np.ndarray, " n"] | None = None  # where the points are classed

    def ground(self) -> Points:
        return (
            self.points[:0] if self.is_ground is None else self.points.take(np.flatnonzero(self.is_ground), 0)
        )


def match(
    source: Surface,
    target: Surface,
    initial: Transform,
    model: str,
    persist: bool = True,
    thorough: bool = False,
) -> Job[Match]:
    """If the first attempt fails and `persist` is set, others are made.

    `thorough` averages more grids, for callers whose time goes on reading and writing anyway.
    """
    if not np.isfinite(initial.matrix).all():
        return Match(Status.NOT_FINITE)
    # A narrower model is judged as a rigid one, since the misfit that it leaves says nothing of the place.
    free_scale = matching_model(model) == "similarity"
    settings, once = (Pair.packed_settings(free_scale, thorough, again) for again in (persist, False))
    found, start = (yield from _iterate(source.points, target.points, initial, settings)), initial
    is_lost = found.status in (Status.NO_OVERLAP, Status.NO_MATCH, Status.NOT_CONVERGED)
    for shifted, sideways in (
        other_starts(source.points, target.points, initial) if is_lost and persist else ()
    ):
        other = yield from _iterate(source.points, target.points, shifted, once if sideways else settings)
        if _bears_out(other, shifted, sideways):
            found, start = other.at(other.transform, initial), shifted
            break
        if not sideways and (found.status == Status.NO_OVERLAP or other.ambiguous):
            found, start = Match(Status.NO_MATCH) if other.found else other, shifted
    if _has_classed_ground(source, target) and (found.found or persist):
        ground = yield from _iterate(
            source.ground(), target.ground(), found.transform if found.found else start, settings
        )
        found = levelled_on(ground, found, initial)
    return in_model(found, model, initial) if found.found and model != matching_model(model) else found


def _bears_out(found: Match, start: Transform, sideways: bool) -> bool:
    """Lifted, any two smooth fields match, so a guessed start asks more than the user's own."""
    if not found.found:
        return False
    turn = np.degrees(2 * np.arccos(min((found.transform @ start.inverse()).quaternion[0], 1)))
    if found.status == Status.OK:
        return bool(turn < _MOST_TURN or sideways)
    # A direction that the clouds leave free would stay wherever a sideways shift had put it.
    is_wide = found.matches >= _WIDE_FIELD and found.stable_share > tuning.STRAINED
    return bool(not sideways and is_wide and turn < _MOST_PARTIAL_TURN)


def _iterate(source: Points, target: Points, start: Transform, settings: np.ndarray) -> Job[Match]:
    if min(len(source), len(target)) < tuning.FEWEST_POINTS:
        return Match(Status.TOO_FEW_POINTS)
    x, y = overlap.within_reach(source, target, start)
    if min(len(x), len(y)) >= tuning.FEWEST_POINTS:
        x, y = overlap.evened_scans(x, y, start) if overlap.is_scan(x, y) else (x, y)
        found = yield Request(*overlap.within_capacity(x, y), start, settings)
        if found.found:
            return found
    else:
        found = Match(Status.NO_OVERLAP)
    finite = min(len(thinned(cloud, 1024)) for cloud in (source, target))
    if finite < tuning.FEWEST_POINTS:
        return Match(Status.TOO_FEW_POINTS)
    return Match(Status.NO_OVERLAP) if found.status == Status.TOO_FEW_POINTS else found


def _has_classed_ground(source: Surface, target: Surface) -> bool:
    if source.is_ground is None or target.is_ground is None:
        return False
    counts = [int(np.count_nonzero(each)) for each in (source.is_ground, target.is_ground)]
    return min(counts) >= _FEWEST_GROUND_POINTS and sum(counts) < len(source.points) + len(target.points)
