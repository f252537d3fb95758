"""Write the moved files."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pcreg import io
from pcreg.correction import UNMOVED, Correction
from pcreg.errors import InputError, listed
from pcreg.io.atomic import WRITE_FAULTS
from pcreg.io.lines import Selector
from pcreg.io.sources import has_changed, is_address, version_of
from pcreg.io.sources.requests import changed
from pcreg.survey.reading.file import File
from pcreg.survey.reading.roles import is_mapped
from pcreg.survey.recording.output import write_corrected
from pcreg.survey.result import Survey, Tile
from pcreg.survey.run import Run
from pcreg.survey.running.workspace import Workspace, digest
from pcreg.survey.solution import Solution


@dataclass(frozen=True, eq=False)
class _Order:
    """One file to write. With no selectors, its one correction moves all of it."""

    key: str
    file: File
    corrections: list[Correction]
    selectors: list[Selector]
    clock: io.Clock
    crs: str | None  # a new one


def write_tiles(run: Run, solution: Solution, survey: Survey) -> tuple[Survey, dict[str, str]]:
    """The survey with the files that failed among its tiles, and each input's name in the folder of tiles."""
    orders = [] if run.options.no_write else _orders(run, solution, survey)
    folder, workspace = run.out.resolve() / "tiles", run.runner.workspace
    waiting = [o for o in orders if not (run.runner.is_done(o.key) and _is_intact(o, folder, workspace))]
    for order in waiting:
        workspace.forget(order.key)
    if waiting:
        # An earlier run's record must not be taken for that of these tiles, should this run be killed.
        for name in ("transforms.json", "quality.json", "report.html"):
            (run.out / name).unlink(missing_ok=True)
    run.runner.run(
        "Writing", [partial(_write, order, folder, workspace) for order in waiting], waits_for_disk=True
    )

    outputs, faults, noted = {}, {}, defaultdict(list)
    for order in orders:
        record, name = workspace.finished(order.key), order.file.name
        if "error" in record:
            faults[name] = str(record["error"])
            continue
        outputs[name] = str(record["name"])
        for note in record["notes"].tolist():
            noted[note].append(name)
    notes = [f"{listed(files)}: {note}" for note, files in noted.items()] + _leftovers(run.out, outputs)
    tiles = _with_failures(run, survey.tiles, run.unreadable | faults)
    return replace(survey, tiles=tiles, notes=(*survey.notes, *notes)), outputs


def write_trajectories(run: Run, solution: Solution) -> None:
    corrections = {n: solution.working(n) for n in run.recordings.bodies if solution.placed[n]}
    write_corrected(run.recordings, corrections, run.out)


def _orders(run: Run, solution: Solution, survey: Survey) -> list[_Order]:
    """A failed tile is not written. A failed line or scan stays where it is in its files."""
    corrections, keys, members = {}, {}, defaultdict(list)
    for number, (body, tile) in enumerate(zip(run.bodies, survey.tiles, strict=True)):
        solved = tile.matrix is not None
        if not body.reference and (solved or body.selector):
            corrections[number] = solution.correction(number) if solved else UNMOVED
            keys[number] = solved and solution.key(number), body.selector
            for name in {piece.file.name for piece in body.pieces}:
                members[name].append(number)
    orders, left_out = [], {*run.unreadable, *(body.name for body in run.bodies if body.selector is None)}
    placed = new_crss(run, solution)
    for file in run.inputs.files:
        own = members[file.name]
        # A file may hold nothing but points that are on no line.
        if own or (file.by_line and not file.reference and file.name not in left_out):
            selectors = [selector for number in own if (selector := run.bodies[number].selector)]
            clock, moves = run.clock.for_file(file.name), [corrections[number] for number in own] or [UNMOVED]
            crs = placed.get(file.name)
            key = digest("write", file.stamp, file.output_name, [keys[number] for number in own], clock, crs)
            orders.append(_Order(key, file, moves, selectors, clock, crs))
    return orders


def new_crss(run: Run, solution: Solution) -> dict[str, str]:
    """By name, for the files that came in a frame of their own and were put on a mapped reference."""
    frame, groups = run.inputs.frame, solution.adjustment.groups
    if not (run.options.coarse or run.options.targets) or not is_mapped(frame):
        return {}
    files = [{piece.file.name: piece.file for piece in body.pieces} for body in run.bodies]
    paths = {name: file.path for own in files for name, file in own.items() if not file.reference}
    local = {name for name, path in paths.items() if not is_mapped(io.describe(path, run.options.unit))}
    mapped = {groups[number] for number in np.flatnonzero(run.fixed) if files[number].keys() - local}
    left = {name for own, group in zip(files, groups, strict=True) if group not in mapped for name in own}
    return dict.fromkeys(local - left, str(frame.crs))


def _stamp(path: Path) -> list[Any]:
    if is_address(path):
        return list(map(str, version_of(path)))
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _is_intact(order: _Order, folder: Path, workspace: Workspace) -> bool:
    record = workspace.finished(order.key)
    path = folder / str(record.get("name", ""))
    return path.is_file() and record["stamp"].tolist() == _stamp(path)


def _write(order: _Order, folder: Path, workspace: Workspace) -> None:
    choose = io.LineChooser(order.selectors) if order.selectors else None
    try:
        motion = io.Motion(order.corrections, choose, order.clock, order.crs)
        if has_changed(order.file.path):
            raise changed(str(order.file.path))
        path, notes = io.write_moved(
            order.file.path, folder / order.file.output_name, motion, decoded=order.file.decoded
        )
    except (InputError, OSError) as error:
        if isinstance(error, io.WriteError) and error.errno in WRITE_FAULTS:
            raise InputError(f"{error}; put that right and run the same command again to resume") from error
        workspace.save(order.key, {"error": str(error)})
    else:
        name = path.relative_to(folder).as_posix()
        workspace.save(order.key, {"name": name, "stamp": _stamp(path), "notes": np.array(notes, str)})


def _with_failures(run: Run, tiles: tuple[Tile, ...], causes: dict[str, str]) -> tuple[Tile, ...]:
    """A tile that was solved keeps its matrix, so that `apply` can still move it."""
    by_name = {tile.name: tile for tile in tiles}
    for name, cause in causes.items():
        unsolved = Tile(name, "failed", None, None, None, None, (), cause, 0, None, None, None)
        by_name[name] = replace(by_name.get(name, unsolved), status="failed", message=cause)
    if any(body.selector for body in run.bodies):
        return tuple(by_name.values())
    return tuple(by_name[name] for name in run.inputs.names if name in by_name)


def _leftovers(out: Path, outputs: dict[str, str]) -> list[str]:
    """A note on files among the tiles that this run did not write. They may be the user's, so they stay."""
    folder = out / "tiles"
    present = {path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*") if path.is_file()}
    stale = sorted(present - set(outputs.values()))
    return [f"{folder} also holds {listed(stale)}, which this run did not write."] * bool(stale)
