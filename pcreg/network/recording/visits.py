"""The gaps by which a recording ties to itself, and to anything else, wherever it sees a surface twice.

A visit is what one scanner saw of a region within one tick of the clock. Each flat cube of the region, be it
floor, wall or ceiling, shows how far apart two visits put it. Those of one pair are summed into three rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcreg.correction.pose import crossed
from pcreg.network.drift.cells import PRODUCTS, Planes, fit_planes
from pcreg.network.gaps import Gaps, members, numbered
from pcreg.network.terms import Spots

_TICK_SECONDS = 1.0
_LEAST_FREEDOM = 4  # points in a cube beyond those that its plane and its visits take
_LEAST_SHARE = 0.05  # of the points of a region's usual visit; one with fewer would only break the ring
_OUTLYING_SIGMAS, _WEIGHINGS = 3.0, 2
_NOISE_FACTOR = 3.0  # the normals must face a direction by this many times what their errors alone would
_LEAST_FACING = 1e-3  # and by this share, in the mean square
_FARTHEST_SIDES = 10  # of a row from its region
_GOLDEN = 0.381966  # a stride round the ring that brings no two partners into step


class Cubes(NamedTuple):
    """How the map is cut. Every grid of cubes nests in the regions, so no two regions share a point."""

    side: float  # of a region
    divisions: tuple[int, ...]  # cubes to that side, in each grid
    slack: float = 0.0  # how far apart the cubes of one pair of visits may still be out
    strides: int = 2  # round a region's ring of visits: each is compared with twice as many


class _Visits(NamedTuple):
    points: Float[np.ndarray, "3 n"]  # in region sides, from the region's corner at height 0
    times: Float[np.ndarray, " n"]
    number: Int[np.ndarray, " n"]  # those of a region are consecutive
    row: Int[np.ndarray, " visits"]  # of one of the points
    region: Int[np.ndarray, "2 visits"]
    place: Int[np.ndarray, " visits"]  # a number for the region


def _visits(spots: Spots, side: float) -> _Visits:
    assert spots.times is not None
    points = np.divide(spots.points.T, side, order="C")
    corners = np.floor(points[:2]).astype(np.int64)
    points[:2] -= corners
    timed = np.isfinite(spots.times)
    ticks = np.floor(
        np.where(timed, spots.times, spots.times[timed.argmax()] if timed.any() else 0) / _TICK_SECONDS
    )
    number = numbered(*corners, spots.body, spots.fields["channel"].astype(int), ticks.astype(np.int64))
    row = members(number)
    return _Visits(points, spots.times, number, row, corners[:, row], numbered(*corners[:, row]))


class _Parts(NamedTuple):
    """Each visit's points in each flat cube, in order of cube and then of visit. Lengths are in cubes."""

    cube: Int[np.ndarray, " k"]  # among the planes
    visit: Int[np.ndarray, " k"]
    points: Int[np.ndarray, " k"]
    mean: Float[np.ndarray, "3 k"]  # from the region's corner
    time: Float[np.ndarray, " k"]
    planes: Planes


def _flat_parts(visits: _Visits, across: int) -> _Parts:
    # Each grid has its floors at other heights, so that a floor cut by one is whole in the next.
    lift = np.array([[0], [0], [across * _GOLDEN % 1]])
    inside = visits.points * across + lift
    corners = np.floor(inside)
    inside -= corners
    whole, rank = (
        corners.astype(np.int64),
        np.arange(len(visits.place)) - visits.place.searchsorted(visits.place),
    )
    column = (visits.place[visits.number] * (across + 1) + whole[0]) * (across + 1) + whole[1]
    part = numbered(column, whole[2], rank[visits.number])

    row, count = members(part), np.bincount(part)
    cube = np.r_[0, np.logical_or(np.diff(column[row]), np.diff(whole[2, row])).cumsum()]
    mean = np.array([np.bincount(part, axis) for axis in inside]) / count
    # Each visit is taken about its own mean, so the plane does not depend on how far apart they lie.
    inside -= mean.take(part, 1)
    seen, owner = np.bincount(cube), cube[part]
    freedom = np.bincount(cube, count) - seen
    worthy = np.flatnonzero((seen > 1) & (freedom - 2 >= _LEAST_FREEDOM))
    scatter = np.array([np.bincount(owner, inside[i] * inside[j])[worthy] for i, j in PRODUCTS])
    planes = fit_planes(scatter, freedom[worthy])

    number = np.full(len(seen), -1)
    number[worthy[planes.flat]] = np.flatnonzero(planes.flat)
    kept = np.flatnonzero(number[cube] >= 0)
    time, row = np.bincount(part, visits.times)[kept] / count[kept], row[kept]
    mean = mean.take(kept, 1) + corners.take(row, 1) - lift
    return _Parts(number[cube[kept]], visits.number[row], count[kept], mean, time, planes)


def count_visits(spots: Spots, side: float) -> int:
    return len(_visits(spots, side).row)


def information(spots: Spots, cubes: Cubes) -> list[float]:
    """How much each grid would tell: the points on its flat cubes, each over its variance."""
    visits = _visits(spots, cubes.side)
    grids = ((across, _flat_parts(visits, across)) for across in cubes.divisions)
    return [float((own.points / own.planes.variance[own.cube]).sum() * across**2) for across, own in grids]


def _partners(
    visits: _Visits, strides: int
) -> tuple[Int[np.ndarray, "k visits"], Float[np.ndarray, " visits"]]:
    """Whom each visit is compared with, or -1; and the share of its weight that each such pair has.

    A region's visits stand in a ring. Each meets the next, and a few far round it, so pairs grow only as
    visits do. Each also meets the largest visit that has no time, such as that of a fixed survey.
    """
    points, place = np.bincount(visits.number), visits.place
    timed, partners = np.isfinite(visits.times[visits.row]), np.full((1 + strides, len(place)), -1)
    usual = np.bincount(place, points * timed) / np.maximum(np.bincount(place, timed), 1)
    full = np.flatnonzero(points >= _LEAST_SHARE * usual[place])
    hubs, still = np.full(len(usual), -1), full[~timed[full]]
    still = still[np.argsort(points[still], kind="stable")]
    hubs[place[still]] = still
    ring = full[hubs[place[full]] != full]
    partners[0, ring] = hubs[place[ring]]

    size, first = np.bincount(place[ring])[place[ring]], place[ring].searchsorted(place[ring])
    slot = np.arange(len(ring)) - first
    far = np.sort(np.abs((_GOLDEN * np.arange(strides) + 0.5) % 1 - 0.5))
    stride = np.zeros_like(size)
    for row, share in enumerate(far, 1):
        stride = np.where(2 * strides < size, np.maximum(np.rint(share * size).astype(int), stride + 1), row)
        # Half way round, each pair would be met from both ends.
        is_new = (2 * stride < size) | ((2 * stride == size) & (slot < stride))
        partners[row, ring[is_new]] = ring[first + (slot + stride) % size][is_new]
    met = np.minimum(np.bincount(place[ring], minlength=len(usual)), 2 * strides + 1) + (hubs >= 0)
    return partners, 2 / np.maximum(met, 2)[place]


class _Cells(NamedTuple):
    """The gap of a pair of visits in each flat cube that both saw. Lengths are in region sides."""

    visits: Int[np.ndarray, "2 n"]
    times: Float[np.ndarray, "2 n"]
    position: Float[np.ndarray, "3 n"]
    normal: Float[np.ndarray, "3 n"]
    gap: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    tilt_variance: Float[np.ndarray, " n"]  # of the normal, about its worse axis


def _cells(
    visits: _Visits,
    partners: Int[np.ndarray, "k visits"],
    sensors: Float[np.ndarray, "3 visits"],
    across: int,
) -> _Cells:
    parts, count = _flat_parts(visits, across), len(visits.place)
    keys, planes = parts.cube * count + parts.visit, parts.planes
    ring, own = np.nonzero(partners[:, parts.visit] >= 0)
    wanted = parts.cube[own] * count + partners[ring, parts.visit[own]]
    found = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    # The two faces of a wall, or a floor and the ceiling under it, may share a cube and are not one surface.
    sides = ((sensors.take(parts.visit, 1) * across - parts.mean) * planes.normal[parts.cube].T).sum(0)
    ends = np.stack([own, found]).compress((keys[found] == wanted) & ~(sides[own] * sides[found] < 0), 1)

    cube, first, second = parts.cube[ends[0]], parts.mean.take(ends[0], 1), parts.mean.take(ends[1], 1)
    apart, normal = first - second, planes.normal[cube].T
    lever = (np.einsum("nij,jn->in", planes.tilt_cofactor[cube], apart) * apart).sum(0)
    return _Cells(
        parts.visit[ends],
        parts.time[ends],
        (first + second) / (2 * across),
        normal,
        (apart * normal).sum(0) / across,
        planes.variance[cube] * ((1 / parts.points[ends]).sum(0) + lever) / across**2,
        planes.variance[cube] / planes.narrower[cube],
    )


def measure_gaps(
    spots: Spots, cubes: Cubes, find_sensors: Callable[[Spots], Float[np.ndarray, "n 3"]]
) -> Gaps:
    """`spots` are whole regions, on the map. A body that does not bend has times that are NaN.

    The field "tilt" is the standard deviation of each gap's direction.
    """
    visits = _visits(spots, cubes.side)
    partners, shares = _partners(visits, cubes.strides)
    sensors = find_sensors(spots[visits.row]).T / cubes.side
    sensors[:2] -= visits.region
    grids = [_cells(visits, partners, sensors, across) for across in cubes.divisions]
    cells = _Cells(*(np.concatenate(column, -1) for column in zip(*grids, strict=True)))
    if not len(cells.gap):
        return Gaps.none()
    pair, variance = numbered(*cells.visits), cells.variance + (cubes.slack / cubes.side) ** 2
    fit = _summed(pair, cells, weight := 1 / variance)
    for _ in range(_WEIGHINGS):
        shifts = np.einsum("pak,pk->ap", fit.axes, fit.gaps * fit.seen)
        left = cells.gap - (shifts.take(pair, 1) * cells.normal).sum(0)
        fit = _summed(pair, cells, weight := 1 / (variance + left**2 / _OUTLYING_SIGMAS**2))

    # Each row stands where, and when, the cubes that face its way are.
    facing = np.einsum("nak,an->kn", fit.axes[pair], cells.normal)
    (which, axis), shares_of_row = np.nonzero(fit.seen), weight * facing**2

    def means(
        values: Float[np.ndarray, "m n"], loads: np.ndarray = shares_of_row
    ) -> Float[np.ndarray, "rows m"]:
        sums = np.array([[np.bincount(pair, own * load) for own in values] for load in loads])
        return sums[axis, :, which] / fit.weights[which, axis, None]

    # On curved ground a turn also reads as a shift, just as it would at the place where the normals meet.
    middles, directions = means(cells.position), fit.axes[which, :, axis]
    moments = means(crossed(cells.position, cells.normal), weight * facing) - np.cross(middles, directions)
    middles += np.cross(directions, moments).clip(-_FARTHEST_SIDES, _FARTHEST_SIDES)

    tilts = len(grids) * means((weight * cells.tilt_variance)[None]) / fit.weights[which, axis, None]

    ends = cells.visits[:, members(pair)[which]].T
    region, rows = visits.region[:, ends[:, 0]].T, visits.row[ends]
    # Counted from one of the visit's own times, which keeps the digits of a clock that is far from 0.
    times = visits.times[rows] + means(cells.times - visits.times[visits.row[cells.visits]])
    return Gaps(
        region,
        spots.body[rows],
        times,
        (middles + np.c_[region, np.zeros(len(region))]) * cubes.side,
        directions,
        fit.gaps[which, axis] * cubes.side,
        len(grids) * cubes.side**2 / fit.weights[which, axis],
        shares[ends[:, 0]],
        {"channel": spots.fields["channel"][rows], "tilt": np.sqrt(tilts).repeat(2, 1)},
    )


class _Summed(NamedTuple):
    """The shift that best explains each pair's gaps, along three axes on which its errors are independent."""

    axes: Float[np.ndarray, "pairs 3 3"]  # in columns
    gaps: Float[np.ndarray, "pairs 3"]
    weights: Float[np.ndarray, "pairs 3"]
    seen: np.ndarray


def _summed(pair: Int[np.ndarray, " n"], cells: _Cells, weight: Float[np.ndarray, " n"]) -> _Summed:
    loads, facing = cells.normal * weight, np.zeros((pair.max() + 1, 3, 3))
    for i, j in PRODUCTS:
        facing[:, j, i] = np.bincount(pair, loads[i] * cells.normal[j])
    weights, axes = np.linalg.eigh(facing, "L")
    pulls = np.einsum("pak,ap->pk", axes, np.array([np.bincount(pair, load * cells.gap) for load in loads]))
    # The normals of a plain field scatter by their errors, which would seem to fix its position.
    least = np.bincount(pair, weight * np.maximum(_NOISE_FACTOR * cells.tilt_variance, _LEAST_FACING))
    return _Summed(axes, pulls / np.maximum(weights, 1e-300), weights, weights > least[:, None])
