"""Between LAS and the other formats, through laspy."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import lazrs
import numpy as np

from pcreg.io import fields
from pcreg.io.access import damage_reported
from pcreg.io.las.layout import read_layout
from pcreg.io.las.points import check_points
from pcreg.io.las.write import Watched
from pcreg.io.records import Records

_HEADER_LOST = "the CRS and the other header records of the LAS file have no place in this format"


def batches(path: Path) -> Iterator[Records]:
    check_points(read_layout(path))
    with damage_reported(path, laspy.LaspyException, lazrs.LazrsError, ValueError):
        las = laspy.read(path)
    columns = {axis: np.asarray(las[axis]) for axis in "xyz"}
    for name in list(las.point_format.dimension_names)[3:]:
        values = np.asarray(las[name])
        is_normal = fields.plain(name) in ("normal", "normals") and values.shape[1:] == (3,)
        columns |= dict(zip(fields.NORMALS[0], values.T, strict=True)) if is_normal else {name: values}
    yield Records(columns, notes=(_HEADER_LOST,))


def save(records: Records, path: Path, suffix: str) -> list[str]:
    """LAS 1.4. An attribute goes in the standard field of its name if it fits, or else in extra bytes."""
    points, notes = records.points, []
    finite = (np.abs(points) < 1e30).all(1)
    if not finite.all():
        notes.append(
            f"LAS cannot hold the {(~finite).sum():,} points that are not finite; they were left out"
        )
    columns = {name: column[finite] for name, column in records.flat().items()}
    for name in records.names(*fields.POSITIONS):
        del columns[name]
    colours = records.names(*fields.COLOURS)
    if colours and all(columns[name].dtype == np.uint8 for name in colours):
        columns |= zip(
            fields.COLOURS[0], [columns.pop(name) * np.uint16(257) for name in colours], strict=True
        )

    header = laspy.LasHeader(version="1.4", point_format=7 if colours else 6)
    header.scales, header.offsets = _grid(points[finite])
    standard = {fields.plain(d.name): d for d in header.point_format.dimensions}
    placed = {"return_number": np.uint8(1), "number_of_returns": np.uint8(1)}
    for name, column in columns.items():
        dimension = standard.get(fields.plain(name))
        if dimension is not None and _fits(column, dimension):
            placed[dimension.name] = column.astype(dimension.dtype or "u1")
            continue
        label = ("extra_" * (dimension is not None) + name).encode("ascii", "replace")[:31].decode()
        label = label if label not in placed else f"{label[:26]}_{len(placed)}"
        placed[label] = column.astype(
            {"b1": "u1", "f2": "f4"}.get(column.dtype.str[1:], column.dtype.str[1:])
        )
        header.add_extra_dim(laspy.ExtraBytesParams(label, placed[label].dtype))
    las = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(int(finite.sum()), header=header))
    las.x, las.y, las.z = points[finite].T
    for name, values in placed.items():
        las[name] = np.broadcast_to(values, len(las))
    with path.open("wb") as file, Watched(file) as watched, warnings.catch_warnings(action="ignore"):
        las.write(watched, do_compress=suffix == ".laz")
    return [*notes, f"LAS stores whole steps, so the positions were rounded to {header.scales[0]:g}"]


def _grid(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps of 0.0001, finer for a small object and coarser only where 32 bits demand it."""
    low, high = (points.min(0), points.max(0)) if len(points) else (np.zeros(3), np.zeros(3))
    reach = (high - low).max() / 2 or 100
    exponent = max(min(-4, np.floor(np.log10(reach * 1e-6))), np.ceil(np.log10((reach + 1) / 2e9)))
    return np.full(3, 10.0**exponent), np.round((low + high) / 2)


def _fits(column: np.ndarray, dimension: Any) -> bool:
    if dimension.kind == laspy.DimensionKind.FloatingPoint:
        return True
    return bool(((column >= dimension.min) & (column <= dimension.max) & (column == np.round(column))).all())
