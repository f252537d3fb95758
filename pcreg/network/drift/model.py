"""The unknowns of each line, how they move its points, and how they vary before any data are seen.

A line has a rigid motion, five constants of its swath, and six splines in time. Every unknown is scaled to
be a length: about how far it moves the line's points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse, special
from scipy.sparse.linalg import splu

from pcreg.correction.drift import IN_TIME, Drift, displacement, spline_weights
from pcreg.network.drift.gaps import Gaps
from pcreg.network.drift.lines import Line
from pcreg.network.observations import Block, Unknowns

# Unknowns of one kind share a prior size.
RIGID_KINDS, SWATH_KINDS, SPLINE_KINDS = [0, 0, 1, 2, 2, 3], [4, 5, 6, 7, 8], [9, 9, 10, 11, 12, 13]
ANGLE_KINDS, KINDS = SWATH_KINDS + SPLINE_KINDS[3:], 14
TILT_KIND, UPWARD_KINDS, SIDEWAYS_KINDS = 2, [8, 10, 11, 12], [9, 13]
_RIGID, _STEADY, _SPLINES = len(RIGID_KINDS), len(RIGID_KINDS + SWATH_KINDS), len(IN_TIME)
_SWATH_TERMS = slice(4, 9)  # pitch, yaw, widen, lengthen, bow; the rigid motion holds a steady roll
_LEVER_POWERS = np.array([0, 0, 0, 1, 1, 1, 1, 1, 2])  # of each term
# Before any data, a spline is white noise that has been smoothed this many times, over this many knots.
_ORDER, _MEMORY_KNOTS = 4, 3.0


@dataclass(frozen=True, eq=False)
class Model:
    lines: Sequence[Line]
    movable: Bool[np.ndarray, "lines 6"]  # the rigid unknowns that are free; a line with none is held
    step: float  # seconds between knots

    @cached_property
    def _intervals(self) -> Int[np.ndarray, " lines"]:
        return np.array([max(1, int(np.ceil(line.duration / self.step))) for line in self.lines])

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns(_STEADY + _SPLINES * (self._intervals + 3))

    @cached_property
    def owners(self) -> Int[np.ndarray, " unknowns"]:
        return np.repeat(np.arange(len(self.lines)), self.unknowns.sizes)

    @cached_property
    def kinds(self) -> Int[np.ndarray, " unknowns"]:
        return np.concatenate([RIGID_KINDS + SWATH_KINDS + SPLINE_KINDS * (n + 3) for n in self._intervals])

    @cached_property
    def rigid_columns(self) -> Int[np.ndarray, "lines 6"]:
        return self.unknowns.columns(np.arange(len(self.lines)), np.arange(_RIGID))

    @cached_property
    def free(self) -> Bool[np.ndarray, " unknowns"]:
        free = self.movable[self.owners].sum(1) > 0
        free[self.rigid_columns] = self.movable
        return free

    def slopes(
        self,
        lines: Int[np.ndarray, " n"],
        points: Float[np.ndarray, "n 3"],
        times: Float[np.ndarray, " n"],
        directions: Float[np.ndarray, "n 3"],
    ) -> Block:
        """How far each unknown moves each point along its direction."""
        slopes = np.empty((len(lines), _STEADY + 4 * _SPLINES))
        within = np.tile(np.arange(slopes.shape[1], dtype=np.int32), (len(lines), 1))
        order = np.argsort(lines, kind="stable")
        for number, rows in enumerate(np.split(order, np.bincount(lines).cumsum()[:-1])):
            line, along = self.lines[number], directions[rows]
            offsets = line.track.offsets(points[rows], times[rows])
            moves = displacement(np.diag(line.radius**-_LEVER_POWERS)[..., None], offsets)
            terms = np.einsum("atn,na->nt", moves, along)
            first, weights = spline_weights((times[rows] - line.start) / self.step, self._intervals[number])
            turns = np.cross(points[rows] - line.centre, along) @ line.turn_axes.T
            in_time = (weights.T[:, :, None] * terms[:, None, :_SPLINES]).reshape(len(rows), 4 * _SPLINES)
            slopes[rows] = np.c_[along, turns, terms[:, _SWATH_TERMS], in_time]
            within[rows, _STEADY:] += _SPLINES * first[:, None]
        return Block(slopes[:, None], self.unknowns.columns(lines, within), np.zeros((len(lines), 1)))

    def design(self, gaps: Gaps) -> sparse.csr_array:
        """How each unknown changes each gap."""
        first, second = (
            self.slopes(gaps.lines[:, end], gaps.position, gaps.times[:, end], gaps.direction)
            for end in (0, 1)
        )
        return first.design(len(self.unknowns)) - second.design(len(self.unknowns))

    def work(self, gaps: Gaps) -> float:
        """About how many multiplications a factorisation takes, found by one on a single unknown a knot."""
        starts = np.array([line.start for line in self.lines])[gaps.lines]
        first = spline_weights((gaps.times - starts) / self.step, self._intervals[gaps.lines])[0]
        knots = Unknowns(self._intervals + 3)
        ends = np.unique((knots.starts[gaps.lines] + first) @ [len(knots), 1])
        columns = (np.stack(np.divmod(ends, len(knots)), 1)[..., None] + np.arange(4)).reshape(-1, 8)
        pattern = Block(np.ones((len(ends), 1, 8)), columns, np.zeros((len(ends), 1))).design(len(knots))
        normal = sparse.csc_array(pattern.T @ pattern + sparse.eye_array(len(knots)))
        lower = splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L
        return float(_SPLINES**3 * (np.diff(lower.indptr).astype(float) ** 2).sum())

    @cached_property
    def whitening(self) -> sparse.csr_array:
        """Turns unknowns of size 1 into independent numbers of unit variance, one for each."""
        blocks = []
        for intervals in self._intervals:
            blocks += [
                sparse.eye_array(_STEADY),
                sparse.kron(_whitening(intervals + 3), np.eye(_SPLINES), "csr"),
            ]
        whole = sparse.csr_array(sparse.block_diag(blocks))
        whole.eliminate_zeros()
        return whole

    def motions(self, values: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, "lines 7"]:
        """Each line's rigid motion about its centre."""
        rigid = values[self.rigid_columns]
        turns = [row @ line.turn_axes for row, line in zip(rigid[:, 3:], self.lines, strict=True)]
        return np.c_[rigid[:, :3], turns, np.zeros(len(rigid))]

    def values_of(self, motions: Float[np.ndarray, "lines 7"]) -> Float[np.ndarray, " unknowns"]:
        """The unknowns that make these rigid motions, as far as they are free."""
        turns = np.linalg.solve([line.turn_axes.T for line in self.lines], motions[:, 3:6, None])[..., 0]
        values = np.zeros(len(self.unknowns))
        values[self.rigid_columns] = np.c_[motions[:, :3], turns] * self.movable
        return values

    def drifts(self, values: Float[np.ndarray, " unknowns"]) -> dict[int, Drift]:
        """All but the rigid motion, for the lines that have any more."""
        drifts = {}
        for number, own in enumerate(np.split(values, self.unknowns.starts[1:-1])):
            if own[_RIGID:].any():
                line, steady = self.lines[number], np.zeros(len(_LEVER_POWERS))
                steady[_SWATH_TERMS], levers = own[_RIGID:_STEADY], line.radius**_LEVER_POWERS
                splines = (own[_STEADY:].reshape(-1, _SPLINES) + steady[:_SPLINES]) / levers[:_SPLINES]
                constants, fade = (steady / levers)[_SPLINES:], max(2 * _MEMORY_KNOTS * self.step, 2.0)
                drifts[number] = Drift(line.track, line.start, self.step, splines, constants, fade)
        return drifts


def _whitening(knots: int) -> sparse.csr_array:
    """For a steady autoregression with one repeated pole: Matérn's process, on knots.

    It is smooth, and far from any data it returns to 0 with a bounded variance.
    """
    pole, lags, first = np.exp(-1 / _MEMORY_KNOTS), np.arange(int(50 * _MEMORY_KNOTS)), np.arange(_ORDER)
    response = special.comb(lags + _ORDER - 1, _ORDER - 1) * pole**lags
    covariances = np.array([response[lag:] @ response[: len(lags) - lag] for lag in first])
    correlations = covariances[np.abs(first - first[:, None])] / covariances[0]
    count = max(knots, _ORDER + 1)
    opening = np.zeros((_ORDER, count))
    opening[:, :_ORDER] = np.linalg.inv(np.linalg.cholesky(correlations))
    taps = np.poly([pole] * _ORDER)[::-1] * np.sqrt(covariances[0])
    later = sparse.diags_array(taps, offsets=range(_ORDER + 1), shape=(count - _ORDER, count))
    return sparse.csr_array(sparse.vstack([opening, later]))[:knots, :knots]
