"""Where everything lies in a LAS file, checked against the file's size."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io.access import damage_reported, reading, require_count
from pcreg.io.sources import open_part

# Byte positions in the public header block.
ENCODING, SIZES, POINT_FORMAT, SCALES, BOUNDS, WAVEFORMS, EVLRS, COUNT = 6, 94, 104, 131, 179, 227, 235, 247
WKT_BIT = 16  # of the encoding
RECORD_BYTES = (20, 28, 26, 34, 57, 63, 30, 36, 38, 59, 67)
HEADER_BYTES = {4: 375, 5: 393}  # by minor version; older ones may end before the waveforms' place
VLR_HEAD, EVLR_HEAD = struct.Struct("<2x16sHH32x"), struct.Struct("<2x16sHQ32x")
LASZIP = (b"laszip encoded", 22204)
EXTRA_BYTES = (b"LASF_Spec", 4)


@dataclass(frozen=True)
class Vlr:
    """A VLR or an EVLR, by its place in the file: a waveform EVLR can be larger than memory."""

    key: tuple[bytes, int]
    start: int
    body: int
    end: int


@dataclass(frozen=True, eq=False)
class Layout:
    path: Path
    header: bytes
    point_format: int
    record_bytes: int
    compressed: bool
    count: int
    scales: Float[np.ndarray, "3"]
    offsets: Float[np.ndarray, "3"]
    vlrs: tuple[Vlr, ...]
    evlrs: tuple[Vlr, ...]
    points_start: int
    points_end: int
    waveforms_start: int
    decoded: Path | None = None  # a folder that may keep its records, once they are decompressed

    @property
    def claimed_bounds(self) -> Float[np.ndarray, "3 2"]:
        return np.array(struct.unpack_from("<6d", self.header, BOUNDS)).reshape(3, 2)

    def read(self, start: int, end: int) -> bytes:
        with reading(self.path), open_part(self.path) as file:
            file.seek(start)
            return file.read(end - start)

    def body(self, key: tuple[bytes, int]) -> bytes:
        """The contents of the first record with this user id and record id; empty if there is none."""
        return next((self.read(r.body, r.end) for r in self.vlrs + self.evlrs if r.key == key), b"")


def read_layout(path: Path, decoded: Path | None = None) -> Layout:
    with reading(path), open_part(path) as file, damage_reported(path, struct.error):
        size = path.stat().st_size
        header = _read_header(path, file)
        _, points_start, vlr_count = struct.unpack_from("<HII", header, SIZES)
        format_byte, record_bytes, count = struct.unpack_from("<BHI", header, POINT_FORMAT)
        point_format, compressed, minor = format_byte & 0x3F, format_byte > 0x3F, header[25]
        if point_format > 10 or record_bytes < RECORD_BYTES[point_format]:
            raise InputError(f"{path} is damaged: no point format {point_format} has {record_bytes} bytes")
        if not len(header) <= points_start <= size:
            raise InputError(f"{path} is cut short or damaged: its points would start outside the file")
        vlrs = _read_records(path, file, VLR_HEAD, len(header), vlr_count, points_start)

        (waveforms,) = (
            struct.unpack_from("<Q", header, WAVEFORMS) if len(header) >= EVLRS and minor >= 3 else (0,)
        )
        evlrs: tuple[Vlr, ...] = ()
        if minor >= 4:
            start, evlr_count, long_count = struct.unpack_from("<QIQ", header, EVLRS)
            count = long_count or count
            if evlr_count and start < points_start:
                raise InputError(f"{path} is damaged: its extended records would start before its points")
            evlrs = _read_records(path, file, EVLR_HEAD, start, evlr_count, size)

    # LAS 1.3 keeps its waveforms after the points, with no count of records to announce them.
    inside = bool(header[ENCODING] & 2) and waveforms >= points_start
    if inside and waveforms > size:
        raise InputError(f"{path} is cut short or damaged: its waveforms would start outside the file")
    points_end = min([size, *(record.start for record in evlrs[:1]), *([waveforms] if inside else [])])
    if not compressed:
        require_count(path, count, (points_end - points_start) // record_bytes)
    scales, offsets = np.array(struct.unpack_from("<6d", header, SCALES)).reshape(2, 3)
    if not ((np.abs(scales) > 1e-30) & (np.abs(scales) < 1e30) & (np.abs(offsets) < 1e30)).all():
        raise InputError(f"{path} is damaged: its header has the scales {scales} and the offsets {offsets}")
    return Layout(
        path, header, point_format, record_bytes, compressed, count, scales, offsets,
        vlrs, evlrs, points_start, points_end, waveforms, decoded,
    )  # fmt: skip


def _read_header(path: Path, file: BinaryIO) -> bytes:
    header = file.read(WAVEFORMS)
    if not header.startswith(b"LASF"):
        raise InputError(f"{path} is not a LAS or LAZ file: it does not start with LASF")
    if len(header) < WAVEFORMS:
        raise InputError(f"{path} is cut short: it ends inside its header")
    if header[24] != 1 or header[25] > 5:
        raise InputError(f"{path} is LAS {header[24]}.{header[25]}; pcreg reads LAS 1.0 to 1.5")
    (length,) = struct.unpack_from("<H", header, SIZES)
    header += file.read(max(length - len(header), 0))
    if len(header) != length or length < HEADER_BYTES.get(header[25], WAVEFORMS):
        raise InputError(f"{path} is cut short or damaged: its header is incomplete")
    return header


def _read_records(
    path: Path, file: BinaryIO, head: struct.Struct, start: int, count: int, limit: int
) -> tuple[Vlr, ...]:
    records = []
    for number in range(count):
        end = start + (count - number) * head.size
        if end <= limit:
            file.seek(start)
            user, record_id, length = head.unpack(file.read(head.size))
            end = start + head.size + length
        if end > limit:
            raise InputError(
                f"{path} is cut short or damaged: its {count:,} variable-length records do not fit in it"
            )
        records.append(Vlr((user.partition(b"\0")[0], record_id), start, start + head.size, end))
        start = end
    return tuple(records)
