"""The points of a pair that take part: read from their files, in the chosen classes, outside the areas."""

import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pcreg import io
from pcreg.errors import InputError, PcregWarning
from pcreg.geometry.sampling import Points, box, covered_area, thinned
from pcreg.io.cloud import GROUND_CLASS
from pcreg.io.clouds import DENSER, DWARFS, is_indexed
from pcreg.io.sources import as_source
from pcreg.registration.fine import Surface
from pcreg.registration.inputs import UnreadableError, as_surface
from pcreg.runtime.cores import cores, side_by_side
from pcreg.transform import Transform

_MARGIN = 0.1  # of a cloud's extent: a reference is read this far around it
_MOST_SEARCHED = 25_000_000  # pixels of a model that the coarse search reads whole: 0.6 GB of points
_SAMPLE = 4096  # points that outline a cloud
_NO_FRAME = io.Description(None, np.ones(3), "m", "m", None, None, False, (), "", names_unit=False)


@dataclass
class Loader:
    """It serves all the pairs of one call, from any thread."""

    model: str
    classes: tuple[int, ...] | None
    exclude: Any
    source_is_placed: bool  # by its start; if not, the areas say nothing about its points
    _areas: dict[Any, tuple[io.Areas, Bool[np.ndarray, " areas"]]] = field(default_factory=dict)

    def __call__(self, source: Any, target: Any, start: Transform) -> tuple[Surface, Surface]:
        try:
            files = self._described(source, target)
            surfaces = self._read(source, target, start, files)
        except InputError as error:
            raise UnreadableError(str(error)) from error
        if self.exclude is None:
            return surfaces
        areas, touched = self._areas_in(io.common_frame(files.values()) if files else _NO_FRAME)

        def outside(surface: Surface, placed: Points) -> Surface:
            touched[areas.touched_by([thinned(placed, _SAMPLE)])] = True
            kept = ~areas.contains(placed)
            return Surface(
                surface.points[kept], None if surface.is_ground is None else surface.is_ground[kept]
            )

        moving, still = surfaces
        if self.source_is_placed:
            with np.errstate(invalid="ignore", over="ignore"):
                moving = outside(moving, start.apply(moving.points))
        return moving, outside(still, still.points)

    def cautions(self) -> list[str]:
        """Once every pair is loaded: the areas that touched none of them."""
        if not self._areas:
            return []
        areas, touched = zip(*self._areas.values(), strict=True)
        return areas[0].warnings(np.any(touched, 0))

    def _areas_in(self, frame: io.Description) -> tuple[io.Areas, Bool[np.ndarray, " areas"]]:
        if (key := (frame.crs, frame.metres[0])) not in self._areas:
            areas = io.read_areas(self.exclude, frame)
            self._areas.setdefault(key, (areas, np.zeros(len(areas.names), bool)))
        return self._areas[key]

    def _described(self, *clouds: Any) -> dict[str, io.Description]:
        files = {os.fspath(cloud): io.describe(cloud) for cloud in clouds if io.is_path(cloud)}
        if not files:
            return files
        for doubt in [*io.require_one_frame(files), *(each for d in files.values() for each in d.warnings)]:
            warnings.warn(doubt, PcregWarning, stacklevel=2)
        for path, description in files.items():
            if description.geocentric and self.model in ("level", "vertical"):
                raise InputError(f"{path} is geocentric, so z is not up, as the model {self.model} needs")
            if not description.raster and not np.allclose(description.metres, description.metres[0], 1e-5, 0):
                raise InputError(
                    f"{path}: its heights are in {description.vertical_unit} and its positions in "
                    f"{description.unit}, which no Transform can turn; "
                    "use align, or pass the points in one unit"
                )
        return files

    def _read(
        self, source: Any, target: Any, start: Transform, files: dict[str, io.Description]
    ) -> tuple[Surface, Surface]:
        def count(cloud: Any) -> int:
            return (files[os.fspath(cloud)].count or 0) if io.is_path(cloud) else len(cloud)

        def is_reference(cloud: Any, other: Any) -> bool:
            """A model, or a COPC or EPT so large that the other cloud can only be a part of it."""
            if _is_raster(cloud):
                return True
            dwarfs = self.source_is_placed and count(cloud) > DWARFS * count(other) > 0
            return dwarfs and io.is_path(cloud) and is_indexed(cloud)

        def under(reference: Any, other: Any, outline: Points) -> Surface:
            """The part that the other cloud can reach, with heights in its unit."""
            low, high = box(outline[:, :2]) if len(outline) else np.zeros((2, 2))
            margin, description = _MARGIN * (high - low).max(), files[os.fspath(reference)]
            window: Any = np.array([low - margin, high + margin])
            spacing = None
            if not self.source_is_placed and _pixels(reference) <= _MOST_SEARCHED:
                window = None
            elif len(outline) and count(other):
                spacing = float(np.sqrt(covered_area(outline[:, :2]) / count(other) / DENSER))
            points, is_ground = self._surface(reference, window, spacing)
            if not description.raster:
                return Surface(points, is_ground)
            metres = io.common_frame(files.values()).metres[0]
            return Surface(points * [1, 1, description.metres[2] / metres if description.names_unit else 1])

        def whole(*clouds: Any) -> list[Any]:
            return side_by_side(self._surface, clouds, cores())

        if is_reference(target, source):
            (moving,) = whole(source)
            return moving, under(target, source, start.apply(thinned(moving.points, _SAMPLE)))
        if is_reference(source, target):
            (still,) = whole(target)
            return under(source, target, start.inverse().apply(thinned(still.points, _SAMPLE))), still
        moving, still = whole(source, target)
        return moving, still

    def _surface(
        self, cloud: Any, within: Float[np.ndarray, "2 2"] | None = None, spacing: float | None = None
    ) -> Surface:
        if not io.is_path(cloud):
            return as_surface(cloud)
        points, is_ground = [], []
        for chunk in io.stream(cloud, self.classes, within, spacing=spacing):
            rows = slice(None) if chunk.usable.all() else chunk.usable
            points.append(chunk.points[rows])
            classes = np.zeros(len(chunk.points)) if chunk.classification is None else chunk.classification
            is_ground.append(classes[rows] == GROUND_CLASS)
        if len(points) == 1:
            return Surface(np.ascontiguousarray(points[0], np.float64), is_ground[0])
        return Surface(
            np.concatenate([np.zeros((0, 3)), *points]), np.concatenate([np.zeros(0, bool), *is_ground])
        )


def _is_raster(cloud: Any) -> bool:
    return io.is_path(cloud) and io.is_raster(cloud)


def _pixels(raster: Any) -> int:
    from pcreg.io.formats.geotiff import opened

    with opened(as_source(raster)) as model:
        return int(model.width * model.height)
