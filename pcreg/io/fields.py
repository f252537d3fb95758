"""What the programs that write point clouds call each attribute."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

NORMALS = (("nx", "ny", "nz"), ("normalx", "normaly", "normalz"), ("nornormalx", "nornormaly", "nornormalz"))
COLOURS = (("red", "green", "blue"), ("r", "g", "b"), ("diffusered", "diffusegreen", "diffuseblue"))
POSITIONS = (("x", "y", "z"),)
WAVEFORM_DIRECTION = ("xt", "yt", "zt")
# The standard fields of LAS, each with what PDAL, CloudCompare, LAStools and E57 also call it.
_SYNONYMS = {
    "gps_time": ("time", "timestamp"),
    "classification": ("class",),
    "point_source_id": ("sourceid", "pointsource", "flightline"),
    "scanner_channel": ("scanchannel",),
    "scan_angle": ("scananglerank",),
    "number_of_returns": ("returncount", "numreturns"),
    "scan_direction_flag": ("scandirection",),
    "edge_of_flight_line": ("flightlineedge",),
    "nir": ("infrared", "nearinfrared"),
}


def plain(name: str) -> str:
    """One spelling for `scalar_Gps_Time`, `GpsTime` and `gps_time`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold()).removeprefix("scalar")


def spellings_of(field: str) -> tuple[tuple[str], ...]:
    """Of a standard field of LAS, its own first."""
    return tuple((name,) for name in (plain(field), *_SYNONYMS.get(field, ())))


def find(names: Iterable[str], *spellings: tuple[str, ...]) -> tuple[str, ...]:
    """The names that match the first of the spellings to be there in full; empty if none is."""
    known = {plain(name): name for name in reversed(list(names))}
    for wanted in spellings:
        if all(name in known for name in wanted):
            return tuple(known[name] for name in wanted)
    return ()


def names_by_order(sample: Float[np.ndarray, "n columns"]) -> list[str]:
    """Names for columns that have none: x, y and z first, and a normal where three make a unit vector."""
    names = ["x", "y", "z", *(f"column_{number + 1}" for number in range(3, sample.shape[1]))]
    for start in range(3, len(names) - 2):
        with np.errstate(all="ignore"):
            vectors = np.asarray(sample[:, start : start + 3], np.float64)
            lengths = np.linalg.norm(vectors, axis=1)
        lengths = lengths[lengths > 0]
        if len(lengths) and (np.abs(lengths - 1) < 2e-3).all():
            names[start : start + 3] = NORMALS[0]
            break
    return names
