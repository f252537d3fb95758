"""One run over a survey: its files read into bodies, and the means to work on them."""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool
from threadpoolctl import threadpool_limits

from pcreg import io
from pcreg.errors import InputError
from pcreg.io.sources import Address, as_source
from pcreg.io.tables.targets import TargetTable, read_targets
from pcreg.survey.options import Options
from pcreg.survey.reading.bodies import Body, Names, files_and_scans
from pcreg.survey.reading.catalogue import catalogue
from pcreg.survey.reading.decoded import kept_decoded
from pcreg.survey.reading.file import File
from pcreg.survey.reading.flight_lines import flight_lines, ids_are_beams
from pcreg.survey.reading.inputs import Inputs, gather
from pcreg.survey.reading.references import projections_of, read_references
from pcreg.survey.reading.weeks import on_one_clock
from pcreg.survey.recording.finding import Recordings, find_recordings, given_trajectories, unbroken
from pcreg.survey.running.bucket import leased_workspace
from pcreg.survey.running.execution import Progress, Runner, executor
from pcreg.survey.running.workspace import Workspace, locked_workspace

_HOLD_SCANS = (".e57", ".ptx")
_A_LINE = re.compile(r"\d+(-\d+)?")
_MODELS_NAMED = 3  # of those that give no heights, beside others that do

_Prepare = Callable[[list[File], Options], None]  # given the files that are still to be read


@dataclass(frozen=True)
class Run:
    bodies: list[Body]
    unreadable: dict[str, str]  # the cause, by file name
    inputs: Inputs
    options: Options
    control: io.Control | None
    targets: TargetTable | None
    pair_names: list[tuple[str, str]] | None
    runner: Runner
    out: Path
    notes: tuple[str, ...]
    clock: io.Clock  # all the pieces' times are on it
    recordings: Recordings

    def require_something_to_align(self) -> None:
        if self.recordings and len(self.bodies) == 1 and not (self.options.drift or self.options.control):
            raise InputError(
                "--by-flight-line found one continuous recording, which no one matrix can mend; use --drift, "
                "or --trajectory if there is one"
            )

    def by_passes(self) -> "Run":
        """With each recording's passes in its place."""
        passes = [each for n, body in enumerate(self.bodies) for each in self.recordings.passes_of(n, body)]
        _require_two(passes, self.unreadable, self.options)
        return replace(self, bodies=passes, recordings=Recordings())

    @cached_property
    def _names(self) -> Names:
        return Names([(b.name, *b.aliases) for b in self.bodies] + [(name,) for name in self.unreadable])

    def find(self, name: str, where: str) -> list[int]:
        """The bodies that go by this name: several for a file of scans, and none for an unreadable file."""
        return [number for number in self._names.find(name, where) if number < len(self.bodies)]

    @cached_property
    def fixed(self) -> Bool[np.ndarray, " bodies"]:
        fixed = np.zeros(len(self.bodies), bool)
        read = {body.name for body in self.bodies}
        idle = {
            file.name for file in self.inputs.files if file.reference
        } - read  # none of it is under a tile
        for name in (name for name in self.inputs.fixed if name not in idle):
            fixed[self.find(name, "--fixed")] = True
        if self.inputs.fixed and not fixed.any():
            lost = self._names.find(self.inputs.fixed[0], "--fixed")[0] - len(self.bodies)
            raise _nothing_to_hold(*list(self.unreadable.items())[lost])
        return fixed

    @property
    def doubts(self) -> tuple[str, ...]:
        """What makes any result of these inputs untrustworthy."""
        pieces = (piece for body in self.bodies for piece in body.pieces)
        return tuple(each.caution for each in projections_of(pieces) if each.ballpark)

    @cached_property
    def named_pairs(self) -> list[tuple[int, int]] | None:
        """Those of `--pairs`. A pair with an unreadable file is passed over."""
        if self.pair_names is None:
            return None
        ends = [[self.find(name, str(self.options.pairs)) for name in pair] for pair in self.pair_names]
        return [(a, b) for sources, targets in ends for a in sources for b in targets if a != b]


@contextmanager
def start_run(
    paths: Any, out: Any, options: Options, progress: Progress | None, prepare: _Prepare | None = None
) -> Iterator[Run]:
    """Whatever can be refused quickly is, before the output folder is made. The run holds its lock.

    `prepare` is called on another thread, while the files are read.
    """
    if not io.is_path(out):
        raise InputError(f"out must be the path of a folder; got {type(out).__name__}")
    out = as_source(out)
    if isinstance(out, Address):
        out.require_writable()
    trajectories, on_paths = given_trajectories(options.trajectory, out)
    found = Options.checked(trajectory=[each.path for each in trajectories]).trajectory
    inputs = gather(paths, out, replace(options, trajectory=found))
    control = None if options.control is None else io.read_control(options.control)
    targets = None if options.targets is None else read_targets(options.targets)
    pairs = None if options.pairs is None else io.read_pairs(options.pairs)
    areas = None if options.exclude is None else io.read_areas(options.exclude, inputs.frame)
    files = _to_read(inputs, areas, options)
    _refuse_early(inputs, files, pairs, options)

    with (
        executor(options.workers, options.scheduler) as execute,
        _workspace_in(out, options) as workspace,
        kept_decoded(files, workspace.scratch, not (options.no_write or options.scheduler)) as files,
        # The tasks use every core, and BLAS's idle threads would spin on them.
        threadpool_limits(1, "blas"),
    ):
        inputs = replace(inputs, files=files)
        runner = Runner(workspace, execute, progress or (lambda *_: None))
        with ThreadPoolExecutor(1) as aside:
            if prepare is not None:
                aside.submit(prepare, [file for file in files if not runner.is_done(file.key)], options)
            bodies, unreadable, clock, notes = _read(files, inputs.unreadable, options, runner)
        recordings = find_recordings(bodies, trajectories, clock, inputs.frame, runner)
        if not recordings:
            _require_two(bodies, unreadable, options)
        notes = [*inputs.notes, *(control.notes if control else ()), *notes, *on_paths, *recordings.notes]
        if areas is not None:
            pieces = (piece for body in bodies if not body.reference for piece in body.pieces)
            notes += areas.warnings(np.isin(range(len(areas.names)), [n for p in pieces for n in p.areas]))
        yield Run(
            bodies,
            unreadable,
            inputs,
            options,
            control,
            targets,
            pairs,
            runner,
            out,
            tuple(notes),
            clock,
            recordings,
        )
        workspace.tidy(runner.used)


def _workspace_in(out: Path, options: Options) -> AbstractContextManager[Workspace]:
    if isinstance(out, Address):
        return leased_workspace(out, disks_differ=options.scheduler is not None)
    return locked_workspace(out)


def _to_read(inputs: Inputs, areas: io.Areas | None, options: Options) -> list[File]:
    """A fixed file is one body. So is a file of scans beside others, unless an option asks for its parts."""
    by_scan = len(inputs.paths) == 1 or options.by_flight_line or options.targets is not None
    names, whole = Names([(file.name,) for file in inputs.files]), set[int]()
    for word in (word for word in inputs.fixed if not _A_LINE.fullmatch(word)):
        with suppress(InputError):
            whole.update(names.find(word, "--fixed"))
    return [
        replace(
            file,
            exclude=areas,
            by_scan=by_scan and file.path.suffix.lower() in _HOLD_SCANS,
            by_line=file.by_line and number not in whole,
        )
        for number, file in enumerate(inputs.files)
    ]


def _refuse_early(
    inputs: Inputs, files: list[File], pairs: list[tuple[str, str]] | None, options: Options
) -> None:
    if options.by_flight_line or any(file.by_scan for file in files):
        return
    if len(inputs.paths) == 1 and options.control is None:
        raise InputError(
            f"{files[0].name} is the only tile; give another or --control, "
            "or use --by-flight-line for the lines inside it"
        )
    names = Names([(name,) for name in inputs.names])
    for name in inputs.fixed:
        names.find(name, "--fixed")
    for name in (name for pair in pairs or [] for name in pair):
        names.find(name, str(options.pairs))


def _nothing_to_hold(name: str, cause: str) -> InputError:
    return InputError(f"the fixed {name} cannot be used, so there is nothing to align the others to: {cause}")


def _read(
    files: list[File], undescribed: dict[str, str], options: Options, runner: Runner
) -> tuple[list[Body], dict[str, str], io.Clock, list[str]]:
    clouds = [file for file in files if not file.reference]
    pieces, unreadable = catalogue(clouds, runner)
    pieces, clock, on_time = on_one_clock(pieces)
    if ids_are_beams([piece for piece in pieces if piece.span]):
        pieces, unreadable = catalogue([replace(file, use_ids=False) for file in clouds], runner)
        pieces, clock, on_time = on_one_clock(pieces)
    unreadable |= undescribed
    if not pieces:
        raise InputError(f"no file can be used: {next(iter(unreadable.values()))}")
    if options.drift:
        timed = {piece.file.name for piece in pieces if piece.is_timed}
        if untimed := [piece.file for piece in pieces if piece.file.by_line and piece.file.name not in timed]:
            raise InputError(
                f"{untimed[0].path} has no GPS time, so --drift cannot tell when its points were measured; "
                "export it with its times, or use --by-flight-line"
            )
    models, lost = read_references([f for f in files if f.reference], pieces, options.coarse, runner)
    if lost and not models:
        raise _nothing_to_hold(*next(iter(lost.items())))

    flown = [piece for piece in pieces if piece.span]
    lines, notes = flight_lines(flown) if flown else ([], [])
    lines = unbroken(lines) if options.trajectory else lines
    bodies = lines + files_and_scans([piece for piece in pieces if not piece.span] + models)
    for each in projections_of(models):
        notes += [each.account, *[each.caution] * bool(each.caution and not each.ballpark)]
    return bodies, unreadable, clock, [*on_time, *notes, *list(lost.values())[:_MODELS_NAMED]]


def _require_two(bodies: list[Body], unreadable: dict[str, str], options: Options) -> None:
    if len(bodies) > 1 or options.control is not None:
        return
    if bodies and bodies[0].is_line:
        raise InputError(
            "--by-flight-line needs two lines, but no point source ids or gaps in GPS time tell any apart, "
            "and the one line never turns back"
        )
    if not unreadable:
        raise InputError(f"{bodies[0].name} holds only one scan; give another file")
