"""Measure the overlaps square by square, each a task of bounded size, whatever files its points are in."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.correction import Correction, moved
from pcreg.geometry.sampling import Points
from pcreg.network.drift.cells import find_visits, measure_cells
from pcreg.network.drift.change import on_stable_ground
from pcreg.network.drift.grid import Grid
from pcreg.network.drift.regions import summed_up
from pcreg.network.gaps import Gaps, Ties
from pcreg.network.model import Model
from pcreg.network.passes import Pass
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies
from pcreg.survey.reading.copies import Sample
from pcreg.survey.reading.moving import moved_sample, times_of
from pcreg.survey.run import Run
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest
from pcreg.transform import Transform

_MOST_SQUARE_POINTS = 1_500_000
_MOST_REGIONS = 1_000_000  # their gaps take a few gigabytes; of more, an even sample is measured
# Each grid's cells, in usual cell sizes. One grid finds the bodies; several sizes use all the flat ground.
_ROUGH_GRIDS, _FINE_GRIDS = (1.0,), (1.0, 0.8, 1.2)
_ROUGH_SLACK, _FINE_SLACK = 0.2, 0.008  # in cell sizes: how far apart the bodies may still lie
_SETTLED = 0.25  # in cell sizes: a pass that moves them less leaves them within the fine slack
_TILT_OF_SLACK = 0.3  # how much of that may build up across one region
_DOME_TILT = 0.05

Square = tuple[int, int]


class _Placed(NamedTuple):
    """One body's pieces in a square, and its correction so far."""

    body: int
    pieces: list[Piece]
    correction: Correction


@dataclass(frozen=True)
class Squares:
    grid: Grid
    pieces: dict[Square, dict[int, list[Piece]]]  # by square, and then by body
    runner: Runner

    @staticmethod
    def of(run: Run, model: Model, density: float) -> "Squares":
        """For any bodies, timed or not. `density` is that of the points of one that moves."""
        grid = Grid.of(density, 1 / float(run.inputs.frame.metres[0]))
        pieces: dict[Square, dict[int, list[Piece]]] = defaultdict(lambda: defaultdict(list))
        for number, body in enumerate(run.bodies):
            # Among a line's points, those with no time are on no track.
            usable = [p for p in body.pieces if p.kept and (p.is_timed or body.span is None)]
            for piece in [] if body.sliver else usable:
                for square in _squares_under(piece, model.poses[number], grid.square_side):
                    pieces[square][number].append(piece)
        shared = {
            at: own for at, own in sorted(pieces.items()) if len(own) > 1 and not run.fixed[list(own)].all()
        }
        stride = int(np.ceil(np.sqrt(len(shared) * grid.regions**2 / _MOST_REGIONS)))
        return Squares(grid._replace(stride=max(stride, 1)), shared, run.runner)

    def sampled(self, area: float) -> "Squares":
        """For a slow bend in space: with about one region to this area, or more."""
        stride = max(self.grid.stride, int(area**0.5 / self.grid.region_side))
        return replace(self, grid=self.grid._replace(stride=stride, tilt=_DOME_TILT))

    def passes(self) -> list[Pass]:
        return [
            Pass(partial(self.measure, grids, slack * self.grid.cell), self.grid.cell, _SETTLED)
            for grids, slack in ((_ROUGH_GRIDS, _ROUGH_SLACK), (_FINE_GRIDS, _FINE_SLACK))
        ]

    def measure(self, grids: tuple[float, ...], slack: float, model: Model) -> Ties:
        runner, corrections = self.runner, [model.correction(body) for body in range(len(model.held))]
        states, keys, tasks, needed = [digest(each.key) for each in corrections], [], [], list[Piece]()
        for square, own in self.pieces.items():
            contents = [(body, states[body], [piece.key for piece in pieces]) for body, pieces in own.items()]
            keys.append(digest("gaps", square, self.grid, contents, grids, slack))
            if not runner.is_done(keys[-1]):
                placed = [_Placed(body, pieces, corrections[body]) for body, pieces in own.items()]
                job = _Square(square, self.grid, placed, grids, slack)
                tasks.append(partial(job.measure, runner.workspace, keys[-1]))
                needed += [piece for pieces in own.values() for piece in pieces]
        restore_copies(needed, runner)
        runner.run("Measuring the overlaps", tasks)
        gaps = Gaps.joined([Gaps.from_record(runner.workspace.finished(key), "") for key in keys])
        gaps = replace(
            gaps, region=gaps.region // self.grid.stride
        )  # those that were measured are neighbours
        return on_stable_ground(gaps[~model.held[gaps.bodies].all(1)], model)


def _squares_under(piece: Piece, pose: Transform, side: float) -> list[Square]:
    if piece.footprint is None:
        return []
    size = 2.0**piece.footprint.level
    steps = np.linspace(0, 1, 2 + int(size / side))
    within = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    flat = ((piece.footprint.squares()[:, None] + within) * size).reshape(-1, 2)
    east, north = np.floor(pose.apply(np.c_[flat, np.full(len(flat), piece.mean[2])])[:, :2] / side).T
    return [(int(square.real), int(square.imag)) for square in np.unique(east + 1j * north)]


def _rows_of(sample: Sample, rows: np.ndarray) -> Sample:
    return Sample._make(None if column is None else column[rows] for column in sample)


@dataclass(frozen=True)
class _Square:
    place: Square
    grid: Grid
    bodies: list[_Placed]
    grids: tuple[float, ...]
    slack: float

    def measure(self, workspace: Workspace, key: str) -> None:
        parts = [self._corrected(placed, workspace) for placed in self.bodies]
        bodies = np.repeat([placed.body for placed in self.bodies], [len(times) for _, times in parts])
        points, times = (np.concatenate(column) for column in zip(*parts, strict=True))
        del parts
        visits = find_visits(points, times, bodies, self.grid.region_side)
        grids = [measure_cells(visits, across) for across in self.grid.divisions(self.grids)]
        tilt = max(self.grid.tilt, _TILT_OF_SLACK * self.slack / self.grid.region_side)
        workspace.save(key, summed_up(grids, self.slack, tilt).as_record(""))

    def _corrected(self, placed: _Placed, workspace: Workspace) -> tuple[Points, Float[np.ndarray, " n"]]:
        """A body with no times stands still, at time 0."""
        grid, height = self.grid, placed.pieces[0].mean[2]
        corners = (np.add(self.place, list(np.ndindex(2, 2)))) * grid.square_side
        own = Correction(placed.correction.matrix).inverse().move(np.c_[corners, np.full(4, height)])[:, :2]
        window: Float[np.ndarray, "2 2"] = np.array([own.min(0) - grid.margin, own.max(0) + grid.margin])
        sample = load_sample(placed.pieces, workspace, window, np.inf)
        if grid.stride > 1:
            sample = _rows_of(
                sample, np.flatnonzero(grid.are_measured(moved(placed.correction.matrix, sample.points)))
            )
        if (count := len(sample.points)) > (most := _MOST_SQUARE_POINTS // len(self.bodies)):
            sample = _rows_of(sample, np.flatnonzero(np.random.default_rng(0).random(count) < most / count))
        points = moved_sample(placed.correction, sample)
        east, north = (np.floor(points[:, axis] / grid.region_side) // grid.regions for axis in (0, 1))
        inside = np.flatnonzero(
            (east == self.place[0]) & (north == self.place[1]) & grid.are_measured(points)
        )
        return points.take(inside, 0), np.nan_to_num(times_of(sample)[inside])
