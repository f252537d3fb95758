"""The values that the readers and writers hand over."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Int8, UInt8, UInt16

CHUNK_POINTS, CHUNK_BYTES = 1_000_000, 128 * 2**20
GROUND_CLASS, WATER_CLASS, NOISE_CLASSES = 2, 9, (7, 18)


@dataclass(frozen=True, eq=False)
class Cloud:
    """A file's points in its own units, with its normals and its colours (0 to 1) where it has them."""

    points: Float[np.ndarray, "n 3"]
    normals: Float[np.ndarray, "n 3"] | None = None
    colors: Float[np.ndarray, "n 3"] | None = None

    def __repr__(self) -> str:
        return f"Cloud({len(self.points):,} points)"


class Chunk(NamedTuple):
    """Consecutive points of a file. Those that are not `usable` move with it but stay out of matching."""

    points: Float[np.ndarray, "n 3"]
    usable: Bool[np.ndarray, " n"]
    source_id: UInt16[np.ndarray, " n"] | None = None
    gps_time: Float[np.ndarray, " n"] | None = None
    classification: UInt8[np.ndarray, " n"] | None = None
    part: int | None = None  # which scan of its file, from 0; a chunk never spans two
    time_offset: int = 0  # what makes `gps_time` adjusted standard time, where a LAS 1.5 header says
    channel: UInt8[np.ndarray, " n"] | None = None  # which of several scanners measured it
    scan_angle: Int8[np.ndarray, " n"] | None = None  # whole degrees from straight down, held within ±127

    def times_of(self, rows: Any) -> Float[np.ndarray, " k"] | None:
        return None if self.gps_time is None else self.gps_time[rows]

    def fields_of(self, rows: Any) -> dict[str, np.ndarray]:
        """What else a correction may ask of a point."""
        return {} if self.channel is None else {"channel": self.channel[rows]}


class Written(NamedTuple):
    path: Path
    notes: tuple[str, ...] = ()


class CannotHoldError(Exception):
    """The output's format cannot hold the moved data. `suffix` names one that can."""

    def __init__(self, reason: str, suffix: str) -> None:
        super().__init__(reason)
        self.suffix = suffix


Chooser = Callable[[Chunk], Int[np.ndarray, " n"]]


def usable_classes(classes: Collection[int] | None) -> Bool[np.ndarray, "256"]:
    """For each class number, whether its points take part in matching. Water does only if it is named."""
    every = np.arange(256)
    return ~np.isin(every, NOISE_CLASSES) & (
        every != WATER_CLASS if classes is None else np.isin(every, list(classes))
    )
