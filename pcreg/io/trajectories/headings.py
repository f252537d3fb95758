"""What the columns of a trajectory's table mean."""

import re
from collections.abc import Sequence

from pcreg.io import fields, text
from pcreg.io.tables import columns

ANGLES, QUATERNION = ("roll", "pitch", "heading"), ("qx", "qy", "qz", "qw")
NUMBERED_QUATERNION = ("q0", "q1", "q2", "q3")
# With no headings: TUM's layout, or positions alone. Seven columns could hold their angles in any order.
BY_WIDTH = {4: ("time", "x", "y", "z"), 8: ("time", "x", "y", "z", *QUATERNION)}

_SPELLINGS = {
    "time": "time t gpstime timegps gpssow sow tow gpstow gpssecond gpsseconds seconds timestamp stamp "
    "worldtime time1 utctime gpsweektime weektime weekseconds",
    "longitude": "lon long lng longitude",
    "latitude": "lat latitude",
    "x": "tx px positionx",
    "y": "ty py positiony",
    "z": "tz pz positionz hell ellheight ellipsoidheight ellipsoidalheight hmsl orthometricheight",
    "roll": "roll",
    "pitch": "pitch",
    "heading": "heading yaw azimuth hdg trueheading platformheading",
    "wander": "wander wanderangle",
    **{name: f"{name} quat{name[1]} orientation{name[1]}" for name in (*QUATERNION, *NUMBERED_QUATERNION)},
}
_MEANINGS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]|[\s_/-](deg|degrees?|rad|radians?|s|sec|m)$", re.IGNORECASE)
_COMMENT_MARK = re.compile(r"^\W*?(#+|%+|//)\s*")


def cells_of(line: str, separator: str) -> list[str]:
    """Of a line of headings or of units, which many programs write as a comment."""
    cells = text.split(_COMMENT_MARK.sub("", line) if '"' not in line else line, separator)
    if separator != text.SPACES:
        return cells
    joined: list[str] = []
    for cell in cells:
        if joined and fields.plain(joined[-1]) in ("gps", "utc", "ellipsoid", "ellipsoidal", "true"):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined if all(cell.startswith(("(", "[")) for cell in joined) else columns.rejoined(joined)


def meaning_of(heading: str) -> str:
    if known := _MEANINGS.get(fields.plain(_UNIT.sub("", heading[:200]))):
        return known
    axis = columns.heading_of(heading)
    return axis.meaning if axis.meaning in ("x", "y", "z") and not (axis.qualified or axis.downward) else ""


def columns_of(headings: Sequence[str]) -> dict[str, int]:
    """The first column with each meaning."""
    found = {meaning_of(heading): column for column, heading in reversed(list(enumerate(headings)))}
    return {meaning: column for meaning, column in found.items() if meaning}


def angle_unit(label: str) -> str | None:
    if re.search(r"deg|°", label, re.IGNORECASE):
        return "degrees"
    return "radians" if re.search(r"(?<![a-z])rad|(?<=[a-z])Rad|(?<![A-Za-z])(Rad|RAD)", label) else None
