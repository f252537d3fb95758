"""What a table's column headings mean."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from pcreg.io import fields
from pcreg.io.units import Unit, unit_named


def _by_word(meanings: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in meanings.items() for word in words.split()}


_AXES = _by_word(
    {
        "x": "x e east easting eastings rechtswert ost est este",
        "y": "y n north northing northings hochwert nord norte",
        "z": "z h height ht elevation elev el altitude alt level rl up hohe cota",
    }
)
_SIDES = _by_word(
    {
        "source": "source src s from old local moving before original 1 a",
        "target": "target tgt trg t dst dest destination to new global reference ref fixed after 2 b",
    }
)
_OTHERS = _by_word(
    {
        "id": "id name point pt pnt p no nr number label station pointid pointname pointno pointnumber ptid "
        "ptno tie tieid gcp gcpid marker",
        "weight": "weight weights w wt",
        "role": "role use usage",
        "type": "type",
        "pair": "pair pairid pairname problem",
        "sigma": "sigma sd std stdev stddev accuracy precision sigmaz sdz stdz sigmah",
    }
)
_DEPTHS = {"depth", "depths", "sounding", "soundings", "tiefe", "profondeur", "profundidad"}
_ON_THE_GLOBE = {"lat", "latitude", "lon", "long", "lng", "longitude", "latitud", "longitud"}
_ANGLE_UNITS = {"deg", "degs", "degree", "degrees", "dd", "rad", "radians"}
_FILLERS = {"m", "ft", "mm", "cm", "usft", "ftus", "metres", "meters", "feet", "coord", "coordinate", "pos"}
_SHORT_UNITS = {"ift": "ft", "sft": "usft", "surveyft": "usft", "surveyfeet": "usft"}
_NOT_POSITIONS = {
    "sigma",
    "sd",
    "std",
    "d",
    "delta",
    "diff",
    "res",
    "residual",
    "err",
    "error",
    "normal",
    "v",
}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


class Heading(NamedTuple):
    """`meaning` is an axis, one of the other known columns, or empty. `side` is source, target or empty."""

    meaning: str
    side: str = ""
    qualified: bool = False
    downward: bool = False  # a z that holds depths


def heading_of(text: str) -> Heading:
    text = unicodedata.normalize("NFKD", text[:200]).encode("ascii", "ignore").decode()
    downward = not _DEPTHS.isdisjoint(_words(text))
    bracketed = [word for word in _BRACKETS.findall(text.casefold()) if word in _SIDES and len(word) > 1]
    text = _BRACKETS.sub(" ", text)
    if fields.plain(text) in {name for spelling in fields.NORMALS for name in spelling}:
        return Heading("")
    words = ["z" if w in _DEPTHS else w for w in _words(text) if w not in _FILLERS] + bracketed
    if _ON_THE_GLOBE.intersection(words):
        return Heading("degrees")
    if other := _OTHERS.get("".join(words)):
        return Heading(other)
    if len(words) == 1 and words[0] not in _AXES:
        words = _unglued(words[0])
    axes = [_AXES[word] for word in words if word in _AXES]
    rest = [word for word in words if word not in _AXES]
    if len(set(axes)) != 1 or _NOT_POSITIONS.intersection(rest) or len(rest) > 2:
        return Heading("")
    side = next((_SIDES[word] for word in rest if word in _SIDES), "")
    return Heading(axes[0], side, bool(rest), downward and axes[0] == "z")


def _unglued(word: str) -> list[str]:
    """The side and the axis in `sourcex` or `xs`."""
    for cut in range(1, len(word)):
        first, second = word[:cut], word[cut:]
        paired = (first in _SIDES and second in _AXES) or (first in _AXES and second in _SIDES)
        # "to", "be" and "an" are words of a title, so a one-letter side pairs only with x, y or z.
        if paired and (len(word) > 3 or {first, second} & {"x", "y", "z"}):
            return [first, second]
    return [word]


def is_header(cells: Sequence[str]) -> bool:
    meanings = [heading_of(cell).meaning for cell in cells]
    return len({"x", "y", "z"}.intersection(meanings)) >= 2 or meanings.count("degrees") >= 2


def rejoined(words: Sequence[str]) -> list[str]:
    """The headings of a header split at spaces, with "Source X (m)" and "Point ID" made one again."""
    headings: list[str] = []
    for word in words:
        last = headings[-1].casefold() if headings else ""
        completes = (len(last) > 1 and last in _SIDES) or (
            last in ("point", "scan", "station") and heading_of(word).meaning == "id"
        )
        if headings and (completes or _BRACKETS.fullmatch(word)):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def under_sides(headings: list[str], above: Sequence[str]) -> list[str]:
    """With "Source" or "Target" from the row above, where a spreadsheet has each over its three columns."""
    words = {column: cell.casefold().split()[0] for column, cell in enumerate(above) if cell}
    starts = {column: _SIDES[word] for column, word in words.items() if len(word) > 1 and word in _SIDES}
    if sorted(starts.values()) != ["source", "target"] or max(starts) - min(starts) < 3:
        return headings
    sides = {start + offset: side for start, side in starts.items() for offset in range(3)}
    return [
        f"{sides[column]} {name}" if column in sides and heading_of(name).meaning in _AXES else name
        for column, name in enumerate(headings)
    ]


def unit_in(text: str) -> Unit | None:
    """The unit in a heading such as "Easting (ft)", "sigma_mm", "ElevFt" or "Height (US ft, NAVD88)"."""
    words = _words(text[:200])[1:]
    # The longest phrase first, since "US survey feet" ends in another unit's name.
    phrases = ("".join(words[first : first + n]) for n in (3, 2, 1) for first in range(len(words)))
    return next(filter(None, (unit_named(_SHORT_UNITS.get(phrase, phrase)) for phrase in phrases)), None)


def names_an_angle(text: str) -> bool:
    """As in "X (deg)", "y_dd" or "Easting [°]"."""
    return "°" in text or not _ANGLE_UNITS.isdisjoint(_words(text[:200]))


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())
