"""The task of one sheet of the map: compare its bodies, and keep what the figures and the maps need."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from pcreg.survey.quality.against import UNKNOWN, Against, Sigma
from pcreg.survey.quality.binning import Run
from pcreg.survey.quality.cells import fit_planes, merged
from pcreg.survey.quality.overlaps import SHEET, Overlap, overlaps, raise_separations
from pcreg.survey.quality.sizes import count_sizes
from pcreg.survey.quality.tally import PATCH, Tally, patch_means, worst_patches
from pcreg.survey.quality.timelines import Course, stretch_sums
from pcreg.survey.running.workspace import Record, Workspace, digest


@dataclass(frozen=True)
class Member:
    """What a sheet needs to know of one body."""

    group: int  # only bodies of one group are compared
    roughest: float
    course: Course | None  # None unless it is a flight line
    sigma: Sigma | None = UNKNOWN  # None if it is fixed
    ceiling: float | None = None  # its usual height, if the body was measured indoors


@dataclass(frozen=True, eq=False)
class Sheet:
    place: tuple[int, int]
    runs: list[Run]
    members: dict[int, Member]
    side: float
    metres_per_unit: float
    cells_per_pixel: int  # along each side of a pixel of the report's map
    keeps_cells: bool  # for the GeoTIFF

    @cached_property
    def key(self) -> str:
        settings = self.metres_per_unit, self.cells_per_pixel, self.keeps_cells
        return digest("sheet", self.place, self.runs, self.members, *settings)

    def run(self, workspace: Workspace) -> None:
        runs = defaultdict(list)
        for run in self.runs:
            runs[run.body].append(run)
        planes = {
            body: fit_planes(merged([run.read(workspace) for run in own], self.side), self.side)
            for body, own in runs.items()
        }
        states = 2 if len(next(iter(planes.values())).shift) else 1
        sums = _Sums(self, np.full((1 + states, SHEET * SHEET), np.nan, np.float32))
        roughest = {body: member.roughest for body, member in self.members.items()}
        ceilings = {body: member.ceiling for body, member in self.members.items()}
        against = Against(planes, {body: member.sigma for body, member in self.members.items()})
        for group in sorted({member.group for member in self.members.values()}):
            own = {body: each for body, each in planes.items() if self.members[body].group == group}
            for overlap in overlaps(own, roughest, self.side, self.metres_per_unit, ceilings):
                sums.add(overlap)
                against.add(overlap)
        workspace.save(self.key, sums.record() | against.record())


class _Sums:
    def __init__(self, sheet: Sheet, separations: Float[np.ndarray, "1+states cells"]) -> None:
        self.sheet, self.separations = sheet, separations
        self.corner = np.array(sheet.place) * SHEET * sheet.side
        self.tallies: dict[tuple[int, int], Tally] = {}
        self.places = [np.zeros((0, 5))]
        self.patches = [np.zeros((0, 5))]
        self.is_measured = np.zeros(SHEET * SHEET, bool)
        self.lines: dict[int, np.ndarray] = {}

    def add(self, overlap: Overlap) -> None:
        raise_separations(self.separations, overlap)
        self.is_measured[overlap.cell[overlap.gentle]] = True
        self.tallies[overlap.ends] = Tally.of(overlap)
        self.places.append(self._on_the_map(worst_patches(overlap), overlap))
        # A flight line's misfit is drift, whatever its shape.
        if not any(self.sheet.members[body].course for body in overlap.ends):
            self.patches.append(
                self._on_the_map(patch_means(overlap, PATCH * self.sheet.cells_per_pixel), overlap)
            )
        for end, body in enumerate(overlap.ends):
            if (course := self.sheet.members[body].course) is not None:
                sums = stretch_sums(overlap, end, course, self.corner, self.sheet.side)
                self.lines[body] = self.lines.get(body, 0) + sums

    def _on_the_map(self, patches: Float[np.ndarray, "n 3"], overlap: Overlap) -> Float[np.ndarray, "n 5"]:
        places = self.corner + patches[:, :2] * self.sheet.side
        return np.c_[places, patches[:, 2], np.tile(overlap.ends, (len(patches), 1))]

    def record(self) -> Record:
        smooth, tallies = self.separations[1:], self.tallies.values()
        record = {
            "ends": np.array(list(self.tallies), int).reshape(-1, 2),
            **{
                name: np.array([vars(each)[name] for each in tallies]) for name in ("counts", "sums", "sizes")
            },
            "places": np.concatenate(self.places),
            "patches": np.concatenate(self.patches),
            "lines": np.array(list(self.lines), int),
            "stretches": np.array(list(self.lines.values())),
            "mapped_sizes": np.array([count_sizes(state) for state in smooth]),
        }
        cell = np.flatnonzero(np.isfinite(self.separations[0]))
        record["coverage"] = np.array([self.is_measured.sum(), len(cell)])
        if self.sheet.keeps_cells:
            record |= {"cell": cell.astype(np.uint16), "separations": self.separations.take(cell, 1)}
        return record | self._pixels(cell)

    def _pixels(self, cell: np.ndarray) -> Record:
        """The mean of the smooth cells in each pixel of the overlap."""
        step, smooth = self.sheet.cells_per_pixel, self.separations[1:].take(cell, 1)
        pixel = cell // SHEET // step * SHEET + cell % SHEET // step
        shown = np.flatnonzero(np.bincount(pixel))
        counts = np.bincount(pixel, np.isfinite(smooth[-1]))[shown]
        sums = np.array([np.bincount(pixel, np.nan_to_num(state))[shown] for state in smooth])
        means = sums / np.where(counts > 0, counts, np.nan)
        return {"pixel": shown.astype(np.uint16), "pixel_means": means.astype(np.float32)}
