"""Arrays, paths and Open3D clouds, one or many, as `register` takes them."""

import os
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg import io
from pcreg.errors import InputError, PcregWarning
from pcreg.geometry.sampling import Points, box, thinned
from pcreg.io.cloud import GROUND_CLASS
from pcreg.io.sources import as_source, is_address
from pcreg.registration.fine import Surface
from pcreg.transform import Transform, orthonormal

_RASTER_MARGIN = 0.1  # of the other cloud's extent


def as_list(clouds: Any) -> list[Any] | None:
    """The clouds of a batch, or None for a single cloud."""
    if isinstance(clouds, list | tuple):
        first = clouds[0] if clouds else ""
        is_point = isinstance(first, list | tuple | np.ndarray) and len(first) > 0 and np.ndim(first[0]) == 0
        return None if is_point or isinstance(first, int | float) else list(clouds)
    return list(clouds) if getattr(clouds, "ndim", 0) == 3 else None


def checked(cloud: Any, name: str) -> Any:
    """A path as it is, to be read when its turn comes, and anything else as an (N, 3) array."""
    if io.is_path(cloud):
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


def load_pair(source: Any, target: Any, start: Transform, model: str) -> tuple[Surface, Surface]:
    if not (io.is_path(source) or io.is_path(target)):
        return _surface(source), _surface(target)
    files = {os.fspath(cloud): io.describe(cloud) for cloud in (source, target) if io.is_path(cloud)}
    for doubt in [*io.require_one_frame(files), *(each for d in files.values() for each in d.warnings)]:
        warnings.warn(doubt, PcregWarning, stacklevel=2)
    for path, description in files.items():
        if description.geocentric and model in ("level", "vertical"):
            raise InputError(f"{path} is geocentric, so z is not up, as the model {model} needs")
        if not description.raster and not np.allclose(description.metres, description.metres[0], 1e-5, 0):
            raise InputError(
                f"{path}: its heights are in {description.vertical_unit} and its positions in "
                f"{description.unit}, which no Transform can turn; use align, or pass the points in one unit"
            )
    metres = io.common_frame(files.values()).metres[0]

    def under(raster: Any, other: Points) -> Surface:
        """The part of an elevation model that the other cloud can reach, with heights in its unit."""
        low, high = box(other[:, :2]) if len(other) else np.zeros((2, 2))
        margin, description = _RASTER_MARGIN * (high - low).max(), files[os.fspath(raster)]
        points = _surface(raster, np.array([low - margin, high + margin])).points
        return Surface(points * [1, 1, description.metres[2] / metres if description.names_unit else 1])

    if _is_raster(target):
        surface = _surface(source)
        return surface, under(target, start.apply(thinned(surface.points, 4096)))
    surface = _surface(target)
    if _is_raster(source):
        return under(source, start.inverse().apply(thinned(surface.points, 4096))), surface
    return _surface(source), surface


def _is_raster(cloud: Any) -> bool:
    return io.is_path(cloud) and io.is_raster(cloud)


def _surface(cloud: Any, within: Float[np.ndarray, "2 2"] | None = None) -> Surface:
    if not io.is_path(cloud):
        return Surface(np.ascontiguousarray(cloud, np.float64))
    points, is_ground = [np.zeros((0, 3))], [np.zeros(0, bool)]
    for chunk in io.stream(cloud, within=within):
        classes = (
            np.zeros(len(chunk.points), np.uint8) if chunk.classification is None else chunk.classification
        )
        points.append(chunk.points[chunk.usable])
        is_ground.append(classes[chunk.usable] == GROUND_CLASS)
    return Surface(np.concatenate(points), np.concatenate(is_ground))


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
