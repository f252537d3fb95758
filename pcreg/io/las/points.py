"""Reading the point records of a LAS or LAZ file, a chunk at a time."""

import struct
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import lazrs
import numpy as np
from jaxtyping import Float, UInt8

from pcreg.io import cloud
from pcreg.io.access import damage_reported, reading, require_count, uncounted
from pcreg.io.clock import STANDARD_EPOCH
from pcreg.io.las.blocks import holds_more, read_blocks
from pcreg.io.las.decoded import is_whole, keeping, kept_path
from pcreg.io.las.layout import ENCODING, LASZIP, RECORD_BYTES, Layout

Raw = UInt8[np.ndarray, "n bytes"]

EVERYTHING = lazrs.SELECTIVE_DECOMPRESS_ALL
POSITION = lazrs.SELECTIVE_DECOMPRESS_Z
MATCHING = (
    POSITION
    | lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION
    | lazrs.SELECTIVE_DECOMPRESS_FLAGS
    | lazrs.SELECTIVE_DECOMPRESS_POINT_SOURCE_ID
    | lazrs.SELECTIVE_DECOMPRESS_GPS_TIME
    | lazrs.SELECTIVE_DECOMPRESS_SCAN_ANGLE
)
_TIME_OFFSET, _TIME_OFFSET_BIT = 391, 64  # its place in the header, and its flag in the global encoding
# For each 16-bit scan angle, which counts steps of 0.006 degrees.
_WHOLE_DEGREES = np.rint(np.arange(2**16).astype(np.int16) * 0.006).clip(-127, 127).astype(np.int8)
_REPAIR = "repair the header first, for example with `lasinfo -repair_counters`"


def fields_of(layout: Layout, raw: Raw) -> np.ndarray:
    """A writable view of the few fields that pcreg needs; every other byte is left as it is."""
    number = layout.point_format
    extended = number >= 6
    places: dict[str, tuple[Any, int]] = {
        "xyz": (("<i4", 3), 0),
        "flags": ("u1", 15),
        "class": ("u1", 16 if extended else 15),
        "scan_angle": ("<i2", 18) if extended else ("i1", 16),
        "source_id": ("<u2", 20 if extended else 18),
    }
    if number not in (0, 2):
        places["gps_time"] = ("<f8", 22 if extended else 20)
    if number in (4, 5, 9, 10):
        places["waveform_direction"] = (("<f4", 3), RECORD_BYTES[number] - 12)
    formats, offsets = zip(*places.values(), strict=True)
    spec: Any = {"names": list(places), "formats": formats, "offsets": offsets, "itemsize": raw.shape[1]}
    return raw.view(np.dtype(spec))[:, 0]


def positions(layout: Layout, raw: Raw) -> Float[np.ndarray, "n 3"]:
    integers = fields_of(layout, raw)["xyz"]
    points = np.empty((len(raw), 3))
    # By column, because NumPy is slow to broadcast over an innermost axis of three.
    for axis in range(3):
        np.add(integers[:, axis] * layout.scales[axis], layout.offsets[axis], out=points[:, axis])
    return points


def chunk_of(layout: Layout, raw: Raw, classes: Collection[int] | None = None) -> cloud.Chunk:
    fields, allowed = fields_of(layout, raw), cloud.usable_classes(classes)
    if layout.point_format >= 6:
        classification = fields["class"].copy()
        usable = allowed[classification] & (fields["flags"] & 4 == 0)
        channel = fields["flags"] >> 4 & 3
        angle = _WHOLE_DEGREES[fields["scan_angle"].view("<u2")]
    else:
        # One byte holds the class in its low five bits, and the withheld flag in its top one.
        byte, classification = np.arange(256), fields["class"] & 31
        usable = (allowed[byte & 31] & (byte < 128))[fields["class"]]
        channel, angle = None, fields["scan_angle"].copy()
    times = None if layout.point_format in (0, 2) else fields["gps_time"].copy()
    points, ids = positions(layout, raw), fields["source_id"].copy()
    return cloud.Chunk(points, usable, ids, times, classification, None, time_offset(layout), channel, angle)


def time_offset(layout: Layout) -> int:
    """What makes its times adjusted standard time. LAS 1.5 can count from any whole million seconds."""
    if layout.header[25] < 5 or not layout.header[ENCODING] & _TIME_OFFSET_BIT:
        return 0
    return struct.unpack_from("<H", layout.header, _TIME_OFFSET)[0] * 1_000_000 - STANDARD_EPOCH


def raw_chunks(layout: Layout, layers: int = EVERYTHING) -> Iterator[Raw]:
    """The point records as bytes. In LAZ of formats 6 to 10, only the chosen `layers` are decoded."""
    largest_block = check_points(layout, thorough=layers == EVERYTHING)
    if not layout.count:
        return
    if (kept := kept_path(layout)) is None:
        yield from _read(layout, layers, largest_block)
    elif is_whole(kept, layout):
        yield from _read(replace(layout, path=kept, points_start=0, compressed=False), layers, 0)
    elif layers == EVERYTHING:
        yield from _read(layout, layers, largest_block)
    else:
        yield from keeping(_read(layout, EVERYTHING, largest_block), kept)


def _read(layout: Layout, layers: int, largest_block: int) -> Iterator[Raw]:
    step = min(cloud.CHUNK_POINTS, cloud.CHUNK_BYTES // layout.record_bytes)
    with reading(layout.path), layout.path.open("rb") as file:
        file.seek(layout.points_start)
        decompressor = _decompressor(layout, file, layers, largest_block) if layout.compressed else None
        for first in range(0, layout.count, step):
            raw = np.zeros((min(step, layout.count - first), layout.record_bytes), np.uint8)
            if decompressor is None:
                require_count(layout.path, first + len(raw), first + file.readinto(raw.data) // raw.shape[1])
            else:
                with damage_reported(layout.path, lazrs.LazrsError):
                    decompressor.decompress_many(raw.reshape(-1))
            yield raw


def _decompressor(layout: Layout, file: BinaryIO, layers: int, largest_block: int) -> Any:
    # The parallel decoder holds a whole block for each thread, and needs the table of blocks.
    parallel = 0 < largest_block * layout.record_bytes <= cloud.CHUNK_BYTES
    kind = lazrs.ParLasZipDecompressor if parallel else lazrs.LasZipDecompressor
    with damage_reported(layout.path, lazrs.LazrsError):
        return kind(file, layout.body(LASZIP), lazrs.DecompressionSelection(layers))


def check_points(layout: Layout, thorough: bool = False) -> int:
    """Check the header's count against what is stored. Returns the points in the largest LAZ block, or 0.

    Only a `thorough` check, which decodes a block, finds uncounted points in the last block of older LAZ.
    """
    if not layout.compressed:
        end = layout.points_start + layout.count * layout.record_bytes
        spare, odd = divmod(layout.points_end - end, layout.record_bytes)
        if spare and not odd and any(layout.read(end, end + layout.record_bytes)):
            raise uncounted(layout.path, layout.count, _REPAIR)
        return 0
    if (blocks := read_blocks(layout)) is None:
        return 0
    held = [block.room if block.points is None else block.points for block in blocks]
    require_count(layout.path, layout.count, sum(held))
    if blocks:
        last, rest = blocks[-1], layout.count - sum(held[:-1])
        if rest < (last.points or 1) or (thorough and last.points is None and holds_more(layout, last, rest)):
            raise uncounted(layout.path, layout.count, _REPAIR)
    return max((block.room for block in blocks), default=0)
