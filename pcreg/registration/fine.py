"""Register one pair that starts nearly in place. The iteration itself is `solvers/cells`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from pcreg.geometry.models import matching_model
from pcreg.geometry.sampling import Points, thinned
from pcreg.registration import planar, stations
from pcreg.registration.attempts import VERY_WIDE, attempts, until_found
from pcreg.registration.driver import Job
from pcreg.registration.kernel import Answer, Request
from pcreg.registration.match import Match
from pcreg.registration.offsets import other_starts
from pcreg.registration.reasons import PLANAR, REASONS, other_scale
from pcreg.registration.refit import at_its_height, in_model, levelled_on, with_bias
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.frame import Settings
from pcreg.solvers.cells.verdict import LOST, Failure
from pcreg.status import Status
from pcreg.transform import Transform

_FEWEST_GROUND_POINTS = 500
_MOST_TURN, _MOST_PARTIAL_TURN = 2.0, 0.5  # degrees; a height datum is a shift and hardly a tilt
_WIDE_FIELD = 500  # cells
_CLEAR_SCALE = 6.0  # sigmas; drift and change can pass for a few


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
    settings = Settings(
        free_scale=matching_model(model) == "similarity",
        grid_points=tuning.THOROUGH_POINTS if thorough else tuning.GRID_POINTS,
        from_above=True,
        attempt=0,
    )
    clouds, start = (source.points, target.points), initial
    answer = yield from attempts(*clouds, initial, settings, persist)
    has_no_relief = answer.match.rms_after < tuning.LEAST_SIGMA * answer.match.side
    is_meagre = answer.match.status in LOST or (answer.match.status == Status.PARTIAL and has_no_relief)
    if is_meagre and all(map(planar.is_lines, clouds)):
        return (yield from _in_their_plane(*clouds, initial, model, settings))
    if persist and answer.match.status in LOST:
        answer, start = yield from _from_other_starts(*clouds, initial, settings, answer)
    found = answer.match
    # A wrong scale pulls on the pose, or spoils the narrow cells, or the whole match.
    is_strained = answer.stretch > tuning.NEAR or answer.widening > VERY_WIDE
    is_strained |= start is not initial or found.status == Status.NO_MATCH
    if persist and is_strained and not settings.free_scale:
        found = yield from _with_its_scale_named(*clouds, start, settings, found)
    if _has_classed_ground(source, target) and (found.found or persist):
        start = found.transform if found.found else start
        ground = yield from attempts(source.ground(), target.ground(), start, settings, persist)
        found = levelled_on(ground.match, found, initial)
    return in_model(found, model, initial) if found.found and model != matching_model(model) else found


def _in_their_plane(
    source: Points, target: Points, initial: Transform, model: str, settings: Settings
) -> Job[Match]:
    """Only where that is level. The scans stay at their heights."""
    placed = initial.apply(thinned(source, 1024)), thinned(target, 1024)
    if model in ("rigid", "level", "shift") and all(map(planar.is_level, placed)):
        rise = Transform(1.0, np.eye(3), [0, 0, np.median(placed[1][:, 2]) - np.median(placed[0][:, 2])])
        walls = planar.as_walls(rise.apply(initial.apply(source)), target)
        request = Request(*walls, Transform.identity(), stations.UNKNOWN, settings._replace(from_above=False))
        found = (yield from until_found(request, (yield request))).match
        if found.found:
            level = at_its_height(in_model(found, "shift" if model == "shift" else "level", request.initial))
            return replace(level, transform=rise.inverse() @ level.transform @ rise @ initial)
    return Match(Status.DEGENERATE, reason=PLANAR)


def _from_other_starts(
    source: Points, target: Points, initial: Transform, settings: Settings, own: Answer
) -> Job[tuple[Answer, Transform]]:
    """A guess must have more ground behind it than the user's own start had."""
    best = own, initial
    for guess, sideways in other_starts(source, target, initial):
        other = yield from attempts(source, target, guess, settings, not sideways)
        if _bears_out(other.match, guess, sideways) and other.backing > own.backing:
            return other._replace(match=other.match.at(other.match.transform, initial)), guess
        if not sideways and (own.match.status == Status.NO_OVERLAP or other.match.ambiguous):
            refused = Match(Status.NO_MATCH, reason=REASONS[Failure.SUPPORT])
            best = other._replace(match=refused) if other.match.found else other, guess
    return best


def _bears_out(found: Match, start: Transform, sideways: bool) -> bool:
    """Lifted, any two smooth fields match, so a guessed start asks more than the user's own."""
    if not found.found:
        return False
    turn = np.degrees(2 * np.arccos(min((found.transform @ start.inverse()).quaternion[0], 1)))
    if found.status == Status.OK:
        return bool(turn < _MOST_TURN or sideways)
    # A direction that the clouds leave free would stay wherever a sideways shift had put it.
    is_wide = found.matches >= _WIDE_FIELD and found.stable_share > tuning.NEARLY_ALL
    return bool(not sideways and is_wide and turn < _MOST_PARTIAL_TURN)


def _with_its_scale_named(
    source: Points, target: Points, start: Transform, settings: Settings, rigid: Match
) -> Job[Match]:
    """If a free scale differs clearly from the given one, say so, and count what it would mend as error."""
    start = rigid.transform if rigid.found else start
    scaled = (yield from attempts(source, target, start, settings._replace(free_scale=True), False)).match
    ratio = float(scaled.transform.scale / start.scale)
    if not (scaled.found and (ratio - 1) ** 2 > _CLEAR_SCALE**2 * scaled.covariance[6, 6] > 0):
        return rigid
    if not rigid.found:
        return replace(rigid, reason=other_scale(ratio))
    return replace(with_bias(rigid, scaled.transform), caution=other_scale(ratio))


def _has_classed_ground(source: Surface, target: Surface) -> bool:
    if source.is_ground is None or target.is_ground is None:
        return False
    counts = [int(np.count_nonzero(each)) for each in (source.is_ground, target.is_ground)]
    return min(counts) >= _FEWEST_GROUND_POINTS and sum(counts) < len(source.points) + len(target.points)
