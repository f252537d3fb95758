"""Copying the parts of a LAS file that are not points."""

from typing import BinaryIO

import numpy as np

from pcreg.io.crs import epsg_code, las_wkt, parse_crs, split_crs
from pcreg.io.las import geokeys
from pcreg.io.las.georeference import GEOTIFF_KEYS, WKT
from pcreg.io.las.layout import EXTRA_BYTES, LASZIP, VLR_HEAD, Layout, Vlr
from pcreg.io.las.normals import Component, without_ranges

_BLOCK_BYTES = 2**24


def is_index(record: Vlr) -> bool:
    return record.key[0] in (b"copc", b"entwine") or record.key == (b"LAStools", 30)


def still_true(records: tuple[Vlr, ...], keeps_crs: bool = True) -> list[Vlr]:
    """The records that hold for the points after they are moved and stored anew."""
    kept = (record for record in records if record.key != LASZIP and not is_index(record))
    return [record for record in kept if keeps_crs or record.key[0] != WKT[0]]


def crs_records(crs: str | None, with_keys: bool) -> list[bytes]:
    """Readers of LAS before 1.4 look for GeoTIFF keys, which are written where EPSG has a code."""
    if not crs:
        return []
    bodies, (flat, upright) = {WKT: las_wkt(crs)}, split_crs(parse_crs(crs))
    if with_keys and flat.is_projected and (code := epsg_code(flat)):
        keys = {geokeys.MODEL: geokeys.MODEL_PROJECTED, geokeys.PROJECTED: code}
        keys |= {geokeys.VERTICAL: height} if upright and (height := epsg_code(upright)) else {}
        rows = [(1, 1, 0, len(keys)), *((key, 0, 1, value) for key, value in keys.items())]
        bodies[GEOTIFF_KEYS] = np.array(rows, "<u2").tobytes()
    return [VLR_HEAD.pack(*key, len(body)) + body for key, body in bodies.items()]


def copy_record(layout: Layout, record: Vlr, file: BinaryIO, normals: list[Component]) -> None:
    if normals and record is next(r for r in layout.vlrs + layout.evlrs if r.key == EXTRA_BYTES):
        file.write(layout.read(record.start, record.body))
        file.write(without_ranges(layout.read(record.body, record.end), normals))
    else:
        copy_bytes(layout, record.start, record.end, file)


def copy_bytes(layout: Layout, start: int, end: int, file: BinaryIO) -> None:
    for first in range(start, end, _BLOCK_BYTES):
        file.write(layout.read(first, min(first + _BLOCK_BYTES, end)))
