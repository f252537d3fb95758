"""A reference may cover a country, so only its part under the clouds is shown, and in their CRS."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from pcreg import io
from pcreg.geometry.sampling import Points, box, thinned
from pcreg.io.formats.mesh import is_mesh
from pcreg.io.projection import projection_between
from pcreg.survey.reading.file import File
from pcreg.survey.reading.roles import needs_projecting
from pcreg.viewer.scene import Piece

_SAMPLE_POINTS, _MESH_POINTS = 2000, 500_000


def with_models(
    clouds: Iterable[Piece], models: dict[int, Path], frame: io.Description | None = None
) -> Iterator[Piece]:
    """The clouds' pieces, and after them those of the models, which are given by their tile's number."""
    boxes = []
    for piece in clouds:
        if len(sample := thinned(piece.after, _SAMPLE_POINTS)):
            boxes.append(box(sample[:, :2]))
        yield piece
    for number, path in models.items() if boxes else ():
        for points in _under(path, np.array(boxes), frame):
            yield Piece(points, points, np.full(len(points), number))


def _under(path: Path, boxes: Float[np.ndarray, "n 2 2"], frame: io.Description | None) -> Iterator[Points]:
    own, site = io.describe(path), np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)])
    projection = (
        projection_between(path.name, own, frame, site) if frame and needs_projecting(own, frame) else None
    )
    if projection is None and not is_mesh(path):
        chunks, rise = io.stream(path, None, boxes), own.metres[2] / own.metres[0]
    else:
        window, draws = tuple(map(tuple, site.tolist())), _MESH_POINTS * is_mesh(path)
        file = File(
            path,
            None,
            "",
            "",
            None,
            False,
            1,
            reference=True,
            window=window,
            projection=projection,
            draws=draws,
        )
        chunks, rise = file.chunks(), own.metres[2] / frame.metres[0] if frame and projection else 1
    for chunk in chunks:
        yield chunk.points[chunk.usable] * [1, 1, rise]
