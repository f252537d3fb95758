"""Keep a LAZ file's point records once they are decoded, for a caller that will read the file again."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from jaxtyping import UInt8

from pcreg.io.access import reading
from pcreg.io.las.layout import Layout
from pcreg.io.sources import version_of

LARGEST_RECORD = 80  # bytes; this bounds the room that a number of points can take


def kept_path(layout: Layout) -> Path | None:
    """It names this state of the file, so the records of an earlier one are never found."""
    if layout.decoded is None or not layout.compressed or layout.record_bytes > LARGEST_RECORD:
        return None
    with reading(layout.path):
        version = version_of(layout.path)
    state = ascii([str(layout.path), version, layout.header])
    return layout.decoded / hashlib.sha256(state.encode()).hexdigest()[:32]


def is_whole(path: Path, layout: Layout) -> bool:
    with suppress(OSError):
        return path.stat().st_size == layout.count * layout.record_bytes
    return False


def drop_kept(layout: Layout) -> None:
    if path := kept_path(layout):
        with suppress(OSError):
            path.unlink()


def keeping(
    chunks: Iterator[UInt8[np.ndarray, "n bytes"]], path: Path
) -> Iterator[UInt8[np.ndarray, "n bytes"]]:
    """The same chunks. If they cannot all be kept, none is, and the file will be decoded again."""
    is_kept, mode = True, "wb"
    for raw in chunks:
        try:
            if is_kept:
                with path.open(mode) as file:
                    file.write(raw.data)
        except OSError:
            is_kept = False
            with suppress(OSError):
                path.unlink()
        mode = "ab"
        yield raw
