"""A LAS file's CRS and units, from its WKT record or its GeoTIFF keys."""

import struct
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pcreg.io.crs import crs_label, crs_units, parse_crs, split_crs
from pcreg.io.frames import Frame
from pcreg.io.guesses import looks_geocentric
from pcreg.io.las.layout import Layout
from pcreg.io.units import Unit, unit_of_code

WKT, GEOTIFF_KEYS = (b"LASF_Projection", 2112), (b"LASF_Projection", 34735)
_MODEL, _GEOGRAPHIC, _PROJECTED, _UNIT, _VERTICAL, _VERTICAL_UNIT = 1024, 2048, 3072, 3076, 4096, 4099
_MODEL_GEOGRAPHIC, _MODEL_GEOCENTRIC, _USER_DEFINED = 2, 3, 32767
# GeoTIFF 1.0 had height codes of its own, which in EPSG's register name other things. They are for
# heights above an ellipsoid, and Newlyn, NGVD29, NAVD88, Yellow Sea 1956, Baltic and Caspian.
_OLD_ELLIPSOID_CODES = range(5001, 5034)
_OLD_HEIGHT_CODES = {5101: 5701, 5102: 7968, 5103: 5703, 5104: 5736, 5105: 5705, 5106: 5611}


def frame_of(layout: Layout, unit_given: bool) -> Frame:
    wkt = layout.body(WKT).partition(b"\0")[0].strip()
    directory = layout.body(GEOTIFF_KEYS)
    frame = _frame(wkt, directory) if wkt or directory else Frame()
    on_the_globe = bool((np.abs(layout.claimed_bounds[:2]) <= 360).all())
    if frame.wkt is None and looks_geocentric(layout.claimed_bounds.T):
        return replace(frame, geocentric=True)
    if unit_given:
        return replace(frame, geographic=frame.geographic and on_the_globe)
    # Only degrees are stored a thousand times more finely across than up.
    if frame.wkt is None and on_the_globe and layout.scales[:2].max() <= min(1e-6, 1e-3 * layout.scales[2]):
        return replace(frame, geographic=True)
    return frame


def frame_of_text(crs: str) -> Frame:
    """For a CRS that is kept beside the files, as WKT or as a code."""
    return _frame(crs.encode(errors="replace"), b"")


@lru_cache(maxsize=256)
def _frame(wkt: bytes, directory: bytes) -> Frame:
    keys, warnings = _keys(directory), []
    crs = parse_crs(wkt.decode(errors="replace")) if wkt else None
    if wkt.strip(b"'\"") and crs is None:
        warnings.append("its WKT record is not a CRS that PROJ can read, and was ignored")
    wkt_rules = crs is not None
    if crs is None:
        crs = _crs_of_keys(keys)
    flat = split_crs(crs)[0]
    geographic = flat.is_geographic if flat else keys.get(_MODEL) == _MODEL_GEOGRAPHIC

    conflicts: list[str] = []
    across, up = crs_units(crs)
    across = _settle("horizontal", across, unit_of_code(keys.get(_UNIT)), wkt_rules, conflicts)
    if not wkt_rules and keys.get(_VERTICAL) in (*_OLD_HEIGHT_CODES, *_OLD_ELLIPSOID_CODES):
        up = None  # these codes name a datum, and no unit
    up = _settle("vertical", up, unit_of_code(keys.get(_VERTICAL_UNIT)), wkt_rules, conflicts)
    return Frame(
        across,
        up,
        crs and crs.to_wkt(),
        crs and crs_label(crs),
        geographic,
        tuple(warnings),
        tuple(conflicts),
        geocentric=flat.is_geocentric if flat else keys.get(_MODEL) == _MODEL_GEOCENTRIC,
    )


def _settle(
    direction: str, of_crs: Unit | None, of_key: Unit | None, wkt_rules: bool, conflicts: list[str]
) -> Unit | None:
    # A unit key beside an EPSG code is how GeoTIFF says "this projection, but in feet".
    chosen = (of_crs or of_key) if wkt_rules else (of_key or of_crs)
    if chosen and of_crs and of_key and of_crs != of_key:
        conflicts.append(
            f"its CRS gives the {direction} unit as {of_crs.name} but its GeoTIFF key as {of_key.name}; "
            f"taking {chosen.name}, unless --unit says otherwise"
        )
    return chosen


def _keys(directory: bytes) -> dict[int, int]:
    entries = struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8])
    return {key: value for key, place, _, value in entries if place == 0}


def _crs_of_keys(keys: dict[int, int]) -> Any:
    # Beside a user-defined projection, the geographic key names only its datum.
    unprojected = keys.get(_MODEL) in (_MODEL_GEOGRAPHIC, _MODEL_GEOCENTRIC) or not keys.keys() & {
        _MODEL,
        _PROJECTED,
    }
    code = keys.get(_GEOGRAPHIC if unprojected else _PROJECTED, 0)
    if not 0 < code < _USER_DEFINED or (flat := parse_crs(f"EPSG:{code}")) is None:
        return None
    if keys.get(_MODEL) == _MODEL_GEOCENTRIC and flat.is_geographic:
        return None
    return _with_heights(flat, keys.get(_VERTICAL, 0))


def _with_heights(flat: Any, code: int) -> Any:
    import pyproj

    if len(flat.axis_info) > 2 or not 0 < code < _USER_DEFINED:
        return flat
    if code in _OLD_ELLIPSOID_CODES:
        return flat.to_3d()
    upright = parse_crs(f"EPSG:{_OLD_HEIGHT_CODES.get(code, code)}")
    if upright is not None and upright.is_geographic and len(upright.axis_info) > 2:
        return flat.to_3d()  # GeoTIFF 1.1's way to say ellipsoidal heights
    if upright is None or not upright.is_vertical or upright.is_compound:
        return flat
    return pyproj.crs.CompoundCRS(f"{flat.name} + {upright.name}", [flat, upright])
