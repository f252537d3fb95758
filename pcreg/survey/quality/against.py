"""The signed difference from the fixed bodies in one sheet, from the planes of its cells."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.survey.quality.cells import Planes
from pcreg.survey.quality.overlaps import SHEET, Overlap
from pcreg.survey.running.workspace import Record


class Sigma(NamedTuple):
    """The error of a body's registration."""

    height: float = 0.0
    plan: float = 0.0  # along one axis

    def on(self, slope: Float[np.ndarray, "2 ..."]) -> Float[np.ndarray, "..."]:
        """The error in height that it makes on such ground."""
        return np.sqrt(self.height**2 + self.plan**2 * (slope**2).sum(0))


UNKNOWN = Sigma()


class Against:
    """Where several pairs cover a cell, it gets their mean, weighted by their noise."""

    def __init__(self, planes: Mapping[int, Planes], sigmas: Mapping[int, Sigma | None]) -> None:
        """A body's sigma is None if it is fixed."""
        self._planes, self._sigmas = planes, sigmas
        self._sums = np.zeros((4, SHEET * SHEET))

    def add(self, overlap: Overlap) -> None:
        first, second = (self._sigmas[end] for end in overlap.ends)
        if (first is None) == (second is None):
            return
        (a, b), (i, j) = (self._planes[end] for end in overlap.ends), overlap.rows
        variance, slope = a.variance[i] + b.variance[j] + 1e-12, (a.slope[:, i] + b.slope[:, j]) / 2
        difference = overlap.difference[-1] * (1 if second is None else -1)
        misplaced = (first or second or UNKNOWN).on(slope)
        layers = np.array([np.ones(len(variance)), difference, variance**0.5, misplaced])
        self._sums[:, overlap.cell] += layers / variance

    def record(self) -> Record:
        """The cells, and in them the difference, its noise, and the registration's error in height."""
        cell = np.flatnonzero(self._sums[0] > 0)
        layers = self._sums[1:, cell] / self._sums[0, cell]
        return {"against_cell": cell.astype(np.uint16), "against": layers.astype(np.float32)}
