"""Pairs of matched clouds, as observations of one body's pose relative to another's."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from pcreg.geometry.motion import as_motion, propagate, recentre
from pcreg.network.model import Model
from pcreg.network.placement import each_moved, to_own_frame
from pcreg.network.terms import sparse_rows
from pcreg.registration.match import Match
from pcreg.transform import Transform

UNKNOWN = 0.1  # in cell sides; a direction with a larger standard deviation counts as undetermined
_FINEST = 1e-4  # in cell sides; a surer edge would take the system's condition past what float64 can solve


@dataclass(frozen=True)
class Edges:
    """Each pair's measured transform, weighted as a motion about `centre` in the target's own frame."""

    source: Int[np.ndarray, " m"]
    target: Int[np.ndarray, " m"]
    measured: Transform
    centre: Float[np.ndarray, "m 3"]
    metric: Float[np.ndarray, "m 7 7"]
    side: Float[np.ndarray, " m"]
    root: Float[np.ndarray, "m 7 7"]  # turns a misfit into seven independent errors of unit variance
    sigmas: Float[np.ndarray, "m 7"]  # how far a unit of each moves the overlap; 0 where nothing is measured
    complete: Bool[np.ndarray, " m"]  # no direction is undetermined

    @staticmethod
    def of(ends: list[tuple[int, int]], matches: list[Match]) -> "Edges":
        def column(name: str, *shape: int) -> np.ndarray:
            return np.array([getattr(match, name) for match in matches], float).reshape(-1, *shape)

        metric, side = column("metric", 7, 7), column("side")
        lower = np.linalg.cholesky(metric)
        weights, axes = np.linalg.eigh(propagate(np.linalg.inv(lower), column("information", 7, 7)))
        weights = np.where(weights > 1e-11 * weights[:, -1:], weights, 0)
        weights /= 1 + weights * (_FINEST * side[:, None]) ** 2
        source, target = np.array(ends, int).reshape(-1, 2).T
        sigmas = np.where(weights > 0, weights, np.inf) ** -0.5
        is_whole = np.array([not match.undetermined.size for match in matches], bool)
        return Edges(
            source,
            target,
            Transform.from_matrix(np.reshape([match.transform.matrix for match in matches], (-1, 4, 4))),
            column("centre", 3),
            metric,
            side,
            np.sqrt(weights)[..., None] * (lower @ axes).mT,
            sigmas,
            is_whole & (sigmas.max(1) < UNKNOWN * side),
        )

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, chosen: Any) -> "Edges":
        return Edges(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def misfits(self, poses: Transform) -> Float[np.ndarray, "m 7"]:
        relative = poses[self.target].inverse() @ poses[self.source]
        return as_motion(relative @ self.measured.inverse(), self.centre)

    def less_sure(self, misfit: float) -> "Edges":
        """With their variances multiplied so."""
        return replace(self, root=self.root / np.sqrt(misfit), sigmas=self.sigmas * np.sqrt(misfit))

    def no_surer_than(self, floors: Float[np.ndarray, " m"]) -> "Edges":
        sigmas = np.hypot(self.sigmas, floors[:, None]) * (self.sigmas > 0)
        return replace(
            self, root=self.root * (self.sigmas / np.maximum(sigmas, 1e-300))[..., None], sigmas=sigmas
        )

    def residuals_at(self, poses: Transform) -> Float[np.ndarray, "m 7"]:
        return (self.root @ self.misfits(poses)[..., None])[..., 0]

    def residuals(self, model: Model) -> Float[np.ndarray, "m 7"]:
        return self.residuals_at(model.poses)

    def design(self, model: Model) -> sparse.csr_array:
        frames, ends = model.poses[self.target], (self.source, self.target)
        place, root = each_moved(frames, self.centre), self.root @ to_own_frame(frames)
        source, target = (root @ recentre(place - model.rigid.places[end]) for end in ends)
        columns = np.concatenate([7 * end[:, None] + np.arange(7) for end in ends], 1).repeat(7, 0)
        return sparse_rows(np.concatenate([source, -target], 2).reshape(-1, 14), columns, model.width)
