"""A correction that changes from place to place: a bicubic spline over a rectangle of the map."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcreg.correction import Bend, Fields, Vectors
from pcreg.correction.drift import spline_weights

AXES = ("east", "north", "height")

_BATCH = 1 << 13  # points; their temporaries stay in the processor's cache
_LARGEST = 1e15


class Lattice(NamedTuple):
    """A rectangle cut into equal cells, whose corners are the knots."""

    centre: tuple[float, float]
    sides: tuple[float, float]  # its length, and its width to the left of that
    angle: float  # of its length, in radians anticlockwise from the x axis
    cells: tuple[int, int]

    @property
    def knots(self) -> tuple[int, int]:
        """How many coefficients a spline has along it, and across."""
        return self.cells[0] + 3, self.cells[1] + 3

    def within(self, points: Vectors) -> Float[np.ndarray, "2 n"]:
        """From -1 to 1 along it and across. A point outside counts as the nearest on its edge."""
        x, y = points[:, 0] - self.centre[0], points[:, 1] - self.centre[1]
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        along, across = (x * cos + y * sin) * (2 / self.sides[0]), (y * cos - x * sin) * (2 / self.sides[1])
        return np.clip([along, across], -1, 1)

    def weights(self, points: Vectors) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "2 4 n"]]:
        """The first of the four by four coefficients that shape each point, and their weights each way."""
        (row, along), (column, across) = (
            spline_weights((place + 1) * (cells / 2), cells)
            for place, cells in zip(self.within(points), self.cells, strict=True)
        )
        return row * self.knots[1] + column, np.array([along, across])

    @property
    def stencil(self) -> Int[np.ndarray, "4 4"]:
        """Those coefficients, counted from the first."""
        return np.add.outer(self.knots[1] * np.arange(4), np.arange(4))


@dataclass(frozen=True, eq=False)
class Warp(Bend):
    """It acts after the body's matrix. Beyond its rectangle it keeps the value that it has at the edge."""

    kind = "warp"
    turns = False  # a dome of a metre over a kilometre turns a normal by a fifth of a degree

    lattice: Lattice
    coefficients: Float[np.ndarray, "3 along across"]  # of the shifts along `AXES`

    @cached_property
    def _moving(self) -> list[tuple[int, Float[np.ndarray, " knots"]]]:
        return [(axis, own.ravel()) for axis, own in enumerate(self.coefficients) if own.any()]

    def shifts(self, points: Vectors, times: Any = None, fields: Fields | None = None) -> Vectors:
        shifts = np.zeros((len(points), 3))
        for start in range(0, len(points), _BATCH):
            rows = slice(start, start + _BATCH)
            first, (along, across) = self.lattice.weights(points[rows])
            knots = first + self.lattice.stencil[..., None]
            for axis, values in self._moving:
                shifts[rows, axis] = np.einsum("in,ijn,jn->n", along, values.take(knots), across)
        return shifts

    def as_json(self) -> dict[str, Any]:
        centre, sides, angle, _ = self.lattice
        shifts = dict(zip(AXES, self.coefficients.tolist(), strict=True))
        return {"centre": list(centre), "sides": list(sides), "angle": angle, **shifts}

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Warp":
        coefficients, angle = np.array([entry[name] for name in AXES], float), float(entry["angle"])
        (x, y), (length, width) = (map(float, entry[name]) for name in ("centre", "sides"))
        if not (np.abs(np.r_[coefficients.ravel(), x, y, length, width, angle]) < _LARGEST).all():
            raise ValueError("a warp holds a value that is not finite, or is absurdly large")
        if min(length, width) < 1 / _LARGEST:
            raise ValueError("a warp's sides must be above 0")
        if coefficients.ndim != 3 or min(coefficients.shape[1:]) < 4:
            raise ValueError("each of a warp's splines needs a table of at least four by four coefficients")
        cells = coefficients.shape[1] - 3, coefficients.shape[2] - 3
        return Warp(Lattice((x, y), (length, width), angle, cells), coefficients)
