"""Sum up a region's cells as at most three gaps for each pair of visits, so the network stays small."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from pcreg.network.drift.cells import Cells
from pcreg.network.gaps import Gaps, members, numbered

_ROUNDS = 4
_OUTLIER_SIGMAS = 2.5  # a cell this far from its region's shift has half its weight
_REAL_RELIEF = 4.0  # a direction counts if the cells face it this many times more than their noise would
_LUCKY_CELLS = 8  # and that of this many more, since some of a region's many level cells tilt by chance


def summed_up(grids: Sequence[Cells], slack: float) -> Gaps:
    """`slack` is how far apart the visits may still lie, as a standard deviation."""
    cells = Gaps.joined([grid.gaps for grid in grids])
    if not len(cells):
        return cells
    pair = numbered(*np.concatenate([grid.visits for grid in grids]).T)
    normals, weights = np.ascontiguousarray(cells.direction.T), 1 / cells.variance
    for _ in range(_ROUNDS):
        information, load = _normal_equations(pair, normals, cells.gap, weights)
        shift = np.linalg.solve(information + np.eye(3) / slack**2, load[..., None])[..., 0]
        misses = cells.gap - (shift.T.take(pair, 1) * normals).sum(0)
        weights = 1 / (cells.variance + (misses / _OUTLIER_SIGMAS) ** 2)

    information, load = _normal_equations(pair, normals, cells.gap, weights)
    strengths, axes = np.linalg.eigh(information)
    axes *= np.where(axes[:, 2:] < 0, -1, 1)
    false_weights = weights * np.concatenate([grid.tilt_variance for grid in grids])
    one_cell, found = members(pair), []
    for strength, axis in zip(strengths.T, axes.transpose(2, 0, 1), strict=True):
        facing = (axis.T.take(pair, 1) * normals).sum(0) ** 2
        noise = np.bincount(pair, false_weights * (1 - facing))
        noise = noise * (1 + _LUCKY_CELLS / np.maximum(np.bincount(pair, false_weights > 0), 1))
        real = np.flatnonzero(strength > _REAL_RELIEF * noise + 1e-9 * strengths[:, -1])
        # A direction is measured where and when the cells that face it were.
        columns = (*cells.times.T, *cells.position.T, cells.share)
        means = np.array([np.bincount(pair, weights * facing * column)[real] for column in columns])
        means = (means / np.bincount(pair, weights * facing)[real]).T
        gap, rows = (load * axis).sum(1)[real] / strength[real], one_cell[real]
        found.append(
            Gaps(
                cells.region[rows],
                cells.bodies[rows],
                means[:, :2],
                means[:, 2:5],
                axis[real],
                gap,
                1 / strength[real],
                means[:, 5],
            )
        )
    return Gaps.joined(found)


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
