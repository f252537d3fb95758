"""NumPy's .npy: an (N, 3) array, perhaps with more columns, or records with the fields x, y and z."""

import tokenize
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcreg.errors import InputError
from pcreg.io import fields
from pcreg.io.access import damage_reported
from pcreg.io.cloud import CannotHoldError
from pcreg.io.parts import Parts
from pcreg.io.records import Records, columns_of, require_positions, structured
from pcreg.io.sources import local_copy


@dataclass(frozen=True)
class Header:
    has_fields: bool


def _array(path: Path) -> np.ndarray:
    faults = ValueError, OverflowError, SyntaxError, TypeError, tokenize.TokenError
    with damage_reported(path, *faults), warnings.catch_warnings(action="ignore"):
        array = np.lib.format.open_memmap(local_copy(path), "r")
    names = array.dtype.names
    types = [array.dtype[name] for name in names] if names else [array.dtype]
    shaped = array.ndim == 1 if names else array.ndim == 2 and 3 <= array.shape[1] <= 64
    if not shaped or any(dtype.base.kind not in "fiub" or dtype.ndim > 1 for dtype in types):
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}; "
            "expected numbers of shape (N, 3), or records with the fields x, y and z"
        )
    if names:
        require_positions(path, [name for name in names if not array.dtype[name].shape])
    return array


def count(path: Path) -> int:
    return len(_array(path))


def batches(path: Path) -> Iterator[Records]:
    array = _array(path)
    if array.dtype.names:
        columns = columns_of(array)
    else:
        columns = dict(zip(fields.names_by_order(array[:1000]), np.asarray(array).T, strict=True))
    single = all(columns[name].dtype == np.float32 for name in require_positions(path, columns))
    yield Records(columns, single, Header(bool(array.dtype.names)))


def save(parts: Parts, header: Header | None, path: Path, suffix: str) -> list[str]:
    has_fields = header.has_fields if header else len(parts.blank.columns) > 3

    def rows(records: Records) -> np.ndarray:
        if has_fields:
            return structured(records.columns)
        order = records.names(*fields.POSITIONS) if header is None else records.columns
        return np.stack([records.columns[name] for name in order], 1)

    blank = rows(parts.blank)
    layout = np.lib.format.header_data_from_array_1_0(blank) | {"shape": (parts.count, *blank.shape[1:])}
    with path.open("wb") as file:
        try:
            np.lib.format.write_array_header_2_0(file, layout)
        except UnicodeError:
            raise CannotHoldError("the names of the attributes are not Latin text", ".ply") from None
        file.writelines(rows(part).tobytes() for part in parts)
    return []
