"""Moving points and their direction vectors, by one matrix or by one for each flight line."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io.cloud import Chooser, Chunk

Matrix = Float[np.ndarray, "4 4"]
Vectors = Float[np.ndarray, "n 3"]


class Motion:
    def __init__(self, matrices: Float[Any, "*k 4 4"], choose: Chooser | None = None) -> None:
        stack = np.asarray(matrices, np.float64)
        if stack.ndim not in (2, 3) or stack.shape[-2:] != (4, 4):
            raise InputError(f"matrices must have shape (4, 4) or (K, 4, 4); got {stack.shape}")
        self.matrices, self.choose = stack.reshape(-1, 4, 4), choose
        if choose is None and len(self.matrices) != 1:
            raise InputError("several matrices need a `choose` that gives each point its own")
        for matrix in self.matrices:
            require_affine(matrix, "the matrix")

    @property
    def turns(self) -> bool:
        return not (self.matrices[:, :3, :3] == np.eye(3)).all()

    def common_matrix(self, chunks: Iterable[Chunk]) -> Matrix | None:
        """The matrix that moves all of these points; None if they take different ones."""
        if self.choose is None:
            return self.matrices[0]
        used = {m.tobytes(): m for chunk in chunks for _, m in self._chosen(self.choose, chunk)}
        return None if len(used) > 1 else next(iter(used.values()), np.eye(4))

    def groups(self, chunk: Callable[[], Chunk]) -> Iterator[tuple[Any, Matrix]]:
        """Each matrix in use, after the rows that it moves. The chunk is made only if it is needed."""
        if self.choose is None:
            yield slice(None), self.matrices[0]
        else:
            yield from self._chosen(self.choose, chunk())

    def _chosen(self, choose: Chooser, chunk: Chunk) -> Iterator[tuple[Any, Matrix]]:
        index = np.asarray(choose(chunk))
        if index.shape != chunk.usable.shape or ((index < -1) | (index >= len(self.matrices))).any():
            raise InputError(f"`choose` must give each point an index from -1 to {len(self.matrices) - 1}")
        # NumPy sorts 16-bit keys by radix, in linear time however many lines there are.
        order = np.argsort(index.astype(np.int16) if len(self.matrices) < 2**15 else index, kind="stable")
        counts = np.bincount(index.astype(np.intp) + 1)
        ends = np.cumsum(counts)
        for slot in np.flatnonzero(counts):
            rows = order[ends[slot] - counts[slot] : ends[slot]]
            yield (
                (slice(None) if len(rows) == len(index) else rows),
                (self.matrices[slot - 1] if slot else np.eye(4)),
            )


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


def moved(matrix: Matrix, points: Vectors) -> Vectors:
    """The points after the move. One that is not finite marks a gap, and stays as it is."""
    with np.errstate(invalid="ignore", over="ignore"):
        result = points @ matrix[:3, :3].T + matrix[:3, 3]
    return np.where(np.isfinite(points).all(1, keepdims=True), result, points)


def turned_normals(matrix: Matrix, normals: Vectors) -> Vectors:
    """Normals that stay perpendicular to the moved surface, at the length they had."""
    if (matrix[:3, :3] == np.eye(3)).all():
        return normals
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        turned = normals @ np.linalg.inv(matrix[:3, :3])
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
