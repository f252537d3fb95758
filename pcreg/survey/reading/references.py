"""Read a reference only where it lies under the tiles."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np
from jaxtyping import Float

from pcreg import io
from pcreg.errors import InputError
from pcreg.io.clouds import DENSER, is_indexed
from pcreg.io.formats.mesh import is_mesh
from pcreg.io.kinds import is_ept
from pcreg.io.projection import Projection, projection_between
from pcreg.io.rasters.drivers import members
from pcreg.io.sources import is_address
from pcreg.survey.reading.catalogue import catalogue
from pcreg.survey.reading.file import File
from pcreg.survey.reading.pieces import Piece
from pcreg.survey.running.execution import Runner

_MARGIN = 0.1  # of a tile's size: as far out of place as it can be and still be matched
_MOST_WINDOWS_ACROSS = 8  # one tile
_SEARCHED_WHOLE = 2**26  # bytes of a model, for tiles that may lie anywhere
_PACKED_POINT_BYTES = 8  # about, in LAZ
# From a mesh, for each point of the tiles: it has faces that no scan sees, and its points cost no noise.
_DRAWS_A_POINT, _DRAWS = 4, (200_000, 8_000_000)

_Window = tuple[tuple[float, ...], ...]


def read_references(
    models: list[File], tiles: list[Piece], anywhere: bool, runner: Runner
) -> tuple[list[Piece], dict[str, str]]:
    """The pieces of the models, and by name the cause for each that gives none."""
    windows = _windows(tiles) if models else []
    files = [part for model in models for part in _parts(model, tiles, windows, anywhere)]
    pieces, faults = catalogue(files, runner)
    if broken := [model for model in models if model.name in faults and is_address(model.path)]:
        # The parts that did arrive would give another answer than the whole.
        raise InputError(faults[broken[0].name])
    pieces = [piece for piece in pieces if piece.kept]
    found = {piece.file.name for piece in pieces}
    bare = {model.name: _why_bare(model) for model in models if model.name not in found}
    return pieces, bare | faults


def projections_of(pieces: Iterable[Piece]) -> list[Projection]:
    return list(dict.fromkeys(piece.file.projection for piece in pieces if piece.file.projection))


def _parts(model: File, tiles: list[Piece], windows: list[_Window], anywhere: bool) -> list[File]:
    """The readings of one reference. Only an indexed file costs no more in parts than in one."""
    if not windows:
        return []
    corners = np.concatenate(windows)
    site = np.array([corners.min(0), corners.max(0)])
    if model.foreign:
        model = replace(model, projection=projection_between(model.name, *model.foreign, site))
    elif is_mesh(model.path):
        draws = np.clip(_DRAWS_A_POINT * sum(piece.kept for piece in tiles), *_DRAWS)
        return [replace(model, draws=int(draws), window=None if anywhere else _as_window(site))]
    if anywhere and _bytes_of(model) <= _SEARCHED_WHOLE:
        return [model]
    if not is_indexed(model.path):
        return [replace(model, window=_as_window(site))]
    return [
        replace(model, window=window, spacing=spacing)
        for window, spacing in zip(windows, _spacings(windows, tiles), strict=True)
    ]


def _spacings(windows: list[_Window], tiles: list[Piece]) -> list[float]:
    """How closely each window is wanted, by the densest tile that is near it."""
    prints = [(piece.count, piece.footprint) for piece in tiles if piece.footprint]
    own = np.array([np.sqrt(np.bitwise_count(f.bits).sum() * 4.0**f.level / count) for count, f in prints])
    bounds = _reaches(tiles)
    near = (((bounds[:, 0] <= high) & (bounds[:, 1] >= low)).all(1) for low, high in np.array(windows))
    return [float(own[rows].min(initial=own.max()) / np.sqrt(DENSER)) for rows in near]


def _bytes_of(model: File) -> int:
    if is_ept(model.path):
        return (model.count or _SEARCHED_WHOLE) * _PACKED_POINT_BYTES
    return sum(path.stat().st_size for path in (model.path, *members(model.path)))


def _why_bare(model: File) -> str:
    if model.foreign:
        own, tiles = model.foreign
        return (
            f"{model.path} does not cover the tiles once it is projected from {own.crs_name} to "
            f"{tiles.crs_name}; check that it is of this place, and that both CRSs are recorded rightly"
        )
    what = "heights" if io.is_raster(model.path) else "surface"
    return f"{model.path} has no {what} under the tiles; check that it covers them, in their CRS"


def _as_window(box: Float[np.ndarray, "2 2"]) -> _Window:
    return tuple(map(tuple, box.tolist()))


def _reaches(tiles: list[Piece]) -> Float[np.ndarray, "tiles 2 2"]:
    bounds = np.array([piece.footprint.bounds for piece in tiles if piece.footprint]).reshape(-1, 2, 2)
    return bounds + _MARGIN * np.ptp(bounds, axis=1).max(1)[:, None, None] * np.array([[-1], [1]])


def _windows(tiles: list[Piece]) -> list[_Window]:
    """The squares of a grid about a tile wide that tiles reach, each cut back to them. None overlap."""
    if not len(bounds := _reaches(tiles)):
        return []
    sizes = np.ptp(bounds, axis=1).max(1) / (1 + 2 * _MARGIN)
    corner = bounds[:, 0].min(0)
    side = (1 + 3 * _MARGIN) * max(np.median(sizes), sizes.max() / _MOST_WINDOWS_ACROSS)
    windows: dict[tuple[int, ...], np.ndarray] = {}
    for box in bounds:
        first, last = ((box - corner) // side).astype(int)
        for square in product(*map(range, first, last + 1)):
            low = corner + side * np.array(square)
            reached = np.r_[np.clip(box, low, low + side), windows.get(square, np.zeros((0, 2)))]
            windows[square] = np.array([reached.min(0), reached.max(0)])
    return [_as_window(window) for window in windows.values()]
