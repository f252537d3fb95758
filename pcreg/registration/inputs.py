"""Arrays, paths and Open3D clouds, one or many, as `register` takes them."""

import os
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.registration.fine import Surface
from pcreg.transform import Transform, orthonormal


class UnreadableError(InputError):
    """The fault of one pair's files, which spares the rest of its batch."""


def is_file(cloud: Any) -> bool:
    return isinstance(cloud, str | os.PathLike)


def as_list(clouds: Any) -> list[Any] | None:
    """The clouds of a batch, or None for a single cloud."""
    if isinstance(clouds, list | tuple):
        first = clouds[0] if clouds else ""
        is_point = isinstance(first, list | tuple | np.ndarray) and len(first) > 0 and np.ndim(first[0]) == 0
        return None if is_point or isinstance(first, int | float) else list(clouds)
    return list(clouds) if getattr(clouds, "ndim", 0) == 3 else None


def checked(cloud: Any, name: str) -> Any:
    """A path as it is, to be read when its turn comes, and anything else as an (N, 3) array."""
    if is_file(cloud):
        from pcreg.io.sources import as_source, is_address

        return as_source(cloud) if is_address(cloud) else cloud
    if hasattr(cloud, "point") and hasattr(cloud, "to_legacy"):
        cloud = cloud.to_legacy()
    try:
        points = np.asarray(getattr(cloud, "points", cloud))
        if points.dtype.kind not in "fiu":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, a path or an Open3D cloud") from None
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"{name} must have shape (N, 3); got {points.shape}")
    return points


def as_surface(points: Float[np.ndarray, "n 3"]) -> Surface:
    return Surface(np.ascontiguousarray(points, np.float64))


def starts(initial: Any, count: int) -> list[Transform]:
    if initial is None:
        return [Transform.identity()] * count
    try:
        matrices = np.asarray(getattr(initial, "matrix", initial), np.float64)
    except (TypeError, ValueError):
        matrices = np.zeros(0)
    if matrices.shape not in ((4, 4), (count, 4, 4)):
        raise InputError(f"initial must be a Transform or a 4×4 matrix, or a batch of {count} of them")
    given = Transform.from_matrix(np.broadcast_to(matrices, (count, 4, 4)))
    # A matrix that was printed to a few decimals is not quite a rotation.
    exact = Transform(given.scale, orthonormal(given.rotation), given.translation)
    return [exact[number] for number in range(count)]
