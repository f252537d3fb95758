"""How far to trust each region's gaps, judged by what the fit leaves of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcreg.network.gaps import Gaps, medians, numbered

_MEDIAN_SQUARE = 0.455  # of a standard normal number
_INFLATIONS = (1.0, 1.5, 2.2, 3.3, 5.0)  # cells of several grids share points, and so overrate a region
_FEWEST_GAPS = 20  # for a pair of bodies to be called better than the survey as a whole
_TAILS = 4.0  # the degrees of freedom of Student's t


class Misses(NamedTuple):
    """What a fit leaves of each gap."""

    seen: Float[np.ndarray, " n"]
    unseen: Float[np.ndarray, " n"]  # when the gap's fold is held out

    @property
    def own(self) -> Float[np.ndarray, " n"]:
        """The size of the gap's own error: a fit hides it by as much as holding out magnifies it."""
        return np.sqrt(np.abs(self.seen * self.unseen))


@dataclass(frozen=True)
class Trust:
    variance: Float[np.ndarray, " n"]  # of each gap, as the misses show it
    weight: Float[np.ndarray, " n"]

    def losses(self, misses: Misses) -> Float[np.ndarray, " n"]:
        return _losses(misses.unseen**2 / self.variance)


def _losses(squares: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return (_TAILS + 1) * np.log1p(squares / _TAILS)


def judged(gaps: Gaps, left: Misses) -> Trust:
    """Each pair of bodies is held to its own standard, so one that still drifts is not taken for outliers."""
    pair, misses = numbered(*gaps.bodies.T), left.own
    kind = numbered(pair, gaps.are_level.astype(int))
    variance = min(
        (_with_floor(inflation * gaps.variance, misses, kind) for inflation in _INFLATIONS),
        key=lambda variance: (_losses(misses**2 / variance) + np.log(variance)).sum(),
    )
    squares = misses**2 / variance
    return Trust(variance, gaps.share * (_TAILS + 1) / (_TAILS + squares) / variance)


def _with_floor(
    variance: Float[np.ndarray, " n"], misses: Float[np.ndarray, " n"], kind: Int[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Add what does not average out over a region: enough to make each kind's median miss a normal one."""
    excess, counts = misses**2 / _MEDIAN_SQUARE - variance, np.bincount(kind)
    floors = medians(excess, kind, len(counts))
    floors = np.where(counts < _FEWEST_GAPS, np.maximum(floors, np.median(excess)), floors)
    return variance + np.maximum(floors, 0)[kind]
