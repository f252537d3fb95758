"""Coordinate reference systems: what a file says of its own, and whether several files share one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError, listed
from pcreg.io.units import METRE, Unit


@dataclass(frozen=True)
class Frame:
    horizontal: Unit = METRE
    vertical: Unit = METRE
    wkt: str | None = None
    name: str | None = None
    geographic: bool = False
    warnings: tuple[str, ...] = ()
    unit_conflicts: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Description:
    """What a file's header says. `count` is None where only reading the points would tell."""

    count: int | None
    metres: Float[np.ndarray, "3"]
    unit: str
    vertical_unit: str
    crs: str | None
    crs_name: str | None
    geographic: bool
    warnings: tuple[str, ...]
    output_name: str


def parse_crs(text: str) -> Any:
    """A pyproj CRS, or None if PROJ cannot read the text."""
    import pyproj

    try:
        crs = pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        return None
    return crs if crs.axis_info else None


def split_crs(crs: Any) -> tuple[Any, Any]:
    """The horizontal and the vertical part, each None if absent, without any attached datum shift."""
    if crs is None:
        return None, None
    crs = crs.source_crs if crs.is_bound else crs
    parts = [part.source_crs if part.is_bound else part for part in crs.sub_crs_list or [crs]]
    flat = next((part for part in parts if not part.is_vertical), None)
    return flat, next((part for part in parts if part.is_vertical), None)


def crs_label(crs: Any) -> str:
    codes = [part.to_epsg() for part in split_crs(crs) if part is not None]
    known = "+".join(str(code) for code in codes if code)
    return f"{crs.name} (EPSG:{known})" if known else str(crs.name)


def _same(a: Any, b: Any) -> bool:
    if a.equals(b, ignore_axis_order=True) or (a.to_epsg() or "a") == (b.to_epsg() or "b"):
        return True
    # Heights on one datum differ only by their unit, which is compared on its own.
    return bool(a.is_vertical and a.datum == b.datum)


def require_one_frame(descriptions: Mapping[str, Description]) -> list[str]:
    """Refuse files in degrees, or in different CRSs or units. Returns warnings about the set as a whole."""
    first_with_crs: dict[str, str] = {}
    first_with_units: dict[tuple[str, str], str] = {}
    for name, description in descriptions.items():
        if description.geographic:
            known = description.crs_name or "by its header; if it is not, give --unit"
            raise InputError(
                f"{name} is in degrees of longitude and latitude ({known}), and alignment needs lengths; "
                "reproject it first, for example to its UTM zone with PDAL's filters.reprojection"
            )
        if description.crs:
            first_with_crs.setdefault(description.crs, name)
        first_with_units.setdefault((description.unit, description.vertical_unit), name)

    references: dict[int, tuple[str, Any]] = {}
    for wkt, name in first_with_crs.items() if len(first_with_crs) > 1 else ():
        for direction, part in enumerate(split_crs(parse_crs(wkt))):
            if part is None:
                continue
            other, reference = references.setdefault(direction, (name, part))
            if not _same(reference, part):
                raise InputError(
                    f"the files are in different CRSs: {other} is in {descriptions[other].crs_name}, "
                    f"and {name} in {descriptions[name].crs_name}; reproject them to one, for example "
                    "with PDAL's filters.reprojection, or correct the record that is wrong"
                )
    if len(first_with_units) > 1:
        each = (
            f"{name} is in {across} with heights in {up}" for (across, up), name in first_with_units.items()
        )
        raise InputError(
            f"the files are in different units: {', and '.join(each)} (a file that names no unit counts as "
            "metres); convert them to one, or give --unit if they really share one"
        )
    bare = [name for name, description in descriptions.items() if not description.crs]
    if not bare or not first_with_crs:
        return []
    assumed = descriptions[next(iter(first_with_crs.values()))].crs_name
    return [f"no CRS is recorded in {listed(bare)}; taking it to be that of the others, {assumed}"]
