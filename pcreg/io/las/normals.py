"""Normals stored among a LAS file's extra bytes."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcreg.io import fields
from pcreg.io.las.layout import EXTRA_BYTES, RECORD_BYTES, Layout
from pcreg.io.las.points import Raw
from pcreg.io.motion import Linear, turned_normals

_TYPES = ("u1", "i1", "<u2", "<i2", "<u4", "<i4", "<u8", "<i8", "<f4", "<f8")
_DESCRIPTOR = struct.Struct("<2xBB32s76x3d3d32x")
_HAS_MIN_AND_MAX, _HAS_SCALE, _HAS_OFFSET = 6, 8, 16


@dataclass(frozen=True)
class Component:
    descriptor: int
    at: int
    dtype: np.dtype
    scale: float
    offset: float

    def view(self, raw: Raw) -> np.ndarray:
        return raw[:, self.at : self.at + self.dtype.itemsize].view(self.dtype)[:, 0]


def find_normals(layout: Layout) -> list[Component]:
    """The x, y and z of the normal, as three attributes or as one of three values; or an empty list."""
    body, at, components = layout.body(EXTRA_BYTES), RECORD_BYTES[layout.point_format], {}
    for start in range(0, len(body) - _DESCRIPTOR.size + 1, _DESCRIPTOR.size):
        kind, options, label, *numbers = _DESCRIPTOR.unpack_from(body, start)
        if not 0 < kind <= 30:
            at += options
            continue
        name, dtype = label.partition(b"\0")[0].decode("latin-1"), np.dtype(_TYPES[(kind - 1) % 10])
        width = (kind - 1) // 10 + 1
        for axis in range(width):
            scale = numbers[axis] if options & _HAS_SCALE else 1.0
            offset = numbers[3 + axis] if options & _HAS_OFFSET else 0.0
            if at + dtype.itemsize <= layout.record_bytes and scale:
                key = name if width == 1 else fields.plain(name).removesuffix("s") + "xyz"[axis]
                components[key] = Component(start, at, dtype, scale, offset)
            at += dtype.itemsize
    return [components[name] for name in fields.find(components, *fields.NORMALS)]


def turn_normals(normals: list[Component], raw: Raw, rows: Any, linear: Linear) -> None:
    before = np.stack([part.view(raw)[rows].astype(float) * part.scale + part.offset for part in normals], 1)
    for part, values in zip(normals, turned_normals(linear, before).T, strict=True):
        stored = (values - part.offset) / part.scale
        if part.dtype.kind != "f":
            stored = np.clip(np.rint(stored), np.iinfo(part.dtype).min, np.iinfo(part.dtype).max)
        part.view(raw)[rows] = stored


def without_ranges(descriptors: bytes, normals: list[Component]) -> bytes:
    """The extra-bytes record, no longer claiming a minimum and a maximum for the normals."""
    edited = bytearray(descriptors)
    for part in normals:
        edited[part.descriptor + 3] &= ~_HAS_MIN_AND_MAX
    return bytes(edited)
