"""Trajectories as text: tables with headings, DJI's text and TUM. They can run to a million rows."""

import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from pcreg.errors import InputError
from pcreg.io import text
from pcreg.io.tables import columns
from pcreg.io.tables.table import SAMPLE_LINES, Row, Table, declared_separator
from pcreg.io.trajectories import headings
from pcreg.io.trajectories.attitude import (
    Angles,
    Quaternions,
    Spelling,
    Travel,
    Values,
    spelling_of_angles,
    spelling_of_quaternions,
)
from pcreg.io.trajectories.trajectory import (
    Positions,
    Trajectory,
    checked_times,
    on_a_plane,
    require_on_earth,
)

_LEAST_NUMBERS = 4  # in a row: a time and a position
_NO_VALUE = re.compile(r"\W*(n/?a|null|none)?\W*", re.IGNORECASE)
_DECIMALS = {"length": 4, "degrees": 6, "radians": 8, "place": 11}  # each keeps a tenth of a millimetre


@dataclass(frozen=True)
class _Layout:
    separator: str
    labels: list[str]  # each column's heading, and the unit under it
    columns: dict[str, int]
    first: int  # the line that the rows start on, from 0
    width: int

    def find(self, *names: str) -> list[int]:
        """The columns of all these, or none."""
        return [self.columns[name] for name in names] if self.columns.keys() >= set(names) else []


def read_table(path: Path, start: bytes) -> Trajectory:
    """`start` is the beginning of the file, which shows how its lines end."""
    content, encoding = text.read_text(path)
    lines = content.split("\n")
    layout = _layout(path, lines, declared_separator(content))
    del content
    place = layout.find("x", "y", "z") or layout.find("longitude", "latitude", "z")
    turn = next(filter(None, (layout.find(*names) for names in _ATTITUDES)), [])
    wander = layout.find("wander") * (len(turn) == 3)
    rows, values, mark = _numbers(path, lines, layout, [layout.columns["time"], *place, *turn, *wander])
    times = checked_times(path, values[:, 0], values[:, 1:], lambda row: f"line {rows[row] + 1}")

    geographic = not layout.find("x", "y", "z")
    scale = _to_degrees(path, values[:, 1:3], layout.labels[place[1]]) if geographic else np.ones(3)
    positions, angles = values[:, 1:4] * scale, values[:, 4 : 4 + len(turn)].copy()
    if wander:
        angles[:, 2] -= values[:, -1]
    travel = Travel.of(times, on_a_plane(positions, geographic))
    spelling, notes = _spelling(path, angles, travel, [layout.labels[column] for column in turn], layout)

    def encode(moved: Positions, attitude: Rotation | None) -> bytes:
        new, kinds = moved / scale, ["place" if geographic else "length"] * 2 + ["length"]
        if spelling is not None and attitude is not None:
            new = np.c_[new, values[:, 4 : 4 + len(turn)] + spelling.values(attitude, angles) - angles]
            kinds += [spelling.unit if isinstance(spelling, Angles) else "radians"] * len(turn)
        edited = _edited(lines, rows, layout.separator, mark, [*place, *turn], new, kinds)
        return ("\r\n" if b"\r" in start else "\n").join(edited).encode(encoding, "replace")

    across, up = (columns.unit_in(layout.labels[column]) for column in place[1:])
    attitude = None if spelling is None else spelling.attitude(angles)
    return Trajectory(path, times, positions, attitude, geographic, encode, (across, up), notes)


_ATTITUDES = headings.ANGLES, headings.QUATERNION, headings.NUMBERED_QUATERNION


def _layout(path: Path, lines: list[str], separator: str | None) -> _Layout:
    head = [line[:4096] for line in lines[: 10 * SAMPLE_LINES]]
    separator = separator or text.separator_of([line for line in head if line.strip()][:SAMPLE_LINES])
    rows = [Row(number, text.split(line, separator)) for number, line in enumerate(head)]
    data = [row for row in rows if row.numbers >= _LEAST_NUMBERS and not _is_comment(head[row.line])]
    if not data:
        raise InputError(f"{path} is no trajectory: it has no rows with a time and a position")
    above = [(n, headings.cells_of(head[n], separator)) for n in range(data[-1].line) if rows[n].numbers < 2]
    named = next(((n, cells) for n, cells in above if len(headings.columns_of(cells)) >= 3), None)
    if named is None:
        width = max(column for column, cell in enumerate(data[-1].cells, 1) if cell)
        if width not in headings.BY_WIDTH:
            raise InputError(
                f"{path} has {width} columns, and no headings that say which is which; add a first line such "
                "as: time x y z roll pitch heading"
            )
        names = list(headings.BY_WIDTH[width])
        return _Layout(separator, names, headings.columns_of(names), data[0].line, width)

    line, labels = named
    found, first = headings.columns_of(labels), next(row.line for row in data if row.line > line)
    needed = ["time", *(("longitude", "latitude") if "latitude" in found and "x" not in found else "xy"), "z"]
    needed += next((list(names) for names in _ATTITUDES[1:] if found.keys() & set(names)), [])
    if missing := [name for name in needed if name not in found]:
        raise InputError(f"{path}, line {line + 1}: no heading names its {' or '.join(missing)}")
    under = [cells for n, cells in above if line < n < first and len(cells) == len(labels)]
    if under:
        labels = [f"{label} ({unit})" for label, unit in zip(labels, under[0], strict=True)]
    return _Layout(separator, labels, found, line + 1, len(labels))


def _is_comment(line: str) -> bool:
    return text.is_comment(line) or line.lstrip().startswith("%")


def _numbers(
    path: Path, lines: list[str], layout: _Layout, wanted: list[int]
) -> tuple[list[int], Values, str]:
    """The lines that hold a row, the values of these columns, and the decimal mark."""
    table, rows, values = Table(path, layout.separator, layout.labels, []), [], array("d")
    for number in range(layout.first, len(lines)):
        cells = text.split(lines[number], layout.separator)
        try:
            row = [float(cells[column]) for column in wanted]
            if "." not in table.marks and (dotted := [cells[c] for c in wanted if "." in cells[c]]):
                table.marks["."] = number + 1, dotted[0]
        except (ValueError, IndexError):
            table.rows = [Row(number + 1, cells)]
            # A title, a total or the headings again have no time. A row that has lost its time is a fault.
            time = table.rows[0].cell(wanted[0])
            is_lost = _NO_VALUE.fullmatch(time) and table.rows[0].numbers >= len(wanted) - 1
            if _is_comment(lines[number]) or not (is_lost or re.search(r"\d", time)):
                continue
            if len(cells) <= max(wanted):
                raise table.error("the row is cut short", table.rows[0]) from None
            row = table.numbers(wanted)[0].tolist()
        if any(cells[layout.width :]) or (layout.separator == text.SPACES and len(cells) < layout.width):
            expected = f"the row has {len(cells)} cells where {layout.width} are expected"
            raise table.error(expected, Row(number + 1, cells))
        rows.append(number)
        values.extend(row)
    table.rows = []
    table.numbers(wanted)  # which refuses a mix of decimal marks
    return rows, np.array(values).reshape(-1, len(wanted)), next(iter(table.marks), ".")


def _to_degrees(path: Path, places: Values, label: str) -> np.ndarray:
    """Unlabelled values that small would, as degrees, lie in the Gulf of Guinea."""
    unit = headings.angle_unit(label) or ("radians" if (np.abs(places) < [3.15, 1.58]).all() else "degrees")
    factor = 180 / np.pi if unit == "radians" else 1.0
    require_on_earth(path, places * factor, unit)
    return np.array([factor, factor, 1])


def _spelling(
    path: Path, values: Values, travel: Travel, labels: list[str], layout: _Layout
) -> tuple[Spelling | None, tuple[str, ...]]:
    """With a note, where the file left the reader to work it out."""
    if not values.any():
        return None, ()
    found: Spelling
    if len(labels) == 3:
        unit = next(filter(None, map(headings.angle_unit, labels)), None)
        found = spelling_of_angles(path, values, travel, unit)
        is_plain = found == Angles(unit or "")
    else:
        found = spelling_of_quaternions(path, values, travel, is_numbered := "qw" not in layout.columns)
        is_plain = found == Quaternions(False) and not is_numbered
    return found, () if is_plain else (f"its attitude was read as {found}",)


def _edited(
    lines: list[str],
    rows: list[int],
    separator: str,
    mark: str,
    wanted: Sequence[int],
    values: Values,
    kinds: Sequence[str],
) -> list[str]:
    """The lines with new values in some columns. Every other character stays."""
    inner = r"\s" if separator == text.SPACES else re.escape(separator)
    cell = re.compile(
        rf'((?:"[^"]*"|[^{inner}])+)' if inner == r"\s" else rf'(?:^|(?<={inner}))((?:"[^"]*"|[^{inner}])*)'
    )
    edited = lines.copy()
    for number, row in zip(rows, values.tolist(), strict=True):
        parts = cell.split(lines[number])
        for column, value, kind in zip(wanted, row, kinds, strict=False):
            parts[2 * column + 1] = f"{value:.{_DECIMALS[kind]}f}".replace(".", mark)
        edited[number] = "".join(parts)
    return edited
