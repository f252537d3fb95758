"""Two clouds and the transform between them, as points before and after."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcreg import io
from pcreg.errors import InputError, PcregWarning
from pcreg.io.sources import as_source
from pcreg.registration import register
from pcreg.registration.inputs import checked
from pcreg.status import Status
from pcreg.transform import Transform
from pcreg.viewer.models import with_models
from pcreg.viewer.scene import Piece, Scene, build_scene


def pair_scene(source: Any, target: Any, result: Any, coarse: bool) -> Scene:
    """The target is the first tile, so that it has the same colour as in the report's cross-section."""
    clouds = {"target": checked(target, "target"), "source": checked(source, "source")}
    files = {os.fspath(cloud): io.describe(cloud) for cloud in clouds.values() if io.is_path(cloud)}
    if files:
        io.require_one_frame(files)
    transform = _registered(clouds["source"], clouds["target"], coarse) if result is None else _given(result)

    # Heights may be in another unit than the plan.
    stretch = next((each.metres / each.metres[0] for each in reversed(files.values())), np.ones(3))

    models = {0: as_source(target)} if io.is_path(target) and io.is_raster(target) else {}

    def pieces() -> Iterator[Piece]:
        for tile, (role, cloud) in enumerate(clouds.items()):
            if tile in models:
                continue
            parts = (
                (chunk.points[chunk.usable] for chunk in io.stream(cloud)) if io.is_path(cloud) else [cloud]
            )
            for part in parts:
                points = np.asarray(part, float)[np.isfinite(part).all(1)]
                moved = transform.apply(points) if role == "source" else points
                yield Piece(points * stretch, moved * stretch, np.full(len(points), tile))

    names = [
        f"{as_source(cloud).name} ({role})" if io.is_path(cloud) else role for role, cloud in clouds.items()
    ]
    return build_scene(
        with_models(pieces(), models), names, next((each.unit for each in files.values()), "m")
    )


def _registered(source: Any, target: Any, coarse: bool) -> Transform:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PcregWarning)  # a failure is an error here
        return _given(register(source, target, coarse=coarse))


def _given(result: Any) -> Transform:
    transform = getattr(result, "transform", result)
    if not isinstance(transform, Transform) or np.ndim(transform.scale):
        raise InputError(
            "result must be one Transform, Registration or Fit; pick one from a batch with .transform[i]"
        )
    if not np.isfinite(transform.matrix).all():
        status = getattr(result, "status", None)
        cause = "it is NaN" if status is None else Status(int(status)).message
        raise InputError(f"there is no transform to show: {cause}")
    return Transform(*(np.asarray(field) for field in transform.tree_flatten()[0]))
