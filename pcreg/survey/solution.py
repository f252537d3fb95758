"""How far an alignment has come. Each step takes a solution, and gives a better one."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from pcreg.correction import Correction, Matrix
from pcreg.correction.drift import Drift
from pcreg.geometry.sampling import Points
from pcreg.network.adjustment import Adjustment
from pcreg.survey.findings import ControlPoint
from pcreg.survey.matching.pairing import Link
from pcreg.survey.running.workspace import digest
from pcreg.survey.separations import Separations
from pcreg.survey.targets.reading import Seen
from pcreg.transform import Transform


@dataclass(frozen=True)
class Solution:
    """In the working coordinates, whose heights are in the horizontal unit. Bodies go by their number."""

    links: list[Link]
    adjustment: Adjustment
    separations: Separations
    stretch: Float[np.ndarray, "3"]  # from the files' own coordinates to the working ones
    abutting: set[int] = field(default_factory=set)
    copied: set[tuple[int, int]] = field(default_factory=set)  # pairs that hold the very same points
    put_back: list[int] = field(default_factory=list)  # groups that stay as they came
    control: tuple[ControlPoint, ...] = ()
    datum: dict[int, str] = field(default_factory=dict)  # what a group's control fixes
    seen: Seen | None = None  # the targets
    drifts: dict[int, Drift] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # each makes the run fail, though everything is written

    @property
    def poses(self) -> Transform:
        return self.adjustment.poses

    def working(self, body: int) -> Correction:
        return Correction(self.poses[body].matrix, (self.drifts[body],) if body in self.drifts else ())

    def correction(self, body: int) -> Correction:
        """For the file's own coordinates."""
        return self.working(body).for_heights(float(self.stretch[2]))

    def matrix(self, body: int) -> Matrix:
        return self.correction(body).matrix

    def move(self, body: int, points: Points, times: Float[np.ndarray, " n"] | None = None) -> Points:
        return self.poses[body].apply(points) if times is None else self.working(body).move(points, times)

    def key(self, body: int) -> str:
        """Changes when the body's correction does."""
        return digest(self.correction(body).key)
