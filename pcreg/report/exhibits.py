"""What the report of `align` draws, in the survey's horizontal unit on all three axes."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from pcreg.survey.difference.mapping import DifferenceMap
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.measure import Subject

_USUAL_CHANGE = 0.05  # of an overlap in any town, where cars come and go
_CHANCE_CHANGE = 1.5  # over the root of the cells: a small overlap has few regions, and one may err


def shows_change(stable_share: float, cells: int) -> bool:
    return 1 - stable_share > _USUAL_CHANGE + _CHANCE_CHANGE / max(cells, 1) ** 0.5


@dataclass(frozen=True)
class Section:
    """A thin slice through the overlap that was worst before. Rows are (distance along it, height)."""

    pair: int
    ends: Float[np.ndarray, "2 2"]
    width: float
    before: tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "m 2"]]  # the source's points, the target's
    after: tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "m 2"]]


@dataclass(frozen=True)
class Change:
    """Places all over one pair's overlap, about `size` apart, and which were judged to have moved."""

    places: Float[np.ndarray, "n 2"]
    moved: Bool[np.ndarray, " n"]
    size: float


@dataclass(frozen=True)
class DriftCurves:
    """The part of a line's correction that changes with GPS time."""

    times: Float[np.ndarray, " k"]
    shift: Float[np.ndarray, "k 3"]
    roll: Float[np.ndarray, " k"]  # degrees


@dataclass(frozen=True)
class PathCurves:
    """Where a recording's sensor went, and the whole correction of its pose."""

    times: Float[np.ndarray, " k"]
    places: Float[np.ndarray, "k 3"]  # corrected
    shift: Float[np.ndarray, "k 3"]
    turn: Float[np.ndarray, "k 3"]  # degrees about its own axes
    measured: bool  # if not, the path is the middle of the scan


@dataclass(frozen=True)
class Evidence:
    outlines: dict[str, Float[np.ndarray, "corners 2"]] = field(default_factory=dict)  # by tile name
    measurement: Measurement | None = None
    section: Section | None = None
    changes: dict[int, Change] = field(default_factory=dict)  # by index into `Survey.pairs`
    drifts: dict[str, DriftCurves] = field(default_factory=dict)  # by line name
    paths: dict[str, PathCurves] = field(default_factory=dict)  # by the recording's name
    subjects: list[Subject] = field(default_factory=list)  # of the measurement
    difference: DifferenceMap | None = None
