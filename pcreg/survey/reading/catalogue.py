"""Read each file once, and serve its points from the working copy after that."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

from pcreg import io
from pcreg.errors import InputError
from pcreg.geometry.sampling import Points
from pcreg.survey.reading.copies import Sample, Slice, chosen_rows, joined, read_segments
from pcreg.survey.reading.file import File
from pcreg.survey.reading.pieces import Piece as Piece
from pcreg.survey.reading.pieces import pieces_of, read_file
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace

MOST_POINTS = 4_000_000  # loaded at once, unless more are asked for
_NOT_WORTH_THINNING = 0.9

_Bounds = Float[np.ndarray, "2 2"]


def catalogue(files: list[File], runner: Runner) -> tuple[list[Piece], dict[str, str]]:
    """The pieces of the files that can be read, and for the others the cause, by name."""
    workspace, pieces, unreadable = runner.workspace, list[Piece](), {}
    tasks = [partial(_read, file, workspace) for file in files if not runner.is_done(file.key)]
    runner.run("Reading", tasks, waits_for_disk=True)
    for file in files:
        record = workspace.finished(file.key)
        if "error" in record:
            unreadable[file.name] = str(record["error"])
        else:
            pieces += pieces_of(file, record)
    return pieces, unreadable


def _read(file: File, workspace: Workspace) -> None:
    try:
        read_file(file, workspace)
    except InputError as error:
        if isinstance(error, io.WriteError):
            raise
        workspace.save(file.key, {"error": str(error)})


def restore_copies(pieces: list[Piece], runner: Runner) -> None:
    """A finished run drops its copies, so new work in the same folder reads the files again."""
    files = {piece.file.key: piece.file for piece in pieces if runner.workspace.keeps_copies}
    missing = [file for key, file in files.items() if not runner.workspace.path(key, ".npy").exists()]
    runner.run("Reading", [partial(read_file, file, runner.workspace) for file in missing])


def slices(piece: Piece, workspace: Workspace, within: _Bounds | None = None) -> Iterator[Slice]:
    """All the piece's usable points, a million or fewer at a time; or the slices that meet map bounds."""
    path = workspace.working_copy(piece.file.key, partial(read_file, piece.file))
    try:
        for part in read_segments(path, _meeting(piece, within)):
            own = part.during(*piece.span) if piece.is_cut and piece.span else part
            if own.xyz.size:
                yield own
    except (OSError, ValueError):
        raise InputError(
            f"the working copy of {piece.file.path} is lost; delete {workspace.folder}"
        ) from None


def _meeting(piece: Piece, within: _Bounds | None) -> np.ndarray:
    if within is None:
        return piece.segments
    (low, high), bounds = within - piece.origin[:2], piece.segments["bounds"]
    return piece.segments[((bounds[:, 0] <= high) & (bounds[:, 1] >= low)).all(1)]


def load(
    pieces: list[Piece], workspace: Workspace, within: _Bounds | None = None, most: float = MOST_POINTS
) -> Points:
    """The pieces' points, or those within map bounds, thinned evenly to about `most` at most."""
    return _load(pieces, workspace, within, most, with_columns=False).points


def load_sample(
    pieces: list[Piece], workspace: Workspace, within: _Bounds | None = None, most: float = MOST_POINTS
) -> Sample:
    """The same points as `load` gives, with their times and which of them are ground."""
    return _load(pieces, workspace, within, most, with_columns=True)


def _load(
    pieces: list[Piece], workspace: Workspace, within: _Bounds | None, most: float, with_columns: bool
) -> Sample:
    total = sum(int(_meeting(piece, within)["points"].sum()) for piece in pieces)
    share = most / total if most < _NOT_WORTH_THINNING * total else 1
    parts = []
    for piece in pieces:
        window = None if within is None else within - piece.origin[:2]
        for part in slices(piece, workspace, within):
            parts.append(part.taken(chosen_rows(part, share, window), piece.origin, with_columns))
    return joined(parts)
