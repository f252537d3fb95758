"""Write a GeoTIFF whole or not at all.

GDAL does most of its writing as overviews are built and the file is closed, and rasterio only logs what goes
wrong then.
"""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from pcreg.io.atomic import atomic_write

_CACHE_BYTES = 32 * 2**20  # GDAL's own limit is a twentieth of the machine's memory
_watching = threading.local()


@contextmanager
def written_raster(path: Path, **profile: Any) -> Iterator[Any]:
    """A dataset to fill, made with these arguments of `rasterio.open`. A fault raises `WriteError`."""
    import rasterio
    from rasterio._err import CPLE_BaseError

    settings = rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=False)
    with atomic_write(path) as temporary, settings:
        try:
            with rasterio.open(temporary, "w", **{"driver": "GTiff", **profile}) as dataset:
                # The caller also reads meanwhile, and what goes wrong in that is for it to judge.
                with _faults_raised("writ"):
                    yield dataset
                with _faults_raised():
                    dataset.close()
            _require_whole(temporary)
        except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
            # With no number, `atomic_write` asks the disk itself what is wrong.
            raise OSError(str(error.__cause__ or error).partition("\n")[0][:200]) from error


@contextmanager
def _faults_raised(word: str = "") -> Iterator[None]:
    """Those that GDAL logs on this thread, with that word in them."""
    _listen()
    faults, outer = list[str](), getattr(_watching, "lists", ())
    _watching.lists = (*outer, faults)
    try:
        yield
    finally:
        _watching.lists = outer
    if fault := next((fault for fault in faults if word in fault.casefold()), None):
        raise OSError(fault)


@cache
def _listen() -> None:
    """GDAL's failures come at the level INFO. Those who did not ask for that level still get none of it."""
    log = logging.getLogger("rasterio._env")

    def hear(record: logging.LogRecord) -> bool:
        if "signalled an error" in str(record.msg):
            for faults in getattr(_watching, "lists", ()):
                faults.append(record.getMessage())
        return record.levelno >= logging.getLogger("rasterio").getEffectiveLevel()

    log.addFilter(hear)
    log.setLevel(min(logging.INFO, log.getEffectiveLevel()))


def _require_whole(path: Path) -> None:
    """Some faults reach no log at all. They leave a directory, or a block, beyond the end of the file."""
    import rasterio

    size = path.stat().st_size
    with _faults_raised(), warnings.catch_warnings(action="ignore"), rasterio.open(path) as dataset:
        rows, columns = dataset.block_shapes[0]
        for level, shrink in [(None, 1), *enumerate(dataset.overviews(1))]:
            for row in range(-(-dataset.height // (rows * shrink))):
                for column in range(-(-dataset.width // (columns * shrink))):
                    tags = (f"BLOCK_{what}_{column}_{row}" for what in ("OFFSET", "SIZE"))
                    if (
                        sum(int(dataset.get_tag_item(tag, "TIFF", dataset.count, level) or 0) for tag in tags)
                        > size
                    ):
                        raise OSError("it was cut short")
