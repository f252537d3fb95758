"""Scanners flown or carried over the invented land, with a trajectory that errs as real ones do.

Rays are cast, so walls are seen and shadows fall. Routes are in local metres; points are map coordinates.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from pcreg import io
from pcreg.demo import simulate
from pcreg.demo.simulate import CRS, LOT, ORIGIN, Points
from pcreg.io.trajectories.attitude import Angles

Times = Float[np.ndarray, " n"]
Scanner = Callable[[Times], Points]  # each pulse's direction: forward, right and down

START = 302_400.0  # noon on Wednesday, in seconds of the GPS week
_ROWS_A_SECOND = 50
_MESH_STEP = 0.5
_BURST_SECONDS = 20.0  # of pulses, cast at one mesh
_RADIANS = Angles("radians")


@dataclass(frozen=True)
class Route:
    times: Times
    positions: Points
    angles: Points  # roll, pitch and heading from grid north, in radians

    @staticmethod
    def through(corners: Any, speed: float, sway: float = 2.0, seed: int = 0) -> "Route":
        """Facing the way it goes, and rocking by `sway` degrees."""
        corners = np.asarray(corners, float)
        arrivals = np.r_[0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum() / speed]
        seconds = np.arange(0, arrivals[-1], 1 / _ROWS_A_SECOND)
        positions = np.column_stack([np.interp(seconds, arrivals, axis) for axis in corners.T])
        for _ in range(3):
            positions = uniform_filter1d(positions, 2 * _ROWS_A_SECOND, 0, mode="nearest")
        east, north = np.gradient(positions[:, :2], axis=0).T
        angles = np.radians(sway) * _waves(seconds, 1.5, 6, np.random.default_rng([seed, 1]))
        angles[:, 2] += np.unwrap(np.arctan2(east, north))
        return Route(START + seconds, positions, angles)

    def wandering(self, metres: float = 0.025, degrees: float = 0.02, seed: int = 0) -> "Route":
        """As GNSS and an inertial unit report it. The heading errs three times as much as the tilt."""
        random = np.random.default_rng([seed, 2])
        shifts, turns = (_waves(self.times, 12, 100, random) for _ in range(2))
        return Route(
            self.times,
            self.positions + metres * shifts,
            self.angles + np.radians(degrees) * turns * [1, 1, 3],
        )

    def drifting(self, degrees: float = 2.0, seed: int = 0) -> "Route":
        """As SLAM reports it with no loop closed: its heading ends so far out, and bends every later step."""
        elapsed = self.times - self.times[0]
        errors = 0.05 * _waves(elapsed, 40, 200, np.random.default_rng([seed, 3]))
        errors[:, 2] += elapsed / elapsed[-1]
        turns = Rotation.from_rotvec(np.radians(degrees) * (errors - errors[0]))
        steps = turns.apply(np.diff(self.positions, axis=0, prepend=self.positions[:1]))
        angles = _RADIANS.values(turns * _RADIANS.attitude(self.angles), self.angles)
        return Route(self.times, self.positions[0] + steps.cumsum(0), angles)

    def at(self, times: Times) -> tuple[Points, Float[np.ndarray, "n 3 3"]]:
        """The sensor's place, and its axes on the map."""
        table = np.c_[self.positions, _RADIANS.attitude(self.angles).as_matrix().reshape(-1, 9)]
        rows = np.column_stack([np.interp(times, self.times, column) for column in table.T])
        return rows[:, :3], rows[:, 3:].reshape(-1, 3, 3)

    def jumping(self, share: float, metres: Sequence[float]) -> "Route":
        """As when a fix is regained: from this share of the way on, it is out by so much more."""
        after = np.arange(len(self.times)) >= share * len(self.times)
        return replace(self, positions=self.positions + np.outer(after, metres))

    def __getitem__(self, rows: Any) -> "Route":
        return Route(self.times[rows], self.positions[rows], self.angles[rows])


def _waves(times: Times, shortest: float, longest: float, random: np.random.Generator) -> Points:
    """Three smooth signals with an RMS of 1, and periods between these."""
    periods = shortest * (longest / shortest) ** random.random((3, 3))
    return np.cos(2 * np.pi * (times[:, None, None] / periods + random.random((3, 3)))).sum(2) / 1.5**0.5


def survey_flight(
    lines: int = 4, length: float = 150.0, height: float = 50.0, seed: int = 0, apart: float = 35.0
) -> Route:
    """To and fro, and back across all the lines."""
    corners = [(length * ((line + end) % 2), apart * line) for line in range(lines) for end in (0, 1)]
    corners += [(length / 2, apart * (lines - 0.5)), (length / 2, -apart / 2)]
    return Route.through([(*corner, height) for corner in corners], 8.0, seed=seed)


def round_the_block(laps: float = 2.0, lots: int = 2, speed: float = 3.0, seed: int = 0) -> Route:
    """Along the edges of a square of lots, two metres above the ground."""
    side = lots * LOT
    gone = np.arange(0, 4 * side * laps, 2.0)
    edge, along = np.divmod(gone % (4 * side), side)
    flat = side * np.array([0, 1, 1 + 1j, 1j])[edge.astype(int)] + along * 1j**edge
    plan = np.c_[flat.real, flat.imag]
    heights = simulate.ground_height(seed, plan + ORIGIN[:2]) - ORIGIN[2] + 2
    return Route.through(np.c_[plan, heights], speed, seed=seed)


def rosette(times: Times) -> Points:
    """Two prisms that turn against each other, and fill a cone of 70 degrees."""
    spot = 0.35 * (np.exp(811.3j * times) + np.exp(-497.9j * times))
    return np.c_[spot.real, spot.imag, np.ones(len(times))]


def zigzag(times: Times, degrees: float = 35.0) -> Points:
    """A mirror that swings across the track."""
    angle = np.radians(degrees) * (4 * np.abs(times * 23.7 % 1 - 0.5) - 1)
    return np.c_[0 * angle, np.sin(angle), np.cos(angle)]


def spinning(times: Times) -> Points:
    """A fan of 30 degrees that turns ten times a second, about an axis that leans forward."""
    up, around = np.radians(30) * (times * 7919.3 % 1 - 0.5), 63.3 * times
    fan = np.c_[np.cos(around), np.sin(around), -np.tan(up)]
    return Rotation.from_euler("y", -30, degrees=True).apply(fan)


@dataclass(frozen=True)
class Recorded:
    true: Points  # with the noise of the ranges, so that a perfect correction gives just these
    points: Points
    times: Times

    def __getitem__(self, rows: Any) -> "Recorded":
        return Recorded(self.true[rows], self.points[rows], self.times[rows])

    @staticmethod
    def joined(parts: Sequence["Recorded"]) -> "Recorded":
        return Recorded(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Recorded)))

    def write(self, path: Path, **fields: Any) -> Path:
        return simulate.write_las(path, self.points, gps_time=self.times, crs=CRS, **fields)

    def misshapen(self, points: Points) -> float:
        """The RMS distance of `points` from the truth, less the one rigid motion that no overlap can show."""
        mine, true = (each - each.mean(0) for each in (points, self.true))
        return float(Rotation.align_vectors(true, mine)[1] / np.sqrt(len(mine)))


@dataclass(frozen=True)
class Rig:
    """A scanner, and what its calibration has wrong."""

    scanner: Scanner = rosette
    rate: float = 6000.0  # pulses a second
    boresight: Sequence[float] = (0, 0, 0)  # degrees of roll, pitch and heading
    range_offset: float = 0.0  # the true range less the measured one
    noise: float = 0.015
    reach: float = 90.0

    def bursts(
        self, true: Route, reported: Route, seed: int = 0, land: Callable[[Any], Any] | None = None
    ) -> Iterator[Recorded]:
        """Over the land `seed` and its trees; or over the heights that `land` gives for local places."""
        random, turn = np.random.default_rng([seed, 4]), Rotation.from_euler("xyz", self.boresight, True)
        for first in np.arange(true.times[0], true.times[-1], _BURST_SECONDS):
            times = np.arange(first, min(first + _BURST_SECONDS, true.times[-1]), 1 / self.rate)
            said = self.scanner(times - START)
            said /= np.linalg.norm(said, axis=1, keepdims=True)
            starts, axes = true.at(times)
            rays = np.einsum("nij,nj->ni", axes, turn.apply(said))
            ranges = _cast(starts, rays, self.reach, land or (lambda plan: simulate.built_up(seed, plan)))
            hit = (ranges > 1) & (ranges < self.reach)
            starts, rays, ranges, times, said = (each[hit] for each in (starts, rays, ranges, times, said))
            if land is None:
                leaves = simulate.crowns(seed, (starts + ranges[:, None] * rays)[:, :2], random)
                ranges -= np.minimum(leaves, ranges - 1)
            ranges = (ranges + random.normal(0, self.noise, len(ranges)))[:, None]
            said_starts, said_axes = reported.at(times)
            points = said_starts + (ranges - self.range_offset) * np.einsum("nij,nj->ni", said_axes, said)
            yield Recorded(starts + ranges * rays + ORIGIN, points + ORIGIN, times)

    def record(self, true: Route, reported: Route, seed: int = 0, **land: Any) -> Recorded:
        return Recorded.joined(list(self.bursts(true, reported, seed, **land)))

    def but(self, **changes: Any) -> "Rig":
        return replace(self, **changes)


def _cast(starts: Points, rays: Points, reach: float, land: Callable[[Any], Any]) -> Times:
    ends = np.r_[starts, starts + reach * rays][:, :2] / _MESH_STEP
    xs, ys = (np.arange(np.floor(axis.min()), axis.max() + 2) * _MESH_STEP for axis in ends.T)
    plan = np.stack(np.meshgrid(xs, ys, indexing="ij"), -1).reshape(-1, 2)
    number = np.arange(len(plan), dtype=np.uint32).reshape(len(xs), len(ys))
    quads = np.stack([number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]], -1).reshape(-1, 4)
    scene = io.import_open3d().t.geometry.RaycastingScene()
    vertices = (np.c_[plan, land(plan)] - starts[0]).astype(np.float32)
    scene.add_triangles(vertices, np.ascontiguousarray(np.r_[quads[:, :3], quads[:, [0, 2, 3]]]))
    return scene.cast_rays(np.c_[starts - starts[0], rays].astype(np.float32))["t_hit"].numpy().astype(float)


def write_sbet(path: Path, route: Route, geoid: float = 0.0) -> Path:
    """As a navigation program writes it: from true north, and with heights `geoid` above the map's."""
    import pyproj

    grid, (east, north, height) = pyproj.Proj(CRS), (route.positions + ORIGIN).T
    place = grid(east, north, inverse=True)
    records = np.zeros((len(route.times), 17))
    records[:, :4] = np.c_[route.times, np.radians(place[::-1]).T, height + geoid]
    records[:, 7:10] = route.angles
    records[:, 9] = (records[:, 9] + np.radians(grid.get_factors(*place).meridian_convergence)) % (2 * np.pi)
    path.write_bytes(records.astype("<f8").tobytes())
    return path


def write_table(path: Path, route: Route) -> Path:
    rows = np.c_[route.times, route.positions + ORIGIN, np.degrees(route.angles)]
    headings = "GpsTime,Easting,Northing,Height,Roll (deg),Pitch (deg),Heading (deg)"
    np.savetxt(path, rows, "%.5f", ",", header=headings, comments="")
    return path
