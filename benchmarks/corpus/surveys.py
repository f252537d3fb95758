"""Crops of real surveys, each dealt by pulse into two independent samplings."""

from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from benchmarks import clouds
from benchmarks.clouds import DATA, Land
from benchmarks.corpus.cases import Draw, Kind, Pair, Scene, log_uniform

Indices = Int[np.ndarray, " n"]

PATHS = sorted(DATA.glob("airborne/*.la[sz]"))


class Survey:
    """A land with its corner at the origin, sorted from west to east so that a crop is cheap."""

    def __init__(self, land: Land) -> None:
        order = np.argsort(land.points[:, 0], kind="stable")
        self.points, self.pulse = land.points[order] - land.points.min(0), land.pulse[order]
        self.is_ground, self.is_plant = land.is_ground[order], land.is_plant[order]
        self.east, self.size = self.points[:, 0].copy(), self.points[:, :2].max(0)
        self.density = len(order) / self.size.prod()

    def within(self, corner: Float[np.ndarray, "2"], sides: Float[np.ndarray, "2"]) -> Indices:
        first, last = np.searchsorted(self.east, [corner[0], corner[0] + sides[0]])
        north = self.points[first:last, 1] - corner[1]
        return first + np.flatnonzero((north >= 0) & (north < sides[1]))

    def split(self, draw: Draw) -> tuple[Indices, Indices]:
        """The sparser sampling and the denser. They share no pulse."""
        used = min(1, log_uniform(draw.random, 0.15, 3))
        sparse_share, span = used / (1 + draw.ratio), np.array([2 - draw.overlap, 1])
        sides = np.minimum(np.sqrt(draw.points / sparse_share / self.density), self.size / span)
        corner = draw.random.random(2) * (self.size - sides * span)
        west, east = self.within(corner, sides), self.within(corner + sides * (span - 1), sides)
        lot = draw.random.random(self.pulse.max() + 1)
        return west[lot[self.pulse[west]] < sparse_share], east[
            lot[self.pulse[east]] > 1 - used + sparse_share
        ]


@cache
def survey_at(path: Path) -> Survey:
    return Survey(clouds.read_land(path))


@cache
def all_surveys() -> list[Survey]:
    """Simulated ones stand in where there are no data."""
    return [survey_at(path) for path in PATHS] or [Survey(land) for land in clouds.lands()]


def any_survey(draw: Draw) -> Survey:
    return all_surveys()[draw.random.integers(len(all_surveys()))]


def split_by_pulse(path: Path) -> Scene:
    def scene(draw: Draw) -> Pair:
        survey = survey_at(path)
        sparse, dense = survey.split(draw)
        return survey.points[sparse], survey.points[dense]

    return scene


KINDS = {f"real {path.stem}": Kind("real", split_by_pulse(path)) for path in PATHS}
