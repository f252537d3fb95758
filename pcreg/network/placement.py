"""Many poses at once, and how far motions move their bodies."""

import numpy as np
from jaxtyping import Float

from pcreg.transform import Transform


def unmoved(count: int) -> Transform:
    return Transform.from_matrix(np.tile(np.eye(4), (count, 1, 1)))


def each_moved(poses: Transform, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    return poses.apply(points[:, None])[:, 0]


def lengths(
    motions: Float[np.ndarray, "n 7"], metrics: Float[np.ndarray, "n 7 7"]
) -> Float[np.ndarray, " n"]:
    """How far each motion moves its points, RMS."""
    return np.sqrt(np.abs(np.einsum("ni,nij,nj->n", motions, metrics, motions)))


def to_own_frame(poses: Transform) -> Float[np.ndarray, "n 7 7"]:
    matrices = np.tile(np.eye(7), (len(poses.scale), 1, 1))
    matrices[:, :3, :3] = poses.rotation.mT / poses.scale[:, None, None]
    matrices[:, 3:6, 3:6] = poses.rotation.mT
    return matrices
