"""Simulated recordings that are hard in different ways. Each is a function of a seed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcreg.demo import simulate
from pcreg.demo.recording import Recorded, Rig, Route, round_the_block, spinning, survey_flight, zigzag


@dataclass(frozen=True)
class Scene:
    scans: Sequence[Recorded]  # one for each scanner
    reported: Route | None  # None if it comes with no trajectory
    boresights: Sequence[Sequence[float]]


def _boresight(seed: int) -> list[float]:
    random = np.random.default_rng([seed, 9])
    return (random.uniform(0.05, 0.2, 3) * random.choice([-1, 1], 3)).tolist()


def _flown(
    seed: int, true: Route | None = None, reported: Route | None = None, land: Any = None, **rig: Any
) -> Scene:
    true = true or survey_flight(seed=seed)
    reported, boresight = reported or true.wandering(seed=seed), _boresight(seed)
    scan = Rig(boresight=boresight, rate=8000).but(**rig).record(true, reported, seed, land=land)
    return Scene([scan], reported, [rig.get("boresight", boresight)])


def village(seed: int) -> Scene:
    return _flown(seed)


def no_trajectory(seed: int) -> Scene:
    return replace(village(seed), reported=None)


def flawless(seed: int) -> Scene:
    true = survey_flight(seed=seed)
    return _flown(seed, true, true, boresight=(0, 0, 0))


def askew(seed: int) -> Scene:
    """A home-made rig, whose passes lie metres apart."""
    return _flown(seed, boresight=[10 * angle for angle in _boresight(seed)])


def separate_lines(seed: int) -> Scene:
    """The scanner was off in the turns."""
    scene, true = village(seed), survey_flight(seed=seed)
    along = true.at(scene.scans[0].times)[0][:, 0]
    return replace(scene, scans=[scene.scans[0][(along > 15) & (along < 135)]])


def forest(seed: int) -> Scene:
    """Four pulses in five end in a canopy, over hills with no building."""
    scene = _flown(
        seed, land=lambda plan: simulate.ground_height(seed, plan + simulate.ORIGIN[:2]) - simulate.ORIGIN[2]
    )
    scan, random = scene.scans[0], np.random.default_rng([seed, 10])
    assert scene.reported is not None
    shares = random.uniform(0.005, 0.35, len(scan.times)) * (random.random(len(scan.times)) < 0.8)
    true, points = (
        ground + shares[:, None] * (route.at(scan.times)[0] + simulate.ORIGIN - ground)
        for ground, route in ((scan.true, survey_flight(seed=seed)), (scan.points, scene.reported))
    )
    return replace(scene, scans=[Recorded(true, points, scan.times)])


def narrow_zigzag(seed: int) -> Scene:
    """Each place is seen once a pass, and neighbouring swaths share a third."""
    return _flown(seed, survey_flight(6, 120, 50, seed, apart=24), scanner=lambda times: zigzag(times, 20))


def flat_field(seed: int) -> Scene:
    return _flown(seed, land=lambda plan: np.zeros(len(plan)))


def hover(seed: int) -> Scene:
    still = Route.through([(0, 0, 50), (1, 0, 50)], 1 / 60, seed=seed)
    return _flown(seed, still)


def two_scanners(seed: int) -> Scene:
    one, true = _flown(seed, rate=5000), survey_flight(seed=seed)
    other = Rig(zigzag, 5000, _boresight(seed + 1000))
    assert one.reported is not None
    return Scene(
        [*one.scans, other.record(true, one.reported, seed)], one.reported, [*one.boresights, other.boresight]
    )


def range_offset(seed: int) -> Scene:
    true = survey_flight(seed=seed)
    return _flown(seed, true, true, range_offset=0.1)


def jump(seed: int) -> Scene:
    true = survey_flight(seed=seed)
    return _flown(seed, true, true.wandering(seed=seed).jumping(0.4, (0.2, -0.1, 0.3)))


def jump_no_trajectory(seed: int) -> Scene:
    return replace(jump(seed), reported=None)


def _walked(seed: int, degrees: float, laps: float, lots: int) -> Scene:
    true = round_the_block(laps, lots, seed=seed)
    reported = true.drifting(degrees, seed)
    return Scene(
        [Rig(spinning, 6000, noise=0.01, reach=40).record(true, reported, seed)], reported, [(0, 0, 0)]
    )


def walk(seed: int) -> Scene:
    return _walked(seed, 2, 2, 2)


def lost_walk(seed: int) -> Scene:
    """One lap and a little, which ends ten metres or more from where it should."""
    return _walked(seed, 12, 1.25, 5)


SCENES: dict[str, Callable[[int], Scene]] = {
    make.__name__.replace("_", " "): make
    for make in (
        *(village, no_trajectory, flawless, forest, narrow_zigzag, flat_field, hover, two_scanners),
        *(askew, separate_lines, range_offset, jump, jump_no_trajectory, walk, lost_walk),
    )
}
