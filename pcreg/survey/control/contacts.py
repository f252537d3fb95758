"""Where surveyed points meet the bodies' surfaces: the observations that control makes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.network.placement import each_moved
from pcreg.network.points import ControlPlanes
from pcreg.survey.control.blunders import Screening, screen
from pcreg.survey.control.datum import ALL_SIX, HEIGHT_AND_TILTS, UP, Group, Reach
from pcreg.survey.control.surface import Surfaces
from pcreg.transform import Transform

_LEAST_SLOPE = 0.1  # a gentler one is too poorly measured to fix a horizontal position
_TO_TEST_POSITION = 8  # points: six fix all six unknowns, and two more can name a blunder
_TO_TEST_DOME = 5  # points more than the matrix takes: likewise, three and two


class Contacts(NamedTuple):
    """Each surveyed point with each body's surface under it, on the map as the free network has it."""

    point: Int[np.ndarray, " k"]
    body: Int[np.ndarray, " k"]
    surface: Float[np.ndarray, "k 3"]  # in the body's frame
    surveyed: Float[np.ndarray, "k 3"]
    miss: Float[np.ndarray, "k 3"]
    normal: Float[np.ndarray, "k 3"]
    point_sigma: Float[np.ndarray, " k"]
    sigma: Float[np.ndarray, " k"]
    moments: np.ndarray

    @staticmethod
    def of(surfaces: Surfaces, surveyed: np.ndarray, sigma: np.ndarray, poses: Transform) -> "Contacts":
        point, frames = surfaces.point, poses[surfaces.body]
        normals = (frames.rotation @ surfaces.normal[..., None])[..., 0]
        normals = np.where(np.hypot(*normals.T[:2])[:, None] > _LEAST_SLOPE, normals, UP)
        misses = each_moved(frames, surfaces.position) - surveyed[point]
        # Several bodies may lean on one point, which is no more certain for that.
        sigmas = np.sqrt(sigma[point] ** 2 * np.bincount(point)[point] + surfaces.variance)
        own = surfaces.body, surfaces.position, surveyed[point]
        return Contacts(point, *own, misses, normals, sigma[point], sigmas, surfaces.moments)

    def only(self, chosen: Bool[np.ndarray, " k"]) -> "Contacts":
        return Contacts(*(column[chosen] for column in self))

    def reach(self, group: Group) -> Reach:
        return group.reach(self.surveyed, self.normal, self.sigma / np.median(self.point_sigma))

    def planes(self, sloping: Bool[np.ndarray, " k"]) -> ControlPlanes:
        normals = np.where(sloping[:, None], self.normal, UP) / self.sigma[:, None]
        return ControlPlanes(self.body, self.surface, self.surveyed, normals, self.moments)


class Grounding(NamedTuple):
    """How a survey stands on its control."""

    surfaces: Surfaces
    sigma: Float[np.ndarray, " n"]  # these three are by surveyed point
    used: Bool[np.ndarray, " n"]
    verdicts: Screening
    datum: dict[int, str]  # what each group's control fixes


def screened(contacts: Contacts, group: Group, may_dome: bool) -> tuple[Int[np.ndarray, " n"], Screening]:
    """The group's points, each tested once with the weighted mean of its bodies' misses."""
    points, which = np.unique(contacts.point, return_inverse=True)
    sloping = len(points) >= _TO_TEST_POSITION and contacts.reach(group).placed
    normals = contacts.normal if sloping else np.broadcast_to(UP, contacts.normal.shape)
    rows = group.rows(contacts.surveyed, normals, ALL_SIX if sloping else HEIGHT_AND_TILTS)
    if may_dome and len(points) >= rows.shape[1] + _TO_TEST_DOME:
        x, y = (contacts.surveyed - contacts.surveyed.mean(0)).T[:2]
        rows = np.c_[rows, np.c_[x * x, x * y, y * y] * normals[:, 2:]]
    sums, weights = np.zeros((len(points), rows.shape[1] + 1)), contacts.sigma**-2
    np.add.at(sums, which, weights[:, None] * np.c_[rows, (contacts.miss * normals).sum(1)])
    sums /= np.sqrt(np.bincount(which, weights))[:, None]
    return points, screen(sums[:, :-1], sums[:, -1])
