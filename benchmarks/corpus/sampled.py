"""Two samplings of one invented surface: scattered, in scan lines or on grids, and rounded or repeated."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.corpus import terrain
from benchmarks.corpus.cases import Draw, Kind, Pair, Plan, Points, Random, Scene, log_uniform
from benchmarks.corpus.terrain import Terrain, heading

# About so many places in the unit square.
Pattern = Callable[[Random, int], Plan]


def scatter(random: Random, count: int) -> Plan:
    return random.random((count, 2))


def grid(random: Random, count: int) -> Plan:
    """Half of all grids start at the corner, so that some pairs share their rows."""
    side = round(np.sqrt(count))
    return (np.indices((side, side)).reshape(2, -1).T + random.random(2) * random.integers(2)) / side


def scan_lines(random: Random, count: int) -> Plan:
    """An oscillating mirror's zigzag, several times as dense along a sweep as between sweeps."""
    time = np.linspace(0, 1, int(2.25 * count))
    sweeps = np.sqrt(len(time) / random.uniform(2, 6))
    track = 1.5 * (np.c_[time, abs((time * sweeps + random.uniform(0, 2)) % 2 - 1)] - 0.5)
    cos, sin = heading(random.choice([0, np.pi / 2, random.uniform(0, np.pi)], p=[0.5, 0.25, 0.25]))
    places = track @ [[cos, sin], [-sin, cos]] + 0.5
    return places[((places > 0) & (places < 1)).all(1)]


def plans(
    draw: Draw, spacing: float, sparse: Pattern = scatter, dense: Pattern = scatter
) -> tuple[Plan, Plan]:
    """The places of the sparser cloud, and those of the denser one, which lies further east."""
    side = spacing * np.sqrt(draw.points)
    east = dense(draw.random, int(draw.points * draw.ratio)) + np.array([1 - draw.overlap, 0])
    return side * sparse(draw.random, draw.points), side * east


def sampled(land: Terrain, sparse: Pattern = scatter, dense: Pattern = scatter) -> Scene:
    def scene(draw: Draw) -> Pair:
        surface, spacing = land(draw.random), log_uniform(draw.random, 0.4, 1.8)
        first, second = (
            np.c_[xy, draw.random.normal(surface(xy), draw.noise * spacing)]
            for xy in plans(draw, spacing, sparse, dense)
        )
        return first, second

    return scene


def _rounded(plan: float, height: float) -> Callable[[Points], Points]:
    steps = np.array([plan, plan, height])
    return lambda points: steps * np.rint(points / steps)


def _copies(count: int) -> Callable[[Points], Points]:
    return lambda points: np.tile(points, (count, 1))


_kind = partial(Kind, "sampled")
_TOWN, _HILLS, _PLAIN = map(sampled, (terrain.town, terrain.hills, terrain.plain))
KINDS = {
    "town": _kind(_TOWN),
    "hills": _kind(_HILLS),
    "plain": _kind(_PLAIN),
    "dunes": _kind(sampled(terrain.dunes)),
    "furrows": _kind(sampled(terrain.furrows), farthest=2),  # under half the way to the next ridge
    "town in scan lines": _kind(sampled(terrain.town, scan_lines, scan_lines)),
    "hills, grid and cloud": _kind(sampled(terrain.hills, grid)),
    "hills, two grids": _kind(sampled(terrain.hills, grid, grid)),
    "town, two grids": _kind(sampled(terrain.town, grid, grid)),
    "plain, two grids": _kind(sampled(terrain.plain, grid, grid)),
    "hills, rounded to 1 cm": _kind(_HILLS, _rounded(0.01, 0.01)),
    "town, rounded to 10 cm": _kind(_TOWN, _rounded(0.1, 0.1)),
    "plain, rounded to 1 cm": _kind(_PLAIN, _rounded(0.01, 0.01)),
    "plain, heights to 10 cm": _kind(_PLAIN, _rounded(0.001, 0.1)),
    "hills, heights to 1 m": _kind(_HILLS, _rounded(0.001, 1)),
    "hills, stored twice": _kind(_HILLS, _copies(2)),
    "hills, stored three times": _kind(_HILLS, _copies(3)),
    "plain, stored twice": _kind(_PLAIN, _copies(2)),
}
