"""Cut a thin slice through the overlap that agreed least, for the report's cross-section."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from pcreg.correction import Correction
from pcreg.geometry.sampling import Points, thinned
from pcreg.report.exhibits import Section
from pcreg.survey.matching.pairing import Link, cells_of
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies
from pcreg.survey.reading.moving import moved_sample
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest
from pcreg.survey.separations import residuals
from pcreg.survey.solution import Solution

_LENGTH_SIDES, _WIDTH_SIDES = 16, 0.7  # of the match's cells
_MOST_POINTS = 1500  # of one body in the slice
_LEAST_SHARE_OF_CELLS = 0.1  # of the largest overlap's: a sliver may be the worst by chance
_COMPANY_SIDES = 3  # a smooth cell with no other in so large a square is in a tree
_TYPICAL_SHARE = 0.9  # of the residuals; the very largest are changes on the ground
_SLOPE_WORTH = (0.2, 0.8)  # of a level cell and of a steep one: a slope shows a sideways error too
_UPRIGHT = 0.99  # the cosine of a tilt under which a body's own map bounds can find the slice

Ends = Float[np.ndarray, "2 3"]


@dataclass(frozen=True, eq=False)
class _Profile:
    pieces: list[Piece]
    correction: Correction


def worst_section(solution: Solution, runner: Runner) -> Section | None:
    counts = solution.separations.counts * np.array([link.match.found for link in solution.links], bool)
    if not counts.any():
        return None
    fair = counts >= _LEAST_SHARE_OF_CELLS * counts.max()
    number = int(np.where(fair, solution.separations.before, -1).argmax())
    link = solution.links[number]
    ends, width = _telling_cut(link, solution, runner.workspace), _WIDTH_SIDES * link.match.side

    (source, target), (own, other) = link.ends, link.candidate.pieces
    # Before, both are carried along by the target's transform, so that the two plots show one place.
    carried = Correction(solution.working(target).matrix)
    profiles = [_Profile(own, carried), _Profile(other, carried)]
    profiles += [_Profile(own, solution.working(source)), _Profile(other, solution.working(target))]
    key = digest("section", link.key, solution.key(source), solution.key(target), ends)
    if not runner.is_done(key):
        restore_copies([*own, *other], runner)
        task = partial(_cut, runner.workspace, key, profiles, ends, width)
        runner.run("Cutting a section", [task])
    cut = runner.workspace.finished(key)
    return Section(number, ends[:, :2], width, (cut["0"], cut["1"]), (cut["2"], cut["3"]))


def _telling_cut(link: Link, solution: Solution, workspace: Workspace) -> Ends:
    """Down the slope of an inner cell that shows the misfit well."""
    cells, pose = cells_of(link, workspace), solution.poses[link.ends[1]]
    positions, normals = pose.apply(cells.positions), cells.normals @ pose.rotation.T
    offsets = positions[:, :2] - np.median(positions[:, :2], axis=0)
    inward = np.exp(-((offsets @ np.linalg.pinv(offsets.T @ offsets / len(offsets))) * offsets).sum(1) / 2)
    slopes, misfit = np.hypot(*normals.T[:2]), np.abs(residuals(link, cells, solution.poses)[0])
    squares = offsets // (_COMPANY_SIDES * link.match.side)
    _, square, company = np.unique(squares, axis=0, return_inverse=True, return_counts=True)
    typical = np.where(misfit <= np.quantile(misfit, _TYPICAL_SHARE), misfit, 0)
    worth = np.minimum(_SLOPE_WORTH[0] + slopes, _SLOPE_WORTH[1])
    best = (typical * company[square.ravel()] * inward * worth).argmax()
    along = np.r_[normals[best, :2] / slopes[best], 0] if slopes[best] > 1e-6 else np.array([1.0, 0, 0])
    return positions[best] + np.outer([-0.5, 0.5], along) * _LENGTH_SIDES * link.match.side


def _cut(
    workspace: Workspace,
    key: str,
    profiles: list[_Profile],
    ends: Ends,
    width: float,
) -> None:
    length = float(np.linalg.norm(ends[1] - ends[0]))
    along, record = (ends[1, :2] - ends[0, :2]) / length, {}
    for number, profile in enumerate(profiles):
        points = _moved_near(profile, ends.mean(0), length, workspace)
        distance, aside = ((points[:, :2] - ends[0, :2]) @ np.c_[along, [-along[1], along[0]]]).T
        inside = (np.abs(aside) < width / 2) & (distance >= 0) & (distance <= length)
        record[str(number)] = thinned(np.c_[distance, points[:, 2], aside][inside], _MOST_POINTS)[:, :2]
    workspace.save(key, record)


def _moved_near(
    profile: _Profile,
    middle: Float[np.ndarray, "3"],
    reach: float,
    workspace: Workspace,
) -> Points:
    correction = profile.correction
    own = Correction(correction.matrix).inverse().move(middle[None])[0, :2]
    window = np.add.outer([-reach, reach], own) if correction.matrix[2, 2] > _UPRIGHT else None
    return moved_sample(correction, load_sample(profile.pieces, workspace, window))
