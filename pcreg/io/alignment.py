"""A stored `transforms.json` of any format, as typed values. Every reader of that file comes through here."""

import os
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from jaxtyping import Int

from pcreg.correction import Bend, Correction
from pcreg.correction.stored import shared_bends, stored_correction
from pcreg.errors import InputError, listed
from pcreg.io.access import damage_reported
from pcreg.io.clock import Clock, checked_spans
from pcreg.io.cloud import Chunk
from pcreg.io.crs import parse_crs
from pcreg.io.documents import document_path, load_json
from pcreg.io.lines import LineChooser, Selector
from pcreg.io.motion import require_affine
from pcreg.io.sources import as_source

_DAMAGE = (ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError)


@dataclass(frozen=True, eq=False)
class StoredBody:
    name: str
    status: str
    message: str
    correction: Correction | None  # None if it failed
    selector: Selector | None  # None for a whole file
    file: str | None  # the name of the file that holds it; None for a flight line, which any file may


@dataclass(frozen=True)
class StoredFile:
    name: str
    path: Path
    output: Path | None
    crs: str | None = None  # the reference's, if the file came in a frame of its own


@dataclass(frozen=True, eq=False)
class Alignment:
    path: Path
    bodies: list[StoredBody]
    files: list[StoredFile]
    unit: str
    options: dict[str, Any]
    by_flight_line: bool
    document: dict[str, Any]
    clock: Clock

    @cached_property
    def _by_file(self) -> dict[str | None, list[int]]:
        numbers = defaultdict(list)
        for number, body in enumerate(self.bodies):
            numbers[body.file].append(number)
        return dict(numbers)

    def bodies_within(self, name: str) -> list[int]:
        """The scans of that file, or else the flight lines; none if it moves as a whole."""
        numbers = self._by_file.get(name) or self._by_file.get(None, [])
        return [number for number in numbers if self.bodies[number].selector is not None]

    def timed(self, file: StoredFile, chunk: Chunk) -> Chunk:
        """With its times on the clock that the selectors and the corrections know."""
        return self.clock.for_file(file.name).timed(chunk)

    def owners(self, file: StoredFile, chunk: Chunk) -> Int[np.ndarray, " n"]:
        """Each point's index into `bodies`, or -1, for a chunk that is `timed`."""
        if not (numbers := self.bodies_within(file.name)):
            return np.full(len(chunk.points), self._by_file.get(file.name, [-1])[0])
        chooser = LineChooser([self.bodies[number].selector or Selector() for number in numbers])
        return np.r_[numbers, -1][chooser(chunk)]

    def name_of(self, cloud: Path) -> str:
        """What this file is called here, be it an input, its output, or a copy of either somewhere else."""
        path = cloud.parent.resolve() / cloud.name
        for file in self.files:
            if path == file.path or (file.output is not None and path == file.output.resolve()):
                return file.name
        namesakes = [file.name for file in self.files if PurePosixPath(file.name).name == cloud.name]
        fitting = [name for name in namesakes if path.as_posix().endswith(f"/{name}")]
        if len(namesakes) > 1 and not fitting and not self.by_flight_line:
            raise InputError(
                f"{cloud} could be any of {listed(namesakes)} in {self.path}; choose with --name"
            )
        return max(fitting or namesakes or [cloud.name], key=len)


def load_alignment(path: str | Path) -> Alignment:
    """From `transforms.json`, or from the folder that holds it."""
    document = load_json(path)
    if "tiles" not in document:
        raise InputError(f"{document_path(path)} was not written by `pcreg align`: it has no tiles")
    return parse_alignment(document_path(path), document)


def parse_alignment(path: Path, document: dict[str, Any]) -> Alignment:
    bodies = bodies_of(path, document)
    with damage_reported(path, *_DAMAGE):
        files = [_file(path.parent, entry) for entry in document.get("files", [])]
        unit, options = str(document.get("unit", "m")), dict(document.get("options", {}))
        if not isinstance(options.get("unit") or "", str):
            raise ValueError("its option --unit is not text")
    by_line, clock = bool(document.get("by_flight_line")), clock_of(path, document, bodies)
    return Alignment(path, bodies, files, unit, options, by_line, document, clock)


def clock_of(path: Path, document: dict[str, Any], bodies: list[StoredBody]) -> Clock:
    """Releases before 0.3.0 stored none, but the times of their lines and drifts tell it."""
    with damage_reported(path, *_DAMAGE):
        if document.get("clock") is not None:
            return Clock.from_json(document["clock"])
        lines = [body.selector.span for body in bodies if body.selector and body.selector.span]
        drifts = [entry["drift"]["track"] for entry in document.get("tiles", []) if entry.get("drift")]
        spans = checked_spans([*lines, *((rows[0][0], rows[-1][0]) for rows in drifts)])
    return replace(Clock.of_spans(spans), adds_offsets=False)


def bodies_of(path: Path, document: dict[str, Any]) -> list[StoredBody]:
    """The tiles, lines or scans of `align`, or the fits of `fit`."""
    by_line = bool(document.get("by_flight_line"))
    with damage_reported(path, *_DAMAGE):
        bends = shared_bends(document)
    return [_body(path, entry, by_line, bends) for entry in document.get("tiles", document.get("fits", []))]


def _file(folder: Path, entry: dict[str, Any]) -> StoredFile:
    own_name = entry["path"].replace("\\", "/").rsplit("/", 1)[-1]
    output = folder / entry["output"] if entry.get("output") else None
    if b"\0" in os.fsencode(f"{entry['path']}{output}"):
        raise ValueError("it lists a path that no file can have")
    if (crs := entry.get("crs")) is not None and parse_crs(crs) is None:
        raise ValueError(f"the CRS of {own_name} is none that PROJ can read")
    return StoredFile(str(entry.get("name", own_name)), as_source(entry["path"]), output, crs)


def _body(path: Path, entry: dict[str, Any], by_line: bool, bends: list[Bend]) -> StoredBody:
    name = entry.get("name", entry.get("pair"))
    name = "" if name is None else str(name)
    selector, file = None, None
    with damage_reported(path, *_DAMAGE):
        if entry.get("part") is not None:
            selector, file = Selector(part=int(entry["part"])), str(entry["file"])
        elif by_line and "file" not in entry:
            selector = _line(entry["source_id"], entry["gps_time"])
        else:
            file = name
    correction = None if entry.get("matrix") is None else _correction(path, entry, bends, name or "the fit")
    status = str(entry.get("status", "ok" if correction else "missing"))
    return StoredBody(name, status, str(entry.get("message") or ""), correction, selector, file)


def _line(source_id: Any, span: Any) -> Selector:
    first, last = (0, 0) if span is None else map(float, span)
    return Selector(None if source_id is None else int(source_id), None if span is None else (first, last))


def _correction(path: Path, entry: dict[str, Any], bends: list[Bend], label: str) -> Correction:
    with damage_reported(path, *_DAMAGE):
        matrix = np.array(entry["matrix"], np.float64)
        if matrix.shape != (4, 4):
            raise ValueError(f"the matrix of {label} is not 4×4")
        correction = stored_correction(matrix, entry, bends)
    require_affine(matrix, f"the matrix of {label} in {path}")
    return correction
