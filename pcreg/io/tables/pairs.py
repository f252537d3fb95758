"""The table that names which tiles overlap."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

from pcreg.errors import InputError
from pcreg.io import fields, text
from pcreg.io.kinds import is_cloud_file
from pcreg.io.sources import as_source
from pcreg.io.tables.table import SAMPLE_LINES, Row, declared_separator, split_rows

_SOURCE = re.compile(
    r"(source|src|from|moving|first)(tile|file|name|line|scan)?|(tile|file|name|line|scan)?[a1]"
)
_TARGET = re.compile(
    r"(target|tgt|to|fixed|reference|second)(tile|file|name|line|scan)?|(tile|file|name|line|scan)?[b2]"
)


def read_pairs(path: str | Path) -> list[tuple[str, str]]:
    """Each row's source and target: the names of two files, or the numbers of two flight lines."""
    path = as_source(path)
    content = unicodedata.normalize("NFC", text.read_text(path)[0]).replace("\xa0", " ")
    separator = declared_separator(content) or _separator(path, content)
    rows = [row for row in split_rows(path, content, separator) if not text.is_comment(row.cells[0])]
    rows = rows[1:] if declared_separator(content) else rows
    for index, row in enumerate(rows[:SAMPLE_LINES]):
        if columns := _headed_columns(row):
            named = [
                Row(r.line, [r.cell(c) for c in columns]) for r in rows[index + 1 :] if r.cells != row.cells
            ]
            break
    else:
        named = [Row(row.line, [cell for cell in row.cells if cell]) for row in rows]
        named = named[next((i for i, row in enumerate(named) if _starts_with_name(row)), 0) :]
    for line, cells in named:
        if len(cells) != 2 or not all(cells):
            raise InputError(
                f"{path}, line {line}: expected two names, a source and a target, but found "
                f"{cells[:6]!s:.200}; separate them with a comma, and head the columns source and target if "
                "there are others"
            )
        if cells[0] == cells[1]:
            raise InputError(f"{path}, line {line}: {cells[0]} is paired with itself")
    if not named:
        raise InputError(f"{path} names no pairs")
    return [(cells[0], cells[1]) for _, cells in named]


def _is_name(cell: str) -> bool:
    return cell.isdigit() or is_cloud_file(cell)


def _starts_with_name(row: Row) -> bool:
    return _is_name(row.cells[0]) or (len(row.cells) == 2 and _is_name(row.cells[1]))


def _separator(path: Path, content: str) -> str:
    lines = [line[:4096] for line in content.split("\n", SAMPLE_LINES)[:SAMPLE_LINES]]
    scores: Counter[str] = Counter()
    for separator in ("\t", ";", "|", ",", text.SPACES):
        for line in lines:
            cells = [cell for cell in text.split(line, separator) if cell]
            scores[separator] += (len(cells) == 2) + 2 * (sum(map(_is_name, cells)) >= 2)
    return max(scores, key=scores.__getitem__)


def _headed_columns(row: Row) -> tuple[int, int] | None:
    names = [fields.plain(cell) if not cell.isdigit() else "" for cell in row.cells]
    source, target = (
        [i for i, name in enumerate(names) if side.fullmatch(name)] for side in (_SOURCE, _TARGET)
    )
    return (source[0], target[0]) if len(source) == len(target) == 1 else None
