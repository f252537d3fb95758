"""A table of coordinates: its header, if it has one, and its rows, each with its line number."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io import fields, text
from pcreg.io.sources import as_source
from pcreg.io.tables import columns
from pcreg.io.units import Unit, unit_named

SAMPLE_LINES = 200
MOST_COLUMNS = 1000  # a hyperspectral cloud has a few hundred
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average", "min", "max", "rms", "rmse"}
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numbers(self) -> int:
        return sum(map(text.is_value, self.cells))

    @property
    def has_figures(self) -> bool:
        """Whether it is meant for a point, though its cells may be like "1.5 m"."""
        return self.numbers > 0 or sum(bool(re.match(r"\W?\d", cell)) for cell in self.cells) >= 3

    @property
    def is_comment(self) -> bool:
        """A row that starts with # is a comment, unless it is a point whose id is like "#12"."""
        return text.is_comment(self.cells[0]) and not (
            re.fullmatch(r"#\d+", self.cells[0]) and self.numbers >= 3
        )


@dataclass
class Table:
    path: Path
    separator: str
    header: list[str] | None
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    marks: dict[str, tuple[int, str]] = field(default_factory=dict)
    units: Row | None = None  # between the header and the points

    def error(self, message: str, row: Row | None = None) -> InputError:
        return InputError(f"{self.path}{f', line {row.line}' if row else ''}: {message}")

    def texts(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def columns_with(self, holds: Callable[[str], object], share: float = 0) -> list[int]:
        """Those in which more than this share of the rows have such a cell."""
        counts = Counter(column for row in self.rows for column, cell in enumerate(row.cells) if holds(cell))
        return sorted(column for column, count in counts.items() if count > share * len(self.rows))

    def unit_of(self, column: int) -> Unit | None:
        """The unit that a column's heading names, or the cell under it in a row of units."""
        under = self.units.cell(column).strip("()[]") if self.units else ""
        return columns.unit_in(self.header[column]) or unit_named(under) if self.header else None

    def numbers(
        self, wanted: Sequence[int], blank: float | None = None, gaps: bool = False
    ) -> Float[np.ndarray, "rows columns"]:
        """The values of some columns. `blank` stands for an empty cell, and `gaps` allows NaN."""
        values = [[self._number(row, column, blank, gaps) for column in wanted] for row in self.rows]
        if len(self.marks) > 1:
            (first, a), (second, b) = self.marks["."], self.marks[","]
            raise self.error(
                f"line {first} has {a!r} and line {second} has {b!r}, so the decimal mark is ambiguous; "
                "use a point or a comma throughout, with no thousands separator"
            )
        return np.array(values, np.float64).reshape(len(self.rows), len(wanted))

    def _number(self, row: Row, column: int, blank: float | None, gaps: bool) -> float:
        cell = row.cell(column)
        if (found := text.number_in(cell)) is not None and math.isfinite(found[0]):
            if found[1] and found[1] not in self.marks:
                self.marks[found[1]] = row.line, cell
            return found[0]
        if not cell and blank is not None:
            return blank
        if gaps and cell.lower() in text.NO_VALUE:
            return float(cell)
        name = self.header[column] if self.header else f"column {column + 1}"
        raise self.error(f"{name} is {f'{cell[:40]!r}, not a finite number' if cell else 'empty'}", row)


def split_rows(path: Path, content: str, separator: str) -> Iterator[Row]:
    """The rows that hold anything, comments included."""
    if separator == text.SPACES or '"' not in content:
        rows = (
            Row(number, text.split(line, separator)) for number, line in enumerate(content.split("\n"), 1)
        )
    else:
        # A quoted cell can span lines.
        reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
        rows = (
            Row(reader.line_num, [cell.strip() for cell in cells]) for cells in _whole(path, reader, content)
        )
    yield from (row for row in rows if any(row.cells))


def _whole(path: Path, reader: Iterator[list[str]], content: str) -> Iterator[list[str]]:
    try:
        for cells in reader:
            for cell in cells:
                if "\n" in cell and len(re.findall(r"\d[.,]\d", cell)) >= 3:
                    raise InputError(f"{path}: a quotation mark is left open before {cell[:40]!r}")
            yield cells
    except csv.Error as error:
        raise InputError(f"{path}: a quotation mark is left open ({error})") from None


def declared_separator(content: str) -> str | None:
    """The separator in a first line such as `sep=;`, which is there for Excel."""
    declared = _DECLARED_SEPARATOR.fullmatch(content[:100].partition("\n")[0])
    return declared[1] if declared and declared[1] != '"' else None


def parse_table(path: Path, content: str) -> Table:
    """Find the header and the rows among titles, comments and empty rows."""
    first_lines = content.split("\n", 10 * SAMPLE_LINES)[: 10 * SAMPLE_LINES]
    sample = [line[:4096] for line in first_lines if line.strip()][:SAMPLE_LINES]
    separator = declared_separator(content) or text.separator_of(sample)
    rows = list(split_rows(path, content, separator))
    table = Table(path, separator, None, [])
    if wide := next((row for row in rows if any(row.cells[MOST_COLUMNS:]) and not row.is_comment), None):
        raise table.error(f"the row has {len(wide.cells):,} cells, and the limit is {MOST_COLUMNS:,}", wide)
    start, raw_header = _find_header(rows[:SAMPLE_LINES], separator)
    if raw_header is not None:
        cells = [raw_header[0].lstrip("#/ "), *raw_header[1:]] if raw_header[0] != "#" else raw_header
        table.header = _spaced_header(cells, rows[start:]) if separator == text.SPACES else cells
        if start > 1:
            table.header = columns.under_sides(table.header, rows[start - 2].cells)
    rows = [row for row in rows[start:] if row.cells != raw_header and not row.is_comment]
    if table.header and table.header[0] == "#" and separator == text.SPACES:
        table.header = table.header[1:] if rows and len(rows[0].cells) < len(table.header) else table.header
    first = next((i for i, row in enumerate(rows) if _is_data(row, rows[i + 1 : i + 2], table)), None)
    if first is None:
        raise table.error("it has no rows of coordinates")
    if table.header is None and first and len(rows[first - 1].cells) == len(rows[first].cells):
        table.notes.append(
            f"{path}: the headings on line {rows[first - 1].line} are not known; going by order"
        )
    table.rows, table.units = rows[first:], rows[0] if first else None
    if table.units and separator == text.SPACES and len(table.units.cells) != len(table.header or ()):
        table.units = None
    return table


def _spaced_header(cells: list[str], rows: Sequence[Row]) -> list[str]:
    """In "scan target x y z", the rows' width shows that "target x" is two headings and not one."""
    words, width = [cell for cell in cells if cell], next((len(r.cells) for r in rows if r.numbers >= 3), 0)
    return words if len(words) == width else columns.rejoined(words)


def _find_header(rows: Sequence[Row], separator: str) -> tuple[int, list[str] | None]:
    """The last row of known headings above the data, and the index of the row after it."""
    found: tuple[int, list[str] | None] = 0, None
    for index, row in enumerate(rows):
        if row.numbers < 2 and columns.is_header(row.cells):
            found = index + 1, row.cells
        elif row.numbers >= max(3, len(row.cells) - 1) and (
            found[1] or separator != text.SPACES or index > 20
        ):
            break
    return found


def _is_data(row: Row, following: Sequence[Row], table: Table) -> bool:
    """Under a header only a row of units is passed over; with none, so are titles, which are mostly words."""
    if table.header is not None:
        return row.has_figures
    filled = sum(map(bool, row.cells))
    like_next = bool(following) and len(following[0].cells) == len(row.cells)
    return row.numbers >= 2 and (like_next or (row.numbers >= 3 and 2 * row.numbers > filled))


def _is_summary(row: Row) -> bool:
    return fields.plain(next(filter(None, row.cells))) in _SUMMARIES


def read_table(path: str | Path) -> Table:
    content, encoding = text.read_text(path)
    table = parse_table(as_source(path), content)
    if encoding == "cp1252":
        table.notes.append(
            f"{path} is not Unicode and was read as Windows-1252; save it as UTF-8 if ids look wrong"
        )
    while len(table.rows) > 1 and (not table.rows[-1].has_figures or _is_summary(table.rows[-1])):
        table.notes.append(f"{path}: line {table.rows.pop().line} is not a point, and was left out")
    width = len(table.header or max((row.cells for row in table.rows), key=len))
    for row in table.rows:
        too_many = any(row.cells[width:])
        if too_many or (table.header is None and table.separator == text.SPACES and len(row.cells) != width):
            hint = "; decimal commas need semicolons between the cells" if table.separator == "," else ""
            raise table.error(f"the row has {len(row.cells)} cells where {width} are expected{hint}", row)
    return table
