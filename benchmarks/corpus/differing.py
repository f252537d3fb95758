"""Clouds that really differ: another sensor, another season, a later year, or errors of their own."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.corpus import terrain
from benchmarks.corpus.cases import UP, Draw, Kind, Pair, Points, Random, Scene, log_uniform, spacing_of
from benchmarks.corpus.sampled import grid, plans, scatter
from benchmarks.corpus.surveys import Indices, Survey, any_survey
from benchmarks.corpus.terrain import Wood, undulation

# What the other party would have delivered in place of these points of a survey.
Change = Callable[[Random, Survey, Indices], Points]


def changed(change: Change) -> Scene:
    """The denser sampling is changed, since most changes drop points."""

    def scene(draw: Draw) -> Pair:
        survey = any_survey(draw)
        sparse, dense = survey.split(draw)
        return survey.points[sparse], change(draw.random, survey, dense) if len(dense) else survey.points[
            dense
        ]

    return scene


def _top_surface(random: Random, survey: Survey, chosen: Indices) -> Points:
    points = survey.points[chosen[np.argsort(-survey.points[chosen, 2], kind="stable")]]
    pixel = np.sqrt(random.uniform(2, 4) * np.ptp(points[:, :2], axis=0).prod() / len(points)) or 1
    column, row = (points[:, :2] // pixel).T
    highest = np.unique(column * (row.max() + 1) + row, return_index=True)[1]
    return random.normal(points[highest], random.uniform(0.01, 0.05))


def _ground_only(random: Random, survey: Survey, chosen: Indices) -> Points:
    return survey.points[chosen[survey.is_ground[chosen]]]


def _grown(random: Random, survey: Survey, chosen: Indices) -> Points:
    growth = random.uniform(0, log_uniform(random, 0.15, 1), len(chosen))
    return survey.points[chosen] + np.outer(growth * survey.is_plant[chosen], UP)


def _slid(random: Random, survey: Survey, chosen: Indices) -> Points:
    """A band across the overlap, and always the lesser part of it, has moved as one."""
    points = survey.points[chosen]
    has_slid = points[:, 1] < np.quantile(points[:, 1], random.uniform(0.1, 0.3))
    way = np.append(terrain.heading(random.uniform(0, 2 * np.pi)), -random.uniform(0.3, 1))
    return points + np.outer(has_slid, log_uniform(random, 0.1, 0.8) * way)


def _thick(draw: Draw) -> Pair:
    first, second = changed(lambda _, survey, chosen: survey.points[chosen])(
        draw._replace(ratio=draw.ratio**0.3)
    )
    if len(first) < 20:
        return first, second
    thickness = draw.random.uniform(0.3, 1) * spacing_of(first)
    return draw.random.normal(first, thickness), draw.random.normal(second, thickness)


def _bent(draw: Draw) -> Pair:
    """A flight that wanders by centimetres. Its truth is the rigid motion that fits best over the overlap."""
    survey, random = any_survey(draw), draw.random
    first, second = (survey.points[chosen] for chosen in survey.split(draw))
    shared = second[:, 0] <= first[:, 0].max(initial=0)
    if shared.sum() < 20:
        return first[:0], second
    length, size = np.ptp(second[:, 1]), log_uniform(random, 0.01, 0.08)
    along = second[:, :2] * [0, 1]
    bent = second + np.stack([undulation(random, length / 3, 2 * length, size, 4)(along) for _ in "xyz"], 1)
    here, there = bent[shared].mean(0), second[shared].mean(0)
    turn = Rotation.align_vectors(second[shared] - there, bent[shared] - here)[0]
    return first, turn.apply(bent - here) + there


def _image_matched(draw: Draw) -> Pair:
    """Two dense models of rough ground, each with smooth errors about as large as its pixel."""
    random, pixel = draw.random, log_uniform(draw.random, 0.02, 0.1)
    ground = undulation(random, 30 * pixel, 400 * pixel, random.uniform(4, 12) * pixel)
    size = random.uniform(0.3, 1.2) * pixel
    dense = draw._replace(points=3 * draw.points + 10_000, ratio=min(draw.ratio, 1.5))
    first, second = (
        np.c_[xy, ground(xy) + undulation(random, 6 * pixel, 60 * pixel, size, 30)(xy)]
        for xy in plans(dense, pixel, grid, grid)
    )
    return first, second


def _from_below(draw: Draw) -> Pair:
    """A walker's scan has trunks and shrubs, and at its low angle often takes herbs for the ground."""
    random, wood, spacing = draw.random, Wood(draw.random), log_uniform(draw.random, 0.25, 0.7)
    flown, walked = plans(draw, spacing)
    below = wood.returns(random, walked, 0.1, 0.35, 0.9)
    herbs = random.exponential(random.uniform(0.03, 0.15), len(below)) * (random.random(len(below)) < 0.5)
    above = wood.returns(random, flown, 0.85, 0.02, 0.3)
    return random.normal(above, draw.noise * spacing), random.normal(below + np.outer(herbs, UP), 0.015)


def _forest_strip(leaves: float, wood_share: float) -> Scene:
    """A drone's strip, tens of times as dense as the summer survey that it lies on."""

    def scene(draw: Draw) -> Pair:
        random, wood, spacing = draw.random, Wood(draw.random), log_uniform(draw.random, 0.35, 0.9)
        side = spacing * np.sqrt(draw.points)
        width = min(side, random.uniform(12, 25))
        count = min(int(log_uniform(random, 10, 60) * draw.points * width / side), 80_000)
        strip = scatter(random, count) * [side, width] + [(1 - draw.overlap) * side / 2, (side - width) / 2]
        survey = wood.returns(random, side * scatter(random, draw.points), 0.85, 0.02, 0.4)
        drone = wood.returns(random, strip, leaves, wood_share, 0.6 * leaves + 0.1)
        return random.normal(survey, draw.noise * spacing), random.normal(drone, random.uniform(0.02, 0.06))

    return scene


_kind = partial(Kind, "differing")
KINDS = {
    "top surface": _kind(changed(_top_surface)),
    "ground only": _kind(changed(_ground_only)),
    "growth": _kind(changed(_grown)),
    "slide": _kind(changed(_slid)),
    "thick noise": _kind(_thick),
    "bent by drift": _kind(_bent),
    "image-matched models": _kind(_image_matched, farthest=1),
    "undergrowth from below": _kind(_from_below),
    "forest strip in leaf": _kind(_forest_strip(0.9, 0.05)),
    "forest strip, leafless": _kind(_forest_strip(0.03, 0.35)),
}
