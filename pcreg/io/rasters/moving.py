"""Write an elevation model moved, as a GeoTIFF of its own kind, a window at a time."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from pcreg.correction import Correction
from pcreg.errors import InputError
from pcreg.io.cloud import CannotHoldError
from pcreg.io.formats.geotiff import height_band, heights_in, opened
from pcreg.io.formats.geotiff_windows import require_few_pixels
from pcreg.io.raster_output import written_raster
from pcreg.io.rasters.resampling import CACHE_BYTES, MovedModel, Resampled, Window

_BLOCK = 256  # pixels along a tile of the file, and the rows of a window
_WINDOW_COLUMNS = 512  # the window's working arrays stay near the processor's cache
_STEEPEST_TILT = 15  # degrees; beyond it, walls and steep ground overhang
_OWN_SCALE = 0.1  # a model that is scaled by more came in another unit, so its pixels are scaled with it
_MOST_GROWTH = 16  # times the pixels, beyond those of a turned square
_LOSSLESS = ("deflate", "lzw", "zstd", "lzma", "packbits")


def write_moved_model(path: Path, output: Path, correction: Correction, crs: str | None) -> list[str]:
    """Its pixels stay on their lattice, over the extent that they need. `crs` is as in `Motion`."""
    import rasterio

    up = correction.matrix[:3, 2]
    if (tilt := np.degrees(np.arctan2(np.hypot(up[0], up[1]), up[2]))) > _STEEPEST_TILT:
        raise CannotHoldError(f"a raster cannot hold ground that is tilted by {tilt:.0f}°", ".laz")
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_TIFF_INTERNAL_MASK=True), opened(path) as source:
        band = height_band(path, source)
        require_few_pixels(path, source, source.width * source.height)
        read, relief = partial(heights_in, source, band), _relief(path, source, band)
        model = MovedModel(read, source.transform, source.shape, relief, correction.move)
        grid, shape = _grid(path, model)
        profile = _profile(source, grid, shape) | ({} if crs is None else {"crs": crs or None})
        with written_raster(output, **profile) as target:
            _copy_labels(source, target)
            for window in windows(shape):
                _write_window(path, source, band, model.on(grid, window), target, window)
            if levels := source.overviews(band + 1):
                target.build_overviews(levels, rasterio.enums.Resampling.average)
        return list(_notes(source, band, correction, grid))


def windows(shape: tuple[int, int]) -> Iterator[Window]:
    for top, left in product(range(0, shape[0], _BLOCK), range(0, shape[1], _WINDOW_COLUMNS)):
        yield (top, min(top + _BLOCK, shape[0])), (left, min(left + _WINDOW_COLUMNS, shape[1]))


def _relief(path: Path, source: Any, band: int) -> tuple[float, float]:
    low = high = np.nan
    for window in windows(source.shape):
        heights = heights_in(source, band, window)
        low, high = np.fmin.reduce(heights, None, initial=low), np.fmax.reduce(heights, None, initial=high)
    if np.isnan(low):
        raise InputError(f"{path} holds no heights: all of its pixels are voids")
    return float(low), float(high)


def _grid(path: Path, model: MovedModel) -> tuple[Any, tuple[int, int]]:
    from rasterio import Affine

    scale, lattice = model.pixel() / abs(model.place.determinant) ** 0.5, model.place
    if abs(scale - 1) > _OWN_SCALE:
        lattice @= Affine.scale(scale)
    corners = np.array(~lattice @ model.outline().T)
    first, end = np.rint(corners.min(1)), np.rint(corners.max(1))
    columns, rows = np.maximum(end - first, 1).tolist()
    if not columns * rows <= _MOST_GROWTH * (max(model.shape) + _BLOCK) ** 2:
        raise InputError(
            f"{path} would need {columns:,.0f} × {rows:,.0f} pixels once moved, since its heights run from "
            f"{model.relief[0]:g} to {model.relief[1]:g}; if one of those marks voids, declare it as no-data"
        )
    return lattice @ Affine.translation(*first), (int(rows), int(columns))


def _profile(source: Any, grid: Any, shape: tuple[int, int]) -> dict[str, Any]:
    profile = {name: source.profile[name] for name in ("dtype", "nodata", "count", "crs")}
    profile |= {"driver": "GTiff", "transform": grid, "height": shape[0], "width": shape[1]}
    profile |= {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "bigtiff": "if_safer"}
    if compression := source.profile.get("compress", None if source.driver == "GTiff" else "deflate"):
        profile |= {"compress": compression if compression in _LOSSLESS else "deflate", "zlevel": 1}
        profile |= {"predictor": 3 if np.dtype(profile["dtype"]).kind == "f" else 2}
    return profile


def _copy_labels(source: Any, target: Any) -> None:
    target.colorinterp, target.descriptions = source.colorinterp, source.descriptions
    target.scales, target.offsets = source.scales, source.offsets
    target.units = [unit or "" for unit in source.units]
    for band in (0, *source.indexes):
        tags = {name: text for name, text in source.tags(band).items() if not name.startswith("STATISTICS_")}
        target.update_tags(band, **{name: tags[name] for name in tags.keys() - {"bidx", "ns"}})


def _write_window(
    path: Path, source: Any, band: int, found: Resampled | None, target: Any, window: Window
) -> None:
    kind, shape = np.dtype(target.dtypes[0]), tuple(end - first for first, end in window)
    empty = target.nodata if target.nodata is not None else np.nan if kind.kind == "f" else 0
    bands, is_ground = np.full((source.count, *shape), empty, kind), np.zeros(shape, bool)
    bands[[colour.name == "alpha" for colour in source.colorinterp]] = 0
    if found is not None:
        is_ground = ~np.isnan(found.heights)
        if source.count > 1:
            _take_nearest(source.read(window=found.source), found, bands)
        values = (found.heights - source.offsets[band]) / source.scales[band]
        bands[band] = empty
        bands[band][is_ground] = _stored(path, values[is_ground], kind, target.nodata)
    target.write(bands, window=window)
    if target.nodata is None:
        target.write_mask(is_ground, window=window)


def _take_nearest(values: np.ndarray, found: Resampled, bands: np.ndarray) -> None:
    """The other bands may be classes, counts or dates, between which there is nothing to interpolate."""
    row, column = (np.floor(place + 0.5).astype(np.intp) for place in (found.row, found.column))
    inside: Bool[np.ndarray, "rows columns"] = (
        (row >= 0) & (row < values.shape[1]) & (column >= 0) & (column < values.shape[2])
    )
    bands[:, inside] = values[:, row[inside], column[inside]]


def _stored(path: Path, values: np.ndarray, kind: np.dtype, no_data: float | None) -> np.ndarray:
    """Ground that happens to land on the no-data value is put one step from it."""
    if kind.kind == "f":
        stored = values.astype(kind)
        return np.where(stored == no_data, np.nextafter(stored, np.inf), stored)
    stored = np.rint(values)
    stored = np.where(stored == no_data, stored + np.where(values < stored, -1, 1), stored)
    if ((stored < np.iinfo(kind).min) | (stored > np.iinfo(kind).max)).any():
        raise InputError(
            f"the moved heights of {path} do not fit its type, {kind}; convert it first with "
            "gdal_translate -ot Float32 -unscale"
        )
    return stored


def _notes(source: Any, band: int, correction: Correction, grid: Any) -> Iterator[str]:
    if np.dtype(source.dtypes[band]).kind != "f" and not np.array_equal(correction.matrix, np.eye(4)):
        yield f"its heights are rounded to steps of {source.scales[band]:g}, to stay {source.dtypes[band]}"
    if not np.isclose(ratio := abs(grid.determinant / source.transform.determinant) ** 0.5, 1):
        yield f"its pixels were scaled with it, by {ratio:.4g}"
