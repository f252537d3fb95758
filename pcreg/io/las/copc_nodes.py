"""Reading part of a Cloud Optimized Point Cloud: only the wanted nodes, and their pages of the index."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

import lazrs
import numpy as np

from pcreg.io import cloud, octrees
from pcreg.io.access import damage_reported, reading
from pcreg.io.las.blocks import layered_count
from pcreg.io.las.copc import ENTRY, INFO, INFO_KEY
from pcreg.io.las.layout import LASZIP, Layout
from pcreg.io.las.octree import Key
from pcreg.io.las.points import MATCHING, Raw, positions
from pcreg.io.sources import open_part, version_of
from pcreg.io.sources.requests import several_at_once

_Entry = tuple[int, int, int]  # place, bytes and points; -1 points for a further page of the index
_DAMAGE = (lazrs.LazrsError, struct.error, ValueError)


def has_octree(layout: Layout) -> bool:
    """Programs that rewrite a COPC as plain LAZ may keep its record, but not its blocks of varying size."""
    if not (layout.compressed and layout.point_format >= 6 and any(r.key == INFO_KEY for r in layout.vlrs)):
        return False
    with damage_reported(layout.path, *_DAMAGE):
        return lazrs.LazVlr(layout.body(LASZIP)).uses_variable_size_chunks()


def raw_chunks_within(layout: Layout, within: octrees.Boxes, spacing: float | None) -> Iterator[Raw]:
    """The records in the boxes, with the fields that matching needs."""
    path, settings, version = layout.path, layout.body(LASZIP), version_of(layout.path)
    with damage_reported(path, *_DAMAGE):
        x, y, _, half, _, *root = INFO.unpack(layout.body(INFO_KEY))[:7]
        if lazrs.LazVlr(settings).item_size() != layout.record_bytes:
            raise ValueError("its header and its LASzip record disagree on the kind of point")
    pages = [_page(path, version, *root)]

    def entry(key: Key) -> _Entry | None:
        return next((page[key] for page in reversed(pages) if key in page), None)

    def count_of(key: Key) -> int | None:
        if (found := entry(key)) and found[2] == -1:
            pages.append(_page(path, version, *found[:2]))
            found = entry(key)
        if found:
            entries[key] = found
        return found[2] if found else None

    entries: dict[Key, _Entry] = {}
    cube = octrees.require_cube(path, np.add.outer([-half, half], [x, y]))
    keys = octrees.nodes_under(path, cube, count_of, within, spacing)

    def read(key: Key) -> Raw:
        raw = _decoded(layout, settings, *entries[key])
        return raw[octrees.inside(positions(layout, raw), within)]

    yield from map(np.concatenate, octrees.in_chunks(several_at_once(read, keys), len))


@lru_cache(maxsize=64)
def _page(path: Path, version: Any, start: int, size: int) -> dict[tuple[int, ...], _Entry]:
    with reading(path), open_part(path) as file, damage_reported(path, *_DAMAGE):
        if not 0 <= size <= version[0] - start:
            raise ValueError("its index lies outside it")
        file.seek(start)
        return {row[:4]: row[4:] for row in ENTRY.iter_unpack(file.read(size))}


def _decoded(layout: Layout, settings: bytes, start: int, size: int, count: int) -> Raw:
    with damage_reported(layout.path, *_DAMAGE):
        fits = layout.points_start <= start < start + size <= layout.points_end
        if not fits or count > layout.count or count * layout.record_bytes > 8 * cloud.CHUNK_BYTES:
            raise ValueError("its index names points that it cannot hold")
        packed = layout.read(start, start + size)
        if layered_count(layout, BytesIO(packed), 0, size) != count:
            raise ValueError("its index and its points disagree")
        raw = np.zeros((count, layout.record_bytes), np.uint8)
        layers = lazrs.DecompressionSelection(MATCHING)
        lazrs.decompress_points_with_chunk_table(packed, settings, raw.reshape(-1), [(count, size)], layers)
    return raw
