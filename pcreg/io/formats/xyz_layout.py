"""Working out from its first lines how a text cloud is laid out."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io import fields, text
from pcreg.io.records import Records
from pcreg.io.tables.coordinates import Columns, find_columns
from pcreg.io.tables.table import SAMPLE_LINES, Table, parse_table

_SAMPLE_CHARACTERS = 2**18
_POSITION_FIRST = (".xyz", ".xyzn", ".xyzrgb", ".pts")
_NAMED_BY_SUFFIX = {".xyzrgb": fields.COLOURS[0], ".xyzn": fields.NORMALS[0]}
_PTS_ATTRIBUTES = {4: ["intensity"], 6: ["red", "green", "blue"], 7: ["intensity", "red", "green", "blue"]}


@dataclass(frozen=True, eq=False)
class TextLayout:
    """`columns` gives the place of each column of numbers, x, y and z first."""

    table: Table
    columns: dict[str, int]
    width: int
    first_line: int
    is_pts: bool
    claimed: int
    notes: tuple[str, ...]
    first_points: Float[np.ndarray, "n 3"]
    has_depths: bool  # which are read as heights, and written back as depths
    in_degrees: bool

    @property
    def decimal_comma(self) -> bool:
        return "," in self.table.marks

    def cell(self, value: float) -> str:
        cell = f"{value:.15g}"
        if not self.decimal_comma:
            return cell
        return f'"{cell}"'.replace(".", ",") if self.table.separator == "," else cell.replace(".", ",")

    def records(self, values: np.ndarray) -> Records:
        columns = dict(zip(self.columns, values.T, strict=True))
        if self.has_depths:
            columns["z"] = 0 - columns["z"]
        colours = fields.find(columns, *fields.COLOURS)
        if all(np.isin(columns[name], np.arange(256)).all() for name in colours):
            columns |= {name: columns[name].astype(np.uint8) for name in colours}
        return Records(columns, notes=self.notes)


def sniff(path: Path) -> TextLayout:
    with text.open_lines(path) as file:
        sample = file.read(_SAMPLE_CHARACTERS)
        lines = text.visible(sample).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        lines = lines[: -1 if file.read(1) else None][: 5 * SAMPLE_LINES]
    if sample.lstrip().lower().startswith("ncols"):
        raise InputError(f"{path} is an ESRI grid, not a list of points; convert it with `gdal2xyz`")
    table, is_pts = parse_table(path, "\n".join(lines)), path.suffix.lower() == ".pts"
    # CloudCompare can put the number of points under the header.
    if len(table.rows) > 1 and len(table.rows[0].cells) == 1 and table.rows[0].cells[0].isdecimal():
        del table.rows[0]
    first_line = table.rows[0].line
    table.rows = [row for row in table.rows if len(row.cells) > 1 or not is_pts] or table.rows
    width = len(table.header or max((row.cells for row in table.rows), key=len))
    numeric = [column for column in table.columns_with(text.is_value, 0.5) if column < width]
    found = _positions(table, numeric)
    positions = found.coordinates
    others = [column for column in numeric if column not in positions]
    if table.header is None and others and others[0] < positions[0]:
        table.notes.append(f"{path}: it has no header; taking its first column, of whole numbers, as ids")
    first_points = table.numbers(positions, gaps=True)
    names = _names(table, positions, others, is_pts)
    words = [c for c in table.columns_with(bool) if c < width and c not in positions + others]
    lost = [
        f"{table.header[c] if table.header else f'column {c + 1}'} is text, and was left out" for c in words
    ]
    counts = [line.strip() for line in lines[: first_line - 1] if is_pts and line.strip().isdecimal()]
    columns = dict(zip(names, positions + others, strict=True))
    claimed = int(counts[-1][:30]) if counts else 0
    notes = (*table.notes, *lost, *["its depths became heights, which count upwards"] * len(found.depths))
    return TextLayout(
        replace(table, rows=[]),
        columns,
        width,
        first_line,
        is_pts,
        claimed,
        notes,
        first_points,
        bool(found.depths),
        found.in_degrees,
    )


def _positions(table: Table, numeric: list[int]) -> Columns:
    suffix = table.path.suffix.lower()
    if table.header is not None or suffix not in _POSITION_FIRST or len(numeric) < 3:
        return find_columns(table, frames=1)
    with suppress(InputError):
        if suffix == ".xyz":
            return find_columns(replace(table, notes=[]), frames=1)
    return Columns(numeric[:3], {})


def _names(table: Table, positions: list[int], others: list[int], is_pts: bool) -> list[str]:
    if table.header is not None:
        names, taken = [*"xyz"], {*"xyz"}
        for column in others:
            name = table.header[column]
            names.append(f"column_{column + 1}" if not name or fields.plain(name) in taken else name)
            taken.add(fields.plain(names[-1]))
        return names
    values = [
        [(text.number_in(row.cell(c)) or [np.nan])[0] for c in positions + others] for row in table.rows
    ]
    names = fields.names_by_order(np.array(values, np.float64))
    if len(names) == 6 and (known := _NAMED_BY_SUFFIX.get(table.path.suffix.lower())):
        return [*"xyz", *known]
    if is_pts and len(names) in _PTS_ATTRIBUTES and "nx" not in names:
        return [*"xyz", *_PTS_ATTRIBUTES[len(names)]]
    return names
