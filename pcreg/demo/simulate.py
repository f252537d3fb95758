"""Airborne surveys of an invented land, with known answers, for the demo, the tests and the benchmarks.

The land is endless and never repeats: everything in a square lot follows from a hash of the lot's place.
Corners (`low`, `high`) are local metres; points are map coordinates, which are local ones plus `ORIGIN`.
"""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

ORIGIN = np.array([512_000.0, 5_403_000.0, 240.0])
CRS = "EPSG:32632"  # UTM zone 32N
LOT = 24.0
BUILT_SHARE, WOODED_SHARE = 0.5, 0.27  # of the lots; the rest are open ground
HILLS = ((310.0, 16.0), (97.0, 4.0), (29.0, 0.7))  # wavelength and height
OVERLAP = 0.3

Points = Float[np.ndarray, "n 3"]
Plan = Float[np.ndarray, "n 2"]
Matrix = Float[np.ndarray, "4 4"]


def _dice(
    seed: int, squares: Int[np.ndarray, "n 2"], purpose: int, count: int
) -> Float[np.ndarray, "count n"]:
    """Numbers in [0, 1) that depend only on the seed, the square and their purpose."""
    column, row = squares.astype(np.uint64).T
    state = column * np.uint64(0xD1342543DE82EF95) + row * np.uint64(0xAF251AF3B0F025B5)
    state += np.uint64((seed * 64 + purpose) * 0xB564EF22EC7AECE5 % 2**64)
    state = state + (np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15))[:, None]
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64's mixer
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


def _squares(xy: Plan, side: float) -> tuple[Int[np.ndarray, "m 2"], Int[np.ndarray, " n"]]:
    """The squares that hold the points, and each point's index among them, so that each is hashed once."""
    own = np.floor(xy / side).astype(np.int64)
    if len(own):
        low = np.array([own[:, 0].min(), own[:, 1].min()])
        columns, rows = int(own[:, 0].max() - low[0] + 1), int(own[:, 1].max() - low[1] + 1)
        if columns * rows < len(own):
            grid = np.stack(np.divmod(np.arange(columns * rows), rows), 1) + low
            return grid, (own[:, 0] - low[0]) * rows + own[:, 1] - low[1]
    return own, np.arange(len(own))


def _terrain(seed: int, xy: Plan) -> Float[np.ndarray, " n"]:
    height = np.zeros(len(xy))
    for octave, (wavelength, amplitude) in enumerate(HILLS):
        squares, index = _squares(xy, wavelength)
        t = xy / wavelength - squares[index]
        u, v = (t * t * (3 - 2 * t)).T
        a, b, c, d = (_dice(seed, squares + corner, octave, 1)[0][index] for corner in np.ndindex(2, 2))
        height += amplitude * ((a + (b - a) * v) * (1 - u) + (c + (d - c) * v) * u - 0.5)
    return height


def lot_use(seed: int, lots: Int[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
    return _dice(seed, lots, 10, 1)[0]


def _roofs(seed: int, xy: Plan) -> Float[np.ndarray, " n"]:
    """The height of the roof over each place, or minus infinity."""
    lots, index = _squares(xy, LOT)
    east, north, heading, length, width, eaves, pitch, style = _dice(seed, lots, 11, 8)
    centre = (lots + 0.5) * LOT + (np.stack([east, north], 1) - 0.5) * 4
    eaves = np.where(lot_use(seed, lots) < BUILT_SHARE, _terrain(seed, centre) + 4 + 6 * eaves, -np.inf)
    slope = np.where(style < 0.2, 0, 0.4 + 0.6 * pitch)
    cos, sin = np.cos(np.pi * heading)[index], np.sin(np.pi * heading)[index]
    x, y = (xy - centre[index]).T
    from_end = (5 + 3.3 * length)[index] - np.abs(x * cos + y * sin)
    from_side = (3.5 + 2 * width)[index] - np.abs(y * cos - x * sin)
    from_edge = np.minimum(from_end, from_side)
    run = np.where((style > 0.75)[index], from_edge, from_side)  # hipped, or gabled
    return np.where(from_edge > 0, eaves[index] + slope[index] * run, -np.inf)


def built_up(seed: int, xy: Plan) -> Float[np.ndarray, " n"]:
    """The height of the ground or of the roof over it, at local places."""
    return np.maximum(_terrain(seed, xy), _roofs(seed, xy))


def crowns(seed: int, xy: Plan, random: np.random.Generator) -> Float[np.ndarray, " n"]:
    """How far above the ground a tree stops each pulse; zero where it reaches the ground."""
    plots, index = _squares(xy, LOT / 2)
    east, north, size, tallness, planted = _dice(seed, plots, 12, 5)
    use, radius = lot_use(seed, plots // 2), 2.5 + 2.5 * size
    grows = (use >= BUILT_SHARE) & (use < BUILT_SHARE + WOODED_SHARE) & (planted < 0.75)
    trunk = (plots + 0.5) * LOT / 2 + (np.stack([east, north], 1) - 0.5) * (LOT / 2 - 2 * radius)[:, None]
    x, y = (xy - trunk[index]).T
    half_depth = np.sqrt(np.maximum(radius[index] ** 2 - x * x - y * y, 0)) * 1.2
    travelled = random.exponential(1.0, len(xy))
    stopped = grows[index] & (travelled < 2 * half_depth) & (random.random(len(xy)) < 0.8)
    return np.where(stopped, (2 + 1.2 * radius + 5 * tallness)[index] + half_depth - travelled, 0)


def sample(
    seed_of_land: int,
    low: Float[Any, "2"],
    high: Float[Any, "2"],
    density: float,
    random: np.random.Generator,
    noise: float = 0.02,
) -> Points:
    """Scan a rectangle afresh, at `density` points per m², with `noise` metres of error on each axis."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    xy = random.uniform(low, high, (round(density * np.prod(high - low)), 2))
    height = np.maximum(
        _terrain(seed_of_land, xy) + crowns(seed_of_land, xy, random), _roofs(seed_of_land, xy)
    )
    return np.c_[xy, height] + random.normal(0, noise, (len(xy), 3)) + ORIGIN


def ground_height(seed_of_land: int, xy: Float[Any, "n 2"]) -> Float[np.ndarray, " n"]:
    """The height of the bare ground at map coordinates."""
    return _terrain(seed_of_land, np.atleast_2d(xy) - ORIGIN[:2]) + ORIGIN[2]


def open_ground(
    seed_of_land: int,
    low: Float[Any, "2"],
    high: Float[Any, "2"],
    count: int,
    random: np.random.Generator,
) -> Points:
    """Exact points on the ground, at least 4 m from any roof or tree: control and check points."""
    xy = random.uniform(np.asarray(low, float), np.asarray(high, float), (200 * count + 2000, 2))
    unused = lot_use(seed_of_land, np.floor(xy / LOT).astype(np.int64)) >= BUILT_SHARE + WOODED_SHARE
    xy = xy[unused & (np.abs(xy % LOT - LOT / 2) < LOT / 2 - 4).all(1)][:count]
    if len(xy) < count:
        raise ValueError("too little open ground between these corners; widen the rectangle")
    return np.c_[xy, _terrain(seed_of_land, xy)] + ORIGIN


def misplacement(
    random: np.random.Generator, centre: Float[Any, "3"], metres: float, degrees: float
) -> Matrix:
    """A turn of `degrees` about a random axis through `centre`, and a shift of `metres` in any direction."""
    axis, direction = (vector / np.linalg.norm(vector) for vector in random.normal(size=(2, 3)))
    cross, angle, matrix = np.cross(np.eye(3), axis), np.radians(degrees), np.eye(4)
    matrix[:3, :3] += np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
    matrix[:3, 3] = (np.eye(3) - matrix[:3, :3]) @ np.asarray(centre, float) + metres * direction
    return matrix


def moved(matrix: Matrix, points: Points) -> Points:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def true_error(estimate: Float[Any, "4 4"], truth: Matrix, points: Points) -> float:
    """The RMS distance between where two matrices put the points."""
    return float(np.sqrt((moved(np.asarray(estimate) - truth, points) ** 2).sum(1).mean()))


def write_las(
    path: str | Path,
    points: Points,
    source_id: ArrayLike | None = None,
    gps_time: ArrayLike | None = None,
    crs: Any = None,
    classification: ArrayLike | None = None,
    **others: ArrayLike,
) -> Path:
    """Write LAS 1.4, or LAZ if the name says so, to the millimetre. `crs` is anything that pyproj takes."""
    import laspy

    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = np.full(3, 0.001), np.floor(points.min(0)) if len(points) else np.zeros(3)
    if crs is not None:
        import pyproj

        header.add_crs(pyproj.CRS.from_user_input(crs))
    las = laspy.LasData(header)
    las.x, las.y, las.z = points.T
    las.return_number = las.number_of_returns = np.ones(len(points), np.uint8)
    if source_id is not None:
        las.point_source_id = np.broadcast_to(source_id, len(points))
    if gps_time is not None:
        las.gps_time = np.broadcast_to(gps_time, len(points))
    if classification is not None:
        las.classification = np.broadcast_to(classification, len(points))
    for name, values in others.items():
        las[name] = np.broadcast_to(values, len(points))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    las.write(str(path))
    return Path(path)


def write_block(
    folder: str | Path,
    columns: int,
    rows: int,
    size: float = 100.0,
    density: float = 6.0,
    seed: int = 0,
    fixed: str | None = None,
    metres: float = 0.3,
    degrees: float = 0.1,
    crs: Any = None,
) -> dict[str, tuple[Points, Matrix]]:
    """Write overlapping tiles of the land `seed`, each `size` metres square, all but `fixed` misplaced.

    Tile `t{i}_{j}.laz` has its low corner at `(i, j) · size · (1 − OVERLAP)`.
    Returns {file name: (its points as written, the true matrix that puts them right)}.
    """
    Path(folder).mkdir(parents=True, exist_ok=True)
    tiles = {}
    for column, row in np.ndindex(columns, rows):
        name, random = f"t{column}_{row}.laz", np.random.default_rng([seed, column, row])
        low = np.array([column, row]) * size * (1 - OVERLAP)
        points = sample(seed, low, low + size, density, random)
        truth = np.eye(4) if name == fixed else misplacement(random, points.mean(0), metres, degrees)
        tiles[name] = moved(np.linalg.inv(truth), points).round(3), truth
        write_las(Path(folder) / name, tiles[name][0], crs=crs)
    return tiles
