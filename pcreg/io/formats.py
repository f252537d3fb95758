"""Reading, describing and rewriting a cloud in whichever format its extension names."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from pcreg.errors import InputError
from pcreg.io.access import require_file
from pcreg.io.atomic import refuse_overwrite
from pcreg.io.cloud import Chooser, Chunk, Cloud, Written
from pcreg.io.frames import Description
from pcreg.io.las import points as las
from pcreg.io.las.georeference import frame_of
from pcreg.io.las.layout import read_layout
from pcreg.io.las.write import rewrite
from pcreg.io.motion import Motion
from pcreg.io.units import parse_unit


def is_cloud_file(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".las", ".laz") or is_text_cloud(path)


def is_text_cloud(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".xyz", ".csv", ".txt")


def read(path: str | Path) -> Cloud:
    return Cloud(np.concatenate([np.empty((0, 3)), *(chunk.points for chunk in stream(path))]))


def describe(path: str | Path, unit: str | None = None) -> Description:
    layout = read_layout(require_file(path))
    las.check_points(layout)
    frame = frame_of(layout, unit is not None)
    across, up = (frame.horizontal, frame.vertical) if unit is None else parse_unit(unit)
    warnings = frame.warnings + (frame.unit_conflicts if unit is None else ())
    metres = np.array([across.metres, across.metres, up.metres])
    return Description(
        layout.count,
        metres,
        across.name,
        up.name,
        frame.wkt,
        frame.name,
        frame.geographic,
        warnings,
        layout.path.name,
    )


def stream(path: str | Path, classes: Collection[int] | None = None) -> Iterator[Chunk]:
    layout = read_layout(require_file(path))
    return (las.chunk_of(layout, raw, classes) for raw in las.raw_chunks(layout, las.MATCHING))


def write_moved(
    path: str | Path, output: str | Path, matrices: Float[ArrayLike, "*k 4 4"], choose: Chooser | None = None
) -> Written:
    path, output = require_file(path), Path(output)
    refuse_overwrite([output], [path])
    if output.suffix.lower() not in (".las", ".laz"):
        raise InputError(f"cannot write {output}: use .las or .laz")
    return Written(output, tuple(rewrite(read_layout(path), output, Motion(matrices, choose))))
