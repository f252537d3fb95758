"""Clouds of different places, laid at the same place and mean height. Any OK is false."""

from functools import partial

import numpy as np

from benchmarks.corpus import terrain
from benchmarks.corpus.cases import Draw, Kind, Pair, Points, Scene, log_uniform
from benchmarks.corpus.sampled import Pattern, grid, plans, scatter
from benchmarks.corpus.sensors import scanned, tripod, yard
from benchmarks.corpus.surveys import Survey, all_surveys, any_survey
from benchmarks.corpus.terrain import Terrain


def laid_together(first: Points, second: Points) -> Pair:
    if not (len(first) and len(second)):
        return first, second
    return first - first.mean(0), second - second.mean(0)


def invented(land: Terrain, pattern: Pattern = scatter) -> Scene:
    def scene(draw: Draw) -> Pair:
        spacing = log_uniform(draw.random, 0.4, 1.8)
        clouds = [
            np.c_[xy, draw.random.normal(land(draw.random)(xy), draw.noise * spacing)]
            for xy in plans(draw, spacing, pattern, pattern)
        ]
        return laid_together(*clouds)

    return scene


def small(scene: Scene) -> Scene:
    """Plots of a house or a few trees, which agree by chance most easily."""
    return lambda draw: scene(draw._replace(points=int(log_uniform(draw.random, 300, 1500))))


def _crops(draw: Draw, first: Survey, second: Survey) -> Pair:
    """Squares of one size, from the western half of one survey and the eastern half of the other."""
    density = min(first.density, second.density) * min(1, log_uniform(draw.random, 0.1, 2))
    side = min(np.sqrt(draw.points * draw.ratio / density), *first.size / 2, *second.size / 2)
    clouds = []
    for half, (survey, wanted) in enumerate([(first, density / draw.ratio), (second, density)]):
        room = survey.size / [2, 1]
        corner = draw.random.random(2) * (room - side) + [half * room[0], 0]
        points = survey.points[survey.within(corner, np.full(2, side))]
        clouds.append(points[draw.random.random(len(points)) < wanted / survey.density])
    return laid_together(*clouds)


def _same_survey(draw: Draw) -> Pair:
    survey = any_survey(draw)
    return _crops(draw, survey, survey)


def _other_survey(draw: Draw) -> Pair:
    surveys = all_surveys()
    order = draw.random.permutation(len(surveys))
    return _crops(draw, surveys[order[0]], surveys[order[-1]])


def _yards(draw: Draw) -> Pair:
    """The stations coincide, and so do the level ground and the pattern of rays on it."""
    scene = scanned(yard, tripod, 0)
    return scene(draw)[0], scene(draw)[1]


_kind = partial(Kind, "unrelated")
KINDS = {
    "other crops": _kind(_same_survey),
    "other crops, small": _kind(small(_same_survey)),
    "other surveys": _kind(_other_survey),
    "other surveys, small": _kind(small(_other_survey)),
    "other towns": _kind(invented(terrain.town)),
    "other towns, small": _kind(small(invented(terrain.town))),
    "other hills": _kind(invented(terrain.hills)),
    "other hills, small grids": _kind(small(invented(terrain.hills, grid))),
    "other forests": _kind(invented(terrain.forest)),
    "other forests, small": _kind(small(invented(terrain.forest))),
    "other yards": _kind(_yards),
}
