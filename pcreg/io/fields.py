"""What the programs that write point clouds call each attribute."""

import re
from collections.abc import Iterable

NORMALS = (("nx", "ny", "nz"), ("normalx", "normaly", "normalz"), ("nornormalx", "nornormaly", "nornormalz"))
COLOURS = (("red", "green", "blue"), ("r", "g", "b"), ("diffusered", "diffusegreen", "diffuseblue"))
POSITIONS = (("x", "y", "z"),)


def plain(name: str) -> str:
    """One spelling for `scalar_Gps_Time`, `GpsTime` and `gps_time`."""
    return re.sub(r"[\W_]", "", name.casefold()).removeprefix("scalar")


def find(names: Iterable[str], *spellings: tuple[str, ...]) -> tuple[str, ...]:
    """The names that match the first of the spellings to be there in full; empty if none is."""
    known = {plain(name): name for name in reversed(list(names))}
    for wanted in spellings:
        if all(name in known for name in wanted):
            return tuple(known[name] for name in wanted)
    return ()
