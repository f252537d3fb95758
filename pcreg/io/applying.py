"""`pcreg.apply`: write a file moved by a transform."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pcreg.correction import Correction, Matrix
from pcreg.errors import InputError, PcregWarning, listed
from pcreg.io.atomic import refuse_overwrite
from pcreg.io.cautions import Reach, cautions_for
from pcreg.io.cloud import Written
from pcreg.io.kinds import is_path
from pcreg.io.motion import require_affine
from pcreg.io.sources import as_source
from pcreg.io.stored import Stored, load_transform
from pcreg.io.writing import write_moved
from pcreg.status import Status


def apply(
    transform: Any, path: str | Path, out: str | Path, *, inverse: bool = False, name: str | None = None
) -> Path:
    """Write the file at `path` to `out`, moved, and change nothing else in it.

    transform: a Transform or a 4×4 matrix; a result of `register`, `fit`, `align` or `fit_targets`; or the
        path of a stored transform, as `pcreg apply` takes it.
    out: its extension chooses the format.
    inverse: undo the transform instead.
    name: the tile, flight line, scan or pair whose transform to use, if not that of `path`.

    Returns the path that was written, which has another extension if the format cannot hold the result.
    """
    for argument, value in (("path", path), ("out", out)):
        if not is_path(value):
            raise InputError(
                f"{argument} must name a file; got a {type(value).__name__}. "
                "For points in memory, use Transform.apply"
            )
    cautions: list[str] = []
    written = write_applied(transform, as_source(path), as_source(out), inverse, name, cautions.append)
    for caution in (*cautions, *written.notes):
        warnings.warn(caution, PcregWarning, stacklevel=2)
    return written.path


def write_applied(
    transform: Any, path: Path, out: Path, inverse: bool, name: str | None, caution: Callable[[str], None]
) -> Written:
    transform = transform.out if hasattr(transform, "tiles") else transform  # a survey is in its folder
    stored = (
        load_transform(transform, name, path) if is_path(transform) else _in_memory(transform, name, path)
    )
    stored = stored.inverse() if inverse else stored
    refuse_overwrite([out], [path, stored.path])
    for each in cautions_for(stored, path):
        caution(each)
    reach = Reach(stored)
    written = write_moved(path, out, reach.motion)
    for each in reach.cautions(path):
        caution(each)
    return written


def _in_memory(result: Any, name: str | None, path: Path) -> Stored:
    if hasattr(result, "scans"):
        known = [
            each for each in ([path.name, path.stem] if name is None else [name]) if each in result.scans
        ]
        if not known:
            scans = listed(list(result.scans), 8)
            raise InputError(f"no scan is called {name or path.stem}; choose with name= among {scans}")
        result = result.scans[known[0]]
    elif name is not None:
        raise InputError("this is one transform with no name, so name has nothing to choose from")
    status, notes = getattr(result, "status", None), []
    if isinstance(status, Status) and status != Status.OK:
        reason = getattr(result, "reason", "") or getattr(result, "message", "") or status.message
        if status != Status.PARTIAL:
            raise InputError(f"the result has no transform to apply: {status.name}, {reason}")
        notes.append(f"the result is PARTIAL: {reason}")
    return Stored(path, [Correction(_matrix_of(getattr(result, "transform", result)))], None, tuple(notes))


def _matrix_of(transform: Any) -> Matrix:
    try:
        matrix = np.array(getattr(transform, "matrix", transform), np.float64)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape[-2:] != (4, 4):
        raise InputError("transform must be a Transform, a 4×4 matrix, a result, or the path of a stored one")
    if matrix.ndim > 2:
        raise InputError("apply takes one transform; pick it from the batch with [i]")
    if not np.isfinite(matrix).all():
        raise InputError("the transform is not finite, as when its problem failed; see its status")
    require_affine(matrix, "the matrix")
    return matrix
