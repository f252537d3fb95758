"""Moving LAS records on their integer grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.io.las.layout import Layout
from pcreg.io.las.normals import Component, turn_normals
from pcreg.io.las.points import MATCHING, POSITION, Raw, chunk_of, fields_of, raw_chunks
from pcreg.io.motion import Linear, Motion, linear_part, turned_directions

_LARGEST = 2**31 - 1
_FINE_GRID = 0.002  # in the file's unit; rounding to this loses nothing that a scanner measures
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)  # SplitMix64's


class OffGridError(Exception):
    """A moved point does not fit in 32 bits with these scales and offsets."""


@dataclass(frozen=True, eq=False)
class Grid:
    scales: Float[np.ndarray, "3"]
    offsets: Float[np.ndarray, "3"]


class Extent:
    """The least and the greatest value seen on each axis."""

    def __init__(self) -> None:
        self.low, self.high = np.full(3, np.inf), np.full(3, -np.inf)

    def include(self, values: Float[np.ndarray, "3 n"]) -> None:
        self.low, self.high = np.minimum(self.low, values.min(1)), np.maximum(self.high, values.max(1))

    @property
    def fits(self) -> np.ndarray:
        return (self.low >= -_LARGEST - 1) & (self.high <= _LARGEST)


def rounding_dither(
    times: Float[np.ndarray, " n"], scales: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "3 n"]:
    """Steps to add before points are rounded to a coarse grid, and to subtract when they are moved back.

    Plain rounding would shift all the points of a place alike, by up to half a step, and so lose a
    correction of millimetres on a grid of centimetres. These follow from the times, so they repeat.
    """
    bits = np.ascontiguousarray(times, np.float64).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(29))) * _MIXERS[:, None]
    mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIXERS[::-1, None]
    return ((mixed >> np.uint64(11)) / 2.0**53 - 0.5) * (scales > _FINE_GRID)[:, None]


def _placed(
    layout: Layout, raw: Raw, motion: Motion, grid: Grid
) -> Iterator[tuple[Any, Callable[[], Linear], np.ndarray]]:
    """Each group of rows with what finds its turn, and its new (3, n) position in whole steps of the grid."""
    integers = fields_of(layout, raw)["xyz"]
    chunk = None if motion.is_one_matrix else motion.timed(chunk_of(layout, raw))
    for rows, correction in motion.groups(None if chunk is None else motion.owners(chunk)):
        matrix = correction.matrix
        if chunk is not None and correction.varies:
            times = chunk.times_of(rows)
            points = correction.move(chunk.points[rows], times, chunk.fields_of(rows))
            steps = np.subtract(points.T, grid.offsets[:, None], order="C")
            steps /= grid.scales[:, None]
            if times is not None:
                steps += rounding_dither(times, grid.scales) * (-1 if correction.undoes else 1)
        else:
            # From steps to steps in one product, which is exact for the identity.
            linear = matrix[:3, :3] * layout.scales / grid.scales[:, None]
            shift = (matrix[:3, :3] @ layout.offsets - grid.offsets + matrix[:3, 3]) / grid.scales
            steps = linear @ integers[rows].T.astype(np.float64, order="C")
            steps += shift[:, None]
        yield rows, partial(linear_part, correction, chunk, rows), np.rint(steps, out=steps)


def move_records(
    layout: Layout, raw: Raw, motion: Motion, grid: Grid, normals: list[Component], extent: Extent
) -> None:
    fields = fields_of(layout, raw)
    has_waveforms = "waveform_direction" in (fields.dtype.names or ())
    for rows, find_turn, steps in _placed(layout, raw, motion, grid):
        extent.include(steps)
        if not extent.fits.all():
            raise OffGridError
        for axis in range(3):
            fields["xyz"][rows, axis] = steps[axis]
        if not (normals or has_waveforms) or ((linear := find_turn()) == np.eye(3)).all():
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            if has_waveforms:
                fields["waveform_direction"][rows] = turned_directions(
                    linear, fields["waveform_direction"][rows]
                )
            if normals:
                turn_normals(normals, raw, rows, linear)


def fitting_grid(layout: Layout, motion: Motion) -> Grid:
    """A grid that holds the moved points, measured from the points since a header's bounds may be wrong."""
    old, extent = Grid(layout.scales, layout.offsets), Extent()
    for raw in raw_chunks(layout, POSITION if motion.is_one_matrix else MATCHING):
        for _, _, steps in _placed(layout, raw, motion, old):
            extent.include(steps)
    # A whole number of steps from the old offsets, so that a point that stays put is not rounded again.
    middle = np.round((extent.low + extent.high) / 2, -5)
    reach = np.maximum(extent.high - middle, middle - extent.low) + 2
    coarsening = 10 ** np.maximum(np.ceil(np.log10(reach / _LARGEST)), 0)
    return Grid(
        np.where(extent.fits, old.scales, old.scales * coarsening),
        np.where(extent.fits, old.offsets, old.offsets + middle * old.scales),
    )
