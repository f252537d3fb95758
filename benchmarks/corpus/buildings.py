"""Scans that start in place and look alike elsewhere. A refusal is fine, and a wrong pose is not."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.corpus.cases import Draw, Kind, Pair, Random
from benchmarks.corpus.sensors import Boxes, clutter, ray_counts, shell, tripod, turned

_HEIGHT, _SLAB = 2.75, 0.25  # metres


def from_stations(draw: Draw, boxes: Boxes, first: ArrayLike, second: ArrayLike) -> Pair:
    """Each cloud is merged from tripod scans near one or more stations."""
    clouds = []
    for stations, count in zip(map(np.atleast_2d, (first, second)), ray_counts(draw), strict=True):
        stations = stations + draw.random.uniform(-0.3, 0.3, stations.shape)
        clouds.append(
            np.concatenate([tripod(draw, boxes, each, count // len(stations)) for each in stations])
        )
    return turned(draw.random, *clouds)


def _furniture(random: Random, west: float, east: float, depth: float, floor: float = 0) -> Boxes:
    """Along the south and north walls, clear of the stations."""
    sides = (0, 1.1), (depth - 1.1, depth)
    return np.concatenate([clutter(random, 3, (west, east), y, floor, (1.5, 0.9, 1.9)) for y in sides])


def _storeys(random: Random, count: int) -> tuple[Boxes, np.ndarray]:
    """The same room on each floor, differently furnished, and a station in each."""
    width, depth = random.uniform([5, 4], [12, 8])
    floors = (_HEIGHT + _SLAB) * np.arange(count)
    rooms = [shell((0, width), (0, depth), (floor, floor + _HEIGHT), _SLAB) for floor in floors]
    rooms += [_furniture(random, 0, width, depth, floor) for floor in floors]
    stations = [(width * random.uniform(0.3, 0.7), depth / 2, floor + 1.5) for floor in floors]
    return np.concatenate(rooms), np.array(stations)


def _two_floors(draw: Draw) -> Pair:
    boxes, (lower, upper) = _storeys(draw.random, 2)
    return from_stations(draw, boxes, lower, upper)


def _one_floor_of_three(draw: Draw) -> Pair:
    boxes, stations = _storeys(draw.random, 3)
    return from_stations(draw, boxes, draw.random.choice(stations), stations)


def _two_rooms(draw: Draw, wall: float, door: float) -> Pair:
    """Rooms of one size, with a door of this width in the wall between them."""
    width, depth = draw.random.uniform([2.8, 4], [6, 6])
    x, south, north = (0, wall), (depth - door) / 2, (depth + door) / 2
    partition = [
        [x, (0, south), (0, _HEIGHT)],
        [x, (north, depth), (0, _HEIGHT)],
        [x, (0, depth), (2.1, _HEIGHT)],
    ]
    furniture = [_furniture(draw.random, west, west + width, depth) for west in (-width, wall)]
    boxes = np.concatenate([shell((-width, wall + width), (0, depth), (0, _HEIGHT)), partition, *furniture])
    return from_stations(draw, boxes, (-width / 2, depth / 2, 1.5), (wall + width / 2, depth / 2, 1.5))


def _thin_wall(draw: Draw) -> Pair:
    return _two_rooms(draw, draw.random.uniform(0.05, 0.15), 0.7 + draw.overlap / 2)


def _closed_rooms(draw: Draw) -> Pair:
    return _two_rooms(draw, draw.random.uniform(0.08, 0.3), 0)


_kind = partial(Kind, "buildings", farthest=0)
KINDS = {
    "two floors": _kind(_two_floors),
    "one floor of three": _kind(_one_floor_of_three),
    "thin wall with a door": _kind(_thin_wall),
    "like rooms, door shut": _kind(_closed_rooms),
}
