"""Compare the planes of the bodies in one sheet of the map, pair by pair."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.survey.quality.cells import SURFACE_DEPTH, CellSums, Planes
from pcreg.survey.quality.storeys import are_other_surfaces

SHEET = 256  # cells along a side; a sheet is one task, and one tile of the GeoTIFF
STEEPEST_DEGREES = 20  # of a gentle surface; on a steeper one, a sideways error passes for a vertical one
OBJECT_METRES = 0.16  # a lone cell that differs by more may be a car that left
OBJECT_SPACING_METRES = 2.0  # between the neighbours that are asked, so that a car is not its own company
LEAST_COMPANY = 4  # of the 24 neighbours must share such a difference, for it to be the survey's
FARTHEST_SIDES = 2  # of a cell: surfaces that came further apart sideways were not over each other
_SAME_POINTS_METRES = 2e-4  # what the working copy's rounding leaves between copies of the same points
_NEIGHBOURS = np.array([step for step in np.ndindex(5, 5) if step != (2, 2)]) - 2


@dataclass(frozen=True)
class Overlap:
    """The cells of a sheet that two bodies both cover. Differences are the first's height less the second's.

    The states are the one that was measured, and ahead of it, if the bodies were moved, the one before.
    """

    ends: tuple[int, int]
    cell: Int[np.ndarray, " n"]  # row * SHEET + column, within the sheet
    rows: tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]  # of those cells, in each body's planes
    difference: Float[np.ndarray, "states n"]
    time: Float[np.ndarray, "2 n"]
    smooth: Bool[np.ndarray, " n"]  # in both, and no object
    gentle: Bool[np.ndarray, " n"]  # and smooth: these cells make the figures
    objects: int
    far: int  # gentle cells whose difference before is the whole distance between the two surfaces
    copied: int  # cells in which both hold the same points


def by_sheet(cells: CellSums) -> Iterator[tuple[tuple[int, int], CellSums]]:
    column, row = cells.place // SHEET
    order = np.lexsort((column, row))
    starts = np.flatnonzero(np.diff(column[order]) | np.diff(row[order])) + 1
    for own in np.split(order, starts):
        yield (int(column[own[0]]), int(row[own[0]])), cells.take(own)


def cell_in_sheet(place: Int[np.ndarray, "2 n"]) -> Int[np.ndarray, " n"]:
    return (place[1] & (SHEET - 1)) * SHEET + (place[0] & (SHEET - 1))


def overlaps(
    planes: Mapping[int, Planes],
    roughest: Mapping[int, float],
    side: float,
    metres_per_unit: float,
    usual_ceilings: Mapping[int, float | None] | None = None,
) -> Iterator[Overlap]:
    cells = {body: cell_in_sheet(own.place) for body, own in planes.items()}
    indexed, row_at = None, np.empty(SHEET * SHEET, np.intp)
    for ends in combinations(sorted(planes), 2):
        first, second = ends
        if indexed != first:
            row_at[:], indexed = -1, first
            row_at[cells[first]] = np.arange(len(cells[first]))
        rows = row_at.take(cells[second])
        if not len(j := np.flatnonzero(rows >= 0)):
            continue
        a, b, i = planes[first], planes[second], rows[j]
        if usual_ceilings and (usual := (usual_ceilings[first], usual_ceilings[second])) != (None, None):
            heights, ceilings = np.array([[a.height[i], b.height[j]], [a.ceiling[i], b.ceiling[j]]])
            if not (is_shared := ~are_other_surfaces(heights, ceilings, usual, side)).any():
                continue
            i, j = i[is_shared], j[is_shared]
        cell = cells[second][j]
        difference, slope = a.height[i] - b.height[j], (a.slope.take(i, 1) + b.slope.take(j, 1)) / 2
        smooth = (a.roughness[i] <= roughest[first]) & (b.roughness[j] <= roughest[second])
        # One scan may have seen a floor and its ceiling, and the other only the ceiling.
        lower_is_roofed = np.where(difference > 0, b.is_roofed[j], a.is_roofed[i])
        smooth &= ~lower_is_roofed | (np.abs(difference) <= SURFACE_DEPTH * side)
        objects = np.flatnonzero(smooth)[
            _are_objects(cell[smooth], difference[smooth], side, metres_per_unit)
        ]
        smooth[objects] = False
        gentle = smooth & (slope[0] ** 2 + slope[1] ** 2 <= np.tan(np.radians(STEEPEST_DEGREES)) ** 2)
        copied = (a.count[i] == b.count[j]) & (np.abs(difference) < _SAME_POINTS_METRES / metres_per_unit)
        states, far = difference[None], 0
        if len(a.shift):
            before, is_far = _before(difference, slope, a.shift.take(i, 1) - b.shift.take(j, 1), side)
            states, far = np.array([before, difference]), int((is_far & gentle).sum())
        time = np.array([a.time[i], b.time[j]])
        yield Overlap(ends, cell, (i, j), states, time, smooth, gentle, len(objects), far, int(copied.sum()))


def _before(
    difference: Float[np.ndarray, " n"],
    slope: Float[np.ndarray, "2 n"],
    shift: Float[np.ndarray, "3 n"],
    side: float,
) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The difference with one plane moved back against the other, and where that was too far to have one."""
    sideways = shift[0] ** 2 + shift[1] ** 2
    is_far = sideways > (FARTHEST_SIDES * side) ** 2
    before = difference - shift[2] + slope[0] * shift[0] + slope[1] * shift[1]
    before[is_far] = np.sqrt(sideways[is_far] + shift[2, is_far] ** 2)
    return before, is_far


def _are_objects(
    cell: Int[np.ndarray, " n"], difference: Float[np.ndarray, " n"], side: float, metres_per_unit: float
) -> Bool[np.ndarray, " n"]:
    """Large differences that neither the overlap as a whole nor their neighbours share."""
    step = OBJECT_METRES / metres_per_unit
    is_object = np.abs(difference) > step
    if is_object.any():
        is_object &= np.abs(difference - np.median(difference)) > step
    if is_object.any():
        stride = int(np.clip(round(OBJECT_SPACING_METRES / metres_per_unit / side), 1, SHEET // 8))
        width = SHEET + 4 * stride
        at = (cell // SHEET + 2 * stride) * width + cell % SHEET + 2 * stride
        grid = np.full(width * width, np.nan, np.float32)
        grid[at] = difference
        around = grid.take(at[is_object] + (_NEIGHBOURS @ [width, 1] * stride)[:, None])
        is_object[is_object] = (np.abs(around - grid[at[is_object]]) <= step).sum(0) < LEAST_COMPANY
    return is_object


def raise_separations(separations: Float[np.ndarray, "1+states cells"], overlap: Overlap) -> None:
    """Keep the largest difference of any pair in each cell of a sheet: the highest surface less the lowest.

    The first row is of all cells, as measured. The others are of the smooth ones, in each state.
    """
    sizes, smooth = np.abs(overlap.difference), overlap.cell[overlap.smooth]
    separations[0, overlap.cell] = np.fmax(separations[0, overlap.cell], sizes[-1])
    for state, size in zip(separations[1:], sizes, strict=True):
        state[smooth] = np.fmax(state[smooth], size[overlap.smooth])
