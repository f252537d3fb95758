"""Clouds as text: XYZ, CSV and PTS, read a batch of lines at a time."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcreg.io import fields, text
from pcreg.io.access import require_count
from pcreg.io.formats import body
from pcreg.io.formats.xyz_layout import TextLayout, sniff
from pcreg.io.frames import Frame
from pcreg.io.guesses import could_be_degrees, guessed
from pcreg.io.motion import Motion
from pcreg.io.parts import Parts
from pcreg.io.records import Records
from pcreg.io.splats import splat_columns
from pcreg.io.tables.columns import unit_in
from pcreg.io.tables.table import Row

_BATCH_LINES = 100_000


class Batch(NamedTuple):
    """Consecutive lines, and which of them hold the points."""

    lines: list[str]
    point_lines: list[int]
    records: Records


def count(path: Path) -> None:
    sniff(path)


def frame(path: Path) -> Frame:
    """The units in headings such as "Easting (ft)", and what had to be assumed about the columns."""
    layout = sniff(path)
    headings = layout.table.header
    x, z = (unit_in(headings[layout.columns[axis]]) if headings else None for axis in "xz")
    doubts = tuple(note.removeprefix(f"{path}: ") for note in layout.table.notes)
    assumed = (f"only its heights name a unit; taking {z.name} for x and y too",) if z and not x else ()
    if layout.in_degrees:
        return Frame(geographic=True, warnings=doubts)
    points = layout.first_points[np.isfinite(layout.first_points).all(1)]
    if could_be_degrees(points):  # but so could a scanner's first column, so more lines must tell
        points = next(batches(path)).points
    return guessed(Frame(x or z, z, warnings=doubts, unit_conflicts=assumed), points)


def batches(path: Path) -> Iterator[Records]:
    return (batch.records for batch in _batches(path, sniff(path)) if batch.point_lines)


def _batches(path: Path, layout: TextLayout) -> Iterator[Batch]:
    claimed, seen, first = layout.claimed, 0, 1
    with text.open_lines(path) as file:
        lines = list(islice(file, layout.first_line - 1))
        yield Batch(lines, [], layout.records(np.empty((0, len(layout.columns)))))
        first += len(lines)
        while lines := list(islice(file, _BATCH_LINES)):
            values, point_lines = _plain_values(layout, lines), list(range(len(lines)))
            if values is None:
                rows, counts = _point_rows(layout, lines, first)
                values, point_lines = _careful_values(layout, rows), [row.line - first for row in rows]
                claimed += counts
            seen, first = seen + len(values), first + len(lines)
            yield Batch(lines, point_lines, layout.records(values))
    require_count(path, claimed, seen)


def _plain_values(layout: TextLayout, lines: list[str]) -> np.ndarray | None:
    """The fast way, for lines that all hold plain numbers and agree with the first on their layout."""
    content, separator = "".join(lines), layout.table.separator
    if "#" in content or "//" in content or '"' in content or (layout.decimal_comma and "." in content):
        return None
    if separator != text.SPACES and content.count(separator) != len(lines) * (layout.width - 1):
        return None
    if layout.decimal_comma:
        lines = [line.replace(",", ".") for line in lines]
    all_numbers = len(layout.columns) == layout.width
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        wanted = list(layout.columns.values())
        delimiter = None if separator == text.SPACES else separator
        values = np.loadtxt(
            lines, comments=None, delimiter=delimiter, usecols=None if all_numbers else wanted, ndmin=2
        )
        if values.shape == (len(lines), len(wanted)):
            return values[:, wanted] if all_numbers else values
    return None


def _point_rows(layout: TextLayout, lines: list[str], first: int) -> tuple[list[Row], int]:
    """The rows that hold points, and how many points the count lines of a PTS file announce."""
    rows, announced, table = [], 0, layout.table
    for number, line in enumerate(lines, first):
        row = Row(number, text.split(text.visible(line), table.separator))
        if not any(row.cells) or row.is_comment or row.cells == table.header:
            continue
        if layout.is_pts and len(row.cells) == 1 and row.cells[0].isdecimal():
            announced += int(row.cells[0][:30])
        elif any(row.cells[layout.width :]) or (layout.is_pts and len(row.cells) < layout.width):
            raise table.error(f"the row has {len(row.cells)} cells where {layout.width} are expected", row)
        else:
            rows.append(row)
    return rows, announced


def _careful_values(layout: TextLayout, rows: list[Row]) -> np.ndarray:
    wanted = list(layout.columns.values())
    others = [[(text.number_in(row.cell(column)) or [np.nan])[0] for column in wanted[3:]] for row in rows]
    points = replace(layout.table, rows=rows).numbers(wanted[:3], gaps=True)
    return np.c_[points, np.array(others, np.float64).reshape(len(rows), len(wanted) - 3)]


def rewrite(path: Path, output: Path, motion: Motion) -> list[str]:
    """Copy the text with only the cells of positions, normals and splats replaced."""
    layout = sniff(path)
    separator = layout.table.separator
    between = r"\s+" if separator == text.SPACES else re.escape(separator)
    quoted_or_separator = re.compile(rf'"[^"]*"|({between})')
    splats = splat_columns(dict.fromkeys(layout.columns, np.empty(0)))
    changing = [*"xyz", *fields.find(layout.columns, *fields.NORMALS), *splats]
    places = [layout.columns[name] for name in changing]
    with output.open("w", encoding=text.stream_encoding(path), errors="surrogateescape", newline="") as file:
        for lines, point_lines, records in _batches(path, layout):
            old, new = (
                np.stack([r.columns[name] for name in changing], 1)
                for r in (records, records.moved_by(motion))
            )
            if layout.has_depths:
                old[:, 2], new[:, 2] = 0 - old[:, 2], 0 - new[:, 2]
            changed = (old != new) & np.isfinite(new)
            for index, values, flags in zip(point_lines, new.tolist(), changed.tolist(), strict=True):
                cells = {
                    place: layout.cell(v)
                    for place, v, flag in zip(places, values, flags, strict=True)
                    if flag
                }
                lines[index] = _with_cells(lines[index], cells, quoted_or_separator, separator)
            file.writelines(lines)
    return list(layout.table.notes)


def _with_cells(line: str, cells: dict[int, str], pattern: re.Pattern[str], separator: str) -> str:
    start = len(line) - len(line.lstrip()) if separator == text.SPACES else 0
    end, parts = len(line.rstrip("\r\n")), [line[:start]]
    for match in pattern.finditer(line, start, end):
        if match[1]:
            parts += line[start : match.start()], match[1]
            start = match.end()
    parts += line[start:end], line[end:]
    for column, cell in cells.items():
        parts[2 * column + 1] = cell
    return "".join(parts)


def save(parts: Parts, header: None, path: Path, suffix: str) -> list[str]:
    names = list(dict.fromkeys([*parts.blank.names(*fields.POSITIONS), *parts.blank.flat()]))
    separator = "," if suffix == ".csv" else " "
    headings = ("# " if suffix == ".xyz" else "") + separator.join(map(body.one_word, names)) + "\n"
    with path.open("wb") as file:
        if suffix != ".xyz" or len(names) > 3:
            file.write(headings.encode(errors="surrogateescape"))
        for columns in map(Records.flat, parts):
            numbers = {name: column.view("u1") for name, column in columns.items() if column.dtype == bool}
            body.write_text_rows(file, {name: numbers.get(name, columns[name]) for name in names}, separator)
    return []
