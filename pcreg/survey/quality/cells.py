"""Sum a body's points in the cells of a map grid, and fit a plane in each. Sums add, so points can stream."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

SURFACE_DEPTH = 1.5  # cell sides above a cell's lowest point: a 45° slope fits, a canopy or ceiling does not
THIN_SIDES = 0.2  # RMS, of the heights of a ceiling; a canopy is thicker
LEAST_POINTS = 6  # three for the plane, and three to tell whether it is one
LEAST_SPREAD = 0.1  # cell sides, RMS, in every direction: one scan line holds no plane
MOST_OFF_CENTRE = 1.0  # spreads; points that cover under two thirds of a cell lie further from its centre
MOST_OFF_CENTRE_SIDES = 0.2  # the same, for the mean of points that make no plane
_FARTHEST_CELL = 2**30  # a stray point beyond it is put there, so that a place fits one integer
_MOST_BOX_PER_POINT = 8  # cells; past this, sorting the points is cheaper than counting their box

# The rows of `CellSums.sums`. x and y are in cell sides from the centre, and z is above the lowest point.
COUNT, X, Y, Z, XX, XY, YY, XZ, YZ, ZZ, TIME = range(11)  # over the lowest surface
ABOVE = slice(11, 16)  # of the points above it, the sums that `_OF_ABOVE` names
SHIFT = slice(16, 19)  # how far a correction moved the lowest surface; only where one did
_OF_ABOVE = [COUNT, X, Y, Z, ZZ]


@dataclass(frozen=True)
class CellSums:
    place: Int[np.ndarray, "2 n"]  # column and row, counted from the origin of the coordinates
    lowest: Float[np.ndarray, " n"]
    sums: Float[np.ndarray, "rows n"]

    def take(self, chosen: np.ndarray | slice) -> "CellSums":
        return CellSums(self.place[:, chosen], self.lowest[chosen], self.sums[:, chosen])

    def centroids(self, side: float) -> Float[np.ndarray, "3 n"]:
        means = self.sums[X : Z + 1] / self.sums[COUNT]
        return np.vstack([(self.place + 0.5 + means[:2]) * side, self.lowest + means[2]])


@dataclass(frozen=True)
class Planes:
    """One body's surface, in the cells that it covers."""

    place: Int[np.ndarray, "2 n"]
    count: Float[np.ndarray, " n"]
    height: Float[np.ndarray, " n"]  # at the cell's centre; or the mean, where there is no plane
    slope: Float[np.ndarray, "2 n"]  # the rise along x and y
    roughness: Float[np.ndarray, " n"]  # the RMS height of the points about the plane; or infinite
    is_roofed: Bool[np.ndarray, " n"]  # whether there are points above the surface
    ceiling: Float[np.ndarray, " n"]  # their height, where they lie in one thin layer; or NaN
    variance: Float[np.ndarray, " n"]  # of `height`
    time: Float[np.ndarray, " n"]
    shift: Float[np.ndarray, "axes n"]  # no axes, if nothing was moved


def number_cells(place: Float[np.ndarray, "2 n"]) -> tuple[Int[np.ndarray, "2 cells"], Int[np.ndarray, " n"]]:
    """The distinct places among these whole numbers, and which of them each is."""
    low = place.min(1)
    width, height = (place.max(1).astype(float) - low + 1).tolist()
    if width * height > _MOST_BOX_PER_POINT * place.shape[1] + 2**16 or np.abs(low).max() > _FARTHEST_CELL:
        column, row = place.clip(-_FARTHEST_CELL, _FARTHEST_CELL).astype(np.int64) + _FARTHEST_CELL
        keys, cell = np.unique(row << 32 | column, return_inverse=True)
        return np.array([keys & 0xFFFFFFFF, keys >> 32]) - _FARTHEST_CELL, cell
    in_box = (place[1] - low[1]).astype(np.intp)
    in_box *= int(width)
    in_box += (place[0] - low[0]).astype(np.intp)
    is_occupied = np.zeros(int(width * height), bool)
    is_occupied[in_box] = True
    occupied = np.flatnonzero(is_occupied)
    number = np.empty(len(is_occupied), np.intp)
    number[occupied] = np.arange(len(occupied))
    return np.array(np.divmod(occupied, int(width))[::-1]) + low.astype(np.int64)[:, None], number.take(
        in_box
    )


def sum_cells(
    offsets: Float[np.ndarray, "3 n"],
    origin: Float[np.ndarray, "3"],
    side: float,
    times: Float[np.ndarray, " n"] | None = None,
    shifts: Float[np.ndarray, "3 n"] | None = None,
) -> CellSums:
    """The points are `origin` plus `offsets`, which may be float32. There must be some, all finite."""
    corner = np.floor(origin[:2] / side)
    flat = offsets[:2] * offsets.dtype.type(1 / side)
    flat += (origin[:2] / side - corner).astype(offsets.dtype)[:, None]
    whole = np.floor(flat)
    place, cell = number_cells(whole)
    count = place.shape[1]
    lowest = np.full(count, np.inf, offsets.dtype)
    np.minimum.at(lowest, cell, offsets[2])
    flat -= whole
    flat -= 0.5
    # The sums are in float64, and converting once is cheaper than once for each.
    (x, y), z = flat.astype(float), (offsets[2] - lowest.take(cell)).astype(float)
    high = np.flatnonzero(z > SURFACE_DEPTH * side)
    above = [np.bincount(cell[high], each, count) for each in (None, x[high], y[high], z[high], z[high] ** 2)]
    cell[high] = count

    def total(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(cell, weights, count + 1)[:count]

    product = np.empty_like(x)
    sums = [total(each) for each in (None, x, y, z)]
    sums += [total(np.multiply(*two, product)) for two in ((x, x), (x, y), (y, y), (x, z), (y, z), (z, z))]
    sums += [np.zeros(count) if times is None else total(times), *above]
    sums += [] if shifts is None else [total(axis) for axis in shifts]
    return CellSums(place + corner.astype(np.int64)[:, None], lowest + np.float64(origin[2]), np.array(sums))


def merged(parts: list[CellSums], side: float) -> CellSums:
    """One body's sums from several runs of its points. A run may have seen only the canopy of a cell."""
    if len(parts) == 1:
        return parts[0]
    place, cell = number_cells(np.hstack([part.place for part in parts]))
    own_lowest, sums = np.hstack([part.lowest for part in parts]), np.hstack([part.sums for part in parts])
    count = place.shape[1]
    lowest = np.full(count, np.inf)
    np.minimum.at(lowest, cell, own_lowest)
    rise = own_lowest - lowest[cell]
    above_count, _, _, above_z, above_zz = sums[ABOVE]
    for number, z, zz in ((sums[COUNT], sums[Z], sums[ZZ]), (above_count, above_z, above_zz)):
        zz += rise * (2 * z + rise * number)
        z += rise * number
    sums[[XZ, YZ]] += rise * sums[[X, Y]]
    high = np.flatnonzero(rise > SURFACE_DEPTH * side)
    above = sums[ABOVE, high] + sums[:, high][_OF_ABOVE]
    sums[:, high] = 0
    sums[ABOVE, high] = above
    return CellSums(place, lowest, np.array([np.bincount(cell, row, count) for row in sums]))


def fit_planes(cells: CellSums, side: float) -> Planes:
    """Least squares, where the lowest surface surrounds the centre. Other covered cells are rough."""
    count, means = cells.sums[COUNT], cells.sums / cells.sums[COUNT]
    x, y, z = means[X], means[Y], means[Z]
    xx, xy, yy = means[XX] - x * x, means[XY] - x * y, means[YY] - y * y
    xz, yz, zz = means[XZ] - x * z, means[YZ] - y * z, means[ZZ] - z * z
    has_plane = (count >= LEAST_POINTS) & _surround_centre(x, y, xx, xy, yy)
    determinant = np.where(has_plane, xx * yy - xy * xy, np.inf)
    rise = np.array([xz * yy - yz * xy, yz * xx - xz * xy]) / determinant
    variance = np.maximum(zz - rise[0] * xz - rise[1] * yz, 0) * count / np.maximum(count - 3, 1)

    every, *arms = cells.sums[COUNT : Y + 1] + cells.sums[ABOVE][:3]
    is_centred = arms[0] ** 2 + arms[1] ** 2 <= (MOST_OFF_CENTRE_SIDES * every) ** 2
    covered = np.flatnonzero(has_plane | ((every >= LEAST_POINTS) & is_centred))
    return Planes(
        cells.place.take(covered, 1),
        count[covered],
        (cells.lowest + z - rise[0] * x - rise[1] * y)[covered],
        rise.take(covered, 1) / side,
        np.where(has_plane, np.sqrt(variance), np.inf)[covered],
        (every > count)[covered],
        _ceilings(cells, side)[covered],
        _height_variances(cells, variance, side)[covered],
        means[TIME, covered],
        means[SHIFT].take(covered, 1),
    )


def _ceilings(cells: CellSums, side: float) -> Float[np.ndarray, " n"]:
    count, _, _, z, zz = cells.sums[ABOVE]
    mean, square = z / np.maximum(count, 1), zz / np.maximum(count, 1)
    is_thin = (count >= LEAST_POINTS / 2) & (square - mean**2 <= (THIN_SIDES * side) ** 2)
    return np.where(is_thin, cells.lowest + mean, np.nan)


def _height_variances(cells: CellSums, scatter: np.ndarray, side: float) -> Float[np.ndarray, " n"]:
    """Under plants the lowest surface is where the survey's luck put it, so it is given a cell's depth."""
    count, above = cells.sums[COUNT], cells.sums[ABOVE][0]
    is_unsure = (count < LEAST_POINTS) & (above > 0)
    return np.where(is_unsure, (SURFACE_DEPTH * side) ** 2, scatter / np.maximum(count - 2, 1))


def _surround_centre(
    x: np.ndarray, y: np.ndarray, xx: np.ndarray, xy: np.ndarray, yy: np.ndarray
) -> Bool[np.ndarray, " n"]:
    """From the points' mean and covariance. Without this, tiles that abut would overlap along their seam."""
    narrowest = (xx + yy) / 2 - np.sqrt(((xx - yy) / 2) ** 2 + xy * xy)
    off_centre = x * x * yy - 2 * x * y * xy + y * y * xx
    return (narrowest >= LEAST_SPREAD**2) & (off_centre <= MOST_OFF_CENTRE**2 * (xx * yy - xy * xy))
