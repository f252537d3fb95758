"""What the measure found. Lengths, heights among them, are in the survey's horizontal unit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.survey.quality.sizes import Counts


@dataclass(frozen=True)
class Place:
    """A patch of four by four cells, and the mean height there of `source` less that of `target`."""

    x: float
    y: float
    difference: float
    source: str
    target: str


@dataclass(frozen=True)
class Figures:
    """Of the height differences on smooth, gently sloping cells. They are None if there is none."""

    rmsdz: float | None
    rmsdz_before: float | None  # only from `align`
    mean: float | None
    mean_abs: float | None
    percentiles: dict[str, float | None]  # "50", "95" and "99", of the size of the difference
    cells: int
    area: float  # that those cells cover
    overlap_area: float  # smooth or not
    objects: int  # lone cells that were left out, such as cars
    worst: tuple[Place, ...]


@dataclass(frozen=True)
class PairFigures(Figures):
    """Differences are the source less the target."""

    source: str
    target: str
    copy: bool  # whether the two hold the very same points, which can prove nothing


@dataclass(frozen=True)
class Pixels:
    """The whole overlap, in squares of one or more cells. NaN where none of a square's cells is smooth."""

    centres: Float[np.ndarray, "n 2"]
    separation: Float[np.ndarray, "states n"]
    side: float


@dataclass(frozen=True)
class Timeline:
    """How far one line lies above its neighbours, in stretches along it."""

    name: str
    start: float | None  # GPS time; None for a line that has none, so that `along` is a distance
    along: Float[np.ndarray, " stretches"]  # NaN in a stretch with too few cells
    mean: Float[np.ndarray, "states stretches"]
    scatter: Float[np.ndarray, "states stretches"]  # the standard deviation about that mean


@dataclass(frozen=True)
class Measurement:
    """The states are before and after for `align`, and only the present one for `check`."""

    cell: float
    roughest: tuple[float, float]  # the least and the greatest of the bodies' limits of roughness
    overall: Figures
    pairs: tuple[PairFigures, ...]
    sizes: Counts  # a row for each state: of the differences that make the figures
    mapped_sizes: Counts  # likewise, of the separations on the map
    pixels: Pixels
    timelines: tuple[Timeline, ...] = ()
    sheets: dict[tuple[int, int], str] = field(default_factory=dict)  # each one's key in the workspace
    sags: dict[tuple[str, str], float] = field(default_factory=dict)  # of each pair, as `domes.sag` gives it


@dataclass(frozen=True)
class Checked:
    """What the page of `check` shows beside the `Quality` itself."""

    measurement: Measurement
    outlines: dict[str, Float[np.ndarray, "corners 2"]]
    noun: str  # what a body is called
    points: int
    metres_per_unit: float
    height_unit: str
    options: dict[str, Any]
