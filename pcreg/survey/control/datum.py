"""What a group's control can fix: its height, its tilts, and on slopes its horizontal position."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcreg.geometry.models import motion_metric
from pcreg.geometry.motion import displacements, propagate, recentre
from pcreg.network.adjustment import Adjustment

HEIGHT_AND_TILTS, ALL_SIX = [2, 3, 4], [2, 3, 4, 0, 1, 5]  # among a motion's unknowns
UP = np.array([0.0, 0, 1])
# Control fixes a group's position or tilt if it does so to within this many of its own sigmas, RMS.
_FIXES_POSITION, _FIXES_TILT = 2.5, 3.0


class Reach(NamedTuple):
    placed: bool  # whether it fixes the horizontal position
    free_tilts: Float[np.ndarray, "2 u"]  # the axes of those that it leaves

    @property
    def left(self) -> Float[np.ndarray, "7 7"]:
        """Projects on the motions that it does not fix."""
        left = np.diag([1.0, 1, 0, 0, 0, 1, 1]) * (not self.placed)
        left[3:5, 3:5] = self.free_tilts @ self.free_tilts.T
        return left

    def in_words(self, count: int) -> str:
        points = f"{count} control point{'s' * (count != 1)}"
        if self.placed:
            return f"{points}, for position, height and tilt"
        fixes = ("height and tilt", "height and the tilt along their line", "height")[
            self.free_tilts.shape[1]
        ]
        return f"{points}, for {fixes} only"


class Group:
    """Linked bodies, moving as one."""

    def __init__(self, free: Adjustment, members: Int[np.ndarray, " m"]) -> None:
        centres = free.model.rigid.places[members]
        self.middle = centres.mean(0)
        metric = propagate(recentre(centres - self.middle).mT, free.model.rigid.map_metrics[members]).mean(0)
        self.metric = metric + 1e-9 * motion_metric(np.eye(3))

    def rows(
        self, places: Float[np.ndarray, "k 3"], normals: Float[np.ndarray, "k 3"], unknowns: list[int]
    ) -> Float[np.ndarray, "k u"]:
        """How far each unknown moves each place along its normal."""
        return (normals[:, None] @ displacements(places - self.middle))[:, 0, unknowns]

    def reach(
        self,
        places: Float[np.ndarray, "k 3"],
        normals: Float[np.ndarray, "k 3"],
        sigmas: Float[np.ndarray, " k"],
    ) -> Reach:
        """The `sigmas` are relative to that of a usual point."""
        variances, _ = self._spread(places, normals / sigmas[:, None], ALL_SIX, slice(None))
        placed = bool(variances.max() < _FIXES_POSITION**2)
        variances, tilts = self._spread(places, UP / sigmas[:, None], HEIGHT_AND_TILTS, slice(1, None))
        return Reach(placed, np.linalg.qr(tilts[:, (variances > _FIXES_TILT**2) & (not placed)])[0])

    def _spread(
        self,
        places: Float[np.ndarray, "k 3"],
        normals: Float[np.ndarray, "k 3"],
        unknowns: list[int],
        judged: slice,
    ) -> tuple[Float[np.ndarray, " u"], Float[np.ndarray, "u u"]]:
        """The mean squared error over the group along each principal motion of the judged unknowns."""
        rows, metric = self.rows(places, normals, unknowns), self.metric[np.ix_(unknowns, unknowns)]
        lower = np.linalg.cholesky(metric[judged, judged])
        covariance = np.linalg.inv(rows.T @ rows + 1e-6 * metric)[judged, judged]
        variances, axes = np.linalg.eigh(propagate(lower.T, covariance))
        return variances, np.linalg.solve(lower.T, axes)
