"""What a worker needs to know to read one file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from pcreg import io
from pcreg.io.formats.mesh import points_on, read_triangles
from pcreg.io.projection import Projection
from pcreg.survey.running.workspace import digest

_EVERYWHERE = np.array([[-1e300, -1e300], [1e300, 1e300]])


@dataclass(frozen=True)
class File:
    path: Path
    count: int | None
    output_name: str
    stamp: str  # changes when the file does
    classes: tuple[int, ...] | None
    by_line: bool
    z_factor: float  # turns heights into the horizontal unit, in which all the work is done
    name: str = ""  # the file's own, with folders where two share it
    reference: bool = False  # it is fixed, read only under the tiles, and never written
    by_scan: bool = False
    use_ids: bool = True  # to tell lines apart, as well as time
    exclude: io.Areas | None = None  # areas whose points stay out of the matching
    window: tuple[tuple[float, ...], ...] | None = None  # the bounds within which a reference is read
    decoded: Path | None = None  # the folder that keeps its records until it is written
    foreign: tuple[io.Description, io.Description] | None = None  # a reference's frame and the tiles', if two
    projection: Projection | None = None  # from the one to the other, once the site is known
    spacing: float | None = None  # a reference may leave out points that lie closer than this
    draws: int = 0  # how many points to draw from a mesh; none for any other file

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name or self.path.name)

    @property
    def key(self) -> str:
        areas = None if self.exclude is None else self.exclude.key
        choice = self.classes, self.by_line, self.by_scan, self.use_ids, areas, self.window, self.spacing
        made = self.projection and (self.projection.pipeline, self.projection.heights), self.draws
        return digest("catalogue", self.stamp, self.z_factor, choice, made)

    def chunks(self) -> Iterator[io.Chunk]:
        """In the tiles' CRS. Those of a reference hold only the points in its window."""
        if not self.reference:
            yield from io.stream(self.path, self.classes, None, self.decoded)
            return
        window = None if self.window is None else np.array(self.window)
        for chunk in self._reference_chunks(window):
            points = chunk.points if self.projection is None else self.projection.forward(chunk.points)
            (x, y, z), (low, high) = points.T, _EVERYWHERE if window is None else window
            inside = (x >= low[0]) & (x < high[0]) & (y >= low[1]) & (y < high[1]) & np.isfinite(z)
            if inside.any():
                rows = slice(None) if inside.all() else inside
                classes = None if chunk.classification is None else chunk.classification[rows]
                yield io.Chunk(points[rows], chunk.usable[rows], classification=classes)

    def _reference_chunks(self, window: Float[np.ndarray, "2 2"] | None) -> Iterable[io.Chunk]:
        if self.draws:
            points = points_on(read_triangles(self.path), window, self.draws)
            return [io.Chunk(points, np.ones(len(points), bool))]
        own = window if self.projection is None or window is None else self.projection.back(window)
        if self.spacing is None or own is None or window is None:
            return io.stream(self.path, self.classes, own)
        stretch = np.sqrt(
            np.ptp(own, axis=0).prod() / np.ptp(window, axis=0).prod()
        )  # 1.4 in EPSG:3857 at 45°
        return io.stream(self.path, self.classes, own, spacing=self.spacing * float(stretch))
