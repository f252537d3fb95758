"""Write `difference.tif`, and keep what the report shows of it."""

from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pcreg import io
from pcreg.errors import InputError
from pcreg.io.crs import raster_crs
from pcreg.io.formats.geotiff import opened
from pcreg.io.raster_output import written_raster
from pcreg.survey.difference.detection import Volume, VolumeSums, level_of_detection, unexplained
from pcreg.survey.difference.layers import Layers, Sheets, as_layers
from pcreg.survey.quality.overlaps import SHEET
from pcreg.survey.running.workspace import Workspace

NAME, NO_DATA = "difference.tif", -9999.0
BANDS = ("difference", "level of detection at 95%")
_SAMPLE = 200_000  # cells that give the size of the errors
_MOST_SQUARES = 2**20  # kept for the report's map, however large the survey
# A raster may have this many tiles, and so many more for each that holds data: a long diagonal corridor fits.
_FREE_TILES, _TILES_PER_SHEET = 4096, 100


@dataclass(frozen=True)
class DifferenceMap:
    """Lengths, heights among them, are in the survey's horizontal unit."""

    reference: tuple[str, ...]
    cell: float
    area: float
    level: float  # the median level of detection
    gained: Volume
    lost: Volume
    is_written: bool  # sites that lie too far apart share no raster
    centres: Float[np.ndarray, "n 2"]  # of squares of one or more cells
    means: Float[np.ndarray, " n"]  # of the changed cells in each; 0 where most of it did not change
    square: float


def as_record(found: DifferenceMap | None) -> dict[str, Any]:
    """What `quality.json` holds of it."""
    if found is None:
        return {}
    plain = {name: getattr(found, name) for name in ("reference", "cell", "area", "level")}
    return {"difference": plain | {"gained": asdict(found.gained), "lost": asdict(found.lost)}}


def write_map(
    sheets: Sheets, reference: tuple[str, ...], frame: io.Description, out: Path, workspace: Workspace
) -> DifferenceMap | None:
    """None if no cell lies on both the reference and another body."""
    samples, corners, count = [], [], 0
    stride = 1 + len(sheets.keys) * SHEET**2 // _SAMPLE // 2 * 2
    for place, cell, values in sheets.cells(workspace):
        samples.append(values[:, ::stride].astype(float))
        within = np.array(np.divmod(cell, SHEET), int)[::-1]
        corners += [np.multiply(place, SHEET) + end for end in (within.min(1), within.max(1) + 1)]
        count += len(cell)
    if not count:
        return None
    sample, low, high = np.hstack(samples), np.min(corners, 0), np.max(corners, 0)
    sums = VolumeSums(sheets.side, unexplained(sample[0], sample[1]))
    step = min(2 ** int(np.ceil(np.log2(max(count / _MOST_SQUARES, 1)) / 2)), SHEET)
    is_written = np.prod((high - low) / SHEET) <= _FREE_TILES + _TILES_PER_SHEET * len(samples)

    squares = []
    with (
        written_raster(out / NAME, **_profile(sheets, low, high, frame))
        if is_written
        else nullcontext() as file
    ):
        for place, cell, values in sheets.cells(workspace):
            layers, corner = as_layers(cell, values), np.multiply(place, SHEET)
            level = level_of_detection(layers, sums.extra)
            squares.append(_squares(layers.difference, sums.add(layers, level), step, corner))
            if file is not None:
                (left, bottom), (right, top) = np.clip([low - corner, high - corner], 0, SHEET).tolist()
                bands = np.nan_to_num([layers.difference, level], nan=NO_DATA)[:, bottom:top, left:right]
                row, column = high[1] - corner[1] - top, corner[0] + left - low[0]
                file.write(
                    bands[:, ::-1], window=((row, row + top - bottom), (column, column + right - left))
                )
        if file is not None:
            file.descriptions, file.units = BANDS, (frame.unit,) * 2
    # QGIS keeps a raster's statistics there, and would stretch the new one by those of the old.
    (out / f"{NAME}.aux.xml").unlink(missing_ok=True)
    x, y, means = np.hstack(squares)
    gained, lost = sums.volumes()
    return DifferenceMap(
        reference,
        sheets.side,
        count * sheets.side**2,
        float(np.median(level_of_detection(Layers(*sample), sums.extra))),
        gained,
        lost,
        bool(is_written),
        np.c_[x, y] * sheets.side + sheets.origin,
        means,
        step * sheets.side,
    )


def _profile(
    sheets: Sheets, low: Int[np.ndarray, "2"], high: Int[np.ndarray, "2"], frame: io.Description
) -> dict[str, Any]:
    from rasterio import Affine

    (width, height), side = (high - low).tolist(), sheets.side
    west, north = np.add(sheets.origin, np.array([low[0], high[1]]) * side).tolist()
    return {
        **{"driver": "GTiff", "width": width, "height": height, "count": len(BANDS), "dtype": "float32"},
        **{
            "nodata": NO_DATA,
            "crs": raster_crs(frame.crs),
            "transform": Affine(side, 0, west, 0, -side, north),
        },
        **{"tiled": True, "blockxsize": SHEET, "blockysize": SHEET, "sparse_ok": True, "bigtiff": "if_safer"},
        **{"compress": "deflate", "zlevel": 1, "predictor": 3},
    }


def _squares(
    difference: np.ndarray, changed: np.ndarray, step: int, corner: Int[np.ndarray, "2"]
) -> Float[np.ndarray, "3 n"]:
    """The centre, in cells, and the mean change of each square that has a difference."""

    def total(image: np.ndarray) -> np.ndarray:
        return image.reshape(SHEET // step, step, -1, step).sum((1, 3))

    covered, counted = total(~np.isnan(difference)), total(changed)
    means = np.where(
        2 * counted >= covered, total(np.where(changed, difference, 0)) / np.maximum(counted, 1), 0
    )
    row, column = np.nonzero(covered)
    return np.array([corner[0] + (column + 0.5) * step, corner[1] + (row + 0.5) * step, means[row, column]])


def remove_older_map(out: Path) -> None:
    """An earlier run's map must not be taken for this one's. Any other file of that name is the user's."""
    is_ours = False
    if (out / NAME).exists():
        with suppress(InputError), opened(out / NAME) as file:
            is_ours = file.descriptions == BANDS
    if is_ours:
        (out / NAME).unlink()
