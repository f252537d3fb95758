"""A trajectory as its file gives it, and what must hold of it whatever the format."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from pcreg.errors import InputError
from pcreg.io.clock import Times, unrolled
from pcreg.io.units import Unit

Positions = Float[np.ndarray, "n 3"]
_LARGEST = 1e12


@dataclass(frozen=True, eq=False)
class Trajectory:
    path: Path
    times: Times  # never falling, though two rows may share one
    positions: Positions  # x, y and z; or degrees of longitude and latitude, and height
    attitude: Rotation | None  # from forward, right and down to east, north and up
    geographic: bool  # and then its north is true north
    encode: Callable[[Positions, Rotation | None], bytes]  # the file, with these in place of its own
    units: tuple[Unit | None, Unit | None] = (None, None)  # of x and y, and of heights, where it says
    notes: tuple[str, ...] = ()


def checked_times(path: Path, times: Times, values: np.ndarray, name_row: Callable[[int], str]) -> Times:
    """The times, carried on over the end of a GPS week. `values` are the other columns that are used."""
    if len(times) < 2:
        raise InputError(f"{path} holds {len(times)} position, and a trajectory needs at least two")
    if not (sound := (np.abs(np.c_[times, values]) < _LARGEST).all(1)).all():
        raise InputError(
            f"{path}, {name_row(int(sound.argmin()))}: a value is not a number, or is absurdly large; "
            "times must be in seconds"
        )
    times = unrolled(times)
    if (backwards := np.flatnonzero(np.diff(times) < 0)).size:
        row = int(backwards[0])
        raise InputError(
            f"{path}, {name_row(row + 1)}: its time runs backwards, from {times[row]:.3f} to "
            f"{times[row + 1]:.3f}; sort it by time, and give each sortie a file of its own"
        )
    if times[-1] == times[0]:
        raise InputError(f"{path}: every row has the same time, {times[0]:.3f}")
    return times


def require_on_earth(path: Path, degrees: Float[np.ndarray, "n 2"], unit: str) -> None:
    if (np.abs(degrees) > [360, 90]).any():
        raise InputError(
            f"{path}: its longitudes and latitudes should be in {unit}, but are too large for that unit"
        )


def on_a_plane(positions: Positions, geographic: bool) -> Float[np.ndarray, "n 2"]:
    """East and north in one unit, well enough to tell which way the sensor moves."""
    if not geographic:
        return positions[:, :2]
    longitude, latitude = np.radians(positions[:, :2]).T
    return np.c_[np.unwrap(longitude) * np.cos(latitude[0]), latitude]
