"""The tables of tiles, pairs, and control and check points."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pcreg.report.verdict import USED, noun, remark
from pcreg.report.words import Unit, axis_names, capitalised, decimal
from pcreg.survey.result import Survey, Tile

MOST_ROWS = 4000  # the pairs of a thousand tiles; ten times as many stall a browser

Row = TypeVar("Row")


@dataclass(frozen=True)
class Column:
    heading: str
    cells: Sequence[str]
    style: str = "number"  # number | name | status | remark
    unit: str = ""


def _worst(rows: Sequence[Row], badness: Callable[[Row], tuple[bool, float]]) -> Sequence[Row]:
    return rows if len(rows) <= MOST_ROWS else sorted(rows, key=badness, reverse=True)[:MOST_ROWS]


def _lengths(survey: Survey, columns: dict[str, Sequence[float | None]]) -> list[Column]:
    """Columns that will be compared share one unit."""
    unit = Unit.suiting(survey.unit, (value for values in columns.values() for value in values))
    return [Column(name, [*map(unit.number, values)], unit=unit.name) for name, values in columns.items()]


def _numbers(heading: str, values: Sequence[float | None], places: int, unit: str = "") -> Column:
    return Column(heading, [decimal(value, places) for value in values], unit=unit)


def _axis(vectors: Sequence[np.ndarray | None], axis: int) -> list[float | None]:
    return [None if vector is None else float(vector[axis]) for vector in vectors]


def _if_any(heading: str, remarks: list[str]) -> list[Column]:
    return [Column(heading, remarks, "remark")] if any(remarks) else []


def _axis_units(survey: Survey) -> tuple[str, str, str]:
    """Shifts and positions are in each axis's own unit, and heights may have another."""
    return survey.unit, survey.unit, survey.height_unit


def _shifts(survey: Survey, tiles: Sequence[Tile]) -> list[Column]:
    shifts = [_axis([tile.shift for tile in tiles], axis) for axis in range(3)]
    units = [Unit.suiting(unit, itertools.chain(*shifts)) for unit in _axis_units(survey)]
    return [
        Column(f"Shift {name}", [*map(unit.number, values)], unit=unit.name)
        for name, values, unit in zip("xyz", shifts, units, strict=True)
    ]


def tile_table(survey: Survey) -> list[Column]:
    tiles = _worst(survey.tiles, lambda tile: (tile.status != "aligned", tile.sigma or 0))
    turns = [tile.turn for tile in tiles]
    columns = [
        Column(noun(survey).capitalize(), [tile.name for tile in tiles], "name"),
        Column("Status", [tile.status for tile in tiles], "status"),
        _numbers("Points", [tile.points or None for tile in tiles], 0),
        *_shifts(survey, tiles),
        *(_numbers(f"Turn {name}", _axis(turns, axis), 4, "°") for axis, name in enumerate("xyz")),
    ]
    ppm = [None if tile.scale is None else (tile.scale - 1) * 1e6 for tile in tiles]
    if any(abs(value or 0) > 0.01 for value in ppm):
        columns.append(_numbers("Scale", ppm, 1, "ppm"))
    columns += _lengths(survey, {"Precision": [tile.sigma for tile in tiles]})
    if len({tile.group for tile in tiles if tile.status != "isolated"} - {None}) > 1:
        columns.append(_numbers("Group", [tile.group for tile in tiles], 0))
    return columns + _if_any("Remark", [capitalised(remark(tile)) for tile in tiles])


def pair_table(survey: Survey) -> list[Column]:
    pairs = _worst(survey.pairs, lambda pair: (pair.status not in USED, pair.rms_after or 0))
    return [
        Column("Source", [pair.source for pair in pairs], "name"),
        Column("Target", [pair.target for pair in pairs], "name"),
        Column("Status", [pair.status.replace("_", " ") for pair in pairs], "status"),
        _numbers("Matched cells", [pair.matches for pair in pairs], 0),
        *_lengths(survey, {"Before": [p.rms_before for p in pairs], "After": [p.rms_after for p in pairs]}),
        *_if_any("Remark", [capitalised(pair.message) for pair in pairs]),
    ]


def point_table(survey: Survey, role: str) -> list[Column]:
    points = [point for point in survey.control if point.role == role]
    if not points:
        return []
    return [
        Column("Point", [point.id for point in points], "name"),
        *(
            Column(name, [decimal(point.position[axis], 3, grouped=False) for point in points], unit=unit)
            for axis, (name, unit) in enumerate(zip(axis_names(survey.crs), _axis_units(survey), strict=True))
        ),
        *_lengths(survey, {"Before": [p.before for p in points], "After": [p.after for p in points]}),
        Column("Lies in", [", ".join(point.tiles) for point in points], "remark"),
        *_if_any("Remark", [capitalised(point.message) for point in points]),
    ]
