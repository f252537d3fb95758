"""Solve a match's equations again: within a narrower model, or with the heights that the ground gives."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from pcreg.geometry.models import MODELS, nearest_in_model
from pcreg.geometry.motion import as_motion, as_transform, displacements, propagate, recentre
from pcreg.geometry.sampling import Points
from pcreg.registration.match import Match, Square
from pcreg.status import Status
from pcreg.transform import Transform

_HEIGHT_AND_TILT = [2, 3, 4]
_MOSTLY_UNDETERMINED = 0.9  # the share of a motion that lies in undetermined directions
_LESS_PRECISE = 2.0  # factor on the sigma of all surfaces, which leaves out how they have grown
_GROUND_SIGMAS = 3.0  # by which ground that is less precise must differ from them
_LEAST_GROWTH = 0.003  # cell sizes, by which any ground must


def in_model(rigid: Match, model: str, initial: Transform) -> Match:
    """The least-squares solution within a model that has fewer unknowns."""
    centre, change, free = rigid.centre, rigid.transform @ initial.inverse(), np.eye(7)[:, MODELS[model]]
    basis = free @ np.linalg.inv(np.linalg.cholesky(free.T @ rigid.metric @ free)).T
    overlaps = basis.T @ rigid.metric @ rigid.undetermined
    shares, mixes = np.linalg.eigh(overlaps @ overlaps.T)
    is_lost = shares > _MOSTLY_UNDETERMINED
    determined, undetermined = basis @ mixes[:, ~is_lost], basis @ mixes[:, is_lost]
    weighted = determined.T @ rigid.information
    projection = determined @ np.linalg.solve(weighted @ determined, weighted)

    start = nearest_in_model(change, change.inverse().apply(centre), model)
    if is_lost.any():
        start = (
            as_transform(-undetermined @ undetermined.T @ rigid.metric @ as_motion(start, centre), centre)
            @ start
        )
    transform = (
        as_transform(projection @ as_motion(change @ start.inverse(), centre), centre) @ start @ initial
    )
    return replace(
        rigid.at(transform, initial),
        status=Status.PARTIAL if is_lost.any() else Status.OK,
        covariance=propagate(projection, rigid.covariance),
        undetermined=undetermined,
        reason="",
    )


def at_its_height(level: Match) -> Match:
    """A match that started from the identity and did not tilt, with its rise taken back as undetermined."""
    up, flatten = np.eye(7)[2], np.diag(np.arange(7) != 2)
    turn = level.transform
    others = level.undetermined[:, np.abs(up @ level.metric @ level.undetermined) < _MOSTLY_UNDETERMINED]
    return replace(
        level,
        status=Status.PARTIAL,
        transform=Transform(turn.scale, turn.rotation, turn.translation * [1, 1, 0]),
        covariance=flatten @ level.covariance @ flatten,
        information=_without_height(level),
        undetermined=np.c_[others, up],
    )


def over_the_source(partial: Match, placed: Points) -> Match:
    """With a covariance that has no part of an undetermined motion in it, as all the source's points see it.

    The kernel sees only the overlap, and a tilt about that moves the roofs beside it sideways.
    """
    # Six points with the same mean and spread stand for all, and are too few to wake the threads of BLAS.
    variances, axes = np.linalg.eigh(np.cov(placed.T, bias=True))
    arms = (axes * np.sqrt(3 * np.maximum(variances, 0))).T
    rows = displacements(placed.mean(0) - partial.centre + np.r_[arms, -arms]).reshape(-1, 7)
    free = partial.undetermined
    keep = np.eye(7) - free @ np.linalg.lstsq(rows @ free, rows, None)[0]
    return replace(partial, covariance=propagate(keep, partial.covariance))


def with_bias(found: Match, better: Transform) -> Match:
    """With the way to a pose that fits better, but that the model cannot reach, counted as error.

    A rigid covariance has no place for a scale, so its share goes to the determined shifts.
    """
    motion = as_motion(better @ found.transform.inverse(), found.centre)
    keep = np.eye(7) - found.undetermined @ found.undetermined.T @ found.metric
    rigid = np.r_[motion[:6], 0]
    stretched = np.diag([1.0, 1, 1, 0, 0, 0, 0]) * motion[6] ** 2 * found.metric[6, 6] / 3
    bias = propagate(keep, np.outer(rigid, rigid) + stretched)
    information = np.linalg.solve(np.eye(7) + found.information @ bias, found.information)
    return replace(found, covariance=found.covariance + bias, information=information)


def levelled_on(ground: Match, whole: Match, initial: Transform) -> Match:
    """Where classed ground and the other surfaces differ in height, they have grown and it has not.

    The ground then gives the height and the tilt, and all surfaces together still give the position.
    """
    if not ground.found:
        return whole
    if not whole.found:
        # Level ground agrees with any other, so alone it must fix every direction, or break a tie.
        return (
            ground.at(ground.transform, initial) if ground.status == Status.OK or whole.ambiguous else whole
        )
    about_ground = recentre(ground.centre - whole.centre)
    difference = as_motion(ground.transform @ whole.transform.inverse(), whole.centre)
    information = propagate(about_ground.T, _bearing_on_height(ground, about_ground @ difference))
    total = information + _without_height(whole)
    filler = propagate(whole.metric, whole.undetermined @ whole.undetermined.T) * total[2, 2]
    keep = np.eye(7) - whole.undetermined @ whole.undetermined.T @ whole.metric
    is_free = (np.arange(7) < 6) | (whole.covariance[6, 6] > 0)
    covariance = propagate(keep, _inverse((total + filler) * np.outer(is_free, is_free)))
    motion = covariance @ information @ difference

    vertical = np.ix_(_HEIGHT_AND_TILT, _HEIGHT_AND_TILT)
    rise = np.sqrt(motion[_HEIGHT_AND_TILT] @ whole.metric[vertical] @ motion[_HEIGHT_AND_TILT])
    sigma, own_sigma = (
        np.sqrt((each[vertical] * whole.metric[vertical]).sum()) for each in (covariance, whole.covariance)
    )
    is_noise = rise < _GROUND_SIGMAS * sigma and sigma > _LESS_PRECISE * own_sigma
    if is_noise or rise < _LEAST_GROWTH * ground.side:
        return whole
    on_ground = ground.at(as_transform(motion, whole.centre) @ whole.transform, initial)
    names = "transform", "cells", "change", "stable_share", "rms_before", "rms_after", "on_device"
    taken = {name: getattr(on_ground, name) for name in names}
    return replace(whole, **taken, covariance=covariance, information=propagate(keep.T, total))


def _bearing_on_height(ground: Match, difference: Float[np.ndarray, "7"]) -> Square:
    """Its information. If it differs from the other surfaces in plan, that must not move the height."""
    if difference @ _without_height(ground) @ difference < 3 * _GROUND_SIGMAS**2:
        return ground.information
    information, vertical = np.zeros((7, 7)), np.ix_(_HEIGHT_AND_TILT, _HEIGHT_AND_TILT)
    information[vertical] = _inverse(ground.covariance[vertical])
    return information


def _without_height(found: Match) -> Square:
    """The information on the other unknowns, whatever the height and the tilt may be."""
    coupling = found.information[_HEIGHT_AND_TILT]
    return found.information - coupling.T @ _inverse(coupling[:, _HEIGHT_AND_TILT]) @ coupling


def _inverse(matrix: Square) -> Square:
    """Over the unknowns that have any weight."""
    roots = np.sqrt(np.abs(np.diag(matrix)))
    units = np.outer(*2 * [1 / np.where(roots > 0, roots, np.inf)])
    return np.linalg.pinv(matrix * units, 1e-12, hermitian=True) * units
