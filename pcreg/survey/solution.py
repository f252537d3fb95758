"""An adjusted survey, with what went into it."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from pcreg.correction import Correction, Matrix
from pcreg.network.adjustment import Adjustment, Network
from pcreg.network.solver import Solved
from pcreg.survey.control.contacts import Grounding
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
    abutting: set[tuple[int, int]] = field(default_factory=set)
    copied: set[tuple[int, int]] = field(default_factory=set)  # pairs that hold the very same points
    put_back: dict[int, float] = field(
        default_factory=dict
    )  # bodies that stay as they came, and their sigmas
    self_tied: frozenset[int] = frozenset()  # bodies that agree with themselves, once bent if need be
    bending: Solved | None = None  # the fit that sought bends, whether or not it kept any
    sags: dict[int, float] = field(default_factory=dict)  # by body, of a dome that is left in it
    control: Grounding | None = None
    seen: Seen | None = None  # the targets
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # each makes the run fail, though everything is written

    @property
    def poses(self) -> Transform:
        return self.adjustment.poses

    @property
    def network(self) -> Network:
        return self.adjustment.network

    @property
    def placed(self) -> Bool[np.ndarray, " bodies"]:
        """The bodies that some evidence bears on."""
        network, count = self.network, len(self.network.groups)
        is_linked = np.bincount(network.linked)[network.groups] > 1
        return is_linked | network.on_control | np.isin(np.arange(count), list(self.self_tied))

    def working(self, body: int) -> Correction:
        return self.adjustment.model.correction(body)

    def correction(self, body: int) -> Correction:
        """For the file's own coordinates."""
        return self.working(body).for_heights(float(self.stretch[2]))

    def matrix(self, body: int) -> Matrix:
        return self.correction(body).matrix

    def key(self, body: int) -> str:
        """Changes when the body's correction does."""
        return digest(self.correction(body).key)
