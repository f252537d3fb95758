"""The working copy of a file: its usable points, uncompressed, so that no later step decodes them again.

It is a row of segments, each holding consecutive points of one piece: x, y and z as float32 offsets from
the file's origin, then perhaps seconds from the segment's start, then those of `_BYTE_COLUMNS` that
are not all 0.
"""

from collections.abc import Iterator
from itertools import compress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int8, UInt8

from pcreg import io
from pcreg.io.cloud import GROUND_CLASS

_BYTE_COLUMNS = {"ground": bool, "channel": np.uint8, "scan_angle": np.int8}
SEGMENT = np.dtype(
    [
        ("offset", "i8"),
        ("points", "i8"),
        ("start", "f8"),  # NaN without times
        ("has_bytes", "?", len(_BYTE_COLUMNS)),
        ("bounds", "f4", (2, 2)),
    ]
)
_FARTHEST = 1e15  # squares of offsets must fit in float32


class Sample(NamedTuple):
    points: Float[np.ndarray, "n 3"]
    times: Float[np.ndarray, " n"] | None = None  # GPS time, and NaN for a point that has none
    ground: Bool[np.ndarray, " n"] | None = None  # None if no point is classed as ground
    channel: UInt8[np.ndarray, " n"] | None = None  # None for 0, and for points with no time
    scan_angle: Int8[np.ndarray, " n"] | None = None  # likewise


class Slice(NamedTuple):
    xyz: Float[np.ndarray, "3 n"]  # from the piece's origin
    seconds: Float[np.ndarray, " n"] | None  # after `start`, in GPS time
    start: float
    ground: Bool[np.ndarray, " n"] | None = None
    channel: UInt8[np.ndarray, " n"] | None = None
    scan_angle: Int8[np.ndarray, " n"] | None = None

    def during(self, first: float, last: float) -> "Slice":
        seconds = np.full(self.xyz.shape[1], np.nan) if self.seconds is None else self.seconds
        rows = np.flatnonzero((seconds >= first - self.start) & (seconds < last - self.start))
        own = {name: v[rows] for name in _BYTE_COLUMNS if (v := getattr(self, name)) is not None}
        return Slice(self.xyz.take(rows, 1), seconds[rows], self.start, **own)

    def taken(self, rows: Any, origin: Float[np.ndarray, "3"], with_columns: bool = False) -> Sample:
        columns = [axis[rows] for axis in self.xyz]
        points = np.empty((len(columns[0]), 3))
        for axis, column in enumerate(columns):
            np.add(column, origin[axis], points[:, axis], dtype=np.float64)
        if not with_columns:
            return Sample(points)
        times = None if self.seconds is None else np.add(self.seconds[rows], self.start, dtype=np.float64)
        own = {name: getattr(self, name) for name in _BYTE_COLUMNS}
        return Sample(points, times, **{name: v[rows].copy() for name, v in own.items() if v is not None})


def append_segment(
    copy: BinaryIO, chunk: io.Chunk, rows: Any, origin: Float[np.ndarray, "3"], z_factor: float, start: float
) -> tuple[Any, ...]:
    """Write these rows, and return their entry of type `SEGMENT`."""
    points = chunk.points[rows] if isinstance(rows, slice) else chunk.points.take(rows, 0)
    offset, xyz = copy.tell(), np.empty((3, len(points)), np.float32)
    for axis in range(3):
        np.subtract(points[:, axis], origin[axis], xyz[axis], casting="same_kind")
    xyz[2] *= z_factor
    low, high = xyz.min(1, initial=np.inf), xyz.max(1, initial=-np.inf)
    if max(high.max(), -low.min()) > _FARTHEST:
        np.clip(xyz, -_FARTHEST, _FARTHEST, out=xyz)
    copy.write(xyz.data)
    if chunk.gps_time is not None and np.isfinite(start):
        copy.write(np.clip(chunk.gps_time[rows] - start, 0, _FARTHEST).astype(np.float32).data)
    ground = None if chunk.classification is None else chunk.classification == GROUND_CLASS
    has_bytes = []
    for column in (ground, chunk.channel, chunk.scan_angle) if np.isfinite(start) else (ground, None, None):
        has_bytes.append(column is not None and (own := column[rows]).any())
        if has_bytes[-1]:
            copy.write(np.ascontiguousarray(own).data)
    copy.write(bytes(-copy.tell() % 4))  # the next segment's floats stay aligned
    return offset, len(points), start, has_bytes, [low[:2], high[:2]]


def read_segments(path: Path, segments: np.ndarray) -> Iterator[Slice]:
    """Each is mapped on its own, so that its pages are let go when it is."""
    for offset, count, start, has_bytes in segments[["offset", "points", "start", "has_bytes"]].tolist():
        if count:
            columns = 4 if np.isfinite(start) else 3
            names = list(compress(_BYTE_COLUMNS, has_bytes))
            data = np.asarray(np.memmap(path, np.uint8, "r", offset, count * (4 * columns + len(names))))
            floats = data[: 4 * columns * count].view(np.float32).reshape(columns, count)
            rest = data[4 * columns * count :].reshape(-1, count)
            own = {name: column.view(_BYTE_COLUMNS[name]) for name, column in zip(names, rest, strict=True)}
            yield Slice(floats[:3], floats[3] if columns == 4 else None, start, **own)


def chosen_rows(part: Slice, share: float, window: Float[np.ndarray, "2 2"] | None) -> Any:
    """That share of the points within the window, the same each time, and free of the scanner's rhythm."""
    rows, count = None, part.xyz.shape[1]
    if share < 1:
        taken = int(np.ceil(count * share))
        rows = ((np.arange(taken) + np.random.default_rng(count).random(taken)) * (count / taken)).astype(int)
        rows[-1] = min(rows[-1], count - 1)
    if window is None:
        return slice(None) if rows is None else rows
    x, y = part.xyz[:2] if rows is None else part.xyz[:2].take(rows, 1)
    low, high = window.astype(np.float32)
    inside = np.flatnonzero((x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1]))
    return inside if rows is None else rows[inside]


def joined(parts: list[Sample]) -> Sample:
    def column(name: str, missing: Any) -> np.ndarray | None:
        own = [getattr(part, name) for part in parts]
        if all(values is None for values in own):
            return None
        return np.concatenate(
            [np.full(len(p.points), missing) if v is None else v for p, v in zip(parts, own, strict=True)]
        )

    if len(parts) == 1:
        return parts[0]
    points = np.concatenate([np.zeros((0, 3)), *(part.points for part in parts)])
    return Sample(
        points, column("times", np.nan), *(column(name, kind(0)) for name, kind in _BYTE_COLUMNS.items())
    )
