"""Between a trajectory's own coordinates and the survey's working ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from pcreg import io
from pcreg.correction import Vectors
from pcreg.errors import InputError
from pcreg.io.crs import plan_crs
from pcreg.io.trajectories.trajectory import Trajectory

_NORTHWARD_DEGREES = 1e-5  # about a metre


@dataclass(frozen=True, eq=False)
class OnGrid:
    """A trajectory's rows on the survey's map. Its height datum is still its own."""

    trajectory: Trajectory
    scales: Vectors  # of its x, y and z, or of what `projection` gives
    projection: Any  # a pyproj Transformer from its degrees, or None
    account: str  # what was taken

    @staticmethod
    def of(trajectory: Trajectory, frame: io.Description) -> "OnGrid":
        import pyproj

        (across, up), unit = trajectory.units, float(frame.metres[0])
        if not trajectory.geographic:
            heights = (up or across or frame.units[1]).metres
            scales = np.array([(across or frame.units[0]).metres] * 2 + [heights]) / unit
            north = ", with headings from grid north" * (trajectory.attitude is not None)
            return OnGrid(trajectory, scales, None, f"taken to be in the tiles' coordinates{north}")
        if (crs := plan_crs(frame.crs)) is not None and crs.is_projected:
            account = f"projected to {frame.crs_name}"
        else:
            longitude, latitude = np.median(trajectory.positions[:, :2], 0)
            crs = pyproj.CRS((32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6))
            account = f"projected to {crs.name}, since the tiles name no map projection"
        try:
            projection = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(
                f"{trajectory.path} is in longitude and latitude, and PROJ knows no way from there to the "
                f"tiles' {frame.crs_name}; export it as a table in the tiles' coordinates"
            ) from None
        scales = np.array([crs.axis_info[0].unit_conversion_factor] * 2 + [up.metres if up else 1.0]) / unit
        return OnGrid(trajectory, scales, projection, account)

    @cached_property
    def positions(self) -> Vectors:
        return self._projected(self.trajectory.positions)

    def _projected(self, positions: Vectors) -> Vectors:
        if self.projection is not None:
            positions = np.c_[*self.projection.transform(*positions.T[:2]), positions[:, 2]]
        return positions * self.scales

    @cached_property
    def convergence(self) -> np.ndarray:
        """How far grid north lies clockwise of the trajectory's north, in radians."""
        if self.projection is None:
            return np.zeros(len(self.positions))
        step = (
            self._projected(self.trajectory.positions + np.array([0, _NORTHWARD_DEGREES, 0])) - self.positions
        )
        return -np.arctan2(step[:, 0], step[:, 1])

    @cached_property
    def _to_grid_north(self) -> Rotation:
        return Rotation.from_rotvec(np.outer(self.convergence, [0, 0, 1]))

    @cached_property
    def attitude(self) -> Rotation | None:
        return None if self.trajectory.attitude is None else self._to_grid_north * self.trajectory.attitude

    def encoded(self, shifts: Vectors, turns: Rotation) -> bytes:
        """The file, with each row moved and turned by this much on the map."""
        changes = shifts / self.scales
        if self.projection is not None:
            # As a difference, so that what the inverse projection gets wrong cancels.
            old = self.positions / self.scales
            before, after = (
                self.projection.transform(*p.T[:2], direction="INVERSE") for p in (old, old + changes)
            )
            changes[:, :2] = (np.subtract(after, before).T + 180) % 360 - 180
        attitude = None if self.attitude is None else self._to_grid_north.inv() * turns * self.attitude
        return self.trajectory.encode(self.trajectory.positions + changes, attitude)
