"""An output folder of `align`, read back as points before and after."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcreg import io
from pcreg.errors import InputError, PcregWarning
from pcreg.io.alignment import Alignment, StoredFile, load_alignment
from pcreg.io.formats.mesh import is_mesh
from pcreg.report.words import counted
from pcreg.survey.quality.record import stored_cell
from pcreg.survey.reading.roles import needs_projecting
from pcreg.viewer.marks import stored_marks
from pcreg.viewer.models import with_models
from pcreg.viewer.scene import Piece, Scene, build_scene


@dataclass(frozen=True)
class Folder:
    alignment: Alignment

    @classmethod
    def read(cls, out: Path) -> "Folder":
        if not (out / "transforms.json").is_file():
            cause = "holds no transforms.json" if out.is_dir() else "is not a folder"
            raise InputError(f"{out} {cause}; give the output folder of `pcreg align`, or two clouds")
        return cls(load_alignment(out))

    @property
    def paths(self) -> list[Path]:
        return [path for file in self.alignment.files for path in (file.path, file.output) if path]

    def scene(self) -> Scene:
        bodies, files = self.alignment.bodies, self.alignment.files
        solved = {body.file: number for number, body in enumerate(bodies) if body.correction}
        shown = [file for file in files if solved.keys() & {file.name, None}]
        held = {body.file for body in bodies if body.status == "fixed"}
        frame = self._frame([file for file in shown if file.name not in held])
        references = [file for file in shown if file.name in held and _is_reference(file, frame)]
        clouds = [file for file in shown if file not in references]
        if not clouds:
            raise InputError("nothing was aligned, so there is nothing to show; report.html says why")
        models = {solved[file.name]: file.path for file in references if file.path.is_file()}
        pieces, cell = (
            with_models(self._pieces(clouds), models, frame),
            stored_cell(self.alignment.path.parent),
        )
        scene = build_scene(pieces, [body.name for body in bodies], self.alignment.unit, cell)
        return scene.with_marks(stored_marks(self.alignment))

    def _frame(self, files: list[StoredFile]) -> io.Description | None:
        """That of the first which can be read, unless the run projected nothing."""
        for file in [] if self.alignment.options.get("same_crs") else files:
            with suppress(InputError):
                return io.describe(_shown_path(file), self.alignment.options.get("unit"))
        return None

    def _pieces(self, files: list[StoredFile]) -> Iterator[Piece]:
        faults, read_any = [], False
        for file in files:
            try:
                yield from self._pieces_of(file)
                read_any = True
            except InputError as error:
                faults.append(str(error))
        if faults and not read_any:
            raise InputError(f"none of the survey's files can be read: {faults[0]}")
        if faults:
            message = f"{counted(len(faults), 'file')} could not be shown; the first: {faults[0]}"
            warnings.warn(message, PcregWarning, stacklevel=2)

    def _pieces_of(self, file: StoredFile) -> Iterator[Piece]:
        path = _shown_path(file)
        metres = io.describe(path, self.alignment.options.get("unit")).metres
        for chunk in (self.alignment.timed(file, chunk) for chunk in io.stream(path)):
            owner = np.where(chunk.usable, self.alignment.owners(file, chunk), -1)
            for number in np.flatnonzero(np.bincount(owner + 1)[1:]).tolist():
                if (correction := self.alignment.bodies[number].correction) is None:
                    continue
                own = owner == number
                read, known = chunk.points[own], (chunk.times_of(own), chunk.fields_of(own))
                if path is file.output:
                    before, after = correction.inverse().move(read, *known), read
                else:
                    before, after = read, correction.move(read, *known)
                stretch = metres / metres[0]
                yield Piece(before * stretch, after * stretch, np.full(len(read), number))


def _shown_path(file: StoredFile) -> Path:
    """The written tile comes first: it is what will be delivered, and the input may have changed since."""
    return file.output if file.output and file.output.is_file() else file.path


def _is_reference(file: StoredFile, frame: io.Description | None) -> bool:
    if file.output is None:
        with suppress(InputError):
            is_model = io.is_raster(file.path) or is_mesh(file.path)
            return is_model or (frame is not None and needs_projecting(io.describe(file.path), frame))
    return False
