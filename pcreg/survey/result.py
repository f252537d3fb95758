"""What an alignment found. Lengths are in the survey's horizontal unit, unless a field says otherwise."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class Tile:
    """A file, or a flight line across the files."""

    name: str
    status: str  # fixed | aligned | partial | isolated | failed
    matrix: Float[np.ndarray, "4 4"] | None  # acts on the file's own coordinates; None if failed
    centre: Float[np.ndarray, "3"] | None  # in the file's own coordinates; None if it could not be read
    shift: Float[np.ndarray, "3"] | None  # how far the centre moves, in each axis's own unit
    sigma: float | None  # predicted RMS position error over the tile, in the determined directions
    undetermined: tuple[str, ...]
    message: str  # why it has this status, and what to do; empty when all is well
    points: int
    turn: Float[np.ndarray, "3"] | None  # degrees about x, y and z
    scale: float | None
    group: int | None  # tiles that are linked, directly or not, share a group and a datum


@dataclass(frozen=True)
class Pair:
    """Two overlapping tiles. Separations are robust RMS distances along the normal, on smooth surfaces."""

    source: str
    target: str
    status: str  # ok | partial | rejected (it disagrees with its loops) | a failed Status, in lower case
    matches: int
    rms_before: float | None
    rms_after: float | None
    message: str


@dataclass(frozen=True)
class ControlPoint:
    id: str
    role: str  # control | check
    position: Float[np.ndarray, "3"]
    # The scanned surface less the point, along the upward normal. None where there is no smooth surface.
    before: float | None
    after: float | None
    tiles: tuple[str, ...]
    message: str


@dataclass(frozen=True, repr=False)
class Survey:
    tiles: tuple[Tile, ...]
    pairs: tuple[Pair, ...]
    control: tuple[ControlPoint, ...]
    rms_before: float | None
    rms_after: float | None
    check_rmse: float | None
    unit: str  # "m", "ft" or "US ft"
    height_unit: str  # of the z in centres, shifts, matrices and surveyed positions
    metres_per_unit: float
    crs: str | None
    datum: tuple[str, ...]  # a sentence for each group
    notes: tuple[str, ...]  # what else the user should know, a sentence each
    options: dict[str, Any]
    out: Path

    @property
    def ok(self) -> bool:
        """Whether every tile is fixed, aligned or partial."""
        return all(tile.status not in ("failed", "isolated") for tile in self.tiles)

    def __repr__(self) -> str:
        from pcreg.survey.text import as_text

        return as_text(self)


@dataclass(frozen=True)
class Cells:
    """A sample of the smooth cells that one pair shares. Gaps are the source less the target."""

    position: Float[np.ndarray, "n 3"]
    normal: Float[np.ndarray, "n 3"]  # pointing up; a height difference is a gap over its z
    before: Float[np.ndarray, " n"]
    after: Float[np.ndarray, " n"]
    side: float


@dataclass(frozen=True)
class Section:
    """A thin slice through the overlap that was worst before. Rows are (distance along it, height)."""

    pair: int
    ends: Float[np.ndarray, "2 2"]
    width: float
    before: tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "m 2"]]  # the source's points, the target's
    after: tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "m 2"]]


@dataclass(frozen=True)
class Evidence:
    """What the report draws, in the survey's horizontal unit on all three axes."""

    outlines: dict[str, Float[np.ndarray, "corners 2"]] = field(default_factory=dict)  # by tile name
    cells: dict[int, Cells] = field(default_factory=dict)  # by index into `Survey.pairs`
    section: Section | None = None
