"""Scanners among solid boxes. Casting rays gives true shadows, rings, and a density that falls with range."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from benchmarks.corpus.cases import UP, Draw, Kind, Pair, Points, Random, Scene
from benchmarks.corpus.terrain import heading

Boxes = Float[np.ndarray, "boxes 3 2"]  # where each begins and ends, along x, y and z
Span = tuple[float, float]
# What is seen of the boxes from a station, with about so many rays and with a draw's noise.
Sensor = Callable[[Draw, Boxes, Float[np.ndarray, "3"], int], Points]

_REACH = 45.0  # metres


def ranges(boxes: Boxes, origins: Float[np.ndarray, "*n 3"], rays: Points) -> Float[np.ndarray, " n"]:
    """How far each ray goes; infinite where it meets nothing."""
    slowness = np.ascontiguousarray(1 / np.where(rays == 0, 1e-12, rays).T)
    starts, nearest = np.atleast_2d(origins).T, np.full(len(rays), np.inf)
    for box in boxes:
        low, high = (box[:, :1] - starts) * slowness, (box[:, 1:] - starts) * slowness
        entry, leaving = np.minimum(low, high).max(0), np.maximum(low, high).min(0)
        np.minimum(nearest, entry, out=nearest, where=(entry > 0) & (entry <= leaving))
    return nearest


def returns(
    random: Random, boxes: Boxes, origins: Float[np.ndarray, "*n 3"], rays: Points, noise: float
) -> Points:
    measured = random.normal(ranges(boxes, origins, rays), noise)
    hit = measured < _REACH
    return np.broadcast_to(origins, rays.shape)[hit] + measured[hit, None] * rays[hit]


def _sweep(random: Random, columns: int, degrees_up: Float[np.ndarray, " rows"]) -> Points:
    """The rays of a scanner that turns once about an axis which is not quite upright."""
    around = heading(2 * np.pi * (np.arange(columns) + random.random()) / columns)
    rays = np.concatenate(
        [np.c_[cos * around, np.full(columns, sin)] for cos, sin in heading(np.radians(degrees_up))]
    )
    return Rotation.from_rotvec(random.normal(0, 0.25, 3), degrees=True).apply(rays)


def tripod(draw: Draw, boxes: Boxes, station: Float[np.ndarray, "3"], count: int) -> Points:
    rows = int(np.sqrt(count / 3))
    rays = _sweep(draw.random, 3 * rows, np.linspace(-55, 65, rows))
    return returns(draw.random, boxes, station, rays, 0.0005 + 0.04 * draw.noise)


def spinning(draw: Draw, boxes: Boxes, station: Float[np.ndarray, "3"], count: int) -> Points:
    """Both scans have the same beams at the same height, so their rings on the floor are alike."""
    beams = 16 << draw.points % 3
    rays = _sweep(draw.random, max(count // beams, 450), np.linspace(-24, 14, beams))
    return returns(draw.random, boxes, station, rays, 0.004 + 0.15 * draw.noise)


def depth_camera(draw: Draw, boxes: Boxes, station: Float[np.ndarray, "3"], count: int) -> Points:
    """It looks down at a corner. Depth comes from a rounded disparity, so its steps grow with its square."""
    random, rows = draw.random, int(np.sqrt(0.75 * count))
    left, up = np.meshgrid(np.linspace(-0.6, 0.6, rows * 4 // 3), np.linspace(-0.45, 0.45, rows))
    aim = Rotation.from_euler("ZYX", random.normal([35, 20, 0], [7, 4, 2]), degrees=True)
    rays = aim.apply(np.c_[np.ones(left.size), left.ravel(), up.ravel()])
    depth = ranges(boxes, station, rays)
    seen, steps = depth < 6, 350  # metres; steps of disparity at one metre
    disparity = np.rint(random.normal(steps / depth[seen], 0.2 + 2 * draw.noise))
    return station + rays[seen] * (steps / disparity)[:, None]


def shell(x: Span, y: Span, z: Span, thickness: float = 0.25) -> Boxes:
    """The six slabs around a space: west, east, south, north, floor and ceiling."""
    inner = np.array([x, y, z], float)
    slabs = np.tile(inner + np.array([-thickness, thickness]), (6, 1, 1))
    for axis, end in np.ndindex(3, 2):
        slabs[2 * axis + end, axis, 1 - end] = inner[axis, end]
    return slabs


def clutter(random: Random, count: int, x: Span, y: Span, floor: float, largest: tuple[float, ...]) -> Boxes:
    """Boxes that stand on a floor, within these bounds."""
    low, high = np.array([x, y], float).T
    sizes = np.minimum(random.uniform(0.3, 1, (count, 3)) * largest, [*(high - low), np.inf])
    corners = np.c_[low + random.random((count, 2)) * (high - low - sizes[:, :2]), np.full(count, floor)]
    return np.stack([corners, corners + sizes], -1)


# In each place the stations stand near the x axis, at and west of the origin.
def yard(random: Random) -> Boxes:
    sheds = [clutter(random, 7, (-35, 25), side, 0, (11, 7, 12)) for side in ((-28, -4), (4, 28))]
    return np.concatenate([[[(-90, 90), (-90, 90), (-1, 0)]], *sheds])


def bare_corridor(random: Random) -> Boxes:
    half = random.uniform(0.9, 1.8)
    return shell((-90, 90), (-half, half), (0, random.uniform(2.4, 3.2)))


def _corridor(random: Random) -> Boxes:
    walls = bare_corridor(random)
    half = walls[3, 1, 0]
    sides = (-half, 0.2 - half), (half - 0.2, half)
    return np.concatenate([walls, *(clutter(random, 4, (-16, 12), y, 0, (1.4, 0.3, 2.3)) for y in sides)])


def _stairs(random: Random) -> Boxes:
    going, rise, half = random.uniform([0.25, 0.15, 1], [0.32, 0.19, 2.2])
    steps = [[(2 + going * step, 40), (-half, half), (0, rise * (step + 1))] for step in range(20)]
    return np.concatenate([shell((-60, 60), (-half, half), (0, 8))[2:5], steps])


def _office(random: Random) -> Boxes:
    east, north = random.uniform([2.2, 1.8], [3.8, 3])
    furniture = clutter(random, 7, (0.7, east), (-0.5, north), 0, (0.9, 0.9, 1.3))
    return np.concatenate([shell((-3, east), (-2, north), (0, 2.7)), furniture])


def ray_counts(draw: Draw) -> tuple[int, int]:
    count = 8000 + draw.points
    return count, int(count * min(draw.ratio, 2.5))


def turned(random: Random, first: Points, second: Points) -> Pair:
    """So that walls do not follow the axes."""
    turn = Rotation.from_rotvec(random.uniform(0, 2 * np.pi) * UP)
    return turn.apply(first), turn.apply(second)


def scanned(place: Callable[[Random], Boxes], sensor: Sensor, apart: float) -> Scene:
    """The less overlap is asked for, the nearer the stations come to being `apart` metres apart."""

    def scene(draw: Draw) -> Pair:
        boxes, height = place(draw.random), draw.random.uniform(1.3, 1.8)
        scans = [
            sensor(draw, boxes, np.array([x, draw.random.uniform(-0.4, 0.4), height]), count)
            for x, count in zip((0, apart * (0.9 * draw.overlap - 1)), ray_counts(draw), strict=True)
        ]
        return turned(draw.random, *scans)

    return scene


_kind = partial(Kind, "sensors")
KINDS = {
    "tripod in a yard": _kind(scanned(yard, tripod, 16), farthest=3),
    "tripod on stairs": _kind(scanned(_stairs, tripod, 3), farthest=0),
    "tripod in a corridor": _kind(scanned(_corridor, tripod, 7), farthest=0.4),
    "tripod in a bare corridor": _kind(scanned(bare_corridor, tripod, 7), farthest=0.4),
    "spinning in a yard": _kind(scanned(yard, spinning, 5), farthest=3),
    "spinning in a bare corridor": _kind(scanned(bare_corridor, spinning, 3), farthest=0.4),
    "depth camera": _kind(scanned(_office, depth_camera, 1), farthest=0.2),
}
