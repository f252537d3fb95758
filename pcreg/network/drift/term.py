"""The drift of flight lines: five constants of each swath, and six splines in time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, special

from pcreg.correction.drift import IN_TIME, Drift, displacement, spline_weights
from pcreg.network.drift.lines import Line
from pcreg.network.terms import Columns, Kind, Spots, Term, sparse_rows

SWATH_TIER, SPLINE_TIER = 1, 2
# The constants are pitch, yaw, widen, lengthen and bow; the matrix holds a steady roll.
_SWATH_TERMS, _STEADY, _SPLINES = slice(4, 9), 5, len(IN_TIME)
_SWATH_KINDS, _SPLINE_KINDS = [0, 1, 2, 3, 4], [5, 5, 6, 7, 8, 9]
_SWATH_MOTIONS, _SPLINE_MOTIONS = [4, 5, 5, 5, 3], [0, 1, 2, 3, 4, 5]
_SHIFT_KINDS = (5, 6)
_LEVER_POWERS = np.array([0, 0, 0, 1, 1, 1, 1, 1, 2])  # of each term
_USUAL_METRES = 0.1
_LARGEST_ANGLE = 0.003  # radians. With no bound, a term that has almost no lever could grow absurdly
_FIRST_STEP_SECONDS, _FINEST_STEP_SECONDS = 0.25, 0.0625
# A wide scanner ties many knots together, so they are refined to at most this many across its radius.
_MOST_KNOTS_A_RADIUS = 24
# Before any data, a spline is white noise that has been smoothed this many times, over this many knots.
_ORDER, _MEMORY_KNOTS = 4, 3.0


@dataclass(frozen=True, eq=False)
class Drifts(Term):
    lines: Mapping[int, Line]  # by body, as its matrix first placed it
    step: float  # seconds between knots
    metre: float  # in the survey's unit

    @staticmethod
    def of(lines: Mapping[int, Line], metre: float) -> "Drifts":
        return Drifts(np.zeros(0), lines, _FIRST_STEP_SECONDS, metre)._spaced(_FIRST_STEP_SECONDS)

    def _spaced(self, step: float) -> Self:
        term = replace(self, step=step)
        return replace(term, values=np.zeros(term._starts[-1]))

    @cached_property
    def _crossing(self) -> float:
        return float(np.median([line.crossing for line in self.lines.values()]))

    def finer(self) -> Self | None:
        finest = max(_FINEST_STEP_SECONDS, min(self._crossing / _MOST_KNOTS_A_RADIUS, _FIRST_STEP_SECONDS))
        return self._spaced(self.step / 2) if self.step / 2 >= finest else None

    def coarser(self) -> Self | None:
        return self._spaced(2 * self.step) if self._intervals.max() > 1 else None

    @cached_property
    def _intervals(self) -> Int[np.ndarray, " lines"]:
        return np.array([max(1, int(np.ceil(line.duration / self.step))) for line in self.lines.values()])

    @cached_property
    def _starts(self) -> Int[np.ndarray, " lines+1"]:
        return np.cumsum([0, *(_STEADY + _SPLINES * (self._intervals + 3))])

    @property
    def kinds(self) -> tuple[Kind, ...]:
        tiers = [SWATH_TIER] * _STEADY + [SPLINE_TIER] * len(set(_SPLINE_KINDS))
        return tuple(Kind(_USUAL_METRES * self.metre, tier=tier) for tier in tiers)

    @cached_property
    def columns(self) -> Columns:
        kinds, motions = (
            np.concatenate([np.r_[steady, np.tile(in_time, count + 3)] for count in self._intervals])
            for steady, in_time in ((_SWATH_KINDS, _SPLINE_KINDS), (_SWATH_MOTIONS, _SPLINE_MOTIONS))
        )
        return Columns(np.repeat(list(self.lines), np.diff(self._starts)), kinds, motions)

    @property
    def largest(self) -> Float[np.ndarray, " k"]:
        radii = np.repeat([line.radius for line in self.lines.values()], np.diff(self._starts))
        return np.where(np.isin(self.columns.kind, _SHIFT_KINDS), np.inf, _LARGEST_ANGLE * radii)

    @property
    def whitening(self) -> sparse.csr_array:
        return sparse.block_diag([_line_whitening(count + 3) for count in self._intervals.tolist()], "csr")

    def slopes(self, spots: Spots, directions: Float[np.ndarray, "n 3"]) -> sparse.csr_array:
        slopes = np.zeros((len(spots), _STEADY + 4 * _SPLINES))
        columns = np.tile(np.arange(slopes.shape[1], dtype=np.int32), (len(spots), 1))
        number_of = {body: number for number, body in enumerate(self.lines)}
        for body, rows in spots.by_body():
            if body not in number_of or spots.times is None:
                continue
            rows = rows[np.isfinite(spots.times[rows])]
            line, number, times = self.lines[body], number_of[body], spots.times[rows]
            offsets = line.track.offsets(spots.points[rows], times)
            moves = displacement(np.diag(line.radius**-_LEVER_POWERS)[..., None], offsets)
            terms = np.einsum("atn,na->nt", moves, directions[rows])
            first, weights = spline_weights((times - line.start) / self.step, self._intervals[number])
            in_time = (weights.T[:, :, None] * terms[:, None, :_SPLINES]).reshape(len(rows), 4 * _SPLINES)
            slopes[rows] = np.c_[terms[:, _SWATH_TERMS], in_time]
            columns[rows] += self._starts[number]
            columns[rows, _STEADY:] += _SPLINES * first[:, None]
        return sparse_rows(slopes, columns, len(self.values))

    def bends(self) -> dict[int, Drift]:
        drifts, fade = {}, max(2 * _MEMORY_KNOTS * self.step, 2.0)
        for (body, line), own in zip(
            self.lines.items(), np.split(self.values, self._starts[1:-1]), strict=True
        ):
            if own.any():
                steady, levers = np.zeros(len(_LEVER_POWERS)), line.radius**_LEVER_POWERS
                steady[_SWATH_TERMS] = own[:_STEADY]
                splines = (own[_STEADY:].reshape(-1, _SPLINES) + steady[:_SPLINES]) / levers[:_SPLINES]
                constants = (steady / levers)[_SPLINES:]
                drifts[body] = Drift(line.track, line.start, self.step, splines, constants, fade)
        return drifts

    @property
    def varies(self) -> bool:
        """Whether any line changes in time, beyond the constants of its swath."""
        return bool(self.values[self.columns.kind >= _STEADY].any())


@cache
def _line_whitening(knots: int) -> sparse.coo_array:
    splines = sparse.kron(spline_whitening(knots), sparse.eye_array(_SPLINES), "csr")
    return sparse.block_diag([sparse.eye_array(_STEADY), splines], "coo")


def spline_whitening(knots: int, memory: float = _MEMORY_KNOTS) -> sparse.csr_array:
    """For a steady autoregression with one repeated pole: Matérn's process, on knots.

    It is smooth, and far from any data it returns to 0 with a bounded variance.
    """
    pole, lags, first = np.exp(-1 / memory), np.arange(int(50 * memory)), np.arange(_ORDER)
    response = special.comb(lags + _ORDER - 1, _ORDER - 1) * pole**lags
    covariances = np.array([response[lag:] @ response[: len(lags) - lag] for lag in first])
    correlations = covariances[np.abs(first - first[:, None])] / covariances[0]
    count = max(knots, _ORDER + 1)
    opening = np.zeros((_ORDER, count))
    opening[:, :_ORDER] = np.linalg.inv(np.linalg.cholesky(correlations))
    taps = np.poly([pole] * _ORDER)[::-1] * np.sqrt(covariances[0])
    later = sparse.diags_array(taps, offsets=range(_ORDER + 1), shape=(count - _ORDER, count))
    return sparse.csr_array(sparse.vstack([opening, later]))[:knots, :knots]
