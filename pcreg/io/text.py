"""Text as people and spreadsheets save it: its encoding, its separator and its numbers."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from pcreg.errors import InputError
from pcreg.io.access import damage_reported, require_file

TABLE_LIMIT_BYTES = 256 * 2**20
SPACES = " "
NO_VALUE = {"nan", "-nan", "inf", "+inf", "-inf"}
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019", "----   '")
_PLAIN_SIGNS |= {full_width: full_width - 0xFEE0 for full_width in range(0xFF01, 0xFF5F)}
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]{3,}[!?])")
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SIMPLE = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def encoding_of(path: Path, start: bytes) -> str:
    """The encoding of a file that starts with these bytes; Windows-1252 if it is no form of Unicode."""
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text; save the sheet as CSV")
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 4 or min(even, odd) > len(start) / 16:
            raise InputError(f"{path} is not text: it holds zero bytes")
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_text(path: str | Path) -> tuple[str, str]:
    """A whole file's text, with plain line ends, and the encoding that it was in."""
    path = require_file(path)
    if path.stat().st_size > TABLE_LIMIT_BYTES:
        raise InputError(
            f"{path} is over {TABLE_LIMIT_BYTES >> 20} MiB, the limit for a table or a transform"
        )
    content = path.read_bytes()
    encoding = encoding_of(path, content)
    try:
        text = _legacy(content) if encoding == "cp1252" else content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is cut short or is not {encoding} text, at byte {error.start:,}") from None
    return visible(re.sub(r"\r+\n?", "\n", text)), encoding


def _legacy(content: bytes) -> str:
    """Windows-1252, unless this is UTF-8 with a few stray bytes, as when a file is edited in two programs."""
    text = content.decode("utf-8", "surrogateescape")
    sound = len(text.encode("utf-8", "ignore"))
    if sound - len(text.encode("ascii", "ignore")) > len(content) - sound:
        return text.translate(_STRAY_BYTES)
    return content.decode("cp1252", "replace")


def visible(line: str) -> str:
    return line if line.isascii() and "\x1a" not in line else line.translate(_INVISIBLE)


def tidy(name: str) -> str:
    """With single spaces, and no character that would act on a terminal, or that Unicode cannot write."""
    return unicodedata.normalize("NFC", " ".join(_UNPRINTABLE.sub(" ", name).split()))


def stream_encoding(path: Path) -> str:
    """With surrogate escapes, UTF-8 carries the bytes of any code page through unchanged."""
    with path.open("rb") as file:
        return encoding_of(path, file.read(4096)).replace("cp1252", "utf-8")


@contextmanager
def open_lines(path: Path) -> Iterator[TextIO]:
    """A file too large to read at once, with its line ends as they are."""
    encoding = stream_encoding(path)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    with path.open(encoding=encoding, errors=errors, newline="") as file, damage_reported(path, UnicodeError):
        yield file


def is_value(cell: str) -> bool:
    return number_in(cell) is not None or cell.lower() in NO_VALUE


def number_in(cell: str) -> tuple[float, str | None] | None:
    """A cell's value and the decimal mark that it shows, or None if it is not a number.

    A lone point or comma is taken as the decimal mark; the caller checks that the file agrees on one.
    """
    if not cell.isascii():
        cell = cell.translate(_PLAIN_SIGNS)
    cell = cell.removeprefix("'")
    if simple := _SIMPLE.fullmatch(cell):
        return float(cell.replace(",", ".").lower().replace("d", "e")), simple[1] or simple[2]
    if grouped := _GROUPED.fullmatch(cell):
        implied = {".": ",", ",": "."}.get(grouped[1])
        return float(cell.replace(grouped[1], "").replace(",", ".")), grouped[2] or implied
    return None


def split(line: str, separator: str) -> list[str]:
    """One line's cells, trimmed and unquoted."""
    if '"' not in line:
        return line.split() if separator == SPACES else [cell.strip() for cell in line.split(separator)]
    if separator == SPACES:
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    with suppress(csv.Error):
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [line]


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(("#", "//", "```")) and not _SPREADSHEET_ERROR.match(line)


def separator_of(lines: Sequence[str]) -> str:
    """The separator under which the most lines hold three numbers."""

    def count_numbers(line: str, separator: str) -> int:
        cells = split(line, separator)
        # Split at its commas, "961,784 238,950" would seem to hold the number "784 238".
        return sum(
            number_in(cell) is not None and not (separator == "," and " " in cell and "." not in cell)
            for cell in cells
        )

    def score(separator: str) -> int:
        return sum(count_numbers(line, separator) >= 3 for line in lines)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # Spaces also pad the other separators and fill titles, so they must win clearly.
    scores[SPACES] = (scores[SPACES] + 1) // 2 if any(scores[s] for s in _SEPARATORS[:-1]) else scores[SPACES]
    if not any(scores.values()):
        return next((mark for mark in _SEPARATORS if any(mark in line for line in lines)), SPACES)
    return max(scores, key=scores.__getitem__)
