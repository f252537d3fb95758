"""Copying a LAS or LAZ file with its points moved and every other byte kept."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import lazrs
import numpy as np

from pcreg.io.atomic import atomic_write
from pcreg.io.cloud import CannotHoldError
from pcreg.io.las import layout as at
from pcreg.io.las.layout import Layout, Record
from pcreg.io.las.move import Extent, Grid, OffGridError, fitting_grid, move_records
from pcreg.io.las.normals import Component, find_normals, without_ranges
from pcreg.io.las.points import Raw, raw_chunks
from pcreg.io.motion import Motion


def rewrite(layout: Layout, output: Path, motion: Motion) -> list[str]:
    grid, compress = Grid(layout.scales, layout.offsets), output.suffix.lower() == ".laz"
    with atomic_write(output) as temporary:
        try:
            _write(layout, temporary, motion, grid, compress)
        except OffGridError:
            grid = fitting_grid(layout, motion)
            _write(layout, temporary, motion, grid, compress)
    return list(_notes(layout, output, grid))


def _is_index(record: Record) -> bool:
    return record.key[0] in (b"copc", b"entwine") or record.key == (b"LAStools", 30)


def _write(layout: Layout, path: Path, motion: Motion, grid: Grid, compress: bool) -> None:
    normals, extent = find_normals(layout) if motion.turns else [], Extent()
    extra_bytes = layout.record_bytes - at.RECORD_BYTES[layout.point_format]
    laszip = lazrs.LazVlr.new_for_compression(layout.point_format, extra_bytes) if compress else None
    header, channels = bytearray(layout.header), set[int]()
    with path.open("wb") as file:
        file.write(header)
        vlr_count = _write_vlrs(layout, file, laszip, normals)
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
        _write_tail(layout, file, header, compress, normals)
        struct.pack_into("<6d", header, at.SCALES, *grid.scales, *grid.offsets)
        if layout.count:
            ends = np.stack([extent.low, extent.high]) * grid.scales + grid.offsets
            struct.pack_into("<6d", header, at.BOUNDS, *np.stack([ends.max(0), ends.min(0)], 1).ravel())
        file.seek(0)
        file.write(header)


def _require_lossless(layout: Layout, raw: Raw, channels: set[int]) -> None:
    """lazrs silently garbles the wave packets of formats 9 and 10 once the scanner channel changes."""
    end = at.RECORD_BYTES[layout.point_format]
    if len(channels) > 1 and raw[:, end - 29 : end].any():
        raise CannotHoldError(
            "the LAZ compressor would damage waveforms from several scanner channels", ".las"
        )


def _write_vlrs(layout: Layout, file: BinaryIO, laszip: Any, normals: list[Component]) -> int:
    kept = [record for record in layout.vlrs if record.key != at.LASZIP and not _is_index(record)]
    for record in kept:
        _copy_record(layout, record, file, normals)
    if laszip is not None:
        settings = bytes(laszip.record_data())
        file.write(at.VLR_HEAD.pack(*at.LASZIP, len(settings)) + settings)
    _copy(layout, layout.vlrs[-1].end if layout.vlrs else len(layout.header), layout.points_start, file)
    return len(kept) + (laszip is not None)


def _write_tail(
    layout: Layout, file: BinaryIO, header: bytearray, compress: bool, normals: list[Component]
) -> None:
    """Copy what follows the points, and tell the header where it now lies."""
    if not layout.compressed and not compress:
        _copy(layout, layout.points_start + layout.count * layout.record_bytes, layout.points_end, file)
    new_places = {layout.points_end: file.tell()}
    _copy(
        layout, layout.points_end, layout.evlrs[0].start if layout.evlrs else layout.path.stat().st_size, file
    )
    kept = [record for record in layout.evlrs if not _is_index(record)]
    for record in kept:
        new_places[record.start] = file.tell()
        _copy_record(layout, record, file, normals)
    if layout.evlrs:
        struct.pack_into("<QI", header, at.EVLRS, new_places[kept[0].start] if kept else 0, len(kept))
        new_places.setdefault(layout.evlrs[-1].end, file.tell())
        _copy(layout, layout.evlrs[-1].end, layout.path.stat().st_size, file)
    if layout.waveforms_start in new_places:
        struct.pack_into("<Q", header, at.WAVEFORMS, new_places[layout.waveforms_start])


def _copy_record(layout: Layout, record: Record, file: BinaryIO, normals: list[Component]) -> None:
    if normals and record is next(r for r in layout.vlrs + layout.evlrs if r.key == at.EXTRA_BYTES):
        file.write(layout.read(record.start, record.body))
        file.write(without_ranges(layout.read(record.body, record.end), normals))
    else:
        _copy(layout, record.start, record.end, file)


def _copy(layout: Layout, start: int, end: int, file: BinaryIO, block: int = 2**24) -> None:
    for first in range(start, end, block):
        file.write(layout.read(first, min(first + block, end)))


class Watched:
    """A file that remembers why it failed: lazrs replaces "no space left" by an error of its own."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.fault: OSError | None = None

    def __enter__(self) -> Any:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and self.fault is not None:
            raise self.fault from None

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self.file, name)

        def call(*arguments: Any) -> Any:
            try:
                return method(*arguments)
            except OSError as error:
                self.fault = error
                raise

        return call


@contextmanager
def _point_writer(file: BinaryIO, laszip: Any) -> Iterator[Callable[[Any], Any]]:
    if laszip is None:
        yield file.write
        return
    with Watched(file) as watched:
        compressor = lazrs.ParLasZipCompressor(watched, laszip)
        compressor.reserve_offset_to_chunk_table()
        yield compressor.compress_many
        compressor.done()
    file.seek(0, 2)


def _notes(layout: Layout, output: Path, grid: Grid) -> Iterator[str]:
    indexes = {record.key[0] for record in layout.vlrs + layout.evlrs if _is_index(record)}
    if indexes - {b"LAStools"}:
        yield "the COPC index described the old positions and was dropped; rebuild it if you need COPC"
    if b"LAStools" in indexes or _beside(layout.path, ".lax"):
        yield "the .lax index described the old positions and was left behind; rebuild it with lasindex"
    if stale := _beside(output, ".lax"):
        yield f"{stale} does not describe the new file; delete or rebuild it"
    if waveforms := _beside(layout.path, ".wdp"):
        yield f"the waveforms in {waveforms} still hold; copy it to {output.with_suffix('.wdp')}"
    if (grid.offsets != layout.offsets).any():
        yield f"the moved points overflowed the old offsets; the new ones are {_listed(grid.offsets)}"
    if (grid.scales != layout.scales).any():
        yield f"the moved points span too much for the old scales; the new ones are {_listed(grid.scales)}"


def _beside(path: Path, suffix: str) -> Path | None:
    return next(filter(Path.exists, map(path.with_suffix, (suffix, suffix.upper()))), None)


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.15g}" for value in values)
