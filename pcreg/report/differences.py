"""Maps of the height difference in the overlaps, before and after."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from PIL import Image

from pcreg.report.areas import Area
from pcreg.report.plot import Plot, polyline
from pcreg.report.scales import Bands, rgb
from pcreg.survey.result import Evidence, Survey

LEAST_UPRIGHT = 0.5  # the z of a normal: a wall has no height difference
MOST_PIXELS = 800  # along a picture's longer side
PIXELS_PER_CELL = 4


@dataclass(frozen=True)
class Gaps:
    """The cells of all pairs in one table. The rows of `gap` are before and after."""

    pair: Int[np.ndarray, " n"]
    place: Float[np.ndarray, "n 2"]
    upright: Float[np.ndarray, " n"]
    gap: Float[np.ndarray, "2 n"]
    side: float

    @classmethod
    def gather(cls, evidence: Evidence) -> "Gaps | None":
        cells = list(evidence.cells.values())
        if not cells:
            return None
        gaps = cls(
            np.repeat(list(evidence.cells), [len(each.after) for each in cells]),
            np.concatenate([each.position[:, :2] for each in cells]),
            np.concatenate([each.normal[:, 2] for each in cells]),
            np.concatenate([[each.before, each.after] for each in cells], 1),
            float(np.median([each.side for each in cells])),
        )
        return gaps.where(np.isfinite(gaps.gap.sum(0) + gaps.place.sum(1) + gaps.upright))

    def where(self, keep: np.ndarray) -> "Gaps | None":
        if not keep.any():
            return None
        return Gaps(self.pair[keep], self.place[keep], self.upright[keep], self.gap[:, keep], self.side)

    @property
    def heights(self) -> Float[np.ndarray, "2 n"]:
        return np.abs(self.gap) / self.upright


@dataclass(frozen=True)
class HeightMap:
    plot: Plot
    box: tuple[float, ...]  # where the picture goes: x, y, width and height, in pixels
    pictures: dict[str, str]  # a data URL for each scale


@dataclass(frozen=True)
class Differences:
    maps: list[list[HeightMap]]  # before and after, for each area
    scales: dict[str, Bands]
    shares: dict[str, Float[np.ndarray, "2 bands"]]


def differences(survey: Survey, gaps: Gaps | None, areas: list[Area]) -> Differences | None:
    level = gaps.where(gaps.upright >= LEAST_UPRIGHT) if gaps else None
    if level is None:
        return None
    heights = level.heights
    scales = {"fine": Bands.spanning(heights, survey.unit), "usgs": Bands.usgs(survey.metres_per_unit)}
    shares = {
        name: np.array([np.bincount(bands.index(row), minlength=len(bands.colours)) for row in heights])
        / heights.shape[1]
        for name, bands in scales.items()
    }
    maps = [_maps(survey, level, area, scales) for area in areas]
    return Differences([both for both in maps if both], scales, shares)


def _maps(survey: Survey, everywhere: Gaps, area: Area, scales: dict[str, Bands]) -> list[HeightMap]:
    plots = [area.plot(460, 520, survey.unit) for _ in range(2)]
    gaps = everywhere.where(plots[0].holds(everywhere.place))
    if gaps is None:
        return []
    extent = float(np.ptp(gaps.place, axis=0).max())
    side = _spacing(gaps, extent)
    pixel = max(side / PIXELS_PER_CELL, extent / MOST_PIXELS)
    brush = int(np.ceil(side / pixel - 1e-6))
    low = gaps.place.min(0) - brush * pixel / 2
    rasters = _paint(gaps, ((gaps.place - gaps.place.min(0)) / pixel + 0.5).astype(int), brush)
    size = np.array(rasters.shape[:0:-1]) * pixel
    corner = plots[0].pixels([low[0], low[1] + size[1]])
    box = (*corner, *(plots[0].pixels([low[0] + size[0], low[1]]) - corner))
    shown = [] if area.is_vast else area.outlines.values()
    outlines = "".join(polyline(plots[0].pixels(corners), closed=True) for corners in shown)
    maps = []
    for plot, title, raster in zip(plots, ("Before", "After"), rasters, strict=True):
        plot.title = title
        plot.draw("edges many" if len(area.outlines) > 100 else "edges", outlines)
        maps.append(HeightMap(plot, box, {name: _png(raster, bands) for name, bands in scales.items()}))
    return maps


def _spacing(gaps: Gaps, extent: float) -> float:
    """How wide to draw a cell: its own side, or more where the cells are only a thin sample."""

    def occupied(side: float) -> int:
        column, row = ((gaps.place - gaps.place.min(0)) / side).astype(int).T
        return int(np.count_nonzero(np.bincount(column * (row.max() + 1) + row)))

    side = max(gaps.side, extent / MOST_PIXELS, 1e-9)
    while side < extent / 60 and occupied(side) < 1.8 * occupied(2 * side):
        side *= 1.4
    return side


def _paint(gaps: Gaps, pixels: Int[np.ndarray, "n 2"], brush: int) -> Float[np.ndarray, "2 rows columns"]:
    """Average each pair within a pixel, then keep the worst pair, so that good ones cannot hide it."""
    columns, rows = pixels.max(0) + brush
    keys, member = np.unique((gaps.pair * rows + pixels[:, 1]) * columns + pixels[:, 0], return_inverse=True)
    centres = np.full((2, rows, columns), -1.0)
    for raster, heights in zip(centres, gaps.heights, strict=True):
        np.maximum.at(raster.ravel(), keys % raster.size, np.bincount(member, heights) / np.bincount(member))
    painted = centres.copy()
    for down, right in np.ndindex(brush, brush):
        part = painted[:, down:, right:]
        np.maximum(part, centres[:, : rows - down, : columns - right], out=part)
    return painted[:, ::-1]


def _png(raster: Float[np.ndarray, "rows columns"], bands: Bands) -> str:
    picture = Image.fromarray(np.where(raster < 0, 0, bands.index(raster) + 1).astype(np.uint8))
    picture.putpalette(rgb(("#ffffff", *bands.colours)).tobytes())
    data = io.BytesIO()
    picture.save(data, "PNG", transparency=0, compress_level=3)
    return "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
