"""Measure a whole survey: sum the points in cells, compare the sheets, and add up what they found."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from pcreg.correction import Correction
from pcreg.survey.quality import rules
from pcreg.survey.quality.against import UNKNOWN, Sigma
from pcreg.survey.quality.binning import Binning, Run
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.overlaps import SHEET
from pcreg.survey.quality.sheets import Member, Sheet
from pcreg.survey.quality.storeys import usual_ceiling
from pcreg.survey.quality.timelines import Course
from pcreg.survey.quality.totals import Totals
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.catalogue import restore_copies
from pcreg.survey.reading.footprints import Footprint, outline
from pcreg.survey.running.execution import Runner

_MOST_PIXELS = 2**20  # kept for the report's maps, however large the survey


@dataclass(frozen=True, eq=False)
class Subject:
    """A body to measure. Either every subject has a move, or none has."""

    body: Body
    move: Correction | None = None  # for the working coordinates
    group: int = 0
    sigma: Sigma | None = UNKNOWN  # None if it is fixed

    def outline(self) -> Float[np.ndarray, "corners 2"]:
        """Where its move puts it; no corners if it has no usable point."""
        corners = np.concatenate([piece.outline for piece in self.body.pieces])
        if self.move is not None:
            corners = (
                np.c_[corners, np.tile([self.body.centre[2], 1], (len(corners), 1))] @ self.move.matrix.T
            )
        return outline(corners[:, :2]) if len(corners) else corners[:, :2]


def clouds_of(bodies: Iterable[Body]) -> list[tuple[int, Footprint]]:
    return [(piece.kept, piece.footprint) for body in bodies for piece in body.pieces if piece.footprint]


def measure(
    subjects: list[Subject], side: float, metres_per_unit: float, runner: Runner, keeps_cells: bool = False
) -> Measurement | None:
    """None if no two subjects cover one cell."""
    binnings = [
        (number, Binning(piece, subject.move, side))
        for number, subject in enumerate(subjects)
        for piece in subject.body.pieces
        if piece.kept
    ]
    _bin([binning for _, binning in binnings if not runner.is_done(binning.key)], runner)
    runs, ceilings, roughness = defaultdict(list), defaultdict(list), dict[int, np.ndarray]()
    for number, binning in binnings:
        record = runner.workspace.finished(binning.key)
        roughness[number] = roughness.get(number, 0) + record["roughness"]
        ceilings[number].append(record["ceilings"])
        for column, row, offset in record["runs"].tolist():
            runs[column, row].append(Run(number, binning.key, offset))

    members = {
        number: Member(
            subjects[number].group,
            rules.roughness_limit(counts, metres_per_unit),
            Course.of(subjects[number].body, subjects[number].outline())
            if subjects[number].body.is_line
            else None,
            subjects[number].sigma,
            usual_ceiling(np.concatenate(ceilings[number])),
        )
        for number, counts in roughness.items()
    }
    present = {place: {run.body: members[run.body] for run in own} for place, own in runs.items()}
    shared = sorted(place for place, own in present.items() if len(own) > 1)
    step = min(2 ** int(np.ceil(np.log2(max(len(shared) * SHEET**2 / _MOST_PIXELS, 1)) / 2)), SHEET)
    sheets = [Sheet(at, runs[at], present[at], side, metres_per_unit, step, keeps_cells) for at in shared]
    _compare(sheets, [binning for _, binning in binnings], runner)

    totals = Totals([subject.body.name for subject in subjects], members, side, step)
    for sheet in sheets:
        totals.add(sheet, runner.workspace.finished(sheet.key))
    return totals.measurement()


def _bin(binnings: list[Binning], runner: Runner) -> None:
    restore_copies([binning.piece for binning in binnings], runner)
    largest_first = sorted(binnings, key=lambda binning: -binning.piece.kept)
    runner.run("Measuring", [partial(binning.run, runner.workspace) for binning in largest_first])


def _compare(sheets: list[Sheet], binnings: list[Binning], runner: Runner) -> None:
    """A finished run drops its cells, so a sheet with new settings may have to sum them again."""
    waiting = [sheet for sheet in sheets if not runner.is_done(sheet.key)]
    needed = {run.key for sheet in waiting for run in sheet.runs}
    lost = {key for key in needed if not runner.workspace.has_table(key)}
    _bin([binning for binning in binnings if binning.key in lost], runner)
    runner.run("Comparing", [partial(sheet.run, runner.workspace) for sheet in waiting])
