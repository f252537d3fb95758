"""An elevation model, in GeoTIFF or any format of GDAL's, as a cloud: a point for each pixel's height."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io.crs import crs_units, parse_crs
from pcreg.io.formats.geotiff_windows import centres, require_small_blocks, windows
from pcreg.io.frames import Frame
from pcreg.io.rasters.drivers import members, open_any
from pcreg.io.rasters.overviews import coarsest_level, is_in_place, pixel_size
from pcreg.io.records import Records
from pcreg.io.sources.gdal import open_raster
from pcreg.io.units import FARTHEST, unit_named

_GDAL_SETTINGS = {
    "GTIFF_REPORT_COMPD_CS": True,  # or the vertical CRS of a GeoTIFF 1.0 file is dropped
    "GTIFF_POINT_GEO_IGNORE": False,  # so that GDAL gives pixel corners for pixel-is-point files too
}
# Values that mark a void even where the file forgot to declare them.
_USUAL_VOIDS = (-9999, -32767, -32768, -99999, -999999)
_HEIGHT_WORDS = ("elevation", "height", "dem", "dtm", "dsm", "elev", "altitude")
_OTHER_WORDS = ("separation", "difference", "slope", "aspect", "hillshade", "intensity", "count", "stdev")
# Among several bands, the heights are the first of these. The last two are what PDAL's writers.gdal makes.
_HEIGHT_BANDS = (*_HEIGHT_WORDS, "z", "idw", "mean")
_NO_LENGTHS = ("deg", "rad", "percent", "%")
_TIFFS, _SMALL_TILE_BYTES = (".tif", ".tiff"), 2**18
_QUIET_OPENING = Lock()  # Python's warning filters are shared by all threads

_Boxes = Float[np.ndarray, "*boxes 2 2"]


@contextmanager
def opened(path: Path, **options: int) -> Iterator[Any]:
    """`options` are those of GDAL's driver for GeoTIFF."""
    import rasterio

    is_tiff = path.suffix.lower() in _TIFFS

    def opening(name: Any, **settings: Any) -> Any:
        with _QUIET_OPENING, rasterio.Env(**_GDAL_SETTINGS), warnings.catch_warnings(action="ignore"):
            return rasterio.open(name, driver="GTiff", **settings, **options) if is_tiff else open_any(path)

    try:
        with open_raster(path, opening) as dataset:
            require_small_blocks(path, dataset)
            yield dataset
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        cause = str(error.__cause__ or error).partition("\n")[0][:200]
        kind = "GeoTIFF" if is_tiff else "raster that GDAL reads"
        raise InputError(f"{path} is not a {kind}, or is cut short or damaged ({cause})") from error


def height_band(path: Path, dataset: Any) -> int:
    """The band that holds the heights, counted from 0."""

    def refusal(what: str, remedy: str = "give an elevation model") -> InputError:
        return InputError(f"{path} holds no heights: it is {what}; {remedy}")

    colours = [colour.name for colour in dataset.colorinterp]
    bands = [band for band, colour in enumerate(colours) if colour != "alpha"]
    if not bands or {"red", "green", "blue", "palette"} & set(colours):
        raise refusal("a colour image")
    labels = [_subject(label or "") for label in dataset.descriptions]
    named = [labels.index(label) for label in _HEIGHT_BANDS if label in labels]
    if len(bands) > 1 and not named:
        raise refusal(
            f"an image of {len(bands)} bands", "if one is heights, extract it with gdal_translate -b"
        )
    band = (named or bands)[0]
    kind, unit = dataset.dtypes[band], dataset.units[band] or ""
    if kind.startswith("complex") or unit.casefold().startswith(_NO_LENGTHS):
        raise refusal(f"an image of {unit or kind} values")
    if labels[band] in _OTHER_WORDS:
        raise refusal(f"a map of {labels[band]}")
    if kind in ("uint8", "int8") and dataset.scales[band] == 1:
        raise refusal("an image of bytes, such as a hillshade")
    place = dataset.transform
    if place.is_identity or not ((np.abs(place[:6]) < FARTHEST).all() and pixel_size(dataset) > 1 / FARTHEST):
        raise InputError(f"{path} does not say where its pixels lie; it needs GeoTIFF tags or a world file")
    return band


def _subject(label: str) -> str:
    """What a band holds. The last telling word decides: north_slope_dtm is a model, and dtm_slope is not."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold())
    before_source = takewhile(lambda word: word not in ("of", "from"), words)
    singular = [word.removesuffix("s") for word in before_source]
    return next((w for w in reversed(singular) if w in _HEIGHT_WORDS + _OTHER_WORDS), label.casefold())


def companions(path: Path) -> list[Path]:
    """The files that GDAL reads with it, by whatever name: a world file, a CRS, a mask, a mosaic's tiles."""
    with opened(path) as dataset:
        listed = {Path(name) for name in dataset.files} - {path.absolute()}
    return sorted(filter(Path.is_file, listed.union(members(path))))


def count(path: Path) -> None:
    with opened(path) as dataset:
        height_band(path, dataset)


def _require_sound_tiles(mosaic: Path) -> None:
    """GDAL opens a mosaic's tiles by itself. Only small ones are looked at, since there may be thousands."""
    for tile in members(mosaic):
        if tile.suffix.lower() in _TIFFS and tile.stat().st_size < _SMALL_TILE_BYTES:
            with opened(tile):
                pass


def frame(path: Path) -> Frame:
    _require_sound_tiles(path)
    with opened(path) as dataset:
        word = dataset.units[height_band(path, dataset)]
        crs = parse_crs(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
    (across, of_crs), of_band = crs_units(crs), unit_named(word or "")
    doubts = []
    if of_band and of_crs and of_band != of_crs:
        # A band's "ft" does not say which foot.
        if np.isclose(of_band.metres, of_crs.metres, rtol=1e-5):
            of_band = of_crs
        else:
            doubts.append(f"its CRS has heights in {of_crs.name} but its band in {word}; taking {word}")
    elif word and not of_band and not of_crs:
        doubts.append(f"its heights are in {word!r}, which is no known unit; taking that of its positions")
    return Frame(
        across,
        of_band or of_crs,
        crs and crs.to_wkt(),
        bool(crs and crs.is_geographic),
        unit_conflicts=tuple(doubts),
    )


def batches(path: Path, within: _Boxes | None = None, spacing: float | None = None) -> Iterator[Records]:
    """Only the pixels under the boxes are read, and each once. They may be thinned to `spacing`."""
    with opened(path) as model, ExitStack() as stack:
        band, dataset = height_band(path, model), model
        if spacing and within is not None and model.driver == "GTiff":
            dataset = _coarser(path, model, band, within, spacing, stack)
        stride = max(1, int((spacing or 0) / pixel_size(dataset)))
        for (left, top), wanted in windows(path, dataset, within):
            window = (top, top + wanted.shape[0]), (left, left + wanted.shape[1])
            heights = heights_in(dataset, band, window, model)
            wanted &= ~np.isnan(heights)
            wanted[np.arange(*window[0]) % stride > 0] = wanted[:, np.arange(*window[1]) % stride > 0] = False
            rows, columns = np.nonzero(wanted)
            x, y = centres(dataset.transform, columns + left, rows + top)
            yield Records({"x": x, "y": y, "z": heights[wanted]})


def _coarser(path: Path, model: Any, band: int, within: _Boxes, spacing: float, stack: ExitStack) -> Any:
    """An overview that can be trusted within the boxes, or else the model itself."""
    if (level := coarsest_level(model, band, spacing)) is None:
        return model
    overview = stack.enter_context(opened(path, overview_level=level))
    middle = np.reshape(within, (-1, 2)).mean(0)
    in_place = is_in_place(overview, model, middle, lambda each, part: heights_in(each, band, part, model))
    return overview if in_place else model


def heights_in(dataset: Any, band: int, window: Any, model: Any = None) -> Float[np.ndarray, "rows columns"]:
    """With NaN in every void. An overview does not know its scale, and takes that of its `model`."""
    model = model or dataset
    with np.errstate(invalid="ignore"):
        values = dataset.read(band + 1, window=window).astype(np.float64)
    is_void = dataset.read_masks(band + 1, window=window) == 0
    # GDAL's mask leaves out an alpha band of floats, and any beside a no-data value.
    for number, colour in enumerate(dataset.colorinterp, 1):
        if colour.name == "alpha":
            is_void |= dataset.read(number, window=window) == 0
    odd = ~((values > max(_USUAL_VOIDS)) & (values < 1e30))
    is_void[odd] |= ~(np.abs(values[odd]) < 1e30) | np.isin(values[odd], _USUAL_VOIDS)
    values[is_void] = np.nan
    scale, offset = model.scales[band], model.offsets[band]
    return values if (scale, offset) == (1, 0) else values * scale + offset
