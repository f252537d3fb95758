"""The sheets of a difference map, as their tasks leave them in the workspace."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.survey.quality.overlaps import SHEET
from pcreg.survey.running.workspace import Workspace

Image = Float[np.ndarray, "sheet sheet"]  # the first row is the southernmost; NaN where there is no overlap


class Layers(NamedTuple):
    difference: Image  # the other bodies less the reference
    noise: Image  # its standard error, from the scatter and roughness of the two surfaces
    misplaced: Image  # the registration's error in height, which grows with the slope


@dataclass(frozen=True)
class Sheets:
    keys: dict[tuple[int, int], str]  # by column and row
    side: float  # of a cell
    origin: tuple[float, float] = (0.0, 0.0)  # a corner of the first cell of the sheet (0, 0)

    def cells(self, workspace: Workspace) -> Iterator[tuple[tuple[int, int], np.ndarray, np.ndarray]]:
        """From the north-west, each sheet that has any: its place, its cells, and a row for each layer."""
        for place in sorted(self.keys, key=lambda place: (-place[1], place[0])):
            record = workspace.finished(self.keys[place])
            if len(cell := record.get("against_cell", ())):
                yield place, np.asarray(cell), record["against"]


def as_layers(cell: np.ndarray, values: Float[np.ndarray, "3 n"]) -> Layers:
    images = np.full((3, SHEET * SHEET), np.nan, np.float32)
    images[:, cell] = values
    return Layers(*images.reshape(3, SHEET, SHEET))
