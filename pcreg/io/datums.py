"""Whether two records of a CRS mean the same: in their grid, their datum, and the datum of their heights."""

import os
import re
import sqlite3
from collections import defaultdict
from contextlib import closing, suppress
from functools import cache
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcreg.io.crs import crs_units, declared_code, is_placeholder, split_crs
from pcreg.io.units import METRE

# Two records of one grid differ by their rounding alone: a millimetre at most, where grids differ by metres.
_SAME_GRID_METRES = 0.005
_FILLERS = {"d", "of", "the", "ensemble", "height", "heights", "depth"}
_HEIGHT_NAMES = """
    SELECT name, code FROM vertical_datum WHERE auth_name = 'EPSG' AND NOT deprecated
    UNION SELECT alt_name, code FROM alias_name WHERE auth_name = 'EPSG' AND table_name = 'vertical_datum'
    UNION SELECT name, datum_code FROM vertical_crs WHERE datum_auth_name = 'EPSG' AND NOT deprecated
"""
_HEIGHT_ENSEMBLES = "SELECT member_code, ensemble_code FROM vertical_datum_ensemble_member"


class HeightDatum(NamedTuple):
    key: int | str  # EPSG's code, or else the gist of its name
    ensembles: frozenset[int] = frozenset()  # those that it is a member of


ELLIPSOID = HeightDatum("ellipsoid")


def height_direction(crs: Any) -> str | None:
    """Whether z points "up" or "down"; None where no record says."""
    direction = crs.axis_info[-1].direction if crs is not None else None
    return direction if direction == "down" or (direction == "up" and height_datum(crs)) else None


def height_datum(crs: Any) -> HeightDatum | None:
    """What the heights are measured from; None where no record says."""
    flat, upright = split_crs(crs)
    if upright is None:
        return ELLIPSOID if flat is not None and len(flat.axis_info) > 2 else None
    name = _datum_of(upright).get("name", "")
    if "ellipsoid" in name.casefold() or (is_placeholder(name) and "ellipsoid" in upright.name.casefold()):
        return ELLIPSOID
    if code := registered_height_datum(name) or registered_height_datum(upright.name):
        return HeightDatum(code, frozenset(_height_register()[1].get(code, ())))
    return None if is_placeholder(name) else HeightDatum("".join(_gist(name)))


def same_heights(a: HeightDatum, b: HeightDatum) -> bool:
    """Units and directions are compared on their own."""
    return a.key == b.key or a.key in b.ensembles or b.key in a.ensembles


def registered_height_datum(name: str) -> int | None:
    """EPSG's code for the datum that a name starts with, as in "NAVD 88 - Geoid12B (metres)"."""
    words, codes = _gist(name[:200]), _height_register()[0]
    return next(filter(None, (codes.get("".join(words[:n])) for n in range(len(words), 0, -1))), None)


@cache
def _height_register() -> tuple[dict[str, int], dict[int, set[int]]]:
    """Each datum by the names that only it has, and the ensembles of each. pyproj does not list aliases."""
    import pyproj

    codes, ensembles = defaultdict(set), defaultdict(set)
    path = Path(pyproj.datadir.get_data_dir().split(os.pathsep)[0], "proj.db").absolute()
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
        for name, code in database.execute(_HEIGHT_NAMES):
            codes["".join(_gist(name))].add(code)
        for member, ensemble in database.execute(_HEIGHT_ENSEMBLES):
            ensembles[member].add(ensemble)
    return {name: min(own) for name, own in codes.items() if len(own) == 1}, dict(ensembles)


def _gist(name: str) -> list[str]:
    """Its words, so that NAVD_1988 and NAVD88 come to the same."""
    words = re.findall(r"[^\W\d_]+|\d+", name.casefold())
    return [re.sub(r"^19(?=\d\d$)", "", word) for word in words if word not in _FILLERS]


def _datum_of(crs: Any) -> dict[str, Any]:
    definition = crs.to_json_dict()
    definition = definition.get("base_crs", definition)
    return dict(definition.get("datum") or definition.get("datum_ensemble") or {})


def same_grid(a: Any, b: Any) -> bool:
    """Whether two horizontal CRSs give each place the same easting and northing, once both are in metres.

    Files hold the easting first whatever order their CRS declares, and dialects of WKT spell one projection
    in several ways. So the projections are tried, and not their records compared.
    """
    if a.is_engineering and b.is_engineering:  # a GeoTIFF keeps nothing of a local CRS but its name
        return _gist(a.name) == _gist(b.name)
    if _same_record(a, b):
        return True
    if not (a.is_projected and b.is_projected and _same_datum(a, b)):
        return False
    import pyproj

    try:
        from_a, from_b = (pyproj.Proj(crs, preserve_units=True) for crs in (a, b))
        places = _places_in(a, b)
        east_north = [np.array(grid(*places)) * _metres(crs) for grid, crs in ((from_a, a), (from_b, b))]
    except pyproj.exceptions.ProjError:
        return False
    return bool(np.isfinite(east_north).all() and np.abs(np.subtract(*east_north)).max() < _SAME_GRID_METRES)


def _metres(crs: Any) -> float:
    return (crs_units(crs)[0] or METRE).metres


def _places_in(a: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
    """Three longitudes and latitudes within the area of use, or else near the projection's origin."""
    if area := a.area_of_use or b.area_of_use:
        longitude, latitude = area.west, (area.south + area.north) / 2
    else:
        angles = {
            p.name.casefold(): np.degrees(p.value * p.unit_conversion_factor)
            for p in a.coordinate_operation.params
            if p.unit_category == "angular"
        }
        longitude, latitude = (
            next((angle for name, angle in angles.items() if name.startswith(word)), 0.0)
            for word in ("longitude", "latitude")
        )
    return longitude + np.array([0, 1, 1]), np.clip(latitude, -88, 88) + np.array([0, 0, 1])


def _same_record(a: Any, b: Any) -> bool:
    return bool(a.equals(b, ignore_axis_order=True) or (a.to_epsg() or "a") == (b.to_epsg() or "b"))


def _same_datum(a: Any, b: Any) -> bool:
    """Of two projected CRSs. A datum may go unnamed, be renamed by EPSG, or be in the other's ensemble."""
    sizes = [(crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre) for crs in (a, b)]
    if not all(isclose(*pair, abs_tol=1e-3, rel_tol=0) for pair in zip(*sizes, strict=True)):
        return False
    datums = [_datum_of(crs) for crs in (a, b)]
    if any(is_placeholder(datum.get("name", "")) for datum in datums):
        return True
    names = ["".join(_gist(datum["name"])) for datum in datums]
    members = [["".join(_gist(member["name"])) for member in datum.get("members", ())] for datum in datums]
    return (
        names[0] in (names[1], *members[1])
        or names[1] in members[0]
        or (declared_code(a) or "a") == (declared_code(b) or "b")
        or _same_record(a.geodetic_crs.to_2d(), b.geodetic_crs.to_2d())
    )
