"""Sums over an overlap's cells. They add from sheet to sheet and from pair to pair, and give the figures."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from pcreg.survey.quality import sizes
from pcreg.survey.quality.figures import Figures, Place
from pcreg.survey.quality.overlaps import SHEET, Overlap

PATCH = 4  # cells along the side of a place; their mean has a quarter of one cell's noise
PLACES_APART = 6  # patches between two of the worst places, so that one fault is not listed as many
PLACES_A_SHEET = 3  # of each pair
_LEAST_IN_PATCH = 4  # cells
_PERCENTILES = (50, 95, 99)
_MOST_FAR_SHARE = 0.05  # of the cells, for there to be a vertical difference before
_COPIED_SHARE = 0.2  # of the cells; at the edge of a narrow overlap, one copy has only part of a cell


@dataclass(frozen=True)
class Tally:
    counts: Int[np.ndarray, "5"]  # of cells: shared, gentle, objects, far and copied, as `Overlap` has them
    sums: Float[np.ndarray, "states 3"]  # of the differences, their sizes and their squares
    sizes: Int[np.ndarray, "states bins"]

    @staticmethod
    def of(overlap: Overlap) -> "Tally":
        gentle = overlap.difference[:, overlap.gentle]
        return Tally(
            np.array([len(overlap.cell), gentle.shape[1], overlap.objects, overlap.far, overlap.copied]),
            np.array([gentle.sum(1), np.abs(gentle).sum(1), (gentle**2).sum(1)]).T,
            np.array([sizes.count_sizes(state) for state in gentle], np.int32),
        )

    @staticmethod
    def empty(states: int) -> "Tally":
        return Tally(np.zeros(5, np.int64), np.zeros((states, 3)), np.zeros((states, sizes.BINS), np.int64))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.counts + other.counts, self.sums + other.sums, self.sizes + other.sizes)

    @property
    def is_copy(self) -> bool:
        shared, *_, copied = self.counts.tolist()
        return bool(copied > _COPIED_SHARE * shared)

    def figures(self, side: float, worst: tuple[Place, ...]) -> Figures:
        shared, cells, objects, far, _ = self.counts.tolist()
        means = (self.sums / max(cells, 1)).tolist()

        def if_measured(value: float) -> float | None:
            return value if cells else None

        has_before = len(means) > 1 and far <= _MOST_FAR_SHARE * cells
        return Figures(
            rmsdz=if_measured(means[-1][2] ** 0.5),
            rmsdz_before=if_measured(means[0][2] ** 0.5) if has_before else None,
            mean=if_measured(means[-1][0]),
            mean_abs=if_measured(means[-1][1]),
            percentiles={str(p): if_measured(sizes.quantile(self.sizes[-1], p / 100)) for p in _PERCENTILES},
            cells=cells,
            area=cells * side**2,
            overlap_area=shared * side**2,
            objects=objects,
            worst=worst,
        )


def patch_means(overlap: Overlap, cells: int = PATCH) -> Float[np.ndarray, "patches 3"]:
    """The column and row in the sheet, and the mean difference, of each patch of so many cells a side."""
    row, column = np.divmod(overlap.cell[overlap.gentle], SHEET)
    patch = row // cells * SHEET + column // cells
    counts = np.bincount(patch)
    full = np.flatnonzero(counts >= _LEAST_IN_PATCH)
    values = column + 0.5, row + 0.5, overlap.difference[-1, overlap.gentle]
    return np.array([np.bincount(patch, each)[full] / counts[full] for each in values]).T


def worst_patches(overlap: Overlap) -> Float[np.ndarray, "places 3"]:
    means = patch_means(overlap)
    return means[worst_apart(means, PLACES_APART * PATCH, PLACES_A_SHEET)]


def worst_apart(places: Float[np.ndarray, "n 3"], distance: float, most: int) -> list[int]:
    """The rows (x, y, difference) that differ most, none of them near a worse one."""
    x, y, size = places[:, 0], places[:, 1], np.abs(places[:, 2])
    chosen: list[int] = []
    while len(chosen) < most and size.max(initial=-1) >= 0:
        chosen.append(worst := int(size.argmax()))
        size[np.maximum(np.abs(x - x[worst]), np.abs(y - y[worst])) < distance] = -1
    return chosen
