"""Single points as observations: surveyed ground under a body, and targets that several bodies see."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from pcreg.correction import Bend
from pcreg.network.gaps import Gaps
from pcreg.network.model import Model
from pcreg.network.placement import unmoved
from pcreg.network.terms import ALWAYS, SHARED, THE_MAP, Columns, Kind, Spots, Term, sparse_rows
from pcreg.transform import Transform

Vectors = Float[np.ndarray, "k 3"]
# For each place, the `time` and other fields of a few of its body's points there. It moves as they do.
Moments = np.ndarray | None

_ANYWHERE = 1e8  # times the sightings' sigma: a prior that only keeps the equations solvable


def _spots(body: Int[np.ndarray, " k"], points: Vectors, moments: Moments, model: Model) -> list[Spots]:
    if moments is None or not model.others:
        return [Spots(body, points)]
    names = [name for name in moments.dtype.names or () if name != "time"]
    return [Spots(body, points, own["time"], {name: own[name] for name in names}) for own in moments.T]


def moved(model: Model, body: Int[np.ndarray, " k"], points: Vectors, moments: Moments) -> Vectors:
    first, *others = (model.move(spots) for spots in _spots(body, points, moments, model))
    return first + sum(each - first for each in others) / (1 + len(others))


def _slopes(
    model: Model, body: Int[np.ndarray, " k"], places: Vectors, moments: Moments, directions: Vectors
) -> sparse.csr_array:
    first, *others = (model.slopes(spots, directions) for spots in _spots(body, places, moments, model))
    return sum(others, first) / (1 + len(others))


@dataclass(frozen=True)
class ControlPlanes:
    """A point of a body's surface must move onto a plane through a surveyed point."""

    body: Int[np.ndarray, " k"]
    surface: Vectors  # in the body's frame
    surveyed: Vectors
    normal: Vectors  # over its sigma
    moments: Moments = None

    @staticmethod
    def none() -> "ControlPlanes":
        return ControlPlanes(np.zeros(0, int), *np.zeros((3, 0, 3)))

    def residuals(self, model: Model) -> Float[np.ndarray, "k 1"]:
        misses = moved(model, self.body, self.surface, self.moments) - self.surveyed
        return (misses * self.normal).sum(1, keepdims=True)

    def design(self, model: Model) -> sparse.csr_array:
        places = moved(model, self.body, self.surface, self.moments)
        return _slopes(model, self.body, places, self.moments, self.normal)

    def as_gaps(self, model: Model) -> Gaps:
        """For terms that ask nothing of a point but its place. Each surveyed point is a region of its own."""
        count, sigmas = len(self.body), 1 / np.linalg.norm(self.normal, axis=1)
        point = np.unique(self.surveyed, axis=0, return_inverse=True)[1]
        return Gaps(
            np.c_[point, np.zeros(count, int)],
            np.c_[self.body, np.full(count, THE_MAP)],
            np.zeros((count, 2)),
            moved(model, self.body, self.surface, None),
            self.normal * sigmas[:, None],
            self.residuals(model)[:, 0] * sigmas,
            sigmas**2,
            np.ones(count),
        )


@dataclass(frozen=True, eq=False)
class Places(Term):
    """The targets' places. They move no body, and keep no values, as the best follow from the poses."""

    room: float

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return (Kind(self.room, np.inf, 0, False, False),)

    @property
    def columns(self) -> Columns:
        return Columns(*np.outer([SHARED, 0, ALWAYS], np.ones(len(self.values), int)))

    def slopes(self, spots: Spots, directions: Vectors) -> sparse.csr_array:
        return sparse.csr_array((len(spots), len(self.values)))

    def bends(self) -> Mapping[int, Bend]:
        return {}

    def stepped(self, step: Float[np.ndarray, " k"]) -> Self:
        return self

    def reach(self, step: Float[np.ndarray, " k"]) -> float:
        return 0.0


@dataclass(frozen=True)
class Sightings:
    """Each is one body's measurement of one target, in its own frame.

    A body past a model's last is the map itself, whose sightings are the surveyed targets.
    """

    body: Int[np.ndarray, " k"]
    target: Int[np.ndarray, " k"]
    position: Vectors
    sigma: Float[np.ndarray, " k"]  # of each coordinate
    moments: Moments = None

    @staticmethod
    def none() -> "Sightings":
        return Sightings(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 3)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.body)

    def __getitem__(self, chosen: Any) -> "Sightings":
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{name: own[chosen] for name, own in columns.items() if own is not None})

    def within(self, groups: Int[np.ndarray, " bodies"]) -> "Sightings":
        """With a target of its own for each group that sees it, so that nothing joins the groups."""
        return replace(
            self, target=np.unique(self.target * len(groups) + groups[self.body], return_inverse=True)[1]
        )

    def witnesses(self) -> Int[np.ndarray, " k"]:
        """How many bodies see each sighting's target."""
        distinct = np.unique(np.c_[self.target, self.body], axis=0)
        return np.bincount(distinct[:, 0])[self.target]

    @property
    def terms(self) -> tuple[Term, ...]:
        """What a model must begin its `others` with, to take these."""
        if not len(self):
            return ()
        return (Places(np.zeros(3 * self.target.max() + 3), _ANYWHERE * float(np.median(self.sigma))),)

    def _frames(self, model: Model) -> tuple[Int[np.ndarray, " k"], Transform]:
        body, poses = np.where(self.body < len(model.held), self.body, THE_MAP), model.poses
        parts = zip(
            (poses.scale, poses.rotation, poses.translation), (1, np.eye(3), np.zeros(3)), strict=True
        )
        return body, Transform(*(np.concatenate([own, [still]])[body] for own, still in parts))

    def on_map(self, model: Model) -> "Sightings":
        body, frames = self._frames(model)
        positions = moved(model, body, self.position, self.moments)
        return replace(self, position=positions, sigma=self.sigma * frames.scale)

    def places(self, count: int = 0) -> Float[np.ndarray, "targets 3"]:
        """The best place for each target, from sightings in one frame. It is NaN for one that none sees."""
        weights = self.sigma**-2
        sums = np.stack([np.bincount(self.target, weights * axis, count) for axis in self.position.T], 1)
        totals = np.bincount(self.target, weights, count)
        return sums / np.where(totals > 0, totals, np.nan)[:, None]

    def residuals(self, model: Model) -> Vectors:
        seen = self.on_map(model)
        misses = (seen.position - seen.places()[self.target]) / seen.sigma[:, None]
        return (misses[:, None] @ self._frames(model)[1].rotation)[:, 0]

    def design(self, model: Model) -> sparse.csr_array:
        seen, (body, frames) = self.on_map(model), self._frames(model)
        axes, rows = (
            (frames.rotation.mT / seen.sigma[:, None, None]).reshape(-1, 3),
            np.arange(len(self)).repeat(3),
        )
        target, moments = self.target[rows], self[rows].moments
        # Measured in the body's frame, a residual changes as the body moves past the target's own place.
        own = _slopes(model, body[rows], seen.places()[target], moments, axes)
        return own - sparse_rows(axes, model.starts[1] + 3 * target[:, None] + np.arange(3), model.width)


@dataclass(frozen=True)
class TargetLinks:
    """The rigid sets of bodies that sightings make by themselves."""

    roots: Int[np.ndarray, " bodies"]  # the same for all the bodies of a set
    poses: Transform  # each in its root's frame

    @staticmethod
    def none(count: int) -> "TargetLinks":
        return TargetLinks(np.arange(count), unmoved(count))
