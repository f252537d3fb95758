"""Whole files, fetched once and kept in the scratch folder for as long as there is room."""

import hashlib
import shutil
import threading
from contextlib import suppress
from pathlib import Path

from pcreg.errors import InputError
from pcreg.io.sources.redaction import shown
from pcreg.io.sources.requests import Status, changed
from pcreg.io.sources.scratch import make_once, scratch_folder
from pcreg.io.sources.stores import store_for

_PART_BYTES = 16 * 2**20  # a broken connection costs one part, and not the file
_SHARE_OF_DISK = 0.25  # of the room that there would be without the downloads
_ALWAYS_KEPT = 8  # the last used, which other threads may be about to open

_guard = threading.Lock()
_sizes: dict[Path, int] = {}  # of this process's downloads, the last used at the end


def place_of(url: str, status: Status) -> Path:
    """It names this version of the object, and keeps the extension, by which some libraries go."""
    name = hashlib.sha256(ascii([url, status.st_size, status.version]).encode()).hexdigest()[:32]
    suffix = shown(url).rpartition(".")[2]
    return scratch_folder() / "downloads" / (f"{name}.{suffix[:8]}" if suffix.isalnum() else name)


def downloaded(url: str, status: Status) -> Path:
    path = place_of(url, status)
    try:
        make_once(path, lambda: _download(url, status, path))
    except OSError as error:
        raise InputError(
            f"cannot keep {shown(url)} in {path.parent}: {error.strerror}; set TMPDIR to a folder with room"
        ) from None
    with _guard:
        if path in _sizes:
            _sizes[path] = _sizes.pop(path)
    return path


def drop_downloads() -> None:
    with _guard:
        _drop_down_to(0)


def _download(url: str, status: Status, path: Path) -> None:
    with _guard:
        held = sum(_sizes.values())
        room = _SHARE_OF_DISK * (shutil.disk_usage(path.parent).free + held)
        _drop_down_to(room - status.st_size, _ALWAYS_KEPT)
    partial = path.with_name(f"{path.name}.partial")
    try:
        if not (status.has_ranges and status.st_size >= 0 and _in_parts(url, status, partial)):
            store_for(url).download(url, partial, status)
        if status.st_size not in (size := partial.stat().st_size, -1):
            raise changed(url)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with _guard:
        _sizes[path] = size


def _in_parts(url: str, status: Status, path: Path) -> bool:
    with path.open("wb") as file:
        for start in range(0, status.st_size, _PART_BYTES):
            part = store_for(url).read(url, start, min(start + _PART_BYTES, status.st_size), status)
            if part is None:
                return False
            file.write(part)
    return True


def _drop_down_to(room: float, kept: int = 0) -> None:
    held = sum(_sizes.values())
    while held > room and len(_sizes) > kept:
        held -= _sizes.pop(oldest := next(iter(_sizes)))
        with suppress(OSError):
            oldest.unlink()
