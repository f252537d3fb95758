"""Importing Open3D, and reading a cloud with it."""

import ctypes
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pcreg.errors import InputError
from pcreg.io.cloud import Cloud
from pcreg.io.sources import local_copy


@cache
def import_open3d() -> Any:
    """Open3D links against libusb, which a bare Linux lacks; a wheel's copy, loaded first, stands in."""
    try:
        if sys.platform == "linux":
            try:
                ctypes.CDLL("libusb-1.0.so.0")
            except OSError:
                import libusb_package

                ctypes.CDLL(str(libusb_package.get_library_path()), ctypes.RTLD_GLOBAL)
        import open3d
    except (ImportError, OSError) as error:
        raise InputError(
            f"Open3D cannot be loaded ({error}); on Debian or Ubuntu, install what it needs with "
            "`apt-get install libgl1 libegl1 libgomp1 libx11-6 libusb-1.0-0`"
        ) from error
    return open3d


def read_with_open3d(path: Path, count: int) -> Cloud | None:
    """None if Open3D is missing or falls short of `count` points: it reports failure only by doing so."""
    try:
        open3d = import_open3d()
    except InputError:
        return None
    # Its warnings go to standard output, where they would spoil a command's result.
    with open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
        try:
            cloud = open3d.io.read_point_cloud(local_copy(path), format=path.suffix[1:].lower())
        except (RuntimeError, TypeError, ValueError):
            return None
    if len(cloud.points) != count:
        return None
    return Cloud(
        np.array(cloud.points),
        np.array(cloud.normals) if cloud.has_normals() else None,
        np.array(cloud.colors) if cloud.has_colors() else None,
    )
