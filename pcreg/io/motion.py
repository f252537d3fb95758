"""Moving a file's points and their direction vectors, each by the correction of its body."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pcreg.correction import UNMOVED, Correction
from pcreg.correction import Matrix as Matrix
from pcreg.correction import Vectors as Vectors
from pcreg.correction import moved as moved
from pcreg.errors import InputError
from pcreg.io.clock import Clock
from pcreg.io.cloud import Chooser, Chunk

Owners = Int[np.ndarray, " n"]  # each point's correction, or -1 for none
Linear = Float[np.ndarray, "#n 3 3"]  # one for each point, or one for all


class Motion:
    """`choose` gives each point of a chunk its index into the corrections, or -1 to leave it.

    It and the corrections know times as `clock` reads them, so they are given a chunk that is `timed`.
    `crs` is the WKT of where the points end, if that is not the file's own CRS; an empty one is no CRS.
    """

    def __init__(
        self,
        corrections: Sequence[Correction] | Float[Any, "*k 4 4"],
        choose: Chooser | None = None,
        clock: Clock | None = None,
        crs: str | None = None,
    ) -> None:
        self.crs = crs
        self.corrections, self.choose, self.clock = _as_corrections(corrections), choose, clock or Clock()
        if choose is None and len(self.corrections) != 1:
            raise InputError("several matrices need a `choose` that gives each point its own")
        for correction in self.corrections:
            require_affine(correction.matrix, "the matrix")

    @property
    def turns(self) -> bool:
        return any(
            (each.matrix[:3, :3] != np.eye(3)).any() or any(bend.turns for bend in each.bends)
            for each in self.corrections
        )

    @property
    def is_one_matrix(self) -> bool:
        """Whether a point's position is all that it takes to move it."""
        return self.choose is None and not self.corrections[0].varies

    def common_matrix(self, chunks: Iterable[Chunk]) -> Matrix | None:
        """The matrix that moves all of these points; None if no single one does."""
        if self.is_one_matrix:
            return self.corrections[0].matrix
        used = {
            correction for chunk in chunks for _, correction in self.groups(self.owners(self.timed(chunk)))
        }
        matrices = {correction.matrix.tobytes(): correction.matrix for correction in used}
        if len(matrices) > 1 or any(correction.varies for correction in used):
            return None
        return next(iter(matrices.values()), np.eye(4))

    def timed(self, chunk: Chunk) -> Chunk:
        return self.clock.timed(chunk)

    def owners(self, chunk: Chunk) -> Owners:
        if self.choose is None:
            return np.zeros(len(chunk.points), np.intp)
        owners, count = np.asarray(self.choose(chunk)), len(self.corrections)
        if owners.shape != chunk.usable.shape or ((owners < -1) | (owners >= count)).any():
            raise InputError(f"`choose` must give each point an index from -1 to {count - 1}")
        return owners

    def groups(self, owners: Owners | None) -> Iterator[tuple[Any, Correction]]:
        """Each correction in use, after the rows that it moves. One matrix needs no owners."""
        if owners is None or self.choose is None:
            yield slice(None), self.corrections[0]
            return
        # NumPy sorts 16-bit keys by radix, in linear time however many lines there are.
        keys = owners.astype(np.int16) if len(self.corrections) < 2**15 else owners
        order, counts = np.argsort(keys, kind="stable"), np.bincount(owners.astype(np.intp) + 1)
        ends = np.cumsum(counts)
        for slot in np.flatnonzero(counts):
            rows = (
                slice(None) if counts[slot] == len(owners) else order[ends[slot] - counts[slot] : ends[slot]]
            )
            yield rows, self.corrections[slot - 1] if slot else UNMOVED


def _as_corrections(given: Any) -> list[Correction]:
    if isinstance(given, Sequence) and all(isinstance(each, Correction) for each in given):
        return list(given)
    stack = np.asarray(given, np.float64)
    if stack.ndim not in (2, 3) or stack.shape[-2:] != (4, 4):
        raise InputError(f"matrices must have shape (4, 4) or (K, 4, 4); got {stack.shape}")
    return [Correction(matrix) for matrix in stack.reshape(-1, 4, 4)]


def require_affine(matrix: Matrix, name: str) -> None:
    if not np.isfinite(matrix).all() or np.abs(matrix).max() > 1e30:
        raise InputError(f"{name} holds a value that is not finite, or is absurdly large")
    if np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-9:
        transposed = not matrix[:3, 3].any() and matrix[3, 3] == 1
        hint = "; it looks transposed: the shift belongs in the last column" if transposed else ""
        raise InputError(f"the last row of {name} must be 0 0 0 1{hint}")
    if np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise InputError(f"{name} is singular: it would flatten the cloud")


def distortion(linear: Float[np.ndarray, "3 3"]) -> float:
    """How far this map is from a rotation, as a fraction of a point's distance; at least 1 for a mirror."""
    stretch = np.linalg.svd(linear, compute_uv=False)
    stretch[2] *= np.sign(np.linalg.det(linear))
    return float(np.abs(stretch - 1).max())


def linear_part(correction: Correction, chunk: Chunk | None, rows: Any) -> Linear:
    """What turns the vectors of these rows, which are not yet moved. A lone matrix needs no chunk."""
    if chunk is None or not correction.varies:
        return correction.matrix[None, :3, :3]
    return correction.linear(chunk.points[rows], chunk.times_of(rows), chunk.fields_of(rows))


def turned_directions(linear: Linear, directions: Vectors) -> Vectors:
    """One that is not finite stays as it is."""
    with np.errstate(invalid="ignore", over="ignore"):
        turned = directions @ linear[0].T if len(linear) == 1 else np.einsum("nij,nj->ni", linear, directions)
    return np.where(np.isfinite(directions).all(1, keepdims=True), turned, directions)


def turned_normals(linear: Linear | Matrix, normals: Vectors) -> Vectors:
    """Normals that stay perpendicular to the moved surface, at the length they had."""
    linear = linear[..., :3, :3].reshape(-1, 3, 3)
    if (linear == np.eye(3)).all():
        return normals
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        turned = turned_directions(np.linalg.inv(linear).mT, normals)
        turned *= (np.linalg.norm(normals, axis=1) / np.linalg.norm(turned, axis=1))[:, None]
    return np.where(np.isfinite(turned).all(1, keepdims=True), turned, normals)


def pose_matrix(quaternion: Sequence[float], position: Sequence[float]) -> Matrix:
    """A scanner's pose, from (w, x, y, z) and where it stood. A quaternion of zeros means no turn."""
    from scipy.spatial.transform import Rotation

    pose = np.eye(4)
    if 1e-6 < np.abs(quaternion).max() < 1e6:
        pose[:3, :3] = Rotation.from_quat(quaternion, scalar_first=True).as_matrix()
    pose[:3, 3] = position
    return pose


def pose_parts(pose: Matrix) -> tuple[list[float], list[float]]:
    """The quaternion (w, x, y, z) of the nearest rotation, and the position."""
    from scipy.spatial.transform import Rotation

    left, _, right = np.linalg.svd(np.nan_to_num(pose[:3, :3]))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return Rotation.from_matrix(left @ right).as_quat(True, scalar_first=True).tolist(), pose[:3, 3].tolist()
