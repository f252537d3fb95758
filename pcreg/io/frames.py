"""What a file says of its CRS and its units, and whether several files share them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError, listed
from pcreg.io.crs import combined, is_placed, parse_crs, plan_crs, split_crs, true_crs
from pcreg.io.datums import height_datum, height_direction, same_grid, same_heights
from pcreg.io.units import METRE, Unit

_COMPARED_WITH_ALL = 8  # of the distinct records, so that the work stays linear


@dataclass(frozen=True)
class Frame:
    """What a file records, right or wrong. A unit is None where it names none."""

    horizontal: Unit | None = None
    vertical: Unit | None = None
    wkt: str | None = None
    geographic: bool = False
    warnings: tuple[str, ...] = ()
    unit_conflicts: tuple[str, ...] = ()
    geocentric: bool = False

    @property
    def units(self) -> tuple[Unit, Unit]:
        across = self.horizontal or METRE
        return across, self.vertical or across

    @property
    def crs(self) -> str | None:
        """The recorded CRS, in the units that the file is really in."""
        return true_crs(self.wkt, *self.units)[0]

    @property
    def is_placed(self) -> bool:
        return self.crs is not None


@dataclass(frozen=True, eq=False)
class Description:
    """What a file's header says. `count` is None where only reading the points would tell.

    `crs` is WKT that is true of the coordinates: it has their units, their datum shift and their height
    datum. Every output takes its CRS from it.
    """

    count: int | None
    metres: Float[np.ndarray, "3"]
    unit: str
    vertical_unit: str
    crs: str | None
    crs_name: str | None
    geographic: bool
    warnings: tuple[str, ...]
    output_name: str
    geocentric: bool = False
    raster: bool = False
    names_unit: bool = True  # if not, `metres` is only the default
    recorded: str | None = None  # the file's own record, which may name a height datum and no map

    @property
    def units(self) -> tuple[Unit, Unit]:
        return Unit(self.unit, float(self.metres[0])), Unit(self.vertical_unit, float(self.metres[2]))


def common_frame(descriptions: Iterable[Description]) -> Description:
    """The units and the CRS of the clouds among files of one frame, from whichever of them name those."""
    ranked = sorted(descriptions, key=_authority)
    frame = ranked[0]
    if frame.raster:  # its heights are converted in reading, so their unit is nobody else's
        frame = replace(frame, metres=frame.metres[[0, 0, 0]], vertical_unit=frame.unit)
    systems = {wkt: parse_crs(wkt) for wkt in dict.fromkeys(d.crs for d in ranked) if wkt}
    wkt = next((wkt for wkt in systems if plan_crs(wkt).is_bound), next(iter(systems), None))
    heights = next((wkt for wkt, crs in systems.items() if height_datum(crs)), None)
    if wkt and heights and not height_datum(systems[wkt]):
        wkt = combined(wkt, heights)
    crs, name = true_crs(wkt, *frame.units)
    return replace(frame, crs=crs, crs_name=name)


def _authority(description: Description) -> tuple[bool, bool, bool]:
    return not description.names_unit, description.raster, description.crs is None


def require_one_frame(descriptions: Mapping[str, Description], same_crs: bool = False) -> list[str]:
    """Refuse files in degrees, or in different CRSs or units. Returns warnings about the set as a whole.

    With `same_crs`, the user vouches for the files, and CRSs that differ are only a warning.
    """
    first_with_crs: dict[str, str] = {}
    for name, description in descriptions.items():
        if description.geographic:
            known = description.crs_name or "by its header or its values; if it is not, give --unit"
            is_raster = description.raster or name.lower().endswith((".tif", ".tiff"))
            tool = "gdalwarp" if is_raster else "PDAL's filters.reprojection"
            raise InputError(
                f"{name} is in degrees of longitude and latitude ({known}), and alignment needs lengths; "
                f"reproject it first, for example to its UTM zone with {tool}"
            )
        if wkt := description.crs or description.recorded:
            first_with_crs.setdefault(wkt, name)
    warnings = []
    if len(first_with_crs) > 1 and (
        clash := _clash({n: parse_crs(wkt) for wkt, n in first_with_crs.items()})
    ):
        one, other, what = clash
        first, second = (_label(descriptions[name]) for name in (one, other))
        both = f"{one} is in {first}, and {other} in {second}{what}"
        if not same_crs:
            raise InputError(
                f"the files are in different CRSs: {both}; reproject them to one, for example with PDAL's "
                "filters.reprojection, or give align --same-crs if they really share one"
            )
        warnings.append(f"{both}; taking them to be the same, as --same-crs says")
    _require_one_unit(descriptions)
    return warnings + _assumptions(descriptions)


def _label(description: Description) -> str:
    return description.crs_name or str(parse_crs(description.recorded or "").name)


def _clash(systems: Mapping[str, Any]) -> tuple[str, str, str] | None:
    """Two files whose CRSs differ, and in what."""
    aspects: list[tuple[Callable[[Any], Any], Callable[[Any, Any], bool], str]] = [
        (lambda crs: split_crs(crs)[0] if is_placed(crs) else None, same_grid, ""),
        (height_direction, lambda a, b: a == b, " (depths against heights)"),
        (height_datum, same_heights, " (their heights have different datums)"),
    ]
    for aspect, same, what in aspects:
        known = [(name, part) for name, crs in systems.items() if (part := aspect(crs)) is not None]
        # A vague record goes with two that do not go with each other, so the first is not enough.
        for (one, its_part), (other, part) in product(known[:_COMPARED_WITH_ALL], known):
            if one != other and not same(its_part, part):
                return one, other, what
    return None


def _require_one_unit(descriptions: Mapping[str, Description]) -> None:
    named = {name: d for name, d in descriptions.items() if d.names_unit}
    if not named:
        return
    other, frame = min(named.items(), key=lambda item: _authority(item[1]))
    for name, d in named.items():
        # An elevation model is only read, so its heights can be converted on the way.
        if d.unit != frame.unit or (d.vertical_unit != frame.vertical_unit and not d.raster):
            raise InputError(
                f"the files are in different units: {other} is in {frame.unit} with heights in "
                f"{frame.vertical_unit}, and {name} is in {d.unit} with heights in {d.vertical_unit}; "
                "convert them to one, or give --unit if they really share one"
            )


def _assumptions(descriptions: Mapping[str, Description]) -> list[str]:
    """What a file that is silent on its CRS or its unit is taken to share with the others."""
    if not descriptions:
        return []
    frame = common_frame(descriptions.values())
    bare = [name for name, d in descriptions.items() if not d.crs]
    unitless = [name for name, d in descriptions.items() if not d.names_unit]
    assumed = []
    if bare and frame.crs:
        assumed.append(
            f"no CRS is recorded in {listed(bare)}; taking it to be that of the others, {frame.crs_name}"
        )
    if unitless and (frame.metres != 1).any():
        assumed.append(
            f"no unit is recorded in {listed(unitless)}; taking that of the others, {frame.unit} with "
            f"heights in {frame.vertical_unit}"
        )
    return assumed
