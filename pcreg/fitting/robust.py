"""Sort the right pairs from the wrong in every problem of a batch."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.errors import InputError
from pcreg.fitting.padding import Group, groups
from pcreg.fitting.problems import Problems
from pcreg.geometry.algebra import Scalar, Vector
from pcreg.runtime.chunks import in_precision, padded, run_each
from pcreg.runtime.devices import Engine
from pcreg.runtime.programs import Kernel
from pcreg.solvers.freedom import Freedom
from pcreg.solvers.robust import Consensus, Correspondences, find_consensus

_PAIRS_PER_CALL = 1024  # the problems of one call all wait for the slowest, so only small ones share it
_ROUNDINGS = 16  # a residual of so few roundings is none
_MEDIAN_OF = 15  # pairs that give a problem's middle and size


@partial(Kernel, static=1)
def _search(freedom: Freedom, threshold: Scalar | None, pairs: Correspondences) -> Consensus:
    return jax.vmap(lambda one: find_consensus(one, threshold, freedom))(pairs)


def checked_threshold(robust: Any) -> float | None:
    """The distance that `robust` gives, if it gives one."""
    if isinstance(robust, bool | np.bool_):
        return None
    if not isinstance(robust, Real) or not 0 < float(robust) < np.inf:
        raise InputError(f"robust must be True, False or a distance above 0; got {robust!r}")
    return float(robust)


def only(problems: Problems, chosen: Bool[np.ndarray, " pairs"]) -> Problems:
    """Give the other pairs weight 0."""
    return replace(
        problems, weights=np.where(chosen, 1.0 if problems.weights is None else problems.weights, 0)
    )


def usable_pairs(problems: Problems) -> Bool[np.ndarray, " pairs"]:
    """A pair that holds a NaN is one more wrong pair."""
    finite = (np.isfinite(column).all(tuple(range(1, column.ndim))) for column in problems.columns().values())
    return np.logical_and.reduce([problems.used, *finite])


def sift(
    problems: Problems, threshold: float | None, freedom: Freedom | bool, engine: Engine
) -> tuple[Bool[np.ndarray, " pairs"], Bool[np.ndarray, " problems"]]:
    """The inliers among the used pairs, and the problems that have enough pairs but no consensus.

    A boolean `freedom` allows any rotation, and says whether the scale is free.
    """
    freedom = Freedom("xyz", freedom) if isinstance(freedom, bool) else freedom
    rows = np.flatnonzero(problems.used)
    compact = Problems(
        "ragged",
        np.searchsorted(rows, problems.bounds),
        problems.source[rows],
        problems.target[rows],
        _point_weights(problems)[rows],
    )
    inliers, unmatched = np.zeros(len(problems.source), bool), np.zeros(len(problems), bool)
    search = partial(_search, freedom, in_precision(threshold, engine))

    def work(group: Group) -> None:
        group = _shuffled(group)
        result = engine.launch(search, _pairs(compact, group, threshold, freedom, engine))
        inliers[rows[group.rows]] = group.unpack(result.inliers & result.found[:, None])
        unmatched[group.members] = ~result.found[: len(group.members)]

    run_each(work, groups(compact, _PAIRS_PER_CALL, engine), engine)
    return inliers, unmatched & (compact.sizes >= freedom.fewest_pairs)


def _point_weights(problems: Problems) -> Float[np.ndarray, " pairs"]:
    """The search weighs a pair with covariances by their size alone."""
    weights = np.ones(len(problems.source)) if problems.weights is None else problems.weights
    if not problems.has_covariances:
        return weights
    given = (c for c in (problems.source_covariance, problems.target_covariance) if c is not None)
    variance = sum(np.einsum("nii->n", covariance) for covariance in given)
    return np.divide(weights, variance, out=np.zeros_like(weights), where=variance > 0)


def _shuffled(group: Group) -> Group:
    """Put each problem's pairs in a random order that depends on nothing but their number."""
    order = np.random.default_rng(0).permutation(group.present.shape[1])
    rows = np.zeros(group.present.shape, int)
    rows[group.present] = group.rows
    return group._replace(rows=rows[:, order][group.present[:, order]])


def _pairs(
    problems: Problems, group: Group, threshold: float | None, freedom: Freedom, engine: Engine
) -> Correspondences:
    counts = problems.sizes[group.members]
    x, x_size, x_reach = _centred(group.table(problems.source[group.rows]), counts)
    y, y_size, y_reach = _centred(group.table(problems.target[group.rows]), counts)
    scale = np.divide(y_size, x_size, out=np.ones_like(x_size), where=freedom.scale & (x_size > 0))
    rounding = (
        np.finfo(np.float64).eps * (y_reach + scale * x_reach) + 8 * np.finfo(engine.dtype).eps * y_size
    )

    assert problems.weights is not None
    weights = group.table(problems.weights[group.rows])
    sites = _sites(x, None if freedom.scale else threshold), _sites(y, threshold)
    fields = Vector.of(x), Vector.of(y), weights, *sites, counts.astype(np.int32), _ROUNDINGS * rounding
    return Correspondences(*jax.tree.map(lambda values: padded(values, group.height, engine), fields))


def _centred(
    points: Float[np.ndarray, "problems n 3"], counts: Int[np.ndarray, " problems"]
) -> tuple[Float[np.ndarray, "problems n 3"], Float[np.ndarray, " problems"], Float[np.ndarray, " problems"]]:
    """The points about their middle, their typical distance from it, and its distance from the origin."""
    # Medians, because a wrong pair can be anywhere.
    some = np.take_along_axis(points, (np.arange(_MEDIAN_OF) % np.maximum(counts, 1)[:, None])[..., None], 1)
    middle = np.median(some, 1, keepdims=True)
    present = np.arange(points.shape[1]) < counts[:, None]
    size = np.median(np.abs(some - middle).max(-1), -1)
    return (points - middle) * present[..., None], size, np.abs(middle).max((1, 2))


def _sites(points: Float[np.ndarray, "problems n 3"], side: float | None) -> Int[np.ndarray, "problems n"]:
    """Number each problem's cubes of this side, or with no side, its different points."""
    cells = points if side is None else np.floor(points / side)
    order = np.lexsort(np.moveaxis(cells, -1, 0))
    ranked = np.take_along_axis(cells, order[..., None], 1)
    sites = np.zeros(order.shape, np.int32)
    np.put_along_axis(sites, order[:, 1:], (ranked[:, 1:] != ranked[:, :-1]).any(-1).cumsum(1), 1)
    return sites
