"""Which format a file is in, by its extension, and the module that handles it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from pcreg.errors import InputError
from pcreg.io.access import reading
from pcreg.io.frames import Frame
from pcreg.io.rasters.drivers import gdal_reads
from pcreg.io.records import Records
from pcreg.io.sources import as_source, is_address, open_part

LAS = (".las", ".laz")
_TEXT = (".xyz", ".xyzn", ".xyzrgb", ".csv", ".txt", ".asc")
_RASTERS = (".tif", ".tiff")
ONLY_MESHES = (".obj", ".stl")
MODULES = {
    **dict.fromkeys(LAS, "las.convert"),
    **{f".{kind}": f"formats.{kind}" for kind in ("ply", "pcd", "e57", "ptx", "npy")},
    **dict.fromkeys((".pts", *_TEXT), "formats.xyz"),
    **dict.fromkeys(_RASTERS, "formats.geotiff"),
}
HOLD_ANY_CLOUD = (*LAS, ".ply", ".pcd", ".npy", ".xyz", ".csv", ".txt")


def suffix_of(path: str | Path) -> str:
    return as_source(path).suffix.lower()


def module_for(path: Path) -> Any:
    if is_raster(path):
        return import_module("pcreg.io.formats.geotiff")
    if is_ept(path):
        return import_module("pcreg.io.formats.ept")
    if suffix_of(path) in ONLY_MESHES:
        return import_module("pcreg.io.formats.mesh")
    if not is_cloud_file(path):
        raise InputError(f"{path} is not in a format that pcreg reads: {', '.join(MODULES)}")
    return import_module(f"pcreg.io.{MODULES[suffix_of(path)]}")


def batches_of(path: Path) -> Iterator[Records]:
    """At least one batch, though it may be empty."""
    with reading(path):
        batches = module_for(path).batches(path)
        yield next(batches, Records({axis: np.empty(0) for axis in "xyz"}))
        yield from batches


def declared_frame(path: Path) -> Frame:
    module = module_for(path)
    return module.frame(path) if hasattr(module, "frame") else Frame()


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def is_raster(path: str | Path) -> bool:
    """A GeoTIFF or a VRT by its name, and any other raster by its contents."""
    suffix = suffix_of(path)
    if suffix == ".asc":  # a list of points, or an ESRI grid
        with suppress(OSError, InputError), open_part(as_source(path)) as file:
            return file.read(64).lstrip().lower().startswith(b"ncols")
    if suffix in MODULES or suffix in ONLY_MESHES:
        return suffix in _RASTERS
    return suffix == ".vrt" or (not is_address(path) and gdal_reads(as_source(path)))


def is_ept(path: str | Path) -> bool:
    return as_source(path).name.lower() == "ept.json"


def is_cloud_file(path: str | Path) -> bool:
    return suffix_of(path) in MODULES or is_ept(path)


def is_text_cloud(path: str | Path) -> bool:
    """Whether the extension is one that tables and notes share with clouds."""
    return suffix_of(path) in _TEXT
