"""The term that every body has: a shift, a turn and perhaps a scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from pcreg.correction import Bend
from pcreg.geometry.motion import as_motion, as_transform, displacements, propagate, recentre
from pcreg.network.placement import each_moved, lengths, to_own_frame, unmoved
from pcreg.network.terms import NEVER, SHARED, Columns, Kind, Spots, Term, sparse_rows
from pcreg.transform import Transform

Matrices = Float[np.ndarray, "bodies 7 7"]

# A shift in plan, one in height, a tilt, a turn in plan and a scale each have a prior size of their own,
# so a large error of one kind gives no licence to another.
_KINDS = np.array([0, 0, 1, 2, 2, 3, 4])
_COUNT = 5
_BELIEF = 2.0
# A whole group may lie off its datum by far more than its bodies differ, as with another height datum.
_COMMON_SIZES = np.array([1, 100, 1, 1, 1])
_FIRMER = 2.0  # times as firmly as the others, a body is held where nothing but noise pulls at it
_PART_OF_A_MOTION = 0.1  # of its mean square
_MOST_STRETCH = 2.0  # in the logarithm of a scale, from its start: only nonsense runs off farther


@dataclass(frozen=True, eq=False)
class Rigid(Term):
    """Seven unknowns a body, which step about its moved centre along the map's axes; then seven a group.

    A group's unknowns move nothing. They are the motion that its bodies share, which their priors then leave
    out: to follow one fixed tile or a few control points is not held against every body.
    """

    centres: Float[np.ndarray, "bodies 3"]  # these two are in each body's own frame
    metrics: Matrices
    start: Transform  # what the prior is about: where the bodies came, unless they came in any frames
    poses: Transform
    usual: float  # how far out such bodies come
    groups: Int[np.ndarray, " bodies"]
    loose: Float[np.ndarray, "groups 7 7"]  # projects on a group's motions that only least movement decides
    shares: Float[np.ndarray, " bodies"]  # what each body counts for in that movement
    still: Bool[np.ndarray, " bodies"]  # these stay at their start, though other terms may move them
    unseen: Bool[np.ndarray, "bodies 7"]  # nothing measures these, so they follow no other body
    controlled: tuple[
        int, ...
    ] = ()  # groups whose loose motions are errors all the same, against their control
    room: float = 0.0  # for bodies that came in any frames: the size of their priors, which is not refitted
    draws: bool = True  # if not, the prior only damps each step, and biases nothing

    @staticmethod
    def of(
        centres: Float[np.ndarray, "bodies 3"],
        metrics: Matrices,
        usual: float,
        start: Transform | None = None,
    ) -> "Rigid":
        """One group, with no datum."""
        count = len(centres)
        start, alike = unmoved(count) if start is None else start, np.ones(count)
        groups, loose, unseen = np.zeros(count, int), np.eye(7)[None], np.zeros((count, 7), bool)
        values = np.zeros(7 * count + 7)
        return Rigid(values, centres, metrics, start, start, usual, groups, loose, alike, alike == 0, unseen)

    def unseen_in(self, degenerate: Mapping[int, Float[np.ndarray, "7 u"]]) -> Self:
        """With these bodies' undetermined motions, as the kinds of unknown that make them up."""
        unseen = np.zeros_like(self.unseen)
        for body, motions in degenerate.items():
            parts = ((_roots(self.map_metrics[body, None])[0] @ motions) ** 2).sum(1)
            unseen[body] = (np.bincount(_KINDS, parts) > _PART_OF_A_MOTION)[_KINDS]
        return replace(self, unseen=unseen)

    def grouped(self, groups: Int[np.ndarray, " bodies"], loose: Float[np.ndarray, "groups 7 7"]) -> Self:
        values = np.r_[self.values[: 7 * len(groups)], np.zeros(7 * len(loose))]
        return replace(self, values=values, groups=groups, loose=loose)

    @cached_property
    def places(self) -> Float[np.ndarray, "bodies 3"]:
        """The centres, on the map."""
        return each_moved(self.poses, self.centres)

    @cached_property
    def map_metrics(self) -> Matrices:
        return propagate(to_own_frame(self.start).mT, self.metrics)

    @cached_property
    def middles(self) -> Float[np.ndarray, "groups 3"]:
        """What each group's motions are about."""
        return self._means(each_moved(self.start, self.centres))

    @cached_property
    def from_group(self) -> Matrices:
        """Restates a motion of its group as one of each body."""
        return recentre(each_moved(self.start, self.centres) - self.middles[self.groups])

    @cached_property
    def group_metrics(self) -> Float[np.ndarray, "groups 7 7"]:
        return self._means(propagate(self.from_group.mT, self.map_metrics))

    def _means(self, values: np.ndarray) -> np.ndarray:
        weights = self.shares / np.bincount(self.groups, self.shares)[self.groups]
        sums = np.zeros((len(self.loose), *values.shape[1:]))
        np.add.at(sums, self.groups, (values.T * weights).T)
        return sums

    @property
    def kinds(self) -> tuple[Kind, ...]:
        sizes = (self.room or self.usual) * np.r_[np.ones(_COUNT), _COMMON_SIZES]
        return tuple(Kind(size, np.inf if self.room else _BELIEF, 0, False, False) for size in sizes)

    @property
    def largest(self) -> Float[np.ndarray, " k"]:
        """Noise gives a free direction a little false weight, which a wide prior would let a body follow."""
        return np.r_[np.where(self.unseen, self.usual, np.inf).ravel(), np.full(7 * len(self.loose), np.inf)]

    @property
    def spread(self) -> Float[np.ndarray, " k"]:
        """A body came as far out as any, whatever it counts for in the datum and however it is held."""
        own = np.sqrt(np.minimum(self.shares, 1))[:, None] * self._firmness
        return np.r_[own.ravel(), np.ones(7 * len(self.loose))]

    @property
    def _firmness(self) -> Float[np.ndarray, "bodies 7"]:
        return np.where(self.unseen, _FIRMER, 1.0)

    @cached_property
    def columns(self) -> Columns:
        count, groups = len(self.groups), len(self.loose)
        idle = np.r_[self.still[:, None].repeat(7, 1), np.isclose(self.loose, np.eye(7)).all(1)]
        return Columns(
            np.r_[np.arange(count), np.full(groups, SHARED)].repeat(7),
            np.r_[np.tile(_KINDS, count), np.tile(_KINDS + _COUNT, groups)],
            np.where(idle, NEVER, np.arange(7)).ravel(),
        )

    @property
    def whitening(self) -> sparse.csr_array:
        count, width = len(self.groups), len(self.values)
        own = _roots(self.map_metrics) * (np.sqrt(self.shares)[:, None] * self._firmness)[..., None]
        common = own * ~self.unseen[:, None] @ self.from_group @ (np.eye(7) - self.loose)[self.groups]
        columns = np.arange(width).reshape(-1, 7)
        bodies = np.concatenate([own, -common], 2).reshape(-1, 14)
        places = np.c_[columns[:count], columns[count + self.groups]].repeat(7, 0)
        groups = sparse_rows(_roots(self.group_metrics).reshape(-1, 7), columns[count:].repeat(7, 0), width)
        return sparse.vstack([sparse_rows(bodies, places, width), groups], "csr")

    def slopes(self, spots: Spots, directions: Float[np.ndarray, "n 3"]) -> sparse.csr_array:
        rows = np.einsum("ni,nij->nj", directions, displacements(spots.points - self.places[spots.body]))
        return sparse_rows(rows, 7 * spots.body[:, None] + np.arange(7), len(self.values))

    def bends(self) -> Mapping[int, Bend]:
        return {}

    def motions(self, values: Float[np.ndarray, " k"]) -> Float[np.ndarray, "bodies 7"]:
        return values[: 7 * len(self.groups)].reshape(-1, 7)

    def stepped(self, step: Float[np.ndarray, " k"]) -> Self:
        motions, stretched = self.motions(step).copy(), np.log(self.poses.scale / self.start.scale)
        motions[:, 6] = (stretched + motions[:, 6]).clip(-_MOST_STRETCH, _MOST_STRETCH) - stretched
        moves = np.abs(self.motions(step)).max(1) > 0
        # Exactly, so that a held body's file comes back bit for bit.
        matrices = (as_transform(motions, self.places) @ self.poses).matrix
        poses = Transform.from_matrix(np.where(moves[:, None, None], matrices, self.poses.matrix))
        return replace(self, values=self.values + step * self.draws).placed(poses)

    def placed(self, poses: Transform) -> Self:
        movement = as_motion(poses @ self.start.inverse(), each_moved(self.start, self.centres))
        values = np.r_[movement.ravel() * self.draws, self.values[movement.size :]]
        return replace(self, values=values, poses=poses)

    def reach(self, step: Float[np.ndarray, " k"]) -> float:
        return float(lengths(self.motions(step), self.map_metrics).max())


def _roots(metrics: Matrices) -> Matrices:
    """Turns each kind of a motion's unknowns into how far it moves the points."""
    return np.linalg.cholesky(metrics * (_KINDS[:, None] == _KINDS)).mT
