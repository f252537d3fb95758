"""The one pass over the points: sum each piece in cells, where its correction puts it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcreg import io
from pcreg.correction import Correction
from pcreg.errors import InputError
from pcreg.survey.quality.cells import COUNT, TIME, CellSums, fit_planes, sum_cells
from pcreg.survey.quality.overlaps import by_sheet
from pcreg.survey.quality.sizes import BINS, count_sizes
from pcreg.survey.quality.storeys import ceilings_seen
from pcreg.survey.reading.catalogue import Piece, slices
from pcreg.survey.reading.copies import Slice
from pcreg.survey.reading.moving import moved_sample
from pcreg.survey.running.workspace import Workspace, digest

_RUN_POINTS = 2**18  # summed at once; their working arrays stay in the processor's cache
_ROUGHNESS_STRIDE = 7  # one cell in so many shows how rough a body is


@dataclass(frozen=True, eq=False)
class Binning:
    """The task of one piece. Its record lists the runs of cells, which lie in a file beside it."""

    piece: Piece
    move: Correction | None  # in the working coordinates
    side: float

    @cached_property
    def key(self) -> str:
        return digest("cells", self.piece.key, self.move and self.move.key, self.side)

    def run(self, workspace: Workspace) -> None:
        runs, roughness, ceilings = [], np.zeros(BINS, int), []
        with io.atomic_write(workspace.path(self.key, ".npy")) as temporary, temporary.open("wb") as stream:
            for cells in self._cells(workspace):
                some = fit_planes(cells.take(slice(None, None, _ROUGHNESS_STRIDE)), self.side)
                roughness += count_sizes(some.roughness)
                ceilings.append(ceilings_seen(some))
                for sheet, own in by_sheet(cells):
                    runs.append((*sheet, stream.tell()))
                    np.save(stream, np.vstack([own.place, own.lowest, own.sums]))
        workspace.share_table(self.key)
        record = {"runs": np.array(runs, int).reshape(-1, 3), "ceilings": np.reshape(ceilings, (-1, 3))}
        workspace.save(self.key, record | {"roughness": roughness})

    def _cells(self, workspace: Workspace) -> Iterator[CellSums]:
        for part in slices(self.piece, workspace):
            for first in range(0, part.xyz.shape[1], _RUN_POINTS):
                rows = slice(first, first + _RUN_POINTS)
                seconds = None if part.seconds is None else part.seconds[rows]
                cells = self._summed(part, rows)
                if seconds is not None:
                    cells.sums[TIME] += cells.sums[COUNT] * part.start
                yield cells

    def _summed(self, part: Slice, rows: slice) -> CellSums:
        origin, offsets = self.piece.origin, part.xyz[:, rows]
        seconds = None if part.seconds is None else part.seconds[rows]
        if self.move is None:
            return sum_cells(offsets, origin, self.side, seconds)
        linear, translation = self.move.matrix[:3, :3], self.move.matrix[:3, 3]
        moved_origin = linear @ origin + translation
        if self.move.varies:
            sample = part.taken(rows, origin, with_columns=True)
            moved = np.ascontiguousarray((moved_sample(self.move, sample) - moved_origin).T)
            shifts = moved - offsets + (moved_origin - origin)[:, None]
            return sum_cells(moved, moved_origin, self.side, seconds, shifts)
        # Under a matrix the mean of the points' shifts is the shift of their mean, which saves three sums.
        cells = sum_cells(linear.astype(offsets.dtype) @ offsets, moved_origin, self.side, seconds)
        arms = cells.centroids(self.side) - moved_origin[:, None]
        shifts = (np.eye(3) - np.linalg.inv(linear)) @ arms + (moved_origin - origin)[:, None]
        return CellSums(cells.place, cells.lowest, np.vstack([cells.sums, shifts * cells.sums[COUNT]]))


class Run(NamedTuple):
    """Where some of a body's cells in one sheet are stored."""

    body: int
    key: str
    offset: int

    def read(self, workspace: Workspace) -> CellSums:
        path = workspace.table(self.key)
        try:
            with path.open("rb") as stream:
                stream.seek(self.offset)
                table = np.load(stream)
        except (OSError, ValueError, EOFError):
            raise InputError(f"the working file {path} is lost; delete {workspace.folder}") from None
        return CellSums(table[:2].astype(np.int64), table[2], table[3:])
