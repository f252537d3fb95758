"""Sum up a region's cells as at most three gaps for each pair of visits, so the network stays small."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from pcreg.network.drift.cells import Cells
from pcreg.network.gaps import Gaps, members, numbered

_ROUNDS = 4
_OUTLIER_SIGMAS = 2.5  # a cell this far from its region's shift has half its weight
_REAL_RELIEF = 4.0  # a direction counts if the cells face it this many times more than their noise would
_LEVEL_SIGMAS, _LEVEL_SLOPE = 4.0, 0.005  # a slope within either may be noise, and says nothing of position


def summed_up(grids: Sequence[Cells], slack: float, tilt: float) -> Gaps:
    """The standard deviations `slack` and `tilt` say how far the visits may still lie apart, and lean."""
    cells = Gaps.joined([grid.gaps for grid in grids])
    if not len(cells):
        return cells
    pair = numbered(*np.concatenate([grid.visits for grid in grids]).T)
    normals, gaps, weights = np.ascontiguousarray(cells.direction.T), cells.gap, 1 / cells.variance
    for done in range(_ROUNDS):
        information, load = _normal_equations(pair, normals, gaps, weights)
        shift = np.linalg.solve(information + np.eye(3) / slack**2, load[..., None])[..., 0]
        misses = gaps - (shift.T.take(pair, 1) * normals).sum(0)
        weights = 1 / (cells.variance + (misses / _OUTLIER_SIGMAS) ** 2)
        if done == _ROUNDS // 2 - 1:
            normals, gaps = _untilted(cells, pair, weights, tilt)

    information, load = _normal_equations(pair, normals, gaps, weights)
    strengths, axes = np.linalg.eigh(information)
    axes *= np.where(axes[:, 2:] < 0, -1, 1)
    false_weights = weights * np.concatenate([grid.tilt_variance for grid in grids])
    one_cell, found = members(pair), []
    for strength, axis in zip(strengths.T, axes.transpose(2, 0, 1), strict=True):
        facing = (axis.T.take(pair, 1) * normals).sum(0) ** 2
        noise = np.bincount(pair, false_weights * (1 - facing))
        real = np.flatnonzero(strength > _REAL_RELIEF * noise + 1e-9 * strengths[:, -1])
        # A direction is measured where and when the cells that face it were.
        columns = (*cells.times.T, *cells.position.T, cells.share)
        means = np.array([np.bincount(pair, weights * facing * column)[real] for column in columns])
        means = (means / np.bincount(pair, weights * facing)[real]).T
        gap, rows = (load * axis).sum(1)[real] / strength[real], one_cell[real]
        # The cells' errors of tilt average out over the region.
        unsure = (
            np.bincount(pair, false_weights * weights)[real]
            / np.bincount(pair, weights)[real] ** 2
            * len(grids)
        )
        level = (axis[real, :2] ** 2).sum(1) < np.maximum(_LEVEL_SIGMAS**2 * unsure, _LEVEL_SLOPE**2)
        found.append(
            Gaps(
                cells.region[rows],
                cells.bodies[rows],
                means[:, :2],
                means[:, 2:5],
                np.where(level[:, None], [0, 0, 1], axis[real]),
                gap,
                1 / strength[real],
                means[:, 5],
            )
        )
    return Gaps.joined(found)


def _untilted(
    cells: Gaps, pair: Int[np.ndarray, " n"], weights: Float[np.ndarray, " n"], tilt: float
) -> tuple[Float[np.ndarray, "3 n"], Float[np.ndarray, " n"]]:
    """The cells' directions and gaps, less what a tilt of their region would explain.

    Across a smooth hill the slope changes evenly, so there a tilt looks just like a shift in plan.
    """
    up, places = cells.direction[:, 2], cells.position.T[:2]
    middles = np.array([np.bincount(pair, weights * up**2 * axis) for axis in places])
    arms = up * (places - (middles / (np.bincount(pair, weights * up**2) + 1e-300)).take(pair, 1))
    columns = np.vstack([cells.direction.T, cells.gap])
    sums = np.array([[np.bincount(pair, weights * arm * each) for each in (*arms, *columns)] for arm in arms])
    sums = sums.transpose(2, 0, 1)
    tilts = np.linalg.solve(sums[..., :2] + np.eye(2) / tilt**2, sums[..., 2:])
    left = columns - np.einsum("an,nak->kn", arms, tilts.take(pair, 0))
    return left[:3], left[3]


def _normal_equations(
    pair: Int[np.ndarray, " n"],
    normals: Float[np.ndarray, "3 n"],
    gaps: Float[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
) -> tuple[Float[np.ndarray, "pairs 3 3"], Float[np.ndarray, "pairs 3"]]:
    weighted = normals * weights
    load = np.stack([np.bincount(pair, row * gaps) for row in weighted], 1)
    information = np.empty((len(load), 3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        information[:, i, j] = information[:, j, i] = np.bincount(pair, weighted[i] * normals[j])
    return information, load
