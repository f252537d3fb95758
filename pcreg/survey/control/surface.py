"""The scanned surface under each surveyed point, in each body that covers it."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.geometry.sampling import Points
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies
from pcreg.survey.reading.moving import MOMENTS, moments_of, no_moments
from pcreg.survey.run import Run
from pcreg.survey.running.workspace import Workspace, digest

_NEIGHBOURS = 24  # points to a plane
_ROUGHEST_METRES = 0.06  # RMS about the plane; more is vegetation or an edge
_STEEPEST = 1.5  # rise over run
_TRIALS = 60
_LEAST_ON_PLANE = 0.7  # as a share of the points
_MOST_LEVERAGE = 0.15  # at the middle of its points, a place has 1 over their number
_UNAVERAGED = 0.1  # of the variance: the ground is no true plane, and that part of the error stays

Matrices = Float[np.ndarray, "bodies 4 4"]


class Surfaces(NamedTuple):
    """Planes, each in its body's own frame."""

    point: Int[np.ndarray, " k"]
    body: Int[np.ndarray, " k"]
    position: Float[np.ndarray, "k 3"]
    normal: Float[np.ndarray, "k 3"]
    variance: Float[np.ndarray, " k"]
    moments: np.ndarray  # of a few of the points on each

    def above(self, surveyed: Points, positions: Points, poses: Matrices) -> Float[np.ndarray, " k"]:
        """How far each is above its point, along its normal, when moved to these positions and turned so."""
        normals = (poses[self.body, :3, :3] @ self.normal[..., None])[..., 0]
        return ((positions - surveyed[self.point]) * normals).sum(1) / np.linalg.norm(normals, axis=1)


def find_surfaces(run: Run, surveyed: Points, bodies: list[int], poses: Matrices) -> Surfaces:
    """There is none where the ground is rough, or the point is at a body's edge."""
    asked, runner, roughest = [], run.runner, _ROUGHEST_METRES / float(run.inputs.frame.metres[0])
    for number in bodies:
        own = ((surveyed - poses[number, :3, 3]) @ np.linalg.inv(poses[number, :3, :3]).T)[:, :2]
        for piece in run.bodies[number].pieces:
            if piece.footprint is not None:
                low, high = piece.footprint.bounds
                if len(inside := np.flatnonzero(((own >= low) & (own <= high)).all(1))):
                    key = digest("control planes", piece.key, own[inside], roughest)
                    asked.append((key, piece, own[inside], inside, number))
    waiting = [entry[:3] for entry in asked if not runner.is_done(entry[0])]
    restore_copies([piece for _, piece, _ in waiting], runner)
    runner.run(
        "Finding control", [partial(_measure, runner.workspace, roughest, *entry) for entry in waiting]
    )

    ends, planes, moments = [np.zeros((0, 2), int)], [np.zeros((0, 7))], [no_moments(0)]
    for key, _, _, inside, number in asked:
        record = runner.workspace.finished(key)
        found = np.isfinite(record["planes"]).all(1)
        ends.append(np.c_[inside, np.full(len(inside), number)][found])
        planes.append(record["planes"][found])
        moments.append(record["moments"][found])
    (point, body), plane = np.concatenate(ends).T, np.concatenate(planes)
    return Surfaces(point, body, plane[:, :3], plane[:, 3:6], plane[:, 6], np.concatenate(moments))


def _measure(
    workspace: Workspace, roughest: float, key: str, piece: Piece, places: Float[np.ndarray, "k 2"]
) -> None:
    from scipy.spatial import KDTree

    sample, planes, moments = (
        load_sample([piece], workspace),
        np.full((len(places), 7), np.nan),
        no_moments(len(places)),
    )
    if len(points := sample.points) >= _NEIGHBOURS:
        tree = KDTree(points[:, :2], 256, balanced_tree=False, compact_nodes=False)
        rows = np.zeros((len(places), MOMENTS), int)
        for number, near in enumerate(tree.query(places, _NEIGHBOURS)[1]):
            planes[number], on = _plane(points[near] - [*places[number], 0], roughest)
            rows[number] = near[on][np.linspace(0, on.sum() - 1, MOMENTS).astype(int)]
        planes[:, :2] += places
        moments = moments_of(sample, rows)
    workspace.save(key, {"planes": planes, "moments": moments})


def _plane(near: Points, roughest: float) -> tuple[Float[np.ndarray, "7"], Bool[np.ndarray, " n"]]:
    """The plane's position at (0, 0), normal and variance; and its points, by least median of squares."""
    rows, heights = np.c_[np.ones(len(near)), near[:, :2]], near[:, 2] - np.median(near[:, 2])
    triples = np.random.default_rng(0).permuted(np.tile(np.arange(len(near)), (_TRIALS, 1)), axis=1)[:, :3]
    misses = np.abs(rows @ (np.linalg.pinv(rows[triples]) @ heights[triples, None]) - heights[:, None])[
        ..., 0
    ]
    misses = misses[np.median(misses, axis=1).argmin()]
    on = misses <= max(6 * np.median(misses), roughest / 2)
    terms = np.linalg.lstsq(rows[on], heights[on])[0]
    variance = ((rows[on] @ terms - heights[on]) ** 2).sum() / (on.sum() - 3)
    # This grows as the points lie to one side of the place, or along a line.
    leverage = np.linalg.inv(rows[on].T @ rows[on] + 1e-12 * np.eye(3))[0, 0]
    normal = np.r_[-terms[1:], 1]
    rough = on.mean() < _LEAST_ON_PLANE or variance > roughest**2
    if rough or leverage > _MOST_LEVERAGE or np.hypot(*terms[1:]) > _STEEPEST:
        return np.full(7, np.nan), on
    height = terms[0] + np.median(near[:, 2])
    return np.r_[0, 0, height, normal / np.linalg.norm(normal), variance * (leverage + _UNAVERAGED)], on
