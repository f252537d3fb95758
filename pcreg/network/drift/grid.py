"""How large the cells are, the regions that hold them, and the squares in which the work is done."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_CELL_SPACINGS = 3.0  # so a cell holds nine points of a line
_LEAST_CELL_METRES = 0.8  # a dense survey is also a thick one, and smaller cells would not look flat
# A wide region has more cells to outvote a bad one, but the aircraft must cross it before the error changes.
_FEWEST_CELLS_ACROSS, _MOST_CELLS_ACROSS, _WIDEST_REGION_METRES = 2.6, 7, 15.0
_SQUARE_POINTS = 250_000  # of one line


class Grid(NamedTuple):
    cell: float
    region_side: float
    regions: int  # across a square
    stride: int = 1  # only every so many regions are measured, each way
    tilt: float = 0.0  # how steeply a gap may change across a region, however well the bodies are placed

    @staticmethod
    def of(density: float, metre: float) -> "Grid":
        """From one line's points in a unit of area."""
        cell = max(_CELL_SPACINGS / np.sqrt(density), _LEAST_CELL_METRES * metre)
        side = np.clip(_WIDEST_REGION_METRES * metre, _FEWEST_CELLS_ACROSS * cell, _MOST_CELLS_ACROSS * cell)
        return Grid(float(cell), float(side), max(1, int(np.sqrt(_SQUARE_POINTS / density) / side)))

    @property
    def square_side(self) -> float:
        return self.region_side * self.regions

    @property
    def margin(self) -> float:
        """No drift carries a point farther than this."""
        return 3 * self.cell

    def are_measured(self, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
        east, north = (np.floor(points[:, axis] / self.region_side).astype(int) for axis in (0, 1))
        return (east % self.stride == 0) & (north % self.stride == 0)

    def divisions(self, sizes: Sequence[float]) -> list[int]:
        """How many cells cross a region in grids of about these sizes. No two are the same."""
        chosen: list[int] = []
        for size in sizes:
            wanted = self.region_side / (size * self.cell)
            others = (across for across in range(2, int(wanted) + 2 + len(sizes)) if across not in chosen)
            chosen.append(min((abs(across - wanted), across) for across in others)[1])
        return chosen
