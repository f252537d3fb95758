"""Between LAS and the other formats, through laspy."""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io import fields
from pcreg.io.access import damage_reported
from pcreg.io.clock import kind_of
from pcreg.io.crs import las_wkt
from pcreg.io.las.compression import Watched
from pcreg.io.las.georeference import WKT
from pcreg.io.las.layout import read_layout
from pcreg.io.las.points import positions, raw_chunks
from pcreg.io.las.upgrade import DEGREES_A_STEP
from pcreg.io.parts import Parts
from pcreg.io.records import Records

_HEADER_LOST = "the CRS and the other header records of the LAS file have no place in this format"
# One VLR holds at most this many descriptions.
_MOST_EXTRA_BYTES = 341
_DAMAGE = (laspy.LaspyException, ValueError, ArithmeticError, struct.error)
_TIME = fields.spellings_of("gps_time")
_INTENSITY_SCALES = ((0, 1), (0, 255), (-2048, 2047), (0, 65535))


def batches(path: Path) -> Iterator[Records]:
    layout = read_layout(path)
    with path.open("rb") as file, damage_reported(path, *_DAMAGE):
        point_format = laspy.LasHeader.read_from(file).point_format
        dtype = point_format.dtype()
        if dtype.itemsize != layout.record_bytes:
            raise ValueError("its extra bytes are not as their record describes them")
    for raw in raw_chunks(layout):
        points = laspy.ScaleAwarePointRecord(
            raw.view(dtype)[:, 0], point_format, layout.scales, layout.offsets
        )
        columns = dict(zip("xyz", positions(layout, raw).T, strict=True))
        for name in list(point_format.dimension_names)[3:]:
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.asarray(points[name])
            is_normal = fields.plain(name) in ("normal", "normals") and values.shape[1:] == (3,)
            label = name if name and fields.plain(name) not in ("x", "y", "z") else f"extra_{name}"
            columns |= dict(zip(fields.NORMALS[0], values.T, strict=True)) if is_normal else {label: values}
        yield Records(columns, notes=(_HEADER_LOST,))


def save(parts: Parts, _: None, path: Path, suffix: str) -> list[str]:
    """LAS 1.4. An attribute goes in the standard field of its name if it fits, or else in extra bytes."""
    colours = parts.blank.names(*fields.COLOURS)
    has_infrared = parts.blank.standard("nir") is not None
    header = laspy.LasHeader(version="1.4", point_format=8 if has_infrared else 7 if colours else 6)
    header.scales, header.offsets = _grid(parts)
    header.global_encoding.wkt = True
    if parts.source is not None and (wkt := las_wkt(parts.source.crs, *parts.source.units)):
        header.vlrs.append(laspy.VLR(WKT[0].decode(), WKT[1], "", wkt))
    places, notes = _places(parts, header, colours), _flag_kind_of_time(parts, header)
    factors = {name: _factor(parts, name, dimension) for name, dimension in places.items()}
    # E57, PTX and PTS give intensity as a fraction or with a sign, and LAS has only whole numbers for it.
    intensity = next(
        (name for name in parts.blank.names(("intensity",)) if places[name].name != "intensity"), None
    )
    if intensity is not None:
        low, high = _intensity_scale(*parts.ranges[intensity])
        notes.append(
            f"intensity from {low:g} to {high:g} became 0 to 65535; {places[intensity].name} has the old"
        )
    with (
        path.open("wb") as file,
        Watched(file) as watched,
        warnings.catch_warnings(action="ignore"),
        laspy.LasWriter(watched, header, do_compress=suffix == ".laz", closefd=False) as writer,
    ):
        for part in parts:
            kept, columns = part.located, part.flat()
            points = laspy.ScaleAwarePointRecord.zeros(int(kept.sum()), header=header)
            if not len(points):
                continue
            points.X, points.Y, points.Z = np.rint((part.points[kept] - header.offsets) / header.scales).T
            points.return_number = points.number_of_returns = np.ones(len(points), np.uint8)
            for name, dimension in places.items():
                values = columns[name][kept]
                if factors[name] != 1:
                    values = np.rint(np.nan_to_num(values) * np.float64(factors[name]))
                points[dimension.name] = values.astype(dimension.dtype or "u1")
            if intensity is not None:
                share = (columns[intensity][kept].astype(np.float64) - low) / (high - low)
                points.intensity = np.rint(65535 * np.nan_to_num(share).clip(0, 1)).astype(np.uint16)
            writer.write_points(points)
    notes.insert(0, f"LAS stores whole steps, so the positions were rounded to {header.scales[0]:g}")
    if lost := parts.count - parts.finite:
        notes.append(f"LAS cannot hold the {lost:,} points that are not finite; they were left out")
    return notes


def _flag_kind_of_time(parts: Parts, header: Any) -> list[str]:
    """By the values, which are kept as they are."""
    kinds = {kind_of(end) for name in parts.blank.names(*_TIME) for end in parts.ranges[name]}
    header.global_encoding.gps_time_type = int(bool(kinds - {"week"}))
    return [
        "its times count from an earlier epoch than LAS's adjusted standard time, and were kept as they are"
    ] * ("full" in kinds)


def _factor(parts: Parts, name: str, dimension: Any) -> float:
    """From a column's values to those of a field: LAS has 16-bit colours, and scan angles in small steps."""
    reach, kind = max(map(abs, parts.ranges[name])), parts.blank.flat()[name].dtype
    if dimension.name == "scan_angle":
        is_in_steps = reach > 180 or (kind == np.int16 and fields.plain(name) == "scanangle")
        return 1 if is_in_steps else 1 / DEGREES_A_STEP
    if dimension.name in fields.COLOURS[0]:
        channels = parts.blank.names(*fields.COLOURS)
        if {parts.blank.columns[channel].dtype.name for channel in channels} == {"uint8"}:
            return 257
        if parts.fractional & set(channels) and max(parts.ranges[channel][1] for channel in channels) <= 1:
            return 65535
    return 1


def _intensity_scale(low: float, high: float) -> tuple[float, float]:
    """A usual scale if one holds the values, so that the scans of one project stay comparable."""
    return next(((a, b) for a, b in _INTENSITY_SCALES if a <= low and high <= b), (low, max(high, low + 1)))


def _places(parts: Parts, header: Any, colours: tuple[str, ...]) -> dict[str, Any]:
    """The LAS dimension for each attribute. Extra ones are added to the header."""
    dimensions = {dimension.name: dimension for dimension in header.point_format.dimensions}
    standard = {
        name: dimension
        for field, dimension in dimensions.items()
        for name in parts.blank.names(*fields.spellings_of(field))
    }
    standard |= {name: dimensions[field] for name, field in zip(colours, fields.COLOURS[0], strict=False)}
    taken = {*dimensions, *header.point_format.dtype().names, *"xyz"}
    columns, places, extra = parts.blank.flat(), {}, []
    for name in parts.blank.names(*fields.POSITIONS):
        del columns[name]
    for name, column in columns.items():
        dimension = standard.get(name)
        if dimension is not None and _fits(parts, name, dimension):
            places[name] = dimension.name
            continue
        label = f"extra_{name}".encode("ascii", "replace").decode()
        label = (label if dimension is not None else label.removeprefix("extra_"))[:31]
        places[name] = label if label not in taken else f"{label[:26]}_{len(places)}"
        taken.add(places[name])
        kind = column.dtype.str[1:]
        extra.append(laspy.ExtraBytesParams(places[name], {"b1": "u1", "f2": "f4"}.get(kind, kind)))
    if len(extra) > _MOST_EXTRA_BYTES:
        raise InputError(f"LAS holds {_MOST_EXTRA_BYTES} extra attributes, and this cloud has {len(extra)}")
    header.add_extra_dims(extra)
    return {name: header.point_format.dimension_by_name(label) for name, label in places.items()}


def _grid(parts: Parts) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3"]]:
    """Steps of 0.0001, finer for a small object and coarser only where 32 bits demand it."""
    low, high = (parts.low, parts.high) if parts.finite else (np.zeros(3), np.zeros(3))
    reach = (high - low).max() / 2 or 100
    exponent = max(min(-4, np.floor(np.log10(reach * 1e-6))), np.ceil(np.log10((reach + 1) / 2e9)))
    return np.full(3, 10.0**exponent), np.round((low + high) / 2)


def _fits(parts: Parts, name: str, dimension: Any) -> bool:
    if dimension.kind == laspy.DimensionKind.FloatingPoint:
        return True
    (low, high), factor = parts.ranges[name], _factor(parts, name, dimension)
    is_whole = name not in parts.fractional or factor != 1
    return is_whole and dimension.min <= low * factor and high * factor <= dimension.max
