"""Open any raster that GDAL reads, but none that would lead it to an address that the user did not give."""

import warnings
from functools import cache, lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pcreg.errors import InputError
from pcreg.io.access import damage_reported, reading
from pcreg.io.sources import is_address, local_copy, open_part

# Their files only describe data that lie elsewhere, perhaps on a server.
_FETCHING = {"DAAS", "DERIVED", "EEDAI", "GTI", "HTTP", "KMLSUPEROVERLAY", "MRF", "NGW", "OGCAPI"}
_FETCHING |= {"PLMOSAIC", "PostGISRaster", "STACIT", "STACTA", "WCS", "WMS", "WMTS", "GDALG"}
_SOURCE_TAGS = ("sourcefilename", "sourcedataset")
_HEAD_BYTES, _DEEPEST_MOSAIC = 1024, 8


def open_any(path: Path) -> Any:
    import rasterio

    if is_address(path) and _is_mosaic(_head(path)):
        raise InputError(
            f"{path} is a mosaic, which would lead to other addresses; give its GeoTIFFs instead"
        )
    members(path := local_copy(path))
    drivers = ["VRT"] if _is_mosaic(_head(path)) else _file_drivers()
    return rasterio.io.DatasetReader(str(path.absolute()), driver=drivers)


def gdal_reads(path: Path) -> bool:
    try:
        return path.is_file() and (_is_mosaic(_head(path)) or _opens(path, path.stat().st_mtime_ns))
    except (OSError, InputError):
        return False


@lru_cache(maxsize=256)
def _opens(path: Path, _version: int) -> bool:
    import rasterio

    try:
        with rasterio.Env(), warnings.catch_warnings(action="ignore"), open_any(path):
            return True
    except (rasterio.errors.RasterioError, UnicodeError):
        return False


@cache
def _file_drivers() -> list[str]:
    import rasterio

    with rasterio.Env() as environment:
        return sorted(set(environment.drivers()) - _FETCHING - {"VRT"})


def _head(path: Path) -> bytes:
    with reading(path), open_part(path) as file:
        return file.read(_HEAD_BYTES).removeprefix(b"\xef\xbb\xbf").lstrip()


def _is_mosaic(head: bytes) -> bool:
    return b"<VRTDataset" in head


def members(path: Path) -> list[Path]:
    """The files that a VRT is made of, at any depth; none for any other raster."""
    found: dict[Path, None] = {}
    mosaics = [path] * (not is_address(path) and _is_mosaic(_head(path)))
    for _ in range(_DEEPEST_MOSAIC):
        inner = []
        for mosaic in mosaics:
            for source in _sources(mosaic, mosaic.stat().st_mtime_ns):
                if source not in found:
                    found[source] = None
                    inner += [source] * (source.suffix.lower() == ".vrt")
        if not (mosaics := inner):
            return list(found)
    raise InputError(f"{path} has mosaics within mosaics over {_DEEPEST_MOSAIC} deep; build one of the tiles")


@lru_cache(maxsize=64)
def _sources(mosaic: Path, _version: int) -> list[Path]:
    with reading(mosaic), damage_reported(mosaic, ElementTree.ParseError, LookupError, ValueError):
        elements = list(ElementTree.parse(mosaic).iter())
    sources = []
    for element in elements:
        attributes = {key.casefold(): value for key, value in element.attrib.items()}
        names = [attributes[tag] for tag in _SOURCE_TAGS if tag in attributes]
        names += [element.text or ""] * element.tag.casefold().endswith(_SOURCE_TAGS)
        folder = mosaic.parent if attributes.get("relativetovrt", "0") != "0" else Path()
        sources += [_local(mosaic, name.strip(), folder) for name in names]
    return sources


def _local(mosaic: Path, name: str, folder: Path) -> Path:
    source = folder / name
    if name.startswith("/vsi") or "://" in name or not source.is_file():
        raise InputError(
            f"{mosaic} is made of {name.partition('?')[0][:200]}, which is not a file on this machine; "
            "put the tiles where it expects them, or build it again with gdalbuildvrt"
        )
    head = _head(source)
    if (head.startswith((b"<", b"{")) or _is_mosaic(head)) and not (
        _is_mosaic(head) and source.suffix.lower() == ".vrt"
    ):
        raise InputError(f"{mosaic} is made of {source}, which only describes data that lie elsewhere")
    return source.resolve()
