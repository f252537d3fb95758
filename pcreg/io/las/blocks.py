"""Checking the blocks of a LAZ file before lazrs sees them: it believes any size, and any count."""

import struct
from typing import Any, BinaryIO, NamedTuple

import lazrs

from pcreg.errors import InputError
from pcreg.io import cloud
from pcreg.io.access import damage_reported, reading
from pcreg.io.las.layout import LASZIP, RECORD_BYTES, Layout

_ONE_STREAM, _LAYERED = 1, 3
# A block of these point formats has so many layers, and one more for each extra byte.
_LAYERS = {6: 9, 7: 10, 8: 11, 9: 10, 10: 12}
# The decoder reads a block to its last byte. This many more are allowed for a writer's padding.
_SLACK = 16


class Block(NamedTuple):
    """`points` is None in the last block of formats 0 to 5, which tells only its `room`."""

    start: int
    size: int
    room: int
    points: int | None


def read_blocks(layout: Layout) -> list[Block] | None:
    """The blocks that hold points; None for the oldest LAZ, which is one stream."""
    path, settings = layout.path, layout.body(LASZIP)
    if not settings:
        raise InputError(f"{path} is damaged: it is marked as compressed, but has no LASzip record")
    with (
        reading(path),
        path.open("rb") as file,
        damage_reported(path, lazrs.LazrsError, struct.error, ValueError),
    ):
        vlr = lazrs.LazVlr(settings)
        if vlr.item_size() != layout.record_bytes or (settings[0] == _LAYERED) != (layout.point_format >= 6):
            raise ValueError("its header and its LASzip record disagree on the kind of point")
        if settings[0] == _ONE_STREAM:
            return None
        # An empty file may have no table.
        if not layout.count and layout.points_end - layout.points_start <= 16:
            return []
        blocks, start, table = [], layout.points_start + 8, _table(layout, file, vlr)
        for number, (room, size) in enumerate(table, 1):
            if size >= layout.record_bytes:
                count = room if vlr.uses_variable_size_chunks() or number < len(table) else None
                if settings[0] == _LAYERED:
                    count = min(room, layered_count(layout, file, start, size))
                blocks.append(Block(start, size, room, count))
            start += size
    return blocks


def _table(layout: Layout, file: BinaryIO, vlr: Any) -> list[tuple[int, int]]:
    """The points and the bytes of each block."""
    file.seek(layout.points_start)
    (place,) = struct.unpack("<q", file.read(8))
    if place == -1:
        file.seek(-8, 2)
        (place,) = struct.unpack("<q", file.read(8))
    room = place - layout.points_start
    if room >= 8 and place + 8 <= layout.points_end:
        file.seek(place)
        if struct.unpack("<II", file.read(8))[1] <= room // layout.record_bytes + 1:
            file.seek(layout.points_start)
            table = lazrs.read_chunk_table(file, vlr)
            if sum(size for _, size in table) <= room:
                return table
    raise InputError(
        f"{layout.path} is cut short or damaged: the table that ends its compressed points is missing; "
        "copy it again from its source"
    )


def layered_count(layout: Layout, file: BinaryIO, start: int, size: int) -> int:
    """Such a block starts with a plain point, its number of points, and the size of each layer."""
    layers = _LAYERS[layout.point_format] + layout.record_bytes - RECORD_BYTES[layout.point_format]
    file.seek(start + layout.record_bytes)
    count, *sizes = struct.unpack(f"<{1 + layers}I", file.read(4 + 4 * layers))
    if sum(sizes) > size:
        raise ValueError("a block of its compressed points is smaller than its parts")
    return count


def holds_more(layout: Layout, block: Block, count: int) -> bool:
    """Whether a block goes on past `count` points, as it does if they decode without its last bytes."""
    size = block.size - _SLACK
    if size < layout.record_bytes or count * layout.record_bytes > cloud.CHUNK_BYTES:
        return False
    packed, plain = layout.read(block.start, block.start + size), bytearray(count * layout.record_bytes)
    try:
        with damage_reported(layout.path, lazrs.LazrsError):
            lazrs.decompress_points_with_chunk_table(packed, layout.body(LASZIP), plain, [(count, size)])
    except InputError:
        return False
    return True
