"""Units of length."""

import re
from functools import cache
from typing import NamedTuple

from pcreg.errors import InputError


class Unit(NamedTuple):
    name: str
    metres: float


METRE, FOOT, US_FOOT = Unit("m", 1.0), Unit("ft", 0.3048), Unit("US ft", 1200 / 3937)
FARTHEST = 1e12  # no coordinate is larger, in any unit: the Earth is 4e10 mm round
_SPELLINGS = {
    METRE: "m metre metres meter meters",
    FOOT: "ft foot feet intlft internationalfoot internationalfeet",
    US_FOOT: "usft ftus usfoot usfeet footus ussurveyfoot ussurveyfeet",
    Unit("cm", 0.01): "cm",
    Unit("mm", 0.001): "mm",
}


def unit_named(text: str) -> Unit | None:
    word = re.sub(r"[\W_]", "", text.casefold())
    return next((unit for unit, spellings in _SPELLINGS.items() if word in spellings.split()), None)


def parse_unit(text: str) -> tuple[Unit, Unit]:
    """The horizontal and the vertical unit in a `--unit` value, such as "ft" or "m,us-ft"."""
    units = [unit_named(word) for word in text.split(",")]
    if len(units) > 2 or units[0] is None or units[-1] is None:
        raise InputError(
            f"--unit must be m, ft, us-ft, cm or mm, or HORIZONTAL,VERTICAL such as m,us-ft; got {text!r}"
        )
    return units[0], units[-1]


def unit_of_length(metres: float, name: str) -> Unit | None:
    if not 0 < metres < float("inf"):
        return None
    # The two feet differ by two parts in a million, and WKT often rounds them to seven digits.
    return next((unit for unit in _SPELLINGS if abs(metres / unit.metres - 1) < 5e-7), Unit(name, metres))


@cache
def unit_of_code(code: int | None) -> Unit | None:
    """The unit with this EPSG code; None for any other number, as when a file puts a CRS code there."""
    if code is None:
        return None
    from pyproj.database import get_units_map

    found = (unit for unit in get_units_map("EPSG", "linear").values() if unit.code == str(code))
    return next((unit_of_length(unit.conv_factor, unit.name) for unit in found), None)
