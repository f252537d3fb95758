"""The warp of each body: a dome, which is quadratic, and a spline for whatever slow bend is left.

The dome goes on beyond the overlap, as a wrong lens model's does. The spline dies away there.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from pcreg.correction.warp import Lattice, Warp
from pcreg.network.drift.term import spline_whitening
from pcreg.network.terms import Columns, Kind, Spots, Term, sparse_rows

# Each of the dome's unknowns moves points along one axis of the map, by a power of their place along the
# body and one of their place across. The matrix holds the shift and the tilt.
_DOME = np.array(
    [
        *((axis, *powers) for axis in (0, 1) for powers in ((1, 0), (0, 1))),
        *((axis, *powers) for axis in (0, 1, 2) for powers in ((2, 0), (1, 1), (0, 2))),
    ]
)
_STRETCH, _BOW, _BOWL, _SPLINE_IN_PLAN, _SPLINE_IN_HEIGHT = range(5)
# On gentle slopes a bend in plan can pass for one in height, so it is the last to be believed.
_TIERS = (3, 3, 1, 4, 2)
_DOME_KINDS = [_STRETCH] * 4 + [_BOW] * 6 + [_BOWL] * 3
_SPLINE_KINDS = [_SPLINE_IN_PLAN, _SPLINE_IN_PLAN, _SPLINE_IN_HEIGHT]
_USUAL_SHARE = 1e-3  # of a body's width: 20 cm over 200 m
# Cells across a square of the body's area. With more, a spline could follow the ground that subsided.
_FIRST_CELLS, _MOST_CELLS = 1.5, 6.0
_MEMORY_KNOTS = 0.8  # so a spline is correlated over about two cells
_MOST_CELLS_ALONG = 64  # a corridor


@dataclass(frozen=True, eq=False)
class Warps(Term):
    boxes: Mapping[int, Lattice]  # by body, around it as its matrix first placed it
    fineness: float  # as `_MOST_CELLS`

    hides_rims = False  # it is made finer only once the changed ground has been found

    @staticmethod
    def of(outlines: Mapping[int, Float[np.ndarray, "corners 2"]]) -> "Warps":
        boxes = {body: box_around(corners) for body, corners in outlines.items()}
        return Warps(np.zeros(0), boxes, 0)._cut(_FIRST_CELLS)

    def _cut(self, fineness: float) -> Self:
        term = replace(self, fineness=fineness)
        return replace(term, values=np.zeros(term._starts[-1]))

    def finer(self) -> Self | None:
        return self._cut(2 * self.fineness) if self.fineness < _MOST_CELLS else None

    def coarser(self) -> Self | None:
        return self._cut(self.fineness / 2) if self.fineness > 1 else None

    @cached_property
    def _lattices(self) -> dict[int, Lattice]:
        lattices = {}
        for body, box in self.boxes.items():
            cells = np.rint(self.fineness * np.divide(box.sides, _width(box))).clip(1, _MOST_CELLS_ALONG)
            lattices[body] = box._replace(cells=(int(cells[0]), int(cells[1])))
        return lattices

    @cached_property
    def _knots(self) -> Int[np.ndarray, " bodies"]:
        return np.array([np.prod(lattice.knots) for lattice in self._lattices.values()])

    @cached_property
    def _starts(self) -> Int[np.ndarray, " bodies+1"]:
        return np.cumsum([0, *(len(_DOME) + 3 * self._knots)])

    @property
    def kinds(self) -> tuple[Kind, ...]:
        usual = _USUAL_SHARE * float(np.median([_width(box) for box in self.boxes.values()]))
        return tuple(Kind(usual, tier=tier) for tier in _TIERS)

    @cached_property
    def columns(self) -> Columns:
        kinds, axes = (
            np.concatenate([np.r_[dome, np.repeat(spline, knots)] for knots in self._knots])
            for dome, spline in ((_DOME_KINDS, _SPLINE_KINDS), (_DOME[:, 0], range(3)))
        )
        return Columns(np.repeat(list(self.boxes), np.diff(self._starts)), kinds, axes)

    @cached_property
    def whitening(self) -> sparse.csr_array:  # type: ignore[override]
        blocks = []
        for lattice in self._lattices.values():
            spline = sparse.kron(*(spline_whitening(knots, _MEMORY_KNOTS) for knots in lattice.knots))
            blocks += [sparse.eye_array(len(_DOME)), spline, spline, spline]
        return sparse.block_diag(blocks, "csr")

    def slopes(self, spots: Spots, directions: Float[np.ndarray, "n 3"]) -> sparse.csr_array:
        slopes = np.zeros((len(spots), len(_DOME) + 3 * 16))
        columns = np.tile(np.arange(slopes.shape[1]), (len(spots), 1))
        starts = dict(zip(self.boxes, self._starts.tolist(), strict=False))
        for body, rows in spots.by_body():
            if (lattice := self._lattices.get(body)) is None:
                continue
            points, facing = spots.points[rows], directions[rows]
            dome = _dome(*lattice.within(points)).T * facing[:, _DOME[:, 0]]
            first, (along, across) = lattice.weights(points)
            slopes[rows] = np.c_[
                dome, np.einsum("na,in,jn->naij", facing, along, across).reshape(len(rows), -1)
            ]
            knots = np.add.outer(np.prod(lattice.knots) * np.arange(3), lattice.stencil).ravel()
            columns[rows, len(_DOME) :] = len(_DOME) + first[:, None] + knots
            columns[rows] += starts[body]
        return sparse_rows(slopes, columns, len(self.values))

    def bends(self) -> dict[int, Warp]:
        parts = zip(self._lattices.items(), np.split(self.values, self._starts[1:-1]), strict=True)
        return {body: _as_one_spline(lattice, own) for (body, lattice), own in parts if own.any()}


def _width(box: Lattice) -> float:
    return float(np.sqrt(np.prod(box.sides)))


def _dome(
    along: np.ndarray, across: np.ndarray, steps: tuple[float, float] = (0, 0)
) -> Float[np.ndarray, "unknowns ..."]:
    """Legendre's polynomials, which add nothing to the shift or the tilt of the whole body.

    At knots these `steps` apart, they are the coefficients of the cubic splines that equal them (Marsden).
    """
    first, second = (
        np.array([np.ones_like(place), place, 1.5 * (place**2 - step**2 / 3) - 0.5])
        for place, step in zip((along, across), steps, strict=True)
    )
    return first[_DOME[:, 1]] * second[_DOME[:, 2]]


def _as_one_spline(lattice: Lattice, values: Float[np.ndarray, " k"]) -> Warp:
    steps = 2 / lattice.cells[0], 2 / lattice.cells[1]
    places = [step * (np.arange(knots) - 1) - 1 for step, knots in zip(steps, lattice.knots, strict=True)]
    along, across = np.meshgrid(*places, indexing="ij")
    coefficients = values[len(_DOME) :].reshape(3, *lattice.knots).copy()
    np.add.at(coefficients, _DOME[:, 0], values[: len(_DOME), None, None] * _dome(along, across, steps))
    return Warp(lattice, coefficients)


def box_around(corners: Float[np.ndarray, "corners 2"]) -> Lattice:
    """The least rectangle, as one cell."""
    import shapely

    middle = corners.mean(0)
    hull = shapely.MultiPoint(corners - middle).convex_hull.buffer(
        1e-3 * np.ptp(corners, axis=0).max() + 1e-9
    )
    first, second, third, _, _ = shapely.get_coordinates(shapely.oriented_envelope(hull))
    (x, y), (east, north) = (middle + (first + third) / 2).tolist(), (second - first).tolist()
    sides = float(np.hypot(east, north)), float(np.hypot(*(third - second)))
    return Lattice((x, y), sides, float(np.arctan2(north, east)), (1, 1))
