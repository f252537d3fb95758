"""All the terms of an adjustment with their values: where it puts the bodies, and what may move."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from pcreg.correction import Bend, Correction
from pcreg.network.placement import each_moved
from pcreg.network.rigid import Rigid
from pcreg.network.terms import ALWAYS, THE_MAP, Columns, Kind, Spots, Term
from pcreg.transform import Transform

Vectors = Float[np.ndarray, "n 3"]
Sizes = Float[np.ndarray, "bodies+1 kinds"]  # of the priors; 0 leaves a kind out. The last row is SHARED's


@dataclass(frozen=True, eq=False)
class Model:
    """The unknowns are those of `rigid`, and then those of each of the `others` in turn."""

    rigid: Rigid
    held: Bool[np.ndarray, " bodies"]  # no term moves these
    motions: Sequence[int]  # what `--model` frees of a motion's seven unknowns, in every term
    others: tuple[Term, ...] = ()
    found_sizes: Sizes | None = None  # until they are found, each kind has its usual size

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.rigid, *self.others

    @property
    def poses(self) -> Transform:
        return self.rigid.poses

    @cached_property
    def starts(self) -> Int[np.ndarray, " terms+1"]:
        """Of each term's unknowns."""
        return np.cumsum([0, *(len(term.values) for term in self.terms)])

    @property
    def width(self) -> int:
        return int(self.starts[-1])

    @property
    def values(self) -> Float[np.ndarray, " unknowns"]:
        return np.concatenate([term.values for term in self.terms])

    @cached_property
    def kinds(self) -> tuple[Kind, ...]:
        return tuple(kind for term in self.terms for kind in term.kinds)

    @cached_property
    def columns(self) -> Columns:
        firsts = np.cumsum([0, *(len(term.kinds) for term in self.terms)])
        parts = [
            t.columns._replace(kind=t.columns.kind + n) for t, n in zip(self.terms, firsts, strict=False)
        ]
        return Columns(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def sizes(self) -> Sizes:
        if self.found_sizes is not None:
            return self.found_sizes
        return np.minimum([kind.usual for kind in self.kinds], self.largest)

    @cached_property
    def largest(self) -> Sizes:
        """The most that the terms let their priors' sizes be."""
        bounds = np.full((len(self.held) + 1, len(self.kinds)), np.inf)
        own = np.concatenate([np.broadcast_to(term.largest, len(term.values)) for term in self.terms])
        bounded = np.isfinite(own)
        np.minimum.at(bounds, (self.columns.owner[bounded], self.columns.kind[bounded]), own[bounded])
        return bounds

    @cached_property
    def free(self) -> Bool[np.ndarray, " unknowns"]:
        """The one place where `--fixed` and `--model` take effect."""
        owner, kind, motion = self.columns
        in_model = np.isin(motion, [*self.motions, ALWAYS])
        return ~np.r_[self.held, False][owner] & in_model & (self.sizes[owner, kind] > 0)

    def with_terms(self, added: Sequence[Term]) -> "Model":
        """With these terms too, at their usual sizes."""
        model = replace(self, others=(*self.others, *added), found_sizes=None)
        return replace(model, found_sizes=np.c_[self.sizes, model.sizes[:, len(self.kinds) :]])

    def parts(self, step: Float[np.ndarray, " unknowns"]) -> list[tuple[Term, np.ndarray]]:
        """Each term, with its share of these rows."""
        return list(zip(self.terms, np.split(step, self.starts[1:-1]), strict=True))

    def stepped(self, step: Float[np.ndarray, " unknowns"]) -> "Model":
        others = tuple(term.stepped(own) for term, own in self.parts(step)[1:])
        return replace(self, rigid=self.rigid.stepped(step[: self.starts[1]]), others=others)

    @cached_property
    def bends(self) -> dict[int, tuple[Bend, ...]]:
        """Of the bodies that have any."""
        found: dict[int, tuple[Bend, ...]] = {}
        for term in self.others:
            for body, bend in term.bends().items():
                if not self.held[body]:
                    found[body] = (*found.get(body, ()), bend)
        return found

    @cached_property
    def _matrices(self) -> Float[np.ndarray, "bodies 4 4"]:
        return np.asarray(self.poses.matrix)

    def correction(self, body: int) -> Correction:
        """For the working coordinates."""
        return Correction(self._matrices[body], self.bends.get(body, ()))

    def move(self, spots: Spots, back: bool = False) -> Vectors:
        """From the bodies' own frames to the map, or `back`."""
        poses = self.poses.inverse() if back else self.poses
        points = np.where(
            spots.body[:, None] == THE_MAP, spots.points, each_moved(poses[spots.body], spots.points)
        )
        for body, rows in spots.by_body() if self.bends else ():
            if body in self.bends:
                own, correction = spots[rows], self.correction(body)
                times = np.full(len(own), np.nan) if own.times is None else own.times
                points[rows] = (correction.inverse() if back else correction).move(
                    own.points, times, own.fields
                )
        return points

    def slopes(self, spots: Spots, directions: Vectors) -> sparse.csr_array:
        """How far each unknown moves each spot on the map along its direction."""
        directions = directions * ~np.r_[self.held, True][spots.body, None]
        spots = replace(spots, body=np.maximum(spots.body, 0))
        return sparse.hstack([term.slopes(spots, directions) for term in self.terms], "csr")
