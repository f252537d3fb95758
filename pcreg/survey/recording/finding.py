"""Tell continuous recordings from flight lines, and give each its trajectories and its passes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pcreg import io
from pcreg.errors import InputError
from pcreg.io.lines import Selector
from pcreg.survey.reading.bodies import Body
from pcreg.survey.running.execution import Runner

# These load SciPy, which a check of plain tiles or lines does without.
if TYPE_CHECKING:
    from pcreg.io.trajectories.trajectory import Trajectory
    from pcreg.survey.recording.passes import Recording
    from pcreg.survey.recording.sorties import Sortie

FOLDER = "trajectories"  # of the corrected ones
# What is briefer than this, or gets farther in a second, is a flight line without any need to look.
_BRIEFEST_SECONDS, _FASTEST_METRES = 20, 35.0


@dataclass(frozen=True)
class Recordings:
    """Where one body is a recording, every line is taken for one, so that one term serves them all."""

    bodies: Mapping[int, "Recording"] = field(default_factory=dict)  # by their number
    sorties: Sequence["Sortie"] = ()
    notes: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(self.bodies)

    def passes_of(self, number: int, body: Body) -> list[Body]:
        return self.bodies[number].passes if number in self.bodies else [body]


def given_trajectories(given: Sequence[str], out: Path) -> tuple[list["Trajectory"], list[str]]:
    """And notes on the files of a folder that were passed over."""
    if not given:
        return [], []
    from pcreg.io.trajectories.reading import read_trajectories

    trajectories, notes = read_trajectories(given)
    paths: dict[str, Path] = {}
    for path in (each.path for each in trajectories):
        if (other := paths.setdefault(path.name.casefold(), path)) is not path:
            raise InputError(f"{other} and {path} share a name, and both are to be written; rename one")
    io.refuse_overwrite([out / FOLDER / path.name for path in paths.values()], paths.values())
    return trajectories, notes


def find_recordings(
    bodies: list[Body],
    trajectories: Sequence["Trajectory"],
    clock: io.Clock,
    frame: io.Description,
    runner: Runner,
) -> Recordings:
    """A recording has a trajectory, or turns back, or was made on the ground."""
    metre = 1 / float(frame.metres[0])
    lines = {number: body for number, body in enumerate(bodies) if body.is_line and body.timed_pieces}
    if trajectories and not lines:
        raise InputError(
            f"no usable point has a GPS time, so {trajectories[0].path} cannot be matched to any"
        )

    if not (likely := {n: body for n, body in lines.items() if trajectories or _may_be_one(body, metre)}):
        return Recordings()
    from pcreg.survey.recording.heights import is_on_the_ground
    from pcreg.survey.recording.passes import Recording
    from pcreg.survey.recording.sketches import Sketch, sketch
    from pcreg.survey.recording.sorties import placed

    def drawn(chosen: dict[int, Body]) -> dict[int, Recording]:
        sketches = zip(chosen, sketch(list(chosen.values()), runner), strict=True)
        return {number: Recording(chosen[number], own) for number, own in sketches if len(own)}

    found = drawn(likely)
    if not trajectories and not any(
        len(each.passes) > 1 or is_on_the_ground(each.sketch.offsets, metre) for each in found.values()
    ):
        return Recordings()
    found |= drawn({number: body for number, body in lines.items() if number not in likely})
    found = dict(sorted(found.items()))
    if not trajectories:
        return Recordings(found)
    return Recordings(
        found, *placed(trajectories, Sketch.joined([r.sketch for r in found.values()]), clock, frame)
    )


def _may_be_one(body: Body, metre: float) -> bool:
    seconds = float(np.ptp(body.span or 0))
    extent = np.ptp(np.concatenate([piece.outline for piece in body.timed_pieces]), axis=0).max()
    return seconds >= _BRIEFEST_SECONDS and extent < _FASTEST_METRES * metre * seconds


def unbroken(lines: list[Body]) -> list[Body]:
    """Lines that follow on with no pause, or share their seconds, as one body: they share one trajectory."""
    runs: list[list[Body]] = []
    reached = -np.inf
    for (first, last), line in sorted(((b.span, b) for b in lines if b.span), key=lambda each: each[0]):
        if first > reached:
            runs.append([])
        runs[-1].append(line)
        reached = max(reached, last)
    joined = {id(line): run for run in runs if len(run) > 1 for line in run}
    return [_as_one(joined[id(b)]) if id(b) in joined else b for b in lines if joined.get(id(b), [b])[0] is b]


def _as_one(lines: list[Body]) -> Body:
    pieces = [piece for line in lines for piece in line.pieces if piece.is_timed]
    body = Body(f"{lines[0].name}+", pieces)
    return replace(body, selector=Selector(None, body.span))
