"""Writing a Cloud Optimized Point Cloud, as version 1.0 of the specification at copc.io lays it out.

It is LAZ 1.4 with one compressed block for each node of an octree, and two records that say where they are.
"""

import struct
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import lazrs
import numpy as np

from pcreg.io import cloud
from pcreg.io.cloud import CannotHoldError
from pcreg.io.crs import las_wkt
from pcreg.io.las import layout as at
from pcreg.io.las.compression import compressing, laszip_record
from pcreg.io.las.georeference import GEOTIFF_KEYS, WKT
from pcreg.io.las.layout import Layout
from pcreg.io.las.move import Extent, Grid, move_records
from pcreg.io.las.normals import Component, find_normals
from pcreg.io.las.octree import CELL_BITS, Key, Octree, Pile
from pcreg.io.las.points import Raw, raw_chunks
from pcreg.io.las.upgrade import NEW_FORMATS, upgraded, wkt_for_keys
from pcreg.io.las.vlrs import copy_record, still_true
from pcreg.io.motion import Motion

# The cube's centre and half side, the root's spacing, the hierarchy's place and size, and the range of time.
INFO, INFO_KEY = struct.Struct("<5d2Q2d88x"), (b"copc", 1)
# A node's key, and its block's place, bytes and points.
ENTRY, _HIERARCHY_KEY = struct.Struct("<4iQ2i"), (b"copc", 1000)
_HEADER_BYTES, _LEGACY_COUNTS = at.HEADER_BYTES[4], slice(107, 131)
_WAVEFORM_BITS, _TIME_OFFSET_BIT = 6, 64  # of the header's global encoding


def is_copc(path: Path) -> bool:
    return path.name.lower().endswith(".copc.laz")


@dataclass
class _Tally:
    """What the header must say of the points."""

    extent: Extent = field(default_factory=Extent)
    by_return: np.ndarray = field(default_factory=lambda: np.zeros(16, np.int64))
    first_time: float = np.inf
    last_time: float = -np.inf

    def include(self, raw: Raw) -> None:
        self.by_return += np.bincount(raw[:, 14] & 15, minlength=16)
        self.first_time = np.fmin.reduce(_times(raw), initial=self.first_time)
        self.last_time = np.fmax.reduce(_times(raw), initial=self.last_time)

    @property
    def times(self) -> tuple[float, float]:
        return (self.first_time, self.last_time) if self.first_time <= self.last_time else (0, 0)


def _times(raw: Raw) -> np.ndarray:
    return raw[:, 22:30].view("<f8")[:, 0]


def write_copc(layout: Layout, path: Path, motion: Motion, grid: Grid) -> list[str]:
    if layout.point_format not in NEW_FORMATS:
        raise CannotHoldError("COPC has no place for waveforms", ".laz")
    if layout.header[25] > 4 and layout.header[at.ENCODING] & _TIME_OFFSET_BIT:
        raise CannotHoldError("COPC has no place for the time offset of LAS 1.5", ".laz")
    point_format = NEW_FORMATS[layout.point_format]
    extra_bytes = layout.record_bytes - at.RECORD_BYTES[layout.point_format]
    laszip = lazrs.LazVlr.new_for_compression(point_format, extra_bytes, True)
    normals, tally = find_normals(layout) if motion.turns else [], _Tally()
    with closing(Pile(laszip.item_size(), path.parent)) as pile, path.open("wb+") as file:
        for raw in raw_chunks(layout):
            move_records(layout, raw, motion, grid, normals, tally.extent)
            raw = upgraded(raw, layout.point_format)
            tally.include(raw)
            pile.add(raw)
        ends = np.stack([tally.extent.low, tally.extent.high]) * grid.scales + grid.offsets
        low, high = np.sort(ends, 0) if layout.count else np.zeros((2, 3))
        step = np.abs(grid.scales).max()
        octree = Octree(grid, low - step / 2, (high - low).max() + step)

        file.seek(_HEADER_BYTES + at.VLR_HEAD.size + INFO.size)
        file.write(laszip_record(laszip))
        vlr_count, has_keys = _write_vlrs(layout, file, normals, motion.crs)
        points_start = file.tell()
        hierarchy = _write_nodes(file, laszip, octree.nodes(pile, Key()) if layout.count else iter(()))
        evlrs_start, evlrs = file.tell(), still_true(layout.evlrs, motion.crs is None)
        file.write(at.EVLR_HEAD.pack(*_HIERARCHY_KEY, len(hierarchy)) + hierarchy)
        for record in evlrs:
            copy_record(layout, record, file, normals)

        header = bytearray(layout.header[: at.WAVEFORMS].ljust(_HEADER_BYTES, b"\0"))
        header[25], header[_LEGACY_COUNTS] = 4, bytes(24)
        header[at.ENCODING] = header[at.ENCODING] & ~(_WAVEFORM_BITS | at.WKT_BIT) | at.WKT_BIT * (
            not has_keys
        )
        sizes = _HEADER_BYTES, points_start, 2 + vlr_count, point_format | 128, laszip.item_size()
        struct.pack_into("<HIIBH", header, at.SIZES, *sizes)
        struct.pack_into("<12d", header, at.SCALES, *grid.scales, *grid.offsets, *np.c_[high, low].ravel())
        counts = layout.count, *tally.by_return[1:].tolist()
        struct.pack_into("<QI16Q", header, at.EVLRS, evlrs_start, 1 + len(evlrs), *counts)
        cube = *(octree.corner + octree.side / 2), octree.side / 2, octree.side / 2**CELL_BITS
        info = INFO.pack(*cube, evlrs_start + at.EVLR_HEAD.size, len(hierarchy), *tally.times)
        file.seek(0)
        file.write(header + at.VLR_HEAD.pack(*INFO_KEY, len(info)) + info)
    changed = (layout.header[25], layout.point_format) != (4, point_format)
    notes = [f"COPC is LAS 1.4, so the points are now in its point format {point_format}"] * changed
    return (
        notes + ["its CRS is still in GeoTIFF keys, since they define no map that WKT could name"] * has_keys
    )


def _write_vlrs(
    layout: Layout, file: BinaryIO, normals: list[Component], crs: str | None
) -> tuple[int, bool]:
    """The number of records written, and whether the CRS had to stay in GeoTIFF keys."""
    wkt = wkt_for_keys(layout) if crs is None else las_wkt(crs or None)
    kept = still_true(layout.vlrs, keeps_crs=wkt is None)
    for record in kept:
        copy_record(layout, record, file, normals)
    if wkt:
        file.write(at.VLR_HEAD.pack(*WKT, len(wkt)) + wkt)
    return len(kept) + bool(wkt), bool(layout.body(GEOTIFF_KEYS)) and wkt is None and not layout.body(WKT)


def _write_nodes(file: BinaryIO, laszip: Any, nodes: Iterator[tuple[Key, Raw]]) -> bytes:
    """Compress each node as a block of its own. Returns the hierarchy, as one page."""
    start, keys, waiting = file.tell(), [], list[np.ndarray]()
    with compressing(file, laszip) as compressor:
        for key, raw in nodes:
            keys.append(key)
            # LAZ codes each point from the one before, so it packs best in the order of scanning.
            waiting.append(raw.take(np.argsort(_times(raw), kind="stable"), 0).reshape(-1))
            if sum(map(len, waiting)) > cloud.CHUNK_BYTES // 4:
                compressor.compress_chunks(waiting)
                waiting = []
        compressor.compress_chunks(waiting)
    file.seek(start)
    entries, place = [], start + 8
    for key, (count, size) in zip(keys, lazrs.read_chunk_table(file, laszip), strict=True):
        entries.append(ENTRY.pack(*key, place, size, count))
        place += size
    file.seek(0, 2)
    return b"".join(entries) or ENTRY.pack(*Key(), 0, 0, 0)
