"""A LAS file's CRS and units, from its WKT record or its GeoTIFF keys."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pcreg.io.crs import crs_units, parse_crs, split_crs
from pcreg.io.frames import Frame
from pcreg.io.guesses import looks_geocentric
from pcreg.io.las import geokeys
from pcreg.io.las.layout import Layout
from pcreg.io.units import Unit, unit_of_code

_PROJECTION = b"LASF_Projection"
WKT, GEOTIFF_KEYS = (_PROJECTION, 2112), (_PROJECTION, geokeys.DIRECTORY)


def frame_of(layout: Layout, unit_given: bool) -> Frame:
    wkt = layout.body(WKT).partition(b"\0")[0].strip()
    tags = geokeys.DIRECTORY, geokeys.NUMBERS, geokeys.TEXTS
    keys = geokeys.GeoKeys(*(layout.body((_PROJECTION, tag)) for tag in tags))
    frame = _frame(wkt, keys) if wkt or keys.directory else Frame()
    on_the_globe = bool((np.abs(layout.claimed_bounds[:2]) <= 360).all())
    if not frame.is_placed and looks_geocentric(layout.claimed_bounds.T):
        return replace(frame, geocentric=True)
    if unit_given:
        return replace(frame, geographic=frame.geographic and on_the_globe)
    # Only degrees are stored a thousand times more finely across than up.
    if not frame.is_placed and on_the_globe and layout.scales[:2].max() <= min(1e-6, 1e-3 * layout.scales[2]):
        return replace(frame, geographic=True)
    return frame


def frame_of_text(crs: str) -> Frame:
    """For a CRS that is kept beside the files, as WKT or as a code."""
    return _frame(crs.encode(errors="replace"), geokeys.GeoKeys(b"", b"", b""))


@lru_cache(maxsize=256)
def _frame(wkt: bytes, keys: geokeys.GeoKeys) -> Frame:
    codes, warnings = keys.codes, []
    crs = parse_crs(wkt.decode(errors="replace")) if wkt else None
    if wkt.strip(b"'\"") and crs is None:
        warnings.append("its WKT record is not a CRS that PROJ can read, and was ignored")
    wkt_rules = crs is not None
    crs, names_height_unit = (crs, True) if wkt_rules else keys.crs()
    flat = split_crs(crs)[0]
    geographic = flat.is_geographic if flat else codes.get(geokeys.MODEL) == geokeys.MODEL_GEOGRAPHIC

    conflicts: list[str] = []
    across, up = crs_units(crs)
    across = _settle("horizontal", across, unit_of_code(codes.get(geokeys.UNIT)), wkt_rules, conflicts)
    of_key = unit_of_code(codes.get(geokeys.VERTICAL_UNIT))
    up = _settle("vertical", up if names_height_unit else None, of_key, wkt_rules, conflicts)
    return Frame(
        across,
        up,
        crs and crs.to_wkt(),
        geographic,
        tuple(warnings),
        tuple(conflicts),
        geocentric=flat.is_geocentric if flat else codes.get(geokeys.MODEL) == geokeys.MODEL_GEOCENTRIC,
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
