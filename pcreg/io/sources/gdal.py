"""Opening a raster. GDAL reads an address through `open_part`, so that it makes no request of its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pcreg.errors import InputError
from pcreg.io.sources.address import Address
from pcreg.io.sources.ranges import open_part


@contextmanager
def open_raster(path: Path, opening: Callable[..., Any]) -> Iterator[Any]:
    """`opening` takes the arguments of `rasterio.open`, and must allow no driver that follows addresses."""
    if not isinstance(path, Address):
        with opening(path.absolute()) as dataset:
            yield dataset
        return
    faults: list[InputError] = []
    name = "raster.tif"

    def opener(wanted: str, mode: str = "rb") -> _Quiet:
        if wanted != name:
            raise FileNotFoundError(wanted)  # GDAL looks for world files and masks beside it
        return _Quiet(open_part(path), faults)

    open_part(path).close()
    try:
        with opening(name, opener=opener) as dataset:
            yield dataset
    finally:
        if faults:
            raise faults[0] from None


class _Quiet:
    """An error cannot pass through GDAL. It is kept for later, and GDAL finds the file cut short."""

    def __init__(self, file: Any, faults: list[InputError]) -> None:
        self._file, self._faults = file, faults

    def __enter__(self) -> "_Quiet":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def read(self, size: int = -1) -> bytes:
        try:
            return b"" if self._faults else self._file.read(size)
        except InputError as error:
            self._faults.append(error)
            return b""
