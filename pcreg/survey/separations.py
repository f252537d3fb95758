"""How far apart each pair's surfaces are before and after, measured on the same cells."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from pcreg.correction import Correction, moved
from pcreg.geometry.sampling import Points
from pcreg.network.gaps import numbered
from pcreg.network.model import Model
from pcreg.registration.match import SmoothCells, separation
from pcreg.survey.matching.pairing import Link, cells_of
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies
from pcreg.survey.reading.copies import Sample
from pcreg.survey.reading.moving import moved_sample
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest
from pcreg.transform import Transform

_PATCH_SIDES = 8  # cell sides: noise does not reach across such a patch, and drift hardly changes within it
_CAPPED = 0.95  # the quantile past which a gap is a car or a bush
_MOST_BENT_CELLS = 20_000

Gaps = Float[np.ndarray, " n"]


@dataclass(frozen=True)
class Separations:
    """One entry a link; NaN where it has no match, or no smooth surface."""

    before: Float[np.ndarray, " links"]
    after: Float[np.ndarray, " links"]
    counts: Int[np.ndarray, " links"]  # of cells; 0 for a link that is not used
    medians: Float[np.ndarray, "2 links"]  # of the residuals' sizes, before and after
    misfits: Float[np.ndarray, "2 links"]  # the part of each separation that is no noise, likewise
    unlinked: tuple[float, float] = (np.nan, np.nan)  # of a recording against itself, where no link has any

    def overall(self, chosen: np.ndarray | slice = slice(None)) -> tuple[float, float]:
        counts = self.counts[chosen]
        if not counts.any():
            return self.unlinked
        before, after = (
            np.sqrt(np.nansum(counts * v[chosen] ** 2) / counts.sum()) for v in (self.before, self.after)
        )
        return float(before), float(after)

    def typical(self, chosen: np.ndarray) -> tuple[float, float]:
        """As `overall`, from each link's median."""
        if not self.counts[chosen].any():
            return np.nan, np.nan
        before, after = np.average(np.nan_to_num(self.medians[:, chosen]), 1, self.counts[chosen])
        return float(before), float(after)


def residuals(link: Link, cells: SmoothCells, poses: Transform) -> tuple[Gaps, Gaps]:
    """As the bodies came, and under their matrices."""
    (source, target), back = link.ends, link.match.transform.inverse()
    return cells.gaps_after(back), cells.gaps_after(poses[target].inverse() @ poses[source] @ back)


def measure(links: list[Link], model: Model, runner: Runner) -> Separations:
    (figures, medians, misfits), counts = np.full((3, 2, len(links)), np.nan), np.zeros(len(links), int)
    bent = _closed_by_bends(links, model, runner)
    for number, link in enumerate(links):
        if link.match.found and len((cells := cells_of(link, runner.workspace)).gaps):
            before, after = residuals(link, cells, model.poses)
            if number in bent:
                after = after + runner.workspace.finished(bent[number])["change"]
            patch = patches(cells.positions, link.match.side)
            for row, gaps in enumerate((before, after)):
                if (known := np.isfinite(gaps)).any():
                    figures[row, number] = separation(gaps[known])
                    medians[row, number] = np.median(np.abs(gaps[known]))
                    misfits[row, number] = misfit(gaps[known], patch[known])
            counts[number] = len(cells.gaps) * link.used
    return Separations(figures[0], figures[1], counts, medians, misfits)


def patches(positions: Points, side: float) -> Int[np.ndarray, " n"]:
    return numbered(*np.floor(positions / (_PATCH_SIDES * side)).astype(np.int64).T)


def misfit(gaps: Gaps, patch: Int[np.ndarray, " n"]) -> float:
    """The RMS of what the gaps of one patch share."""
    most = np.quantile(np.abs(gaps), _CAPPED)
    gaps, counts = gaps.clip(-most, most), np.bincount(patch)
    shared = (np.bincount(patch, gaps) ** 2 - np.bincount(patch, gaps**2)) / np.maximum(counts - 1, 1)
    return float(np.sqrt(max(shared.sum(), 0) / max(counts[counts > 1].sum(), 1)))


def _closed_by_bends(links: list[Link], model: Model, runner: Runner) -> dict[int, str]:
    """By link, the key of the record of how much the bends change each cell's gap."""
    keys, tasks, needed = {}, [], list[Piece]()
    for number, link in enumerate(links):
        if link.match.found and any(end in model.bends for end in link.ends):
            corrections = [model.correction(end) for end in link.ends]
            keys[number] = digest("bent cells", link.key, [each.key for each in corrections])
            if not runner.is_done(keys[number]):
                tasks.append(partial(_bend_cells, runner.workspace, keys[number], link, corrections))
                needed += [piece for side in link.candidate.pieces for piece in side]
    restore_copies(needed, runner)
    runner.run("Measuring what is left", tasks)
    return keys


def _bend_cells(workspace: Workspace, key: str, link: Link, corrections: list[Correction]) -> None:
    cells, match = cells_of(link, workspace), link.match
    some, change = (
        slice(None, None, 1 + len(cells.gaps) // _MOST_BENT_CELLS),
        np.full(len(cells.gaps), np.nan),
    )
    places = match.transform.inverse().apply(cells.positions[some]), cells.positions[some]
    if len(change):
        source, target = (
            _mean_bends(*end, match.side, workspace)
            for end in zip(link.candidate.pieces, corrections, places, strict=True)
        )
        change[some] = ((source - target) * (cells.normals[some] @ corrections[1].matrix[:3, :3].T)).sum(1)
    workspace.save(key, {"change": change.astype(np.float32)})


def _mean_bends(
    pieces: list[Piece], correction: Correction, places: Points, side: float, workspace: Workspace
) -> Points:
    """How far the bends move the points around each place. A cell may hold points of several times."""
    if not correction.varies:
        return np.zeros_like(places)
    window = np.array([places[:, :2].min(0) - side, places[:, :2].max(0) + side])
    sample, rows = load_sample(pieces, workspace, window), int(np.ptp(window[:, 1]) / side) + 1

    def square_of(points: Points) -> Int[np.ndarray, " n"]:
        east, north = (((points[:, axis] - window[0, axis]) / side).astype(np.int64) for axis in (0, 1))
        return east * rows + north

    wanted, place = np.unique(square_of(places), return_inverse=True)
    near = np.flatnonzero(np.isin(square_of(sample.points), wanted))
    sample = Sample._make(None if column is None else column[near] for column in sample)
    shifts = moved_sample(correction, sample) - moved(correction.matrix, sample.points)
    square = np.searchsorted(wanted, square_of(sample.points))
    sums = np.stack([np.bincount(square, axis, len(wanted)) for axis in shifts.T], 1)
    counts = np.bincount(square, minlength=len(wanted))
    return (sums / np.where(counts > 0, counts, np.nan)[:, None])[place]
