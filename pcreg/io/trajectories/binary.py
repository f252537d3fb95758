"""The two binary formats: Applanix's SBET, which DJI and others write too, and Terrasolid's TRJ."""

import struct
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from pcreg.errors import InputError
from pcreg.io.trajectories.attitude import Travel, spelling_of_angles
from pcreg.io.trajectories.trajectory import (
    Positions,
    Trajectory,
    checked_times,
    on_a_plane,
    require_on_earth,
)
from pcreg.io.units import METRE

TRJ_MARK = b"TSCANTRJ"
_TRJ_HEADER = struct.Struct("<8s4i")  # the mark, a version, the header's size, the count, a record's size
_TRJ_ANGLES = [5, 6, 4]  # after time, x, y and z come heading, roll and pitch

_SBET_COLUMNS = 17
_SBET_PLACE, _SBET_ANGLES, _SBET_WANDER = [2, 1, 3], [7, 8, 9], 10
_TO_DEGREES = np.array([180 / np.pi, 180 / np.pi, 1])


def _record(row: int) -> str:
    return f"record {row + 1:,}"


def read_sbet(path: Path, content: bytes) -> Trajectory:
    count, spare = divmod(len(content), 8 * _SBET_COLUMNS)
    if spare:
        raise InputError(
            f"{path} is cut short, or is no SBET: its {len(content):,} bytes are not a whole number of "
            f"records of {8 * _SBET_COLUMNS}; copy it again from its source"
        )
    records = np.frombuffer(content, "<f8").reshape(count, _SBET_COLUMNS)
    times = checked_times(
        path, records[:, 0], records[:, [*_SBET_PLACE, *_SBET_ANGLES, _SBET_WANDER]], _record
    )
    positions = records[:, _SBET_PLACE] * _TO_DEGREES
    require_on_earth(path, positions[:, :2], "radians")
    angles = records[:, _SBET_ANGLES] - np.outer(records[:, _SBET_WANDER], [0, 0, 1])
    spelling = spelling_of_angles(path, angles, Travel.of(times, on_a_plane(positions, True)), "radians")

    def encode(moved: Positions, attitude: Rotation | None) -> bytes:
        new = records.copy()
        new[:, _SBET_PLACE] += (moved - positions) / _TO_DEGREES
        if attitude is not None:
            new[:, _SBET_ANGLES] += spelling.values(attitude, angles) - angles
        return new.tobytes()

    return Trajectory(path, times, positions, spelling.attitude(angles), True, encode, (None, METRE))


def read_trj(path: Path, content: bytes) -> Trajectory:
    _, _, start, count, size = _TRJ_HEADER.unpack_from(content.ljust(_TRJ_HEADER.size, b"\0"))
    if start < _TRJ_HEADER.size or size < 56 or count < 0 or start + count * size > len(content):
        raise InputError(
            f"{path} is cut short or damaged: its header claims {count:,} records of {size} bytes, and it "
            f"has {len(content):,} bytes; copy it again from its source"
        )

    def records_in(data: bytes | bytearray) -> np.ndarray:
        return np.ndarray((count, 7), "<f8", data, start, (size, 8))

    records = records_in(content)
    times = checked_times(path, records[:, 0], records[:, 1:], _record)
    positions, angles = records[:, 1:4], records[:, _TRJ_ANGLES]
    spelling = spelling_of_angles(path, angles, Travel.of(times, positions[:, :2]), "degrees")

    def encode(moved: Positions, attitude: Rotation | None) -> bytes:
        new = records_in(data := bytearray(content))
        new[:, 1:4] = moved
        if attitude is not None:
            new[:, _TRJ_ANGLES] = spelling.values(attitude, angles)
        return bytes(data)

    return Trajectory(
        path, times, positions, spelling.attitude(angles) if angles.any() else None, False, encode
    )
