"""Reading parts of a file, such as a header or an index, without fetching the rest."""

import io
import threading
from collections import OrderedDict
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

from pcreg.errors import InputError
from pcreg.io.sources.address import Address, is_address
from pcreg.io.sources.downloads import place_of
from pcreg.io.sources.requests import several_at_once
from pcreg.io.sources.stores import store_for

_BLOCK_BYTES = 16 * 2**10  # most headers fit in one
_MOST_BLOCKS = 4096  # the last used: an octree's upper nodes and an index are read for every window

_guard = threading.Lock()
_blocks: OrderedDict[tuple[Any, ...], bytes] = OrderedDict()


def open_part(path: Path) -> BinaryIO:
    """A server that ignores ranges is asked for the whole file, once."""
    if not isinstance(path, Address):
        return path.open("rb")
    status = path.status
    if not status.has_ranges or status.st_size < 0 or place_of(path.url, status).exists():
        return path.open("rb")
    return _Ranges(path)


def with_starts_fetched(paths: Collection[Path]) -> Iterator[Path]:
    """The paths in order, for a caller that reads the header of each."""

    def fetch(path: Path) -> Path:
        if isinstance(path, Address):
            with suppress(InputError):  # the caller will meet it too
                if path.status.has_ranges and path.status.st_size > 0:
                    _Ranges(path).read(1)
        return path

    return several_at_once(fetch, paths) if any(map(is_address, paths)) else iter(paths)


class _Ranges(io.RawIOBase):
    def __init__(self, address: Address) -> None:
        self._address, self._size, self._position = address, address.status.st_size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readall(self) -> bytes:
        return self.read(self._size)

    def readinto(self, buffer: Any) -> int:
        room = memoryview(buffer).cast("B")
        start, end = self._position, min(self._position + len(room), self._size)
        if end <= start:
            return 0
        first, skipped = divmod(start, _BLOCK_BYTES)
        content = self._joined(range(first, (end - 1) // _BLOCK_BYTES + 1))
        room[: end - start] = memoryview(content)[skipped : skipped + end - start]
        self._position = end
        return end - start

    def _joined(self, numbers: range) -> bytes:
        """Each run of blocks that are not at hand takes one request."""
        name = self._address.url, self._address.status
        with _guard:
            found = {number: _blocks.get((name, number), b"") for number in numbers}
        for is_at_hand, run in groupby(numbers, lambda number: bool(found[number])):
            if not is_at_hand:
                missing = list(run)
                content = self._fetched(missing[0] * _BLOCK_BYTES, (missing[-1] + 1) * _BLOCK_BYTES)
                for place, number in enumerate(missing):
                    found[number] = content[place * _BLOCK_BYTES : (place + 1) * _BLOCK_BYTES]
        with _guard:
            for number, block in found.items():
                _blocks[name, number] = block
                _blocks.move_to_end((name, number))
            while len(_blocks) > _MOST_BLOCKS:
                _blocks.popitem(last=False)
        return b"".join(found.values())

    def _fetched(self, start: int, end: int) -> bytes:
        url, status, end = self._address.url, self._address.status, min(end, self._size)
        if not place_of(url, status).exists() and (content := store_for(url).read(url, start, end, status)):
            return content
        with self._address.open("rb") as file:
            file.seek(start)
            return file.read(end - start)
