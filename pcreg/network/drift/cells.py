"""Cut the ground into regions and cells, and measure the gaps between the visits to each flat cell.

A visit is one line's points in a region, with no break in time. Every grid of cells nests in the regions,
so no two regions share a point, and a region that is held out is truly unseen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.network.gaps import Gaps, members, numbered

_TICK_SECONDS = 0.25  # a whole tick with no point ends a visit
_LONGEST_VISIT_TICKS = 8  # a scanner that lingers makes several visits
_MOST_PARTNERS = 5  # of each visit in a cell, so that work grows with the visits and not with their square
_LEAST_FREEDOM = 3  # points beyond those that the plane takes
_THICKEST, _NARROWEST = 0.05, 0.1  # a flat cell's RMS extents, in cell sides
_BORROWED_FREEDOM = 4  # a few points may look smooth by luck, so each cell borrows from the typical one
_FINEST = 2e-4  # in cell sides: the least noise that a surface is taken to have
PRODUCTS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


class Visits(NamedTuple):
    """The points of the regions that two lines share, and each one's visit."""

    points: Float[np.ndarray, "3 n"]  # in region sides, from the region's corner at height 0
    times: Float[np.ndarray, " n"]
    number: Int[np.ndarray, " n"]
    region: Int[np.ndarray, "visits 2"]
    line: Int[np.ndarray, " visits"]
    side: float


class Cells(NamedTuple):
    gaps: Gaps
    visits: Int[np.ndarray, "n 2"]
    tilt_variance: Float[np.ndarray, " n"]  # of each direction, about its worse axis


def find_visits(
    points: Float[np.ndarray, "n 3"],
    times: Float[np.ndarray, " n"],
    lines: Int[np.ndarray, " n"],
    side: float,
) -> Visits:
    scaled = np.divide(points.T, side, order="C")
    corners = np.floor(scaled[:2]).astype(np.int64)
    ticks = (times * (1 / _TICK_SECONDS)).astype(np.int64)
    moment = numbered(corners[0], corners[1], lines, ticks)
    rows = members(moment)
    region, line, tick = corners[:, rows].T, lines[rows], ticks[rows]

    new_region = _changes(region[:, 0]) | _changes(region[:, 1])
    new_line = new_region | _changes(line)
    new_run = new_line | (np.diff(tick, prepend=tick[:1]) > 1)
    into_run = np.arange(len(tick)) - np.flatnonzero(new_run)[new_run.cumsum() - 1]
    new_visit = into_run % _LONGEST_VISIT_TICKS == 0
    place = new_region.cumsum() - 1
    kept = np.flatnonzero((np.bincount(place, new_line) > 1)[place][moment])

    scaled[:2] -= corners
    number = (new_visit.cumsum() - 1)[moment[kept]]
    return Visits(scaled.take(kept, 1), times[kept], number, region[new_visit], line[new_visit], side)


def _changes(values: np.ndarray) -> Bool[np.ndarray, " n"]:
    return np.diff(values, prepend=values[:1] - 1) != 0


def measure_cells(visits: Visits, across: int) -> Cells:
    """The gaps in a grid of cubes, `across` to a region's side."""
    size = visits.side / across
    # Each grid has its floors at other heights, so that ground cut by one is whole in the next.
    lift = np.array([[0], [0], [across * 0.618 % 1]])
    inside = visits.points * across + lift
    cube = np.floor(inside)
    inside -= cube
    cube = cube.astype(np.int64)
    place = numbered(*visits.region.T)
    rank = np.arange(len(place)) - np.searchsorted(place, place)
    part = numbered(place[visits.number], *cube, rank[visits.number])  # one visit's points in one cell

    rows, count = members(part), np.bincount(part)
    visit, cube = visits.number[rows], cube[:, rows]
    cell = np.logical_or.reduce([_changes(key) for key in (place[visit], *cube)]).cumsum() - 1
    mean = np.array([np.bincount(part, axis) for axis in inside]) / np.maximum(count, 1)
    # Each visit is taken about its own mean, so the plane does not depend on how far apart they lie.
    inside -= mean.take(part, 1)
    cell_of_point, parts = cell[part], np.bincount(cell)
    totals = np.bincount(cell, count)
    worthy = np.flatnonzero((parts > 1) & (totals - parts - 2 >= _LEAST_FREEDOM))
    scatter = np.array([np.bincount(cell_of_point, inside[i] * inside[j])[worthy] for i, j in PRODUCTS])
    planes = fit_planes(scatter.reshape(6, -1), (totals - parts)[worthy])

    plane_of = np.full(len(parts), -1)
    plane_of[worthy[planes.flat]] = np.flatnonzero(planes.flat)
    first, second = _pairs(np.flatnonzero(plane_of[cell] >= 0), cell)
    plane, apart = plane_of[cell[first]], (mean[:, first] - mean[:, second]).T
    normal, noise = planes.normal[plane], planes.variance[plane]
    lever = np.einsum("ni,nij,nj->n", apart, planes.tilt_cofactor[plane], apart)
    tilt_variance = noise / planes.narrower[plane]

    ends = np.c_[first, second]
    region, middle = visits.region[visit[first]], (mean[:, first] + mean[:, second]) / 2
    position = (cube[:, first] + middle - lift).T * size
    position[:, :2] += region * visits.side
    gaps = Gaps(
        region,
        visits.line[visit[ends]],
        np.bincount(part, visits.times)[ends] / count[ends],
        position,
        normal,
        (apart * normal).sum(1) * size,
        noise * ((1 / count[ends]).sum(1) + lever) * size**2,
        count[ends].sum(1) / totals[cell[first]],
    )
    return Cells(gaps, visit[ends], tilt_variance)


def _pairs(parts: Int[np.ndarray, " k"], cell: Int[np.ndarray, " parts"]) -> Int[np.ndarray, "2 n"]:
    pairs = []
    for ahead in range(1, _MOST_PARTNERS + 1):
        first, second = parts[:-ahead], parts[ahead:]
        pairs.append(np.stack([first, second])[:, cell[first] == cell[second]])
    return np.concatenate(pairs, 1)


class Planes(NamedTuple):
    flat: Bool[np.ndarray, " k"]
    normal: Float[np.ndarray, "k 3"]  # pointing up
    variance: Float[np.ndarray, " k"]  # of one point
    narrower: Float[np.ndarray, " k"]  # the scatter's middle eigenvalue
    tilt_cofactor: Float[np.ndarray, "k 3 3"]  # the normal's covariance, for points of unit variance


def fit_planes(scatter: Float[np.ndarray, "6 k"], freedom: Float[np.ndarray, " k"]) -> Planes:
    """In closed form, as LAPACK is slow on many small matrices. A flat scatter's adjugate is nearly n nᵀ."""
    xx, yy, zz, xy, xz, yz = scatter
    matrix = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    adjugate = np.array([np.cross(matrix[i - 2], matrix[i - 1], axis=0) for i in range(3)])
    normal = np.eye(3)[:, np.einsum("iik->ik", adjugate).argmax(0)]
    for _ in range(4):
        normal = (adjugate * normal).sum(1)
        normal /= np.sqrt((normal**2).sum(0)) + 1e-150
    normal *= np.where(normal[2] < 0, -1, 1)

    across = np.maximum(((matrix * normal).sum(1) * normal).sum(0), 0)
    along, area = xx + yy + zz - across, ((adjugate * normal).sum(1) * normal).sum(0)
    narrower = along / 2 - np.sqrt(np.maximum(along**2 / 4 - area, 0))
    variance = across / (freedom - 2)
    flat = (variance < _THICKEST**2) & (narrower > freedom * _NARROWEST**2)
    typical = np.median(variance[flat]) if flat.any() else 0
    variance = (across + _BORROWED_FREEDOM * typical) / (freedom - 2 + _BORROWED_FREEDOM) + _FINEST**2
    in_plane = np.eye(3)[..., None] - normal * normal[:, None]
    cofactor = (along * in_plane - matrix + across * normal * normal[:, None]) / np.where(flat, area, 1)
    return Planes(flat, normal.T, variance, narrower, cofactor.transpose(2, 0, 1))
