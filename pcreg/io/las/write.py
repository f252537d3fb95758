"""Copying a LAS or LAZ file with its points moved and every other byte kept."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import lazrs
import numpy as np

from pcreg.io.atomic import atomic_write
from pcreg.io.cloud import CannotHoldError
from pcreg.io.las import layout as at
from pcreg.io.las.compression import compressing, laszip_record
from pcreg.io.las.copc import is_copc, write_copc
from pcreg.io.las.layout import Layout
from pcreg.io.las.move import Extent, Grid, OffGridError, fitting_grid, move_records
from pcreg.io.las.normals import Component, find_normals
from pcreg.io.las.points import Raw, raw_chunks
from pcreg.io.las.vlrs import copy_bytes, copy_record, crs_records, is_index, still_true
from pcreg.io.motion import Motion
from pcreg.io.sources import is_address


def rewrite(layout: Layout, output: Path, motion: Motion) -> list[str]:
    grid = Grid(layout.scales, layout.offsets)
    write = write_copc if is_copc(output) else partial(_write, compress=output.suffix.lower() == ".laz")
    with atomic_write(output) as temporary:
        try:
            notes = write(layout, temporary, motion, grid)
        except OffGridError:
            grid = fitting_grid(layout, motion)
            notes = write(layout, temporary, motion, grid)
    return [*notes, *_notes(layout, output, grid)]


def _write(layout: Layout, path: Path, motion: Motion, grid: Grid, compress: bool) -> list[str]:
    normals, extent = find_normals(layout) if motion.turns else [], Extent()
    extra_bytes = layout.record_bytes - at.RECORD_BYTES[layout.point_format]
    laszip = lazrs.LazVlr.new_for_compression(layout.point_format, extra_bytes) if compress else None
    header, channels = bytearray(layout.header), set[int]()
    with path.open("wb") as file:
        file.write(header)
        vlr_count = _write_vlrs(layout, file, laszip, normals, motion.crs)
        struct.pack_into(
            "<IIB", header, at.SIZES + 2, file.tell(), vlr_count, layout.point_format | compress << 7
        )
        with _point_writer(file, laszip) as write:
            for raw in raw_chunks(layout):
                move_records(layout, raw, motion, grid, normals, extent)
                if compress and layout.point_format >= 9:
                    channels |= set(np.unique(raw[:, 15] & 0x30).tolist())
                    _require_lossless(layout, raw, channels)
                write(raw.reshape(-1))
        _write_tail(layout, file, header, compress, normals, keeps_crs=motion.crs is None)
        if motion.crs and header[25] >= 4:
            header[at.ENCODING] |= at.WKT_BIT
        struct.pack_into("<6d", header, at.SCALES, *grid.scales, *grid.offsets)
        if layout.count:
            ends = np.stack([extent.low, extent.high]) * grid.scales + grid.offsets
            struct.pack_into("<6d", header, at.BOUNDS, *np.stack([ends.max(0), ends.min(0)], 1).ravel())
        file.seek(0)
        file.write(header)
    return []


def _require_lossless(layout: Layout, raw: Raw, channels: set[int]) -> None:
    """lazrs silently garbles the wave packets of formats 9 and 10 once the scanner channel changes."""
    end = at.RECORD_BYTES[layout.point_format]
    if len(channels) > 1 and raw[:, end - 29 : end].any():
        raise CannotHoldError(
            "the LAZ compressor would damage waveforms from several scanner channels", ".las"
        )


def _write_vlrs(
    layout: Layout, file: BinaryIO, laszip: Any, normals: list[Component], crs: str | None
) -> int:
    kept, added = still_true(layout.vlrs, crs is None), crs_records(crs, with_keys=layout.header[25] < 4)
    for record in kept:
        copy_record(layout, record, file, normals)
    file.writelines(added)
    if laszip is not None:
        file.write(laszip_record(laszip))
    copy_bytes(layout, layout.vlrs[-1].end if layout.vlrs else len(layout.header), layout.points_start, file)
    return len(kept) + len(added) + (laszip is not None)


def _write_tail(
    layout: Layout,
    file: BinaryIO,
    header: bytearray,
    compress: bool,
    normals: list[Component],
    keeps_crs: bool,
) -> None:
    """Copy what follows the points, and tell the header where it now lies."""
    if not layout.compressed and not compress:
        copy_bytes(layout, layout.points_start + layout.count * layout.record_bytes, layout.points_end, file)
    new_places = {layout.points_end: file.tell()}
    copy_bytes(
        layout, layout.points_end, layout.evlrs[0].start if layout.evlrs else layout.path.stat().st_size, file
    )
    kept = still_true(layout.evlrs, keeps_crs)
    for record in kept:
        new_places[record.start] = file.tell()
        copy_record(layout, record, file, normals)
    if layout.evlrs:
        struct.pack_into("<QI", header, at.EVLRS, new_places[kept[0].start] if kept else 0, len(kept))
        new_places.setdefault(layout.evlrs[-1].end, file.tell())
        copy_bytes(layout, layout.evlrs[-1].end, layout.path.stat().st_size, file)
    if layout.waveforms_start in new_places:
        struct.pack_into("<Q", header, at.WAVEFORMS, new_places[layout.waveforms_start])


@contextmanager
def _point_writer(file: BinaryIO, laszip: Any) -> Iterator[Callable[[Any], Any]]:
    if laszip is None:
        yield file.write
        return
    with compressing(file, laszip) as compressor:
        yield compressor.compress_many


def _notes(layout: Layout, output: Path, grid: Grid) -> Iterator[str]:
    indexes = {record.key[0] for record in layout.vlrs + layout.evlrs if is_index(record)}
    if indexes - {b"LAStools"} and not is_copc(output):
        yield "the COPC index described the old positions and was dropped; a name in .copc.laz gets a new one"
    if b"LAStools" in indexes or _beside(layout.path, ".lax"):
        yield "the .lax index described the old positions and was left behind; rebuild it with lasindex"
    if stale := _beside(output, ".lax"):
        yield f"{stale} does not describe the new file; delete or rebuild it"
    if waveforms := _beside(layout.path, ".wdp"):
        yield f"the waveforms in {waveforms} still hold; copy it to {output.with_suffix('.wdp')}"
    if (grid.offsets != layout.offsets).any():
        yield f"the moved points overflowed the old offsets; the new ones are {_numbers(grid.offsets)}"
    if (grid.scales != layout.scales).any():
        yield f"the moved points span too much for the old scales; the new ones are {_numbers(grid.scales)}"


def _beside(path: Path, suffix: str) -> Path | None:
    if is_address(path):  # only the addresses that were given are opened
        return None
    return next(filter(Path.exists, map(path.with_suffix, (suffix, suffix.upper()))), None)


def _numbers(values: np.ndarray) -> str:
    return ", ".join(f"{value:.15g}" for value in values)
