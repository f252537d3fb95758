from dataclasses import replace

import numpy as np
import pytest

from benchmarks.network import simulate
from pcreg.geometry.motion import as_transform
from pcreg.network.adjustment import adjust
from pcreg.network.points import Sightings

# Nearly level, so that lifting one of three changes no distance between them.
SPHERES = np.array([[40, -30, 0], [55, 40, 1], [70, -10, 0.5], [45, 5, 3], [60, -45, 2.0]])


def two_tiles(spheres, seed):
    random = np.random.default_rng(seed)
    grid = simulate(2, 1, random)
    own = grid.truth.inverse().apply(grid.centres[0] + SPHERES[:spheres]).reshape(-1, 3)
    body, target = np.divmod(np.arange(len(own)), spheres)
    return grid, Sightings(body, target, own + random.normal(0, 0.002, own.shape), np.full(len(own), 0.002))


def adjusted(grid, sightings):
    screened = grid.screened(sightings=sightings)
    return adjust(screened.network), sightings.target[screened.wrong_sightings].tolist(), screened.blunders


@pytest.mark.parametrize("seed", range(3))
def test_the_clouds_expose_a_knock_that_three_targets_cannot(seed):
    grid, sightings = two_tiles(3, seed)
    assert adjusted(grid, sightings)[1] == []
    sightings.position[4, 2] += 0.08
    found, dropped, blunders = adjusted(grid, sightings)
    assert dropped == [1, 1] and not blunders.any() and grid.errors(found.poses).max() < 0.015


@pytest.mark.parametrize("seed", range(3))
def test_the_targets_expose_a_false_match(seed):
    grid, sightings = two_tiles(5, seed)
    (match,) = grid.matches
    slip = as_transform(np.array([0.3, 0.2, 0, 0, 0, 0, 0]), match.centre)
    found, dropped, blunders = adjusted(
        replace(grid, matches=[replace(match, transform=slip @ match.transform)]), sightings
    )
    assert not dropped and blunders == pytest.approx([0.36], abs=0.02)
    assert grid.errors(found.poses)[1] < 4 * found.sigmas[1] < 0.1
