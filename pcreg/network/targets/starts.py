"""A first pose for each scan: frames that share enough targets are merged, the best linked first."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count, product

import numpy as np
from jaxtyping import Bool, Float

from pcreg.network.points import Sightings, TargetLinks
from pcreg.network.targets.closed_form import agreed_pose, fewest_targets, moved
from pcreg.transform import Transform

# Shares of the targets' spread. Links that agree closely go first, so that a wrong label misplaces nothing
# that has another way in.
TOLERANCES = (0.01, 0.05, np.inf)
_REMEMBERED = 2  # places for each target, since one of them may be mislabelled


def starting_poses(
    sightings: Sightings, fixed: Bool[np.ndarray, " bodies"], passes: Sequence[tuple[list[int], float]]
) -> TargetLinks:
    """Each pass has a model's unknowns and a tolerance. A group's root is fixed, or else its first body."""
    frames, order = _Frames(sightings, len(fixed)), np.argsort(~fixed, kind="stable")
    for body in order[1 : fixed.sum()].tolist():
        frames.merge(int(order[0]), body, np.eye(4))
    for (unknowns, tolerance), seed in product(passes, order.tolist()):
        if seed in frames.bodies:
            frames.grow(seed, unknowns, tolerance)
    roots = np.empty(len(fixed), int)
    for bodies in frames.bodies.values():
        roots[bodies] = min(bodies, key=lambda body: (not fixed[body], body))
    poses = Transform.from_matrix(frames.matrices)
    held = fixed | (roots == np.arange(len(fixed)))
    matrices = np.where(held[:, None, None], np.eye(4), (poses[roots].inverse() @ poses).matrix)
    return TargetLinks(roots, Transform.from_matrix(matrices))


class _Frames:
    """Rigid sets of bodies, each with the places of its targets. A frame is known by its first body."""

    def __init__(self, sightings: Sightings, size: int) -> None:
        self.matrices = np.tile(np.eye(4), (size, 1, 1))
        self.bodies = {body: [body] for body in range(size)}
        self._places: dict[int, dict[int, list[np.ndarray]]] = {body: {} for body in range(size)}
        self._frames_of: dict[int, set[int]] = defaultdict(set)
        seen = zip(sightings.body.tolist(), sightings.target.tolist(), sightings.position, strict=True)
        for body, target, position in seen:
            self._places[body].setdefault(target, []).append(position)
            self._frames_of[target].add(body)

    def grow(self, seed: int, unknowns: list[int], tolerance: float) -> None:
        shared, queue, ticket = Counter[int](), list[tuple[int, int, int]](), count()
        fresh = list(self._places[seed])
        while fresh or queue:
            others = [other for target in fresh for other in self._frames_of[target] if other != seed]
            shared.update(others)
            for other in sorted(set(others)):
                if shared[other] >= fewest_targets(unknowns):
                    heapq.heappush(queue, (-shared[other], next(ticket), other))
            fresh = []
            if queue:
                claim, _, other = heapq.heappop(queue)
                current = other in self.bodies and -claim == shared[other]
                if current and (matrix := self._pose(seed, other, unknowns, tolerance)) is not None:
                    fresh = self.merge(seed, other, matrix)

    def _pose(self, seed: int, other: int, unknowns: list[int], tolerance: float) -> np.ndarray | None:
        known, own = self._places[seed], self._places[other]
        common = sorted(own.keys() & known.keys())
        pairs = [
            (*pair, t) for t in common for pair in product(own[t][-_REMEMBERED:], known[t][-_REMEMBERED:])
        ]
        source, target, labels = map(np.array, zip(*pairs, strict=True))
        return agreed_pose(source, target, labels, unknowns, tolerance)

    def merge(self, seed: int, other: int, matrix: Float[np.ndarray, "4 4"]) -> list[int]:
        """Bring one frame into another. Returns the targets that are new there."""
        bodies, known, own = self.bodies.pop(other), self._places[seed], self._places.pop(other)
        self.matrices[bodies] = matrix @ self.matrices[bodies]
        self.bodies[seed] += bodies
        fresh = [target for target in own if target not in known]
        for target, places in own.items():
            known.setdefault(target, []).extend(moved(matrix, np.array(places[-_REMEMBERED:])))
            self._frames_of[target].remove(other)
            self._frames_of[target].add(seed)
        return fresh
