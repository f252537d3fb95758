"""The kinds that are set aside. Their figures mean something only while nothing is tuned on them.

Do not read on, or run them, while working on the method. Move one that has guided a change to its group.
"""

from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from benchmarks.clouds import DATA
from benchmarks.corpus import terrain
from benchmarks.corpus.buildings import from_stations
from benchmarks.corpus.cases import UP, Draw, Kind, Pair, Plan, Points, Random, log_uniform
from benchmarks.corpus.sampled import grid, plans, sampled
from benchmarks.corpus.sensors import (
    Boxes,
    clutter,
    ray_counts,
    returns,
    scanned,
    shell,
    tripod,
    turned,
    yard,
)
from benchmarks.corpus.surveys import any_survey, split_by_pulse
from benchmarks.corpus.terrain import Heights, Lots, Surface, heading, undulation
from benchmarks.corpus.unrelated import invented, laid_together


def _quarry(random: Random) -> Surface:
    """Level benches between steep faces."""
    slope, bench = undulation(random, 30, 150, 7), random.uniform(2, 5)

    def height(xy: Plan) -> Heights:
        level, part = np.divmod(slope(xy) / bench, 1)
        return bench * (level + np.clip(5 * part - 4, 0, 1))

    return height


def _boulders(random: Random) -> Surface:
    """A slope of 35 degrees, strewn with rocks a few spacings wide."""
    rocks, fall = Lots(random, random.uniform(4, 8), 1, 0.2), 0.7 * heading(0.4)

    def height(xy: Plan) -> Heights:
        offset, (size,) = rocks.at(xy)
        return xy @ fall + np.sqrt(np.maximum((0.3 * rocks.side * size) ** 2 - (offset**2).sum(1), 0))

    return height


def _circles(random: Random, count: int) -> Plan:
    """A nutating mirror's loops, which crowd at the edges of the swath."""
    time = np.linspace(0, 1, 2 * count)
    places = 0.5 * heading(2 * np.pi * time * np.sqrt(count) * random.uniform(0.4, 0.7))
    places += np.c_[np.full(len(time), 0.5), 2 * time - 0.5]
    return places[(places[:, 1] > 0) & (places[:, 1] < 1)]


def _strays(draw: Draw) -> Pair:
    """Up to a fifth of the returns are from the air or from under the ground, as a photon counter's are."""
    first, second = sampled(terrain.town, _circles, _circles)(draw)
    for cloud in (first, second):
        is_stray = draw.random.random(len(cloud)) < draw.random.uniform(0.02, 0.2)
        cloud[is_stray, 2] += draw.random.uniform(-15, 40, is_stray.sum())
    return first, second


def _mine_drift(draw: Draw) -> Pair:
    """A closed, winding bore with rough walls."""
    random, radius = draw.random, draw.random.uniform(1.5, 4)
    rough, winding = undulation(random, 1, 8, 0.04 * radius), undulation(random, 40, 120, 1.5, 3)
    spacing, clouds = log_uniform(random, 0.1, 0.4), []
    side = spacing * np.sqrt(draw.points)
    for along, around in (xy.T / side for xy in plans(draw, spacing)):
        x, ring = along * side**2 / (2 * np.pi * radius), heading(2 * np.pi * around)
        out = radius + rough(np.c_[x + radius * ring[:, 0], radius * ring[:, 1]])
        section = random.normal(out, draw.noise * spacing)[:, None] * ring
        clouds.append(np.c_[x, section[:, 0] + winding(np.c_[x, x]), section[:, 1]])
    return clouds[0], clouds[1]


def _statue(draw: Draw) -> Pair:
    """A lumpy object of a few decimetres, seen from two sides."""
    random, clouds = draw.random, []
    lumps, radius = [undulation(random, 0.6, 3, 0.08) for _ in "xy"], log_uniform(random, 0.1, 0.6)
    for share, angle in ((1, 0), (draw.ratio, 1.8 * (1 - draw.overlap))):
        ways = random.normal(size=(int(2.5 * share * draw.points), 3))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        ways = ways[ways[:, :2] @ heading(angle) > 0.2]
        out = random.normal(
            1 + lumps[0](ways[:, :2]) + lumps[1](ways[:, 1:]), draw.noise * np.sqrt(5 / draw.points)
        )
        clouds.append(radius * out[:, None] * ways)
    return turned(random, *clouds)


def _snow(draw: Draw) -> Pair:
    """Drifts of uneven depth lie on about a third of the ground."""
    first, second = sampled(terrain.hills)(draw)
    drifts = undulation(draw.random, 6, 25, log_uniform(draw.random, 0.15, 0.8))(second[:, :2])
    return first, second + np.outer(np.maximum(drifts - np.quantile(drifts, 0.65), 0), UP)


def _rebuilt(draw: Draw) -> Pair:
    """Some quarters of a town have been pulled down and built anew, and cars are parked elsewhere."""
    random, spacing, clouds = draw.random, log_uniform(draw.random, 0.3, 1), []
    old, quarters = terrain.town(random), Lots(random, 15, 1, 0)
    for xy in plans(draw, spacing):
        offset, (parked,) = Lots(random, 7, 1, 0.15).at(xy)
        cars = 1.5 * (parked < 0.3) * (abs(offset) < [2.2, 0.9]).all(1)
        heights = np.where(quarters.at(xy)[1][0] < 0.3, terrain.town(random)(xy), old(xy)) + cars
        clouds.append(np.c_[xy, random.normal(heights, draw.noise * spacing)])
    return clouds[0], clouds[1]


def _footprints(draw: Draw) -> Pair:
    """A coarse model, each of whose pixels is the mean over a wide footprint."""
    random, pixel = draw.random, log_uniform(draw.random, 2, 8)
    ground = undulation(random, 3 * pixel, 60 * pixel, random.uniform(1, 3) * pixel)
    coarse, fine = plans(draw, pixel, grid)
    mean = np.mean([ground(coarse + pixel * way) for way in heading(np.arange(6) * np.pi / 3)], 0)
    return np.c_[coarse, random.normal(mean, draw.noise * pixel)], np.c_[
        fine, random.normal(ground(fine), 0.05)
    ]


def _rosette(draw: Draw, boxes: Boxes, station: Float[np.ndarray, "3"], count: int) -> Points:
    """Two prisms draw petals in a cone that looks east, densest at its middle."""
    phase = np.linspace(0, 400, count) + draw.random.uniform(0, 100)
    rays = np.c_[np.ones(count), 0.38 * (heading(phase) + heading(-0.637 * phase))]
    aim = Rotation.from_euler("ZY", draw.random.normal([0, 5], [10, 2]), degrees=True)
    rays = aim.apply(rays / np.linalg.norm(rays, axis=1, keepdims=True))
    return returns(draw.random, boxes, station, rays, 0.01 + 0.1 * draw.noise)


def _profiler(draw: Draw) -> Pair:
    """A van drives along a street and back, with a scanner that turns in one slanted plane."""
    boxes, clouds = yard(draw.random), []
    for count, west, slant in zip(ray_counts(draw), (-30, -30 * draw.overlap), (0.6, -0.6), strict=True):
        time = np.linspace(0, 1, count)
        cos, sin = heading(2 * np.pi * time * count / draw.random.uniform(180, 260)).T
        origins = np.c_[west + 35 * time, np.full(count, 3 * slant), np.full(count, 2.4)]
        rays = np.c_[np.outer(cos, heading(np.pi / 2 + slant)), sin]
        clouds.append(returns(draw.random, boxes, origins, rays, 0.002 + 0.05 * draw.noise))
    return turned(draw.random, *clouds)


def _air_and_street(draw: Draw) -> Pair:
    """One cloud has the roofs and the other the walls."""
    random, boxes, count = draw.random, yard(draw.random), 3000 + draw.points
    origins = np.c_[random.uniform(-35, 35, (count, 2)), np.full(count, 35)]
    ray = np.append(0.3 * heading(random.uniform(0, 2 * np.pi)), -np.sqrt(0.91))
    flown = returns(random, boxes, origins, np.tile(ray, (count, 1)), 0.02)
    return turned(random, flown, tripod(draw, boxes, np.array([-15 * draw.overlap, 0, 1.6]), 2 * count))


def _car_park(draw: Draw) -> Pair:
    """Columns on a grid, scanned from the same spot in different bays."""
    bay = draw.random.uniform(4, 7)
    corners = bay * (np.indices((7, 4)).reshape(2, -1).T - [3.5, 1.5])
    columns = [[(x, x + 0.45), (y, y + 0.45), (0, 2.5)] for x, y in corners]
    cars = clutter(draw.random, 5, (-20, 20), (bay / 2, 2 * bay), 0, (2, 4.5, 1.7))
    boxes = np.concatenate([shell((-80, 80), (-80, 80), (0, 2.5))[4:], columns, cars])
    return from_stations(draw, boxes, (0, 0, 1.5), (-bay * draw.random.integers(1, 3), 0, 1.5))


def _in_and_out(draw: Draw) -> Pair:
    """A front with a row of windows, from the room behind it and from the street."""
    wall, pitch = draw.random.uniform([0.12, 1.8], [0.4, 3])
    x, y = (0, 5 * pitch), (-wall, 0)
    piers = [[(pitch * n - 0.4, pitch * n + 0.4), y, (0, 3)] for n in range(6)]
    front = [[x, y, (-1, 0.9)], [x, y, (2.2, 6)], [(-40, 40), (-40, -wall), (-1, -0.15)], *piers]
    boxes = np.concatenate([np.delete(shell(x, (0, 5), (0, 3)), 2, 0), front])
    return from_stations(draw, boxes, (2 * pitch, 2.5, 1.5), (3 * pitch, -5, 1.5))


def _mirrored(draw: Draw) -> Pair:
    """A survey with east and north exchanged, which no rigid motion undoes."""
    survey = any_survey(draw)
    first, second = (survey.points[chosen] for chosen in survey.split(draw._replace(overlap=1)))
    return laid_together(first, second[:, [1, 0, 2]])


def _bores(draw: Draw) -> Pair:
    return laid_together(_mine_drift(draw)[0], _mine_drift(draw)[1])


_kind = partial(Kind, set_aside=True)
# Surveys that no other benchmark uses, where the data have them.
_PATHS = [*DATA.glob("strips/ign_five_lines.laz"), *DATA.glob("abutting/ign/77055_627755.laz")]
KINDS = {
    "quarry": _kind("sampled", sampled(_quarry)),
    "circular scans with strays": _kind("sampled", _strays),
    "mine drift": _kind("sampled", _mine_drift, farthest=0.8),
    "statue": _kind("sampled", _statue),
    **{f"real {path.stem}": _kind("real", split_by_pulse(path)) for path in _PATHS},
    "snow drifts": _kind("differing", _snow),
    "rebuilt quarters": _kind("differing", _rebuilt),
    "wide footprints": _kind("differing", _footprints),
    "rosette": _kind("sensors", scanned(yard, _rosette, 8), farthest=2),
    "profiler": _kind("sensors", _profiler, farthest=2),
    "air and street": _kind("sensors", _air_and_street, farthest=3),
    "car park": _kind("buildings", _car_park, farthest=0),
    "inside and outside": _kind("buildings", _in_and_out, farthest=0),
    "mirrored survey": _kind("unrelated", _mirrored),
    "other quarries": _kind("unrelated", invented(_quarry)),
    "other boulder slopes": _kind("unrelated", invented(_boulders)),
    "other mine drifts": _kind("unrelated", _bores),
}
