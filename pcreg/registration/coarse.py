"""Registration with no initial guess: refine the poses that features suggest, and choose among them."""

import numpy as np

from pcreg.geometry.models import nearest_in_model
from pcreg.geometry.motion import as_motion
from pcreg.geometry.sampling import thinned
from pcreg.registration.driver import Job
from pcreg.registration.fine import Surface, match
from pcreg.registration.guesses import guesses
from pcreg.registration.match import Match
from pcreg.registration.rivals import Voxels
from pcreg.runtime.devices import Engine
from pcreg.status import Status
from pcreg.transform import Transform

_CONVINCING = 0.8  # with less agreement than this, a match might be a room's symmetry, so the search goes on
_CONVINCING_CONFLICT = 0.02  # and so it does if a larger share of one scan lies in the other's free space
_SAME_POSE = 1.0  # cell sizes
_MOST_REFINEMENTS = 3  # of one guess; it is seldom still on the move after two
_GLANCE = 4000  # voxels of each cloud; half as many often miss a right pose
_WIDE_OVERLAP = 0.3  # of a cloud; a glance would miss a narrower one, which is soon tried on all its points
_NONE_FOUND = (
    "the search found no pose in which the clouds agree; they may share too little, or only ground with no "
    "features. If you know roughly how they lie, give that as the start"
)
_SYMMETRIC = "the clouds agree as well after a half turn; give a rough start, which settles it"


def search(
    source: Surface, target: Surface, initial: Transform, model: str, engine: Engine, thorough: bool = False
) -> Job[Match]:
    """The best verified match. A pair that is already aligned is not searched.

    To refute a wrong pose takes far longer than to refine a right one. So the poses that no feature speaks
    for, the start and a half turn, first get a glance through a few voxels.
    """
    poses = _Poses(source, target, initial, model, thorough)
    if not (yield from poses.looks_wrong(initial)):
        as_given = yield from poses.try_start()
        if as_given.status in (Status.TOO_FEW_POINTS, Status.NOT_FINITE):
            return as_given
    rough = guesses(source.points, target.points, initial, model == "similarity", engine)
    while not poses.is_settled() and (guess := next(rough, None)) is not None:
        yield from poses.try_guess(guess)

    # A glance counts against a pose only in a pair whose match it can recognise.
    best = poses.best()
    glance_tells = best and poses.convinces(best) and not (yield from poses.looks_wrong(best.transform))
    if poses.as_given is None and not glance_tells:
        yield from poses.try_start()
        best = poses.best()
    if best is None:
        return poses.nearest_miss()
    turned = poses.half_turned(best.transform)
    if turned is None or (glance_tells and (yield from poses.looks_wrong(turned))):
        return best
    return poses.winner(best, (yield from poses.refined(turned)))


class _Poses:
    """One pair, and the poses that have been tried on it."""

    def __init__(
        self, source: Surface, target: Surface, initial: Transform, model: str, thorough: bool
    ) -> None:
        self.source, self.target, self.initial = source, target, initial
        self.model, self.thorough = model, thorough
        self.as_given: Match | None = None
        self.results: list[Match] = []
        self._voxels: dict[float, Voxels] = {}
        fewest = min(len(thinned(cloud.points, 2 * _GLANCE)) for cloud in (source, target))
        self._is_worth_a_glance = fewest > _GLANCE and np.isfinite(initial.matrix).all()

    def voxels(self, pose: Transform) -> Voxels:
        if (scale := float(f"{pose.scale:.2g}")) not in self._voxels:
            self._voxels[scale] = Voxels.of(self.source.points, self.target.points, scale)
        return self._voxels[scale]

    def looks_wrong(self, pose: Transform) -> Job[bool]:
        if not self._is_worth_a_glance:
            return False
        voxels = self.voxels(pose)
        if voxels.overlap(pose) < _WIDE_OVERLAP:
            return False
        x, y = (Surface(thinned(cloud, _GLANCE)) for cloud in (voxels.source, voxels.target))
        found = yield from match(x, y, pose, self.model, persist=False)
        return not (found.status in (Status.OK, Status.AMBIGUOUS) or _agreement(found) > _CONVINCING)

    def try_start(self) -> Job[Match]:
        self.as_given = yield from self._from(self.initial)
        self.results.insert(0, self.as_given)
        return self.as_given

    def try_guess(self, guess: Transform) -> Job[None]:
        result = yield from self.refined(guess)
        # A direction that the clouds leave free would stay wherever the features had put it.
        if result.status != Status.PARTIAL:
            self.results.append(result)

    def refined(self, guess: Transform) -> Job[Match]:
        middle = self.initial.apply(np.median(thinned(self.source.points, 99), 0))
        change = nearest_in_model(guess @ self.initial.inverse(), middle, self.model)
        start = change @ self.initial
        for _ in range(_MOST_REFINEMENTS):
            result = yield from self._from(start)
            # From far off a surface looks thick, and the match may end in cells that are much too wide.
            if result.status != Status.OK or _distance(start, result) < self.voxels(start).size:
                break
            start = result.transform
        return result.at(result.transform, self.initial) if result.found else result

    def _from(self, start: Transform) -> Job[Match]:
        return match(self.source, self.target, start, self.model, persist=False, thorough=self.thorough)

    def best(self) -> Match | None:
        if self.as_given and self.as_given.status == Status.OK and self.convinces(self.as_given):
            return self.as_given
        solved = sorted(
            (each for each in self.results if each.status == Status.OK), key=_agreement, reverse=True
        )
        if not solved:
            return None
        best = solved[0]
        for other in solved[1:]:
            if not _is_same(other, best) and self._better(best, other) == 1:
                best = other
        return best

    def convinces(self, result: Match) -> bool:
        pose = result.transform
        return _agreement(result) > _CONVINCING and self.voxels(pose).conflicts(pose) < _CONVINCING_CONFLICT

    def is_settled(self) -> bool:
        """Clouds that differ never convince at once, so a best pose that two tries found will also do."""
        if (best := self.best()) is None:
            return False
        finds = sum(each.status == Status.OK and _is_same(each, best) for each in self.results)
        return finds > 1 or self.convinces(best)

    def nearest_miss(self) -> Match:
        others = [each for each in self.results if each.ambiguous or each.found]
        return (
            max(others, key=lambda each: each.status)
            if others
            else Match(Status.NO_MATCH, reason=_NONE_FOUND)
        )

    def half_turned(self, pose: Transform) -> Transform | None:
        turn = self.voxels(pose).half_turn()
        return None if turn is None else turn @ pose

    def winner(self, best: Match, turned: Match) -> Match:
        if turned.status != Status.OK or _is_same(turned, best):
            return best
        if (better := self._better(best, turned)) is not None:
            return (best, turned)[better]
        # A pair that came aligned has its start to speak for it.
        return best if best is self.as_given else Match(Status.AMBIGUOUS, reason=_SYMMETRIC)

    def _better(self, one: Match, other: Match) -> int | None:
        return self.voxels(one.transform).better(one.transform, other.transform)


def _agreement(result: Match) -> float:
    return min(result.occupancy_cosine, 1) * result.stable_share


def _is_same(one: Match, other: Match) -> bool:
    return _distance(one.transform, other) < _SAME_POSE * other.side


def _distance(pose: Transform, result: Match) -> float:
    """The RMS over the result's overlap."""
    motion = as_motion(pose @ result.transform.inverse(), result.centre)
    return float(np.sqrt(motion @ result.metric @ motion))
