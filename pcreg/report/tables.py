"""The tables of tiles, pairs, and control and check points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcreg.report.verdict import noun, remark
from pcreg.report.words import Unit, decimal, sentence
from pcreg.survey.result import Survey


@dataclass(frozen=True)
class Column:
    heading: str
    cells: Sequence[str]
    style: str = "number"  # number | name | status | remark
    unit: str = ""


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


def tile_table(survey: Survey) -> list[Column]:
    tiles = survey.tiles
    shifts, turns = [tile.shift for tile in tiles], [tile.turn for tile in tiles]
    columns = [
        Column(noun(survey).capitalize(), [tile.name for tile in tiles], "name"),
        Column("Status", [tile.status for tile in tiles], "status"),
        _numbers("Points", [tile.points for tile in tiles], 0),
        *_lengths(survey, {f"Shift {name}": _axis(shifts, axis) for axis, name in enumerate("xyz")}),
        *(_numbers(f"Turn {name}", _axis(turns, axis), 4, "°") for axis, name in enumerate("xyz")),
    ]
    ppm = [None if tile.scale is None else (tile.scale - 1) * 1e6 for tile in tiles]
    if any(abs(value or 0) > 0.01 for value in ppm):
        columns.append(_numbers("Scale", ppm, 1, "ppm"))
    columns += _lengths(survey, {"Precision": [tile.sigma for tile in tiles]})
    if len({tile.group for tile in tiles if tile.status not in ("failed", "isolated")}) > 1:
        columns.append(_numbers("Group", [tile.group for tile in tiles], 0))
    return columns + _if_any("Remark", [sentence(remark(tile)) for tile in tiles])


def pair_table(survey: Survey) -> list[Column]:
    pairs = survey.pairs
    return [
        Column("Source", [pair.source for pair in pairs], "name"),
        Column("Target", [pair.target for pair in pairs], "name"),
        Column("Status", [pair.status.replace("_", " ") for pair in pairs], "status"),
        _numbers("Matched cells", [pair.matches for pair in pairs], 0),
        *_lengths(survey, {"Before": [p.rms_before for p in pairs], "After": [p.rms_after for p in pairs]}),
        *_if_any("Remark", [sentence(pair.message) for pair in pairs]),
    ]


def point_table(survey: Survey, role: str) -> list[Column]:
    points = [point for point in survey.control if point.role == role]
    if not points:
        return []
    return [
        Column("Point", [point.id for point in points], "name"),
        *(
            Column(
                name, [decimal(point.position[axis], 3, grouped=False) for point in points], unit=survey.unit
            )
            for axis, name in enumerate(("Easting", "Northing", "Height"))
        ),
        *_lengths(survey, {"Before": [p.before for p in points], "After": [p.after for p in points]}),
        Column("Lies in", [", ".join(point.tiles) for point in points], "remark"),
        *_if_any("Remark", [sentence(point.message) for point in points]),
    ]
