"""Find where a recording returns after drifting by metres: short pieces of it, registered in batches."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.correction import Vectors
from pcreg.geometry.sampling import thinned
from pcreg.network.model import Model
from pcreg.network.recording.loops import PIECE_SECONDS, Closure, around, closed
from pcreg.network.recording.term import Navigation
from pcreg.network.terms import Spots
from pcreg.registration import driver
from pcreg.registration.coarse import search
from pcreg.registration.fine import match
from pcreg.registration.inputs import as_surface
from pcreg.registration.match import Match
from pcreg.runtime.devices import Engine
from pcreg.status import Status
from pcreg.survey.recording.sample import Sample
from pcreg.transform import Transform

_POINTS, _FEWEST_POINTS = 20_000, 2000  # of a piece
_BY_CUBES_METRES = 2.0  # the cubes close a loop that is open by less, and bend its path less than pieces do
_WITHIN_REACH_METRES = 1.0  # a shorter move of a piece needs no confirming
# How far a path may have drifted, as a share of the way between two pieces. Gravity holds its height, which
# keeps the like storeys of a building apart.
_DRIFT, _DRIFT_IN_HEIGHT, _SLACK_METRES, _MOST_DRIFT_METRES = 0.08, 0.005, 1.5, 60.0
_MOST_TURN = np.radians(30)
_DETOUR = 3.0  # a return is this many times as far along the path as in a straight line
_SEARCHES, _ROUNDS = 6, 4  # a search for the pose takes seconds, so each round makes only a few
_NEIGHBOURS = 2  # pieces on either side, which share a piece's drift
_OVER = 1.0  # pieces that are fewer radii apart should match
_SAME_METRES = 2.0  # two closures that differ by less confirm each other


@dataclass(frozen=True, eq=False)
class _Piece:
    """Where the model now puts it. A piece of a body that stands still has no time."""

    body: int
    time: float
    points: Vectors
    middle: Float[np.ndarray, "3"]
    radius: float
    moment: float  # amid its points' times; `time` is its slot's, and may lie beyond the path's end

    @staticmethod
    def of(body: int, time: float, points: Vectors, moment: float = np.nan) -> "_Piece":
        middle = np.median(points := thinned(points, _POINTS), 0)
        radius = float(np.sqrt(((points - middle) ** 2).sum(1).mean()))
        return _Piece(body, time, points, middle, radius, moment)


class _Candidate(NamedTuple):
    source: _Piece
    target: _Piece
    way: float  # along the path, between the two

    @property
    def apart(self) -> float:
        """In the pieces' radii."""
        return float(np.linalg.norm(self.source.middle - self.target.middle) / self.source.radius)

    @property
    def key(self) -> tuple[int, float, bool]:
        return self.source.body, self.source.time, bool(np.isnan(self.target.time))


def with_loops_closed(
    term: Navigation, sample: Sample, start: Model, engine: Engine
) -> tuple[Navigation, list[float]]:
    """The term, started from the pieces' network if some loop is open by much; and when loops stay open."""
    model, closures, metre = start, dict[tuple[int, float, bool], Closure](), term.metre
    for _ in range(_ROUNDS):
        waiting = [each for each in _candidates(sample, model, metre) if each.key not in closures]
        likely, refuted = _registered(waiting, {key[:2] for key in closures}, engine, metre)
        found = _confirmed(likely, metre)
        closures |= {each.key: _closure(each, pose, model) for each, pose in found}
        moves = [np.linalg.norm(_shift(pose, each.source.middle)) for each, pose in found]
        if max(moves, default=0) < _BY_CUBES_METRES * metre:
            break
        bent = closed(start, term, list(closures.values()))
        left = [np.abs(bent.move(each.first) - bent.move(each.second)).max() for each in closures.values()]
        if np.median(left) > _WITHIN_REACH_METRES * metre:  # they contradict each other
            break
        model = bent
    unclosed = [each.source.time for each in _far_from(refuted, {key[:2] for key in closures})]
    return term if model is start else term.guided_by(model.others[-1]), unclosed


def _pieces(sample: Sample, model: Model) -> tuple[list[_Piece], list[Spots]]:
    """Those of the recordings, in order of time; and the points of the bodies that stand still."""
    parts, still = defaultdict(list), []
    for spots in (part.spots(model, 0.5) for part in sample.parts):
        assert spots.times is not None
        if np.isnan(spots.times).all():
            still.append(spots)
        ticks = spots.times // PIECE_SECONDS
        for tick in np.unique(ticks[np.isfinite(ticks)]).tolist():
            own = np.c_[spots.points[ticks == tick], spots.times[ticks == tick]]
            parts[int(spots.body[0]), (tick + 0.5) * PIECE_SECONDS].append(own)
    whole = ((key, np.concatenate(own)) for key, own in sorted(parts.items()))
    large = ((key, own[:, :3].copy(), own[:, 3]) for key, own in whole if len(own) >= _FEWEST_POINTS)
    return [_Piece.of(*key, points, float(np.median(times))) for key, points, times in large], still


def _candidates(sample: Sample, model: Model, metre: float) -> Iterator[_Candidate]:
    """Each piece with the nearest earlier one that it may have come back to, and with what stands still."""
    pieces, still = _pieces(sample, model)
    middles, bodies = np.array([p.middle for p in pieces]).reshape(-1, 3), np.array([p.body for p in pieces])
    steps = np.linalg.norm(np.diff(middles, axis=0, prepend=middles[:1]), axis=1)
    gone = steps.cumsum()
    for number, piece in enumerate(pieces):
        apart = np.linalg.norm(middles[:number] - piece.middle, axis=1)
        ways = np.where(bodies[:number] == piece.body, gone[number] - gone[:number], gone[-1])
        is_near = apart < piece.radius + np.minimum(_DRIFT * ways, _MOST_DRIFT_METRES * metre)
        if len(returns := np.flatnonzero(is_near & (ways > _DETOUR * (apart + piece.radius)))):
            nearest = returns[apart[returns].argmin()]
            yield _Candidate(piece, pieces[nearest], float(ways[nearest]))
        if under := _under(piece, still):
            yield _Candidate(piece, under, float(gone[-1]))


def _under(piece: _Piece, still: list[Spots]) -> _Piece | None:
    near = defaultdict(list)
    for spots in filter(len, still):
        inside = (np.abs(spots.points[:, :2] - piece.middle[:2]) < 2 * piece.radius).all(1)
        near[int(spots.body[0])].append(spots.points[inside])
    body = max(near, key=lambda number: sum(map(len, near[number])), default=None)
    if body is None or len(points := np.concatenate(near[body])) < _FEWEST_POINTS:
        return None
    return _Piece.of(body, np.nan, points)


def _registered(
    candidates: list[_Candidate], done: set[tuple[int, float]], engine: Engine, metre: float
) -> tuple[list[tuple[_Candidate, Transform]], list[_Candidate]]:
    """The likely poses, and the returns that lie over each other and are plainly not in register.

    Each is tried from where it lies. Of those that fail, with no success beside them, the nearest are
    searched one at a time, and each pose that is found is the start for its neighbours.
    """
    here = Transform.from_matrix(np.eye(4))

    def batch(chosen: list[_Candidate], start: Transform | None) -> list[Match]:
        surfaces = ((as_surface(each.source.points), as_surface(each.target.points)) for each in chosen)
        jobs = (
            search(*pair, here, "rigid", engine)
            if start is None
            else match(*pair, start, "rigid", persist=False)
            for pair in surfaces
        )
        return driver.run(jobs, engine)

    def likely(chosen: list[_Candidate], results: list[Match]) -> list[tuple[_Candidate, Transform]]:
        return [(c, r.transform) for c, r in zip(chosen, results, strict=True) if _is_likely(c, r, metre)]

    found = likely(candidates, first := batch(candidates, here))
    failed = sorted((c for c, r in zip(candidates, first, strict=True) if not r.found), key=lambda c: c.apart)
    searched = list[_Candidate]()
    while True:
        lost = _far_from(failed, done | {each.key[:2] for each, _ in _confirmed(found, metre)})
        if len(searched) == _SEARCHES or not (untried := [c for c in lost if c not in searched]):
            return found, [
                each for each in lost if each.apart < _OVER and each.source.body == each.target.body
            ]
        searched.append(untried[0])
        for own, pose in likely(untried[:1], batch(untried[:1], None)):
            beside = [each for each in lost if each is not own and not _far_from([each], {own.key[:2]})]
            found += [(own, pose), *likely(beside, batch(beside, pose))]


def _far_from(candidates: list[_Candidate], done: set[tuple[int, float]]) -> list[_Candidate]:
    steps = PIECE_SECONDS * np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    return [c for c in candidates if not any((c.source.body, c.source.time + step) in done for step in steps)]


def _shift(pose: Transform, place: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3"]:
    return np.asarray(pose.apply(place)) - place


def _is_likely(candidate: _Candidate, found: Match, metre: float) -> bool:
    if found.status != Status.OK:
        return False
    shift, slack = _shift(found.transform, candidate.source.middle), _SLACK_METRES * metre
    return bool(
        np.hypot(*shift[:2]) < 2 * slack + _DRIFT * candidate.way
        and abs(shift[2]) < slack + _DRIFT_IN_HEIGHT * candidate.way
        and np.trace(found.transform.rotation) > 1 + 2 * np.cos(_MOST_TURN)
    )


def _confirmed(found: list[tuple[_Candidate, Transform]], metre: float) -> list[tuple[_Candidate, Transform]]:
    """One street corner may look like the next. A long move counts only if a piece beside it agrees."""

    def is_confirmed(own: _Candidate, pose: Transform) -> bool:
        shift = _shift(pose, own.source.middle)
        return bool(np.linalg.norm(shift) < _WITHIN_REACH_METRES * metre) or any(
            other.source.body == own.source.body
            and 0 < abs(other.source.time - own.source.time) <= _NEIGHBOURS * PIECE_SECONDS
            and np.linalg.norm(_shift(its_pose, own.source.middle) - shift) < _SAME_METRES * metre
            for other, its_pose in found
        )

    return [each for each in found if is_confirmed(*each)]


def _closure(candidate: _Candidate, pose: Transform, model: Model) -> Closure:
    places = around(candidate.source.middle, candidate.source.radius)

    def in_own_frame(piece: _Piece, points: Vectors) -> Spots:
        spots = Spots(np.full(len(points), piece.body), points, np.full(len(points), piece.moment))
        return spots.at(model.move(spots, back=True))

    return Closure(in_own_frame(candidate.source, places), in_own_frame(candidate.target, pose.apply(places)))
