"""The transform that `apply` or `export` is asked for: a matrix as text, or the JSON of `fit` or `align`."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from pcreg.correction import UNMOVED, Correction, Matrix
from pcreg.errors import InputError
from pcreg.io.alignment import Alignment, StoredBody, bodies_of, parse_alignment
from pcreg.io.clock import Clock
from pcreg.io.documents import document_path, parse_document, read_uncommented
from pcreg.io.documents import load_json as load_json
from pcreg.io.kinds import is_cloud_file, is_text_cloud
from pcreg.io.lines import NO_POINTS, LineChooser
from pcreg.io.matrix_text import parse_matrix
from pcreg.io.sources import as_source

_NAMES_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Stored:
    """What `write_moved` needs: one correction, or several with the way to tell whose a point is."""

    path: Path
    corrections: list[Correction]
    choose: LineChooser | None = None
    notes: tuple[str, ...] = ()
    clock: Clock = field(default_factory=Clock)
    crs: str | None = None  # as in `Motion`

    def inverse(self) -> "Stored":
        corrections = [correction.inverse() for correction in self.corrections]
        return replace(self, corrections=corrections, crs="" if self.crs else None)

    @property
    def varies(self) -> bool:
        return any(correction.varies for correction in self.corrections)

    @property
    def timed(self) -> bool:
        return any(correction.timed for correction in self.corrections)

    @property
    def matrix(self) -> Matrix:
        if self.varies:
            raise InputError(
                f"{self.path} holds a correction that changes from point to point, such as drift or a warp, "
                "so no matrix can stand for it; "
                "move the files with `pcreg apply`, or align them by matrices alone"
            )
        return self.corrections[0].matrix


def load_transform(path: str | Path, name: str | None = None, cloud: str | Path | None = None) -> Stored:
    """The transform called `name`; failing that, the one for the file `cloud`; failing that, the only one."""
    path = document_path(path)
    if is_cloud_file(path) and not is_text_cloud(path):
        raise InputError(f"{path} is a cloud, where a transform is expected: a 4×4 matrix as text, or JSON")
    content = read_uncommented(path)
    if not content.lstrip().startswith("{"):
        if name is not None:
            raise InputError(f"{path} holds one matrix with no name, so --name has nothing to choose from")
        return Stored(path, [Correction(parse_matrix(path, content))])
    document = parse_document(path, content)
    if "tiles" not in document or cloud is None:
        return _single(path, bodies_of(path, document), name)
    alignment = parse_alignment(path, document)
    own_name = alignment.name_of(as_source(cloud)) if name is None else as_source(cloud).name
    stored = _for_cloud(alignment, own_name) if name is None else _single(path, alignment.bodies, name)
    crs = next((file.crs for file in alignment.files if file.name == (name or own_name)), None)
    return replace(stored, clock=alignment.clock.for_file(own_name), crs=crs)


def _for_cloud(alignment: Alignment, name: str) -> Stored:
    if not (shared := [alignment.bodies[number] for number in alignment.bodies_within(name)]):
        return _single(alignment.path, alignment.bodies, name)
    notes = tuple(
        f"{'scan' if body.file else 'flight line'} {body.name} has no transform, so it stays where it is"
        for body in shared
        if body.correction is None and body.selector != NO_POINTS
    )
    chooser = LineChooser([body.selector for body in shared if body.selector])
    return Stored(alignment.path, [body.correction or UNMOVED for body in shared], chooser, notes)


def _single(path: Path, bodies: Sequence[StoredBody], name: str | None) -> Stored:
    body = _named(path, bodies, name)
    label = body.name or "the fit"
    if body.correction is None:
        raise InputError(
            f"{path} has no matrix for {label}: {body.message or f'its status is {body.status}'}"
        )
    is_sound = body.status.lower() in ("ok", "aligned", "fixed")
    return Stored(
        path, [body.correction], None, () if is_sound else (f"{label} has the status {body.status}",)
    )


def _named(path: Path, bodies: Sequence[StoredBody], name: str | None) -> StoredBody:
    def loose(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    found = bodies if name is None else [body for body in bodies if body.name == name]
    if name is not None and not found:
        found = [body for body in bodies if loose(body.name) == loose(name)]
    if len(found) == 1:
        return found[0]
    names = ", ".join(body.name for body in bodies[:_NAMES_SHOWN]) + ", …" * (len(bodies) > _NAMES_SHOWN)
    problem = f"holds {len(bodies)} transforms" if name is None else f"has no single transform for {name}"
    raise InputError(f"{path} {problem}" + (f"; choose with --name among: {names}" if names else ""))
