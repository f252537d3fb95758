"""What one registration found, in the terms that `register` and the network both take."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.registration.change import ChangeMap
from pcreg.runtime.packing import parts
from pcreg.solvers.cells.outcome import CAPPED, DETAIL_SHAPES
from pcreg.status import Status
from pcreg.transform import Transform

Square = Float[np.ndarray, "7 7"]


class SmoothCells(NamedTuple):
    """Shared cells on smooth surfaces, in the target's frame, with the source where its match puts it."""

    positions: Float[np.ndarray, "n 3"]
    normals: Float[np.ndarray, "n 3"]
    gaps: Float[np.ndarray, " n"]  # how far the source lies above the target

    def gaps_after(self, change: Transform) -> Float[np.ndarray, " n"]:
        """The gaps were the source moved on by `change`. Comparing on the same cells is fair to both."""
        return self.gaps + ((change.apply(self.positions) - self.positions) * self.normals).sum(1)


def separation(gaps: Float[np.ndarray, " n"]) -> float:
    """The RMS of the gaps, with the largest twentieth capped so that a parked car does not set it."""
    if not len(gaps):
        return np.nan
    squares, rank = gaps**2, int(CAPPED * len(gaps))
    return float(np.sqrt(np.minimum(squares, np.partition(squares, rank)[rank]).mean()))


class OnDevice(NamedTuple):
    """A registration's cells and regions, where the kernel left them."""

    detail: Float[Any, "*batch numbers"]
    row: int | None  # of the batch
    centre: Float[np.ndarray, "3"]

    def fetch(self) -> tuple[SmoothCells, ChangeMap]:
        own = np.array(self.detail if self.row is None else self.detail[self.row], np.float64)
        cells, regions, size, up = parts(own, DETAIL_SHAPES)
        cells, regions = (rows.T[np.isfinite(rows[-1])] for rows in (cells, regions))
        return (
            SmoothCells(cells[:, :3] + self.centre, cells[:, 3:6], cells[:, 6]),
            ChangeMap(regions[:, :3] + self.centre, regions[:, 3] == 0, float(size), up),
        )


_NO_CELLS = SmoothCells(np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0))


@dataclass(frozen=True)
class Match:
    """Matrices are those of a motion about `centre`, in the target's frame. A failure has only a reason."""

    status: Status
    transform: Transform = field(default_factory=lambda: Transform.from_matrix(np.full((4, 4), np.nan)))
    centre: Float[np.ndarray, "3"] = field(default_factory=lambda: np.zeros(3))
    metric: Square = field(default_factory=lambda: np.eye(7))
    covariance: Square = field(default_factory=lambda: np.full((7, 7), np.nan))  # nil where undetermined
    information: Square = field(default_factory=lambda: np.zeros((7, 7)))  # its inverse, where determined
    undetermined: Float[np.ndarray, "7 u"] = field(default_factory=lambda: np.zeros((7, 0)))
    matches: int = 0
    side: float = np.nan  # of its cells
    occupancy_cosine: float = 0.0
    stable_share: float = np.nan
    rms_before: float = np.nan
    rms_after: float = np.nan
    cells: SmoothCells = _NO_CELLS  # these two are empty until they are `fetched`
    change: ChangeMap = field(default_factory=ChangeMap)
    on_device: OnDevice | None = None
    reason: str = ""  # unless the status is OK: which test failed, and what to try
    caution: str = ""  # that goes with a success

    def __post_init__(self) -> None:
        if self.status != Status.OK and not self.reason:
            object.__setattr__(self, "reason", self.status.message)

    @property
    def ambiguous(self) -> bool:
        return self.status == Status.AMBIGUOUS

    @property
    def found(self) -> bool:
        return self.status in (Status.OK, Status.PARTIAL)

    def fetched(self) -> "Match":
        if self.on_device is None:
            return self
        cells, change = self.on_device.fetch()
        return replace(self, cells=cells, change=change, on_device=None)

    def at(self, transform: Transform, initial: Transform) -> "Match":
        """With another transform, and the separations that the same cells have at that and at `initial`."""
        old, back = self.fetched(), self.transform.inverse()
        before, after = (old.cells.gaps_after(pose @ back) for pose in (initial, transform))
        return replace(
            old,
            transform=transform,
            cells=old.cells._replace(gaps=after),
            rms_before=separation(before),
            rms_after=separation(after),
        )
