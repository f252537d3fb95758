"""The header lines and the rows of PLY and PCD, which are laid out alike."""

import warnings
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pcreg.errors import InputError
from pcreg.io.access import damage_reported, require_count

HEADER_LIMIT_BYTES = 2**20


def header_lines(path: Path, last: str) -> tuple[list[str], int]:
    """The lines up to the one that starts with the word `last`, and the number of bytes that they take."""
    lines = []
    with path.open("rb") as file:
        while file.tell() < HEADER_LIMIT_BYTES and (line := file.readline(HEADER_LIMIT_BYTES)):
            lines.append(line.decode("utf-8-sig", "surrogateescape").strip())
            if lines[-1].lower().split()[:1] == [last.lower()]:
                return lines, file.tell()
    kind = path.suffix[1:].upper()
    raise InputError(f"{path} is not a {kind} file, or is cut short: its header has no {last} line")


def require_room(path: Path, start: int, count: int, dtype: np.dtype, is_text: bool) -> None:
    room = path.stat().st_size - start
    require_count(path, count, (room + 1) // (2 * len(dtype)) if is_text else room // dtype.itemsize)


def binary_rows(path: Path, start: int, count: int, dtype: np.dtype) -> np.ndarray:
    return np.memmap(path, dtype, "r", start, count) if count else np.empty(0, dtype)


def text_rows(path: Path, file: BinaryIO, count: int, dtype: np.dtype, wide: tuple[str, ...]) -> np.ndarray:
    """The `wide` fields are read as float64 whatever their type, since text can hold more digits."""
    dtype = np.dtype([(name, "f8" if name in wide else dtype[name]) for name in dtype.names or ()])
    if not count:
        return np.empty(0, dtype)
    with damage_reported(path, ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        rows = np.loadtxt(islice(filter(bytes.strip, file), count), dtype, comments=None, ndmin=1)
    require_count(path, count, len(rows))
    return rows


def write_text_rows(file: BinaryIO, columns: dict[str, np.ndarray], separator: str = " ") -> None:
    """Every value with the fewest digits that give it back exactly."""
    values, step = list(columns.values()), 50_000
    for start in range(0, len(values[0]), step):
        cells = [column[start : start + step].astype(str).tolist() for column in values]
        file.write("".join(separator.join(row) + "\n" for row in zip(*cells, strict=True)).encode())


def one_word(name: str) -> str:
    return "_".join(name.replace(",", " ").split()) or "unnamed"
