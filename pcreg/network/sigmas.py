"""The one meaning of sigma: the expected RMS error of a body's points, against the datum."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pcreg.geometry.motion import displacements
from pcreg.network.equations import Samples
from pcreg.network.model import Model
from pcreg.network.solver import Solved
from pcreg.network.terms import Spots

_ENTRIES_AT_ONCE = 2**22


def sigmas(
    solved: Solved, spots: Spots | None = None, misfit: Float[np.ndarray, " bodies"] | float = 1.0
) -> Float[np.ndarray, " bodies"]:
    """From the covariance of all the unknowns, so what only a prior decides counts in full.

    `spots` are an even sample of the bodies that bend, in their own frames. `misfit` multiplies the variance
    that comes of the observations' noise.
    """
    model, equations = solved.model, solved.equations
    spots = _with_stand_ins(model, spots)
    spots = spots.at(model.move(spots))
    noise, unseen = (
        _variances(model, spots, errors)
        for errors in (equations.errors_from_noise, equations.errors_from_priors)
    )
    return np.sqrt(np.maximum(misfit * noise + unseen, 0)) * ~model.held


def sigmas_beside(kept: Solved, freest: Solved, spots: Spots) -> Float[np.ndarray, " bodies"]:
    """Of a fit that left out terms: they were not proved, but nor are they known to be nil."""
    spots = _with_stand_ins(kept.model, spots)
    squares = ((kept.model.move(spots) - freest.model.move(spots)) ** 2).sum(1)
    return np.hypot(
        sigmas(freest, spots), np.sqrt(np.bincount(spots.body, squares) / np.bincount(spots.body))
    )


def height_sigmas(solved: Solved, spots: Spots) -> Float[np.ndarray, " bodies"]:
    """Of the heights alone, at these places in the bodies' own frames."""
    model, equations = solved.model, solved.equations
    spots, errors = (
        _with_stand_ins(model, spots),
        np.c_[equations.errors_from_noise, equations.errors_from_priors],
    )
    return np.sqrt(np.maximum(_variances(model, spots.at(model.move(spots)), errors, axes=[2]), 0))


def _with_stand_ins(model: Model, given: Spots | None) -> Spots:
    """Six points with a body's own spread move as far under any matrix as all its points do."""
    rigid, given = model.rigid, given or Spots(np.zeros(0, int), np.zeros((0, 3)))
    others = np.setdiff1d(np.arange(len(model.held)), given.body)
    metrics = rigid.metrics[others]
    variances, axes = np.linalg.eigh(metrics[:, 6:, 6:] * np.eye(3) - metrics[:, 3:6, 3:6])
    arms = (axes * np.sqrt(3 * np.maximum(variances, 0))[:, None]).mT
    points = (rigid.centres[others, None] + np.concatenate([arms, -arms], 1)).reshape(-1, 3)
    return Spots(
        np.r_[given.body, others.repeat(6)],
        np.r_[given.points, points],
        None if given.times is None else np.r_[given.times, np.full(len(points), np.nan)],
        {name: np.r_[own, np.zeros(len(points), own.dtype)] for name, own in given.fields.items()},
    )


def _variances(
    model: Model, spots: Spots, errors: Samples, axes: Sequence[int] = (0, 1, 2)
) -> Float[np.ndarray, " bodies"]:
    """Each sample first loses the motion of its whole group, where least movement is its only datum."""
    rigid, count = model.rigid, len(model.held)
    floating = rigid.loose * ~np.isin(np.arange(len(rigid.loose)), rigid.controlled)[:, None, None]
    groups, weights = rigid.groups, 1 / np.bincount(spots.body)[spots.body]
    squares, overlaps, metrics = (
        np.zeros(count),
        np.zeros((count, 7, errors.shape[1])),
        np.zeros((count, 7, 7)),
    )
    order, size = np.argsort(spots.body, kind="stable"), 1 + _ENTRIES_AT_ONCE // (7 * errors.shape[1])
    for rows in np.split(order, range(size, len(order), size)):
        own, roots = spots[rows], np.sqrt(weights[rows])[:, None]
        bodies, firsts = np.unique(own.body, return_index=True)
        loose = displacements(own.points - rigid.middles[groups[own.body]]) @ floating[groups[own.body]]
        for axis in axes:
            moves, whole = model.slopes(own, np.eye(3)[axis] * roots) @ errors, loose[:, axis] * roots
            squares[bodies] += np.add.reduceat((moves**2).sum(1), firsts)
            overlaps[bodies] += np.add.reduceat(whole[:, :, None] * moves[:, None], firsts)
            metrics[bodies] += np.add.reduceat(whole[:, :, None] * whole[:, None], firsts)

    normal, loads = np.zeros((len(rigid.loose), 7, 7)), np.zeros((len(rigid.loose), *overlaps.shape[1:]))
    np.add.at(normal, groups, metrics * rigid.shares[:, None, None])
    np.add.at(loads, groups, overlaps * rigid.shares[:, None, None])
    units = np.einsum("nii->ni", rigid.group_metrics)[..., None] ** -0.5
    common = (units * (np.linalg.pinv(units * normal * units.mT, 1e-10) @ (units * loads)))[groups]
    return squares + (common * (metrics @ common - 2 * overlaps)).sum((1, 2))
