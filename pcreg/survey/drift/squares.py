"""Measure the overlaps square by square, each a task of bounded size, whatever files its points are in."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.correction.drift import Drift
from pcreg.network.drift.cells import find_visits, measure_cells
from pcreg.network.drift.gaps import Gaps
from pcreg.network.drift.grid import Grid
from pcreg.network.drift.passes import Measured
from pcreg.network.drift.regions import summed_up
from pcreg.survey.drift.flights import has_times, timed_points
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.catalogue import Piece, restore_copies
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest
from pcreg.transform import Transform

_MOST_SQUARE_POINTS = 1_500_000
_SAMPLED_CELLS = 200_000  # over the whole survey


class Placed(NamedTuple):
    """One line's pieces in a square, and its correction so far."""

    line: int
    pieces: list[Piece]
    pose: Transform
    drift: Drift | None


@dataclass(frozen=True)
class Squares:
    grid: Grid
    pieces: dict[tuple[int, int], dict[int, list[Piece]]]  # by square, and then by line
    runner: Runner

    @staticmethod
    def of(bodies: list[Body], poses: Transform, grid: Grid, runner: Runner) -> "Squares":
        pieces: dict[tuple[int, int], dict[int, list[Piece]]] = defaultdict(lambda: defaultdict(list))
        for line, body in enumerate(bodies):
            for piece in filter(has_times, body.pieces):
                for square in _squares_under(piece, poses[line], grid.square_side):
                    pieces[square][line].append(piece)
        return Squares(grid, {square: own for square, own in sorted(pieces.items()) if len(own) > 1}, runner)

    def measure(
        self, poses: Transform, drifts: dict[int, Drift], grids: tuple[float, ...], slack: float
    ) -> Measured:
        runner, sampled = self.runner, max(16, _SAMPLED_CELLS // max(len(self.pieces), 1))
        states = [
            digest(matrix, drifts[line].as_json() if line in drifts else None)
            for line, matrix in enumerate(poses.matrix)
        ]
        keys, tasks, needed = [], [], list[Piece]()
        for square, own in self.pieces.items():
            contents = [(line, states[line], [piece.key for piece in pieces]) for line, pieces in own.items()]
            keys.append(digest("drift", square, self.grid, contents, grids, slack, sampled))
            if not runner.is_done(keys[-1]):
                placed = [Placed(line, pieces, poses[line], drifts.get(line)) for line, pieces in own.items()]
                job = _Square(square, self.grid, placed, grids, slack, sampled)
                tasks.append(partial(job.measure, runner.workspace, keys[-1]))
                needed += [piece for pieces in own.values() for piece in pieces]
        restore_copies(needed, runner)
        runner.run("Measuring drift", tasks)
        records = [runner.workspace.finished(key) for key in keys]
        return Measured(
            *(Gaps.joined([Gaps.from_record(r, part) for r in records]) for part in Measured._fields)
        )


def _squares_under(piece: Piece, pose: Transform, side: float) -> list[tuple[int, int]]:
    if piece.footprint is None:
        return []
    size = 2.0**piece.footprint.level
    steps = np.linspace(0, 1, 2 + int(size / side))
    within = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    flat = ((piece.footprint.squares()[:, None] + within) * size).reshape(-1, 2)
    east, north = np.floor(pose.apply(np.c_[flat, np.full(len(flat), piece.mean[2])])[:, :2] / side).T
    return [(int(square.real), int(square.imag)) for square in np.unique(east + 1j * north)]


@dataclass(frozen=True)
class _Square:
    place: tuple[int, int]
    grid: Grid
    lines: list[Placed]
    grids: tuple[float, ...]
    slack: float
    sampled: int

    def measure(self, workspace: Workspace, key: str) -> None:
        parts = [self._corrected(placed, workspace) for placed in self.lines]
        lines = np.repeat([placed.line for placed in self.lines], [len(times) for _, times in parts])
        points, times = (np.concatenate(column) for column in zip(*parts, strict=True))
        del parts
        visits = find_visits(points, times, lines, self.grid.region_side)
        grids = [measure_cells(visits, across) for across in self.grid.divisions(self.grids)]
        cells = grids[0].gaps[np.random.default_rng(0).permutation(len(grids[0].gaps))[: self.sampled]]
        workspace.save(key, summed_up(grids, self.slack).as_record("regions") | cells.as_record("cells"))

    def _corrected(self, placed: Placed, workspace: Workspace) -> tuple[np.ndarray, np.ndarray]:
        grid, height = self.grid, placed.pieces[0].mean[2]
        corners = (np.add(self.place, list(np.ndindex(2, 2)))) * grid.square_side
        own = placed.pose.inverse().apply(np.c_[corners, np.full(4, height)])[:, :2]
        window: Float[np.ndarray, "2 2"] = np.array([own.min(0) - grid.margin, own.max(0) + grid.margin])
        points, times = timed_points(placed.pieces, workspace, window)
        if len(times) > (most := _MOST_SQUARE_POINTS // len(self.lines)):
            rows = np.flatnonzero(np.random.default_rng(0).random(len(times)) < most / len(times))
            points, times = points[rows], times[rows]
        points = placed.pose.apply(points)
        if placed.drift is not None:
            points = points + placed.drift.shifts(points, times, {})
        east, north = (np.floor(points[:, axis] / grid.region_side) // grid.regions for axis in (0, 1))
        inside = np.flatnonzero((east == self.place[0]) & (north == self.place[1]))
        return points.take(inside, 0), times[inside]
