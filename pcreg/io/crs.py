"""A coordinate reference system: its parts, its true form for a file's coordinates, and its records."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

from pcreg.io.units import METRE, Unit, unit_of_length

UNKNOWN = "unknown"
_PLACEHOLDERS = ("unknown", "unnamed", "unspecified", "not specified", "not_specified", "user", "undefined")
_AS_EPSG_NAMES_THEM = {"m": "metre", "ft": "foot", "US ft": "US survey foot"}
_UNIT_IN_NAME = re.compile(r" \((m|ft|ftUS)\)$")
_EPSG_UNITS = {"ft": 9002, "US ft": 9003, "cm": 1033, "mm": 1025}

_Json = dict[str, Any]  # PROJJSON


def parse_crs(text: str) -> Any:
    """A pyproj CRS, or None if PROJ cannot read the text."""
    import pyproj

    try:
        crs = pyproj.CRS(text)
    except (pyproj.exceptions.CRSError, ValueError, RecursionError):
        return None
    return crs if crs.axis_info else None


def is_placeholder(name: str) -> bool:
    """Writers make up a CRS or a datum with such a name, only to carry a unit."""
    return name.casefold().removeprefix("d_").startswith(_PLACEHOLDERS) or not name.strip()


def split_crs(crs: Any) -> tuple[Any, Any]:
    """The horizontal and the vertical part, each None if absent, without any attached datum shift."""
    flat, upright = (part.source_crs if part and part.is_bound else part for part in _parts(crs))
    return flat, upright


def _parts(crs: Any) -> tuple[Any, Any]:
    """As `split_crs`, but each with its datum shift."""
    if crs is None:
        return None, None
    if crs.is_bound and crs.source_crs.is_compound:
        flat, upright = split_crs(crs.source_crs)
        return _rebuilt(crs.to_json_dict() | {"source_crs": flat.to_json_dict()}), upright
    parts = crs.sub_crs_list if crs.is_compound and not crs.is_bound else [crs]
    flat = next((part for part in parts if not part.is_vertical), None)
    return flat, next((part for part in parts if part.is_vertical), None)


def is_placed(crs: Any) -> bool:
    """Whether it says anything of x and y but their unit."""
    flat = split_crs(crs)[0]
    return flat is not None and not (flat.is_engineering and is_placeholder(flat.name))


def crs_units(crs: Any) -> tuple[Unit | None, Unit | None]:
    """The horizontal and the vertical unit of length, where the CRS names them."""
    flat, upright = split_crs(crs)
    units = (
        [unit_of_length(axis.unit_conversion_factor, axis.unit_name) for axis in crs.axis_info] if crs else []
    )
    across = units[0] if flat is not None and not flat.is_geographic else None
    return across, units[-1] if upright is not None or len(units) > 2 else None


def crs_label(crs: Any) -> str:
    flat, upright = split_crs(crs)
    parts = [part for part in (flat, upright) if part and not (part is upright and is_placeholder(part.name))]
    known = "+".join(str(code) for part in parts if (code := epsg_code(part)))
    name = flat.name if flat and len(parts) == 1 else crs.name
    return f"{name} (EPSG:{known})" if known else str(name)


def declared_code(crs: Any) -> int | None:
    """The EPSG code that the record itself gives, whatever it goes on to define."""
    entry = crs.to_json_dict().get("id", {})
    return entry.get("code") if entry.get("authority") == "EPSG" else None


def epsg_code(crs: Any) -> int | None:
    """That of the CRS which it defines. EPSG redefines codes at times, so failing that, the declared one."""
    return _identified(crs.to_wkt()) or declared_code(crs)


@lru_cache(maxsize=256)
def _identified(wkt: str) -> int | None:
    return crs.to_epsg() if (crs := parse_crs(wkt)) else None


@lru_cache(maxsize=256)
def true_crs(wkt: str | None, across: Unit, up: Unit) -> tuple[str | None, str | None]:
    """WKT and a label for coordinates that are in the recorded CRS, but in these units. None without a plan.

    The datum shift and the height datum are kept. Heights in a unit of their own get a vertical part.
    """
    crs = parse_crs(wkt) if wkt else None
    flat, upright = _parts(crs)
    if crs is None or not is_placed(crs):
        return None, None
    if upright is None and len(flat.axis_info) < 3 and up != (METRE if flat.is_geographic else across):
        upright = vertical_crs({"type": "VerticalReferenceFrame", "name": UNKNOWN})
    parts = _in_units(_as_registered(flat, crs), [across, across, up]), upright and _in_units(upright, [up])
    if parts[0] is not flat or parts[1] is not upright or bool(upright) != crs.is_compound:
        crs = compound(*parts)
    return crs.to_wkt(), crs_label(crs)


@lru_cache(maxsize=64)
def combined(plan: str, heights: str) -> str:
    """The horizontal part of one record, with what the other says of heights."""
    flat, (other, upright) = _parts(parse_crs(plan))[0].to_2d(), _parts(parse_crs(heights))
    return str(
        (flat.to_3d() if upright is None and len(other.axis_info) > 2 else compound(flat, upright)).to_wkt()
    )


def compound(flat: Any, upright: Any) -> Any:
    """Or the horizontal part alone, where PROJ allows no such pair."""
    if upright is None:
        return flat
    names = [(part.source_crs if part.is_bound else part).name for part in (flat, upright)]
    parts = [flat.to_json_dict(), upright.to_json_dict()]
    return _rebuilt({"type": "CompoundCRS", "name": " + ".join(names), "components": parts}) or flat


def vertical_crs(datum: _Json) -> Any:
    """Heights in metres above this datum."""
    axis = {"name": "Gravity-related height", "abbreviation": "H", "direction": "up", "unit": "metre"}
    name = datum["name"].removesuffix(" ensemble")
    return _rebuilt(
        {
            "type": "VerticalCRS",
            "name": name if name == UNKNOWN else f"{name} height",
            "datum_ensemble" if datum["type"] == "DatumEnsemble" else "datum": datum,
            "coordinate_system": {"subtype": "vertical", "axis": [axis]},
        }
    )


def _rebuilt(definition: _Json) -> Any:
    import pyproj

    with suppress(pyproj.exceptions.CRSError):
        return pyproj.CRS.from_json_dict(definition)
    return None


def _as_registered(flat: Any, whole: Any) -> Any:
    """GDAL's copy of EPSG may be newer than pyproj's, and define a code by a datum that pyproj lacks."""
    base = declared_code(flat.geodetic_crs) if flat.is_projected and not flat.is_bound else None
    if base is None or parse_crs(f"EPSG:{base}") is not None:
        return flat
    import rasterio

    with rasterio.Env():  # the parts of a compound CRS come with no codes of their own
        codes = declared_code(flat), declared_code(whole), rasterio.CRS.from_wkt(flat.to_wkt()).to_epsg()
    return next((_parts(crs)[0] for code in codes if code and (crs := parse_crs(f"EPSG:{code}"))), flat)


def _in_units(part: Any, units: list[Unit]) -> Any:
    """The same CRS with its lengths in these units; the registered one, if EPSG has that."""
    if part.is_bound:
        source = part.source_crs
        if (changed := _in_units(source, units)) is source:
            return part
        return _rebuilt(part.to_json_dict() | {"source_crs": changed.to_json_dict()}) or changed
    wrong = {
        number: unit
        for number, (axis, unit) in enumerate(zip(part.axis_info, units, strict=False))
        if not (part.is_geographic and number < 2)
        and unit_of_length(axis.unit_conversion_factor, axis.unit_name) != unit
    }
    if not wrong or part.is_geocentric:
        return part
    definition = {key: value for key, value in part.to_json_dict().items() if key not in ("id", "ids")}
    definition["coordinate_system"].pop("id", None)
    for number, unit in wrong.items():
        definition["coordinate_system"]["axis"][number]["unit"] = _unit_json(unit)
    if is_placeholder(part.name) or part.is_engineering or 0 not in wrong:
        return _rebuilt(definition) or part
    # PROJ finds a vertical CRS only by its name, to which EPSG adds any unit but the usual one.
    stem, unit_name = _UNIT_IN_NAME.sub("", part.name), wrong[0].name.replace("US ft", "ftUS")
    changed = [_rebuilt(definition | {"name": name}) or part for name in (f"{stem} ({unit_name})", stem)]
    registered = (parse_crs(f"EPSG:{code}") for each in changed if (code := _identified(each.to_wkt())))
    return next((crs for crs in registered if crs_units(crs) == crs_units(changed[0])), changed[0])


def _unit_json(unit: Unit) -> Any:
    name = _AS_EPSG_NAMES_THEM.get(unit.name, unit.name)
    code = {"id": {"authority": "EPSG", "code": _EPSG_UNITS[unit.name]}} if unit.name in _EPSG_UNITS else {}
    return (
        name
        if unit == METRE
        else {"type": "LinearUnit", "name": name, "conversion_factor": unit.metres, **code}
    )


def plan_crs(wkt: str | None) -> Any:
    """The horizontal part, in two dimensions and with its datum shift; None if there is none."""
    flat = _parts(parse_crs(wkt))[0] if wkt else None
    return flat if flat is None or flat.is_geocentric else flat.to_2d()


def raster_crs(wkt: str | None) -> str | None:
    """For a raster of differences, which are no heights, so that no vertical datum belongs to them."""
    flat = plan_crs(wkt)
    return flat and flat.to_wkt()


def las_wkt(wkt: str | None, across: Unit = METRE, up: Unit = METRE) -> bytes:
    """The body of a LAS file's WKT record. With no CRS, it names the units, unless they are metres."""
    import pyproj

    if wkt is None and across == up == METRE:
        return b""
    if wkt is None:
        flat = _in_units(parse_crs(f'LOCAL_CS["{UNKNOWN}",UNIT["metre",1]]'), [across, across])
        upright = vertical_crs({"type": "VerticalReferenceFrame", "name": UNKNOWN})
        crs = compound(flat, None if up == across else _in_units(upright, [up]))
    else:
        crs = parse_crs(wkt)
    text = crs.to_wkt()
    # WKT 1 is what the specification asks for, but it cannot say that heights are ellipsoidal.
    if crs.is_compound or crs.is_geocentric or len(crs.axis_info) < 3:
        with suppress(pyproj.exceptions.CRSError):
            text = crs.to_wkt("WKT1_GDAL") or text
    return str(text).encode() + b"\0"
