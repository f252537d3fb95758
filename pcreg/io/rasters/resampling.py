"""A moved elevation model, seen from the pixels of any grid: each asks where its ground came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.io.rasters.interpolation import Heights

_Points = Float[np.ndarray, "n 3"]
_Image = Float[np.ndarray, "rows columns"]
Window = tuple[tuple[int, int], tuple[int, int]]  # the first row and the one past the last; then columns

SAME_PLACE = 1e-3  # pixels
CACHE_BYTES = 256 * 2**20  # holds the strips under a row of windows; GDAL's own limit grows with the machine
_READ_PIXELS = 2**22  # at once, of a model that is averaged
_LEAST_COVER = 0.75  # of a block, for its mean to stand for its middle
_NODE_STEP = 8  # pixels between the places where the correction is solved; a warp is straight over so few
_MOST_STEPS = 8
_STENCIL = 3  # pixels that the interpolation may look beyond a place


class Resampled(NamedTuple):
    heights: _Image  # NaN in voids
    source: Window  # the part of the model that was read
    column: _Image  # where in that part each pixel's ground lay, if it is no void
    row: _Image


@dataclass(frozen=True)
class MovedModel:
    read: Callable[[Window], _Image]  # heights, with NaN in voids
    place: Any  # the affine transform of its pixels' corners
    shape: tuple[int, int]
    relief: tuple[float, float]  # its least height and its greatest
    move: Callable[[_Points], _Points]
    near: tuple[float, float] | None = None  # a place in it near where it is wanted, if it is vast

    def pixel(self) -> float:
        """The side of a square as large as one of its pixels, once moved."""
        start = np.array([*self._start(), self.relief[0]])
        return float(abs(np.linalg.det(self._stretch(start)) * self.place.determinant) ** 0.5)

    def _start(self) -> tuple[float, float]:
        return self.near or self.place @ (self.shape[1] / 2, self.shape[0] / 2)

    def _stretch(self, point: Float[np.ndarray, "3"]) -> Float[np.ndarray, "2 2"]:
        """The derivative of `move` in plan."""
        step = abs(self.place.determinant) ** 0.5
        moved = self.move(point + step * np.eye(3, k=-1))[:, :2]
        return (moved[1:] - moved[0]).T / step

    def outline(self) -> Float[np.ndarray, "n 2"]:
        """Places on the map whose hull holds all of the moved model."""
        shares, (rows, columns) = np.linspace(0, 1, 33), self.shape
        x, y = self.place @ (np.repeat(shares, 33) * columns, np.tile(shares, 33) * rows)
        return np.concatenate([self.move(np.c_[x, y, np.full(len(x), z)])[:, :2] for z in self.relief])

    def on(self, grid: Any, window: Window) -> Resampled | None:
        """The model at the pixel centres of a window of `grid`; None if it does not reach there."""
        low, span = self.relief[0], max(self.relief[1] - self.relief[0], 1.0)
        bottom, top = (self._origins(grid, window, height) for height in (low, low + span))
        both = np.stack([bottom[:2], top[:2]])
        first = np.maximum(np.floor(both.min((0, 2, 3))) - _STENCIL, 0).astype(int)
        end = np.minimum(np.ceil(both.max((0, 2, 3))) + _STENCIL, self.shape[::-1]).astype(int)
        source = (int(first[1]), int(end[1])), (int(first[0]), int(end[0]))
        if (first >= end).any() or np.isnan(values := self.read(source)).all():
            return None

        shape = window[0][1] - window[0][0], window[1][1] - window[1][0]
        middle, local = (np.nanmin(values) + np.nanmax(values)) / 2, np.nanmax(values) - np.nanmin(values)
        rates = (top - bottom) / span
        base = bottom + (middle - low) * rates - np.r_[first, 0][:, None, None]
        start = _between_nodes(base, shape)
        is_even = np.ptp(rates, axis=(1, 2)).max() * span < 1e-6
        rate = rates[:, :1, :1] if is_even else _between_nodes(rates, shape)
        sway = float(np.hypot(*rates[:2]).max() * local)
        column, row, heights = _settled(values - middle, start[:2], rate[:2], sway)
        return Resampled(start[2] + rate[2] * heights, source, column, row)

    def _origins(self, grid: Any, window: Window, height: float) -> Float[np.ndarray, "3 j i"]:
        """For ground of this height under each node: its column and row in the model, and its new height."""
        rows, columns = (np.arange(first, end + _NODE_STEP, _NODE_STEP) + 0.5 for first, end in window)
        wanted = np.stack(grid @ np.meshgrid(columns, rows), -1).reshape(-1, 2)
        points = np.tile([*self._start(), height], (len(wanted), 1))
        for _ in range(_MOST_STEPS):
            moved = self.move(points)
            step = (wanted - moved[:, :2]) @ np.linalg.inv(self._stretch(points.mean(0))).T
            if np.abs(step).max() < 1e-3 * SAME_PLACE * abs(self.place.determinant) ** 0.5:
                break
            points[:, :2] += step
        column, row = ~self.place @ points[:, :2].T
        return np.reshape([column - 0.5, row - 0.5, moved[:, 2]], (3, len(rows), len(columns)))


def coarsened(model: MovedModel, side: float) -> MovedModel:
    """With its pixels averaged in the largest blocks that fit in a square of this side."""
    if (k := int(side / model.pixel() + 0.01)) < 2:
        return model

    def read(window: Window) -> _Image:
        (top, bottom), (left, right) = window
        step, parts = max(1, _READ_PIXELS // (k * k * (right - left))), []
        for first in range(top, bottom, step):
            fine = model.read(((k * first, k * min(first + step, bottom)), (k * left, k * right)))
            blocks = fine.reshape(-1, k, right - left, k)
            count = (~np.isnan(blocks)).sum((1, 3))
            parts.append(np.nansum(blocks, (1, 3)) / np.where(count >= _LEAST_COVER * k * k, count, np.nan))
        return np.concatenate(parts)

    shape = model.shape[0] // k, model.shape[1] // k
    return replace(model, read=read, place=model.place @ model.place.scale(k), shape=shape)


def _between_nodes(nodes: Float[np.ndarray, "3 j i"], shape: tuple[int, int]) -> Float[np.ndarray, "3 r c"]:
    shares = np.arange(_NODE_STEP) / _NODE_STEP
    wide = nodes[:, :, :-1, None] + np.diff(nodes, axis=2)[..., None] * shares
    wide = wide.reshape(3, nodes.shape[1], -1)[:, :, : shape[1]]
    whole = wide[:, :-1, None] + np.diff(wide, axis=1)[:, :, None] * shares[:, None]
    return whole.reshape(3, -1, shape[1])[:, : shape[0]]


def _settled(
    values: _Image, start: Float[np.ndarray, "2 r c"], rate: Float[np.ndarray, "2 #r #c"], sway: float
) -> tuple[_Image, _Image, _Image]:
    """Under a tilt, where ground came from depends on its height, by up to `sway` pixels."""
    surface, place = Heights(values), start
    if sway > SAME_PLACE:
        # A pixel whose first guess falls in a void may yet belong to the ground beside it.
        guide = surface.filled() if sway > 0.1 else surface
        for _ in range(1 + (sway > 1)):
            place = start + rate * np.nan_to_num(guide.nearest(*place))
    if np.abs(place - (whole := np.rint(place))).max() < SAME_PLACE:
        return whole[0], whole[1], surface.nearest(*whole)
    heights = surface.at(*place)
    for _ in range(_MOST_STEPS * (sway > SAME_PLACE)):
        better = start + rate * heights
        if not (unsettled := (np.abs(better - place) > 2 * SAME_PLACE).any(0)).any():
            break
        place[:, unsettled] = better[:, unsettled]
        heights[unsettled] = surface.at(*place[:, unsettled])
    return place[0], place[1], heights
