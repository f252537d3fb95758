"""Which pixels of a raster lie within boxes on the map, in windows small enough to read at once."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.errors import InputError
from pcreg.io import cloud
from pcreg.io.rasters.drivers import members
from pcreg.io.sources import is_address

MOST_PIXELS = 1e10  # in one box; as points they would fill 240 GB
# What a header may claim: so much for any file, and so much more for each byte that it holds.
_FREE_BLOCK_BYTES, _BLOCK_BYTES_A_BYTE = 64 * 2**20, 200
_FREE_PIXELS, _PIXELS_A_BYTE = 25e6, 2000
_EVERYWHERE = np.array([[-1e30, -1e30], [1e30, 1e30]])


def centres(place: Any, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of these pixels. `place` is the raster's affine transform, which gives their corners."""
    return _through(place, columns + 0.5, rows + 0.5)


def _through(affine: Any, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not (affine.b or affine.d):  # a row of columns and a column of rows then stay that small
        return affine.a * u + affine.c, affine.e * v + affine.f
    return affine.a * u + affine.b * v + affine.c, affine.d * u + affine.e * v + affine.f


def require_small_blocks(path: Path, dataset: Any) -> None:
    """GDAL sets aside room for a whole block, of every band, before it looks at what the file holds."""
    for (rows, columns), kind in set(zip(dataset.block_shapes, dataset.dtypes, strict=True)):
        size = rows * columns * dataset.count * np.dtype(kind.replace("complex_int16", "i4")).itemsize
        if size > _FREE_BLOCK_BYTES + _BLOCK_BYTES_A_BYTE * path.stat().st_size:
            raise InputError(
                f"{path} claims blocks of {columns:,} × {rows:,} pixels, far more than a file of its size "
                "holds; if it is not damaged, save it again with gdal_translate -co TILED=YES"
            )


def require_few_pixels(path: Path, dataset: Any, pixels: float) -> None:
    most = _FREE_PIXELS
    if pixels > most:
        parts = [path] if is_address(path) else {path.absolute(), *map(Path, dataset.files), *members(path)}
        held = sum(part.stat().st_size for part in parts if part.exists())
        most = min(MOST_PIXELS, most + _PIXELS_A_BYTE * held)
    if pixels > most:
        raise InputError(
            f"{path}: {pixels:.2g} pixels would be read at once, and the limit for a raster of its size is "
            f"{most:.2g}; cut out the part that you need with gdal_translate -projwin"
        )


def windows(
    path: Path, dataset: Any, within: Float[np.ndarray, "*boxes 2 2"] | None
) -> Iterator[tuple[Int[np.ndarray, "2"], Bool[np.ndarray, "rows columns"]]]:
    """Each window's first column and row, and which of its pixels have their centre in a box.

    A box holds its lower edges and not its upper ones, so boxes that abut share no pixel.
    """
    boxes = np.clip(_EVERYWHERE if within is None else within, *_EVERYWHERE).reshape(-1, 2, 2)
    boxes = boxes[(boxes[:, 0] < boxes[:, 1]).all(1)]
    spans, step = _pixel_spans(dataset, boxes), _window_size(dataset)
    require_few_pixels(path, dataset, np.diff(spans, axis=1).prod(2, float).max(initial=0))
    boxes_in = defaultdict(list)
    for number in np.flatnonzero((spans[:, 0] < spans[:, 1]).all(1)):
        first, last = spans[number, 0] // step, (spans[number, 1] - 1) // step
        for row, column in product(range(first[1], last[1] + 1), range(first[0], last[0] + 1)):
            boxes_in[row, column].append(number)
    for (row, column), numbers in sorted(boxes_in.items()):
        corner = step * (column, row)
        parts = spans[numbers].clip(corner, corner + step)
        start = parts[:, 0].min(0)
        wanted = np.zeros((parts[:, 1].max(0) - start)[::-1], bool)
        for (low, high), (first, end) in zip(boxes[numbers], parts, strict=True):
            x, y = centres(
                dataset.transform, np.arange(first[0], end[0]), np.arange(first[1], end[1])[:, None]
            )
            (left, top), (right, bottom) = first - start, end - start
            wanted[top:bottom, left:right] |= (x >= low[0]) & (x < high[0]) & ((y >= low[1]) & (y < high[1]))
        yield start, wanted


def _pixel_spans(dataset: Any, boxes: Float[np.ndarray, "boxes 2 2"]) -> Int[np.ndarray, "boxes 2 2"]:
    """The first column and row under each box, and those just past the last. The grid may be turned."""
    corners = np.stack(_through(~dataset.transform, boxes[:, [0, 0, 1, 1], 0], boxes[:, [0, 1, 0, 1], 1]), -1)
    spans = np.stack([np.floor(corners.min(1)), np.ceil(corners.max(1))], 1)
    return spans.clip(0, [dataset.width, dataset.height]).astype(int)


def _window_size(dataset: Any) -> Int[np.ndarray, "2"]:
    # A file in strips is decoded a whole row at a time, so its windows are as wide as they can be.
    in_strips = dataset.block_shapes[0][1] >= dataset.width
    width = min(dataset.width, cloud.CHUNK_POINTS if in_strips else isqrt(cloud.CHUNK_POINTS))
    return np.array([width, cloud.CHUNK_POINTS // width])
