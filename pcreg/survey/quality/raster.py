"""Write the separations as GeoTIFFs, a sheet at a time."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from jaxtyping import Int

from pcreg.errors import InputError
from pcreg.io.crs import raster_crs
from pcreg.io.raster_output import written_raster
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.overlaps import SHEET
from pcreg.survey.running.workspace import Workspace

RASTERS = ("separation.tif", "separation_smooth.tif")
NO_DATA = -9999.0
# A raster may have this many tiles, and so many more for each that holds data: a long diagonal corridor fits.
_FREE_TILES, _TILES_PER_SHEET = 4096, 100


def write_rasters(found: Measurement, crs: str | None, unit: str, out: Path, workspace: Workspace) -> None:
    import rasterio
    from rasterio.windows import Window

    low, high = _extent(found, unit)
    width, height = (high - low).tolist()
    profile = {
        "width": width,
        "height": height,
        "count": 1,
        "dtype": "float32",
        "nodata": NO_DATA,
        "crs": raster_crs(crs),
        "transform": rasterio.Affine(
            found.cell, 0, low[0] * found.cell, 0, -found.cell, high[1] * found.cell
        ),
        **{"tiled": True, "blockxsize": SHEET, "blockysize": SHEET, "sparse_ok": True, "bigtiff": "if_safer"},
        **{"compress": "deflate", "zlevel": 1},
    }
    with ExitStack() as stack:
        rasters = [stack.enter_context(written_raster(out / name, **profile)) for name in RASTERS]
        for place in sorted(found.sheets, key=lambda place: (-place[1], place[0])):
            record, corner = workspace.finished(found.sheets[place]), np.array(place) * SHEET
            (left, bottom), (right, top) = np.clip([low - corner, high - corner], 0, SHEET).tolist()
            window = Window(corner[0] + left - low[0], high[1] - corner[1] - top, right - left, top - bottom)
            for raster, values in zip(rasters, record["separations"], strict=True):
                grid = np.full(SHEET * SHEET, NO_DATA, np.float32)
                grid[record["cell"]] = np.nan_to_num(values, nan=NO_DATA)
                raster.write(grid.reshape(SHEET, SHEET)[bottom:top, left:right][::-1], 1, window=window)
        for raster in rasters:
            raster.descriptions, raster.units = ("separation",), (unit,)
            levels = max(1, int(np.ceil(np.log2(max(width, height) / SHEET))))
            raster.build_overviews([2 ** (n + 1) for n in range(levels)], rasterio.enums.Resampling.average)
    for name in RASTERS:
        # QGIS keeps a raster's statistics there, and would stretch the new one by those of the old.
        (out / f"{name}.aux.xml").unlink(missing_ok=True)


def _extent(found: Measurement, unit: str) -> Int[np.ndarray, "2 2"]:
    """The corners of the overlap, in cells."""
    centres, half = found.pixels.centres, found.pixels.side / 2
    tiles = np.prod(np.ptp(list(found.sheets), axis=0) + 1.0)
    if tiles > _FREE_TILES + _TILES_PER_SHEET * len(found.sheets):
        along = centres[:, np.ptp(centres, axis=0).argmax()]
        one, other = (f"({x:.0f}, {y:.0f})" for x, y in centres[[along.argmin(), along.argmax()]])
        raise InputError(
            f"there are overlaps at {one} and at {other}, and one raster of {found.cell:g} {unit} cells over "
            "both would be nearly empty; check each site on its own, or give a larger --cell"
        )
    return np.rint(np.array([centres.min(0) - half, centres.max(0) + half]) / found.cell).astype(int)
