"""The pose of one frame in another, from a few common targets of which some may be mislabelled.

A network grows by one small fit at a time, each waiting for the last, so these run in NumPy.
"""

from collections.abc import Sequence
from itertools import combinations
from math import comb

import numpy as np
from jaxtyping import Bool, Float, Int

Points = Float[np.ndarray, "*batch n 3"]

_TILT, _YAW, _SCALE = 3, 5, 6  # among a motion's unknowns
_THINNEST = 0.002  # of their length: targets that are nearer than this to a line fix no turn about it
_MOST_TRIALS = 300


def fewest_targets(unknowns: Sequence[int]) -> int:
    return 3 if _TILT in unknowns else 2 if _YAW in unknowns or _SCALE in unknowns else 1


def breadth(points: Float[np.ndarray, "n 3"], unknowns: Sequence[int]) -> float:
    """How far the points reach from the axis of the weakest turn, as a share of how far they reach at all."""
    if _YAW not in unknowns:
        return float(_SCALE not in unknowns or np.ptp(points, axis=0).any())
    offsets = points - points.mean(0)
    across = np.linalg.svd(offsets, compute_uv=False)[1:] if _TILT in unknowns else offsets[:, :2]
    return float(np.linalg.norm(across) / (np.linalg.norm(offsets) or 1))


def closed_form(source: Points, target: Points, unknowns: list[int]) -> Float[np.ndarray, "*batch 4 4"]:
    """The least-squares matrix from source to target, in the model that frees these unknowns."""
    source_mean, target_mean = source.mean(-2, keepdims=True), target.mean(-2, keepdims=True)
    x, y = source - source_mean, target - target_mean
    moments, matrix = y.mT @ x, np.tile(np.eye(4), (*source.shape[:-2], 1, 1))
    if _TILT in unknowns:
        left, _, right = np.linalg.svd(moments)
        left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
        matrix[..., :3, :3] = left @ right
    elif _YAW in unknowns:
        yaw = np.arctan2(moments[..., 1, 0] - moments[..., 0, 1], moments[..., 0, 0] + moments[..., 1, 1])
        matrix[..., 0, 0] = matrix[..., 1, 1] = np.cos(yaw)
        matrix[..., 1, 0], matrix[..., 0, 1] = np.sin(yaw), -np.sin(yaw)
    if _SCALE in unknowns:
        before, after = ((v**2).sum((-2, -1), keepdims=True) + 1e-30 for v in (x, y))
        matrix[..., :3, :3] *= np.sqrt(after / before)
    matrix[..., :3, 3] = (target_mean - source_mean @ matrix[..., :3, :3].mT)[..., 0, :]
    return matrix


def moved(matrix: Float[np.ndarray, "*batch 4 4"], points: Points) -> Points:
    return points @ matrix[..., :3, :3].mT + matrix[..., None, :3, 3]


def agreed_pose(
    source: Float[np.ndarray, "n 3"],
    target: Float[np.ndarray, "n 3"],
    labels: Int[np.ndarray, " n"],
    unknowns: list[int],
    tolerance: float,
) -> Float[np.ndarray, "4 4"] | None:
    """The pose that most pairs agree with, to `tolerance` of their spread. None if they do not fix one.

    A target may be in several pairs, so `labels` says which each is.
    """
    fewest, spread = fewest_targets(unknowns), np.median(np.linalg.norm(source - source.mean(0), axis=1))

    def agree(matrix: np.ndarray) -> Bool[np.ndarray, "*batch n"]:
        misses = np.linalg.norm(moved(matrix, source) - target, axis=-1)
        return misses <= tolerance * (spread * np.linalg.norm(matrix[..., None, :3, 0], axis=-1) + 1e-9)

    chosen = agree(closed_form(source, target, unknowns))
    if not chosen.all():
        trials = _trials(len(labels), fewest)
        votes = agree(closed_form(source[trials], target[trials], unknowns))
        # Each target has one vote, however often it was seen.
        order = np.argsort(labels)
        voters = np.logical_or.reduceat(votes[:, order], np.unique(labels[order], return_index=True)[1], 1)
        chosen = votes[(voters.sum(1) + votes.mean(1)).argmax()]
    distinct = np.flatnonzero(chosen)[np.unique(labels[chosen], return_index=True)[1]]
    if len(distinct) < fewest or min(breadth(v[distinct], unknowns) for v in (source, target)) < _THINNEST:
        return None
    return closed_form(source[chosen], target[chosen], unknowns)


def _trials(count: int, size: int) -> Int[np.ndarray, "trials size"]:
    if comb(count, size) <= _MOST_TRIALS:
        return np.array(list(combinations(range(count), size)))
    return np.random.default_rng(count).integers(count, size=(_MOST_TRIALS, size))
