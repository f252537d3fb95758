"""Random small surveys, judged against the truth from the files that were written."""

from dataclasses import replace

import laspy
import numpy as np
import pytest

import pcreg
from pcreg.demo.flight import Course, fly, write_tiles
from pcreg.demo.simulate import ORIGIN

pytestmark = pytest.mark.filterwarnings("ignore::pcreg.PcregWarning")

SWATH = 70.0
SLOPES = {"level": 0.0, "farmland": 0.05, "hills": 0.2}


def rms(errors):
    return np.sqrt((errors**2).sum(1).mean())


def survey_of(random, relief, error, lines, sidelap):
    length = random.uniform(150, 300)
    middles = SWATH * (0.5 + (1 - sidelap) * np.arange(lines))
    courses = [Course((length * (n % 2), y), 180 * (n % 2), length, SWATH) for n, y in enumerate(middles)]
    flown = fly(courses, 1.5, float(error == "drift"), (3, 20), int(random.integers(1000)))
    true, errors = flown.true.copy(), flown.points - flown.true
    if relief in SLOPES:
        waves = random.normal(0, 1 / 40, (2, 3))
        phases = (true[:, :2] - ORIGIN[:2]) @ waves + random.uniform(0, 7, 3)
        heights = np.sin(phases) @ (SLOPES[relief] / np.linalg.norm(waves, axis=0))
        true[:, 2] = ORIGIN[2] + heights + random.normal(0, 0.015, len(true))
    if error == "offset":
        directions = random.normal(size=(lines, 3))
        errors = (random.uniform(0.05, 0.5) * directions.T / np.linalg.norm(directions, axis=1)).T[
            flown.lines - 1
        ]
    return replace(flown, true=true, points=true + errors)


def judged(folder, flown, **options):
    """The survey; and for each line its errors as it came and as it was written."""
    (name,) = write_tiles(folder / "in", flown, size=1e4)
    survey = pcreg.align(folder / "in", folder / "out", by_flight_line=True, **options)
    written, errors = laspy.read(folder / "out/tiles" / name).xyz, {}
    for tile in survey.tiles:
        own = flown.lines == int(tile.name)
        errors[tile.name] = rms((flown.points - flown.true)[own]), rms((written - flown.true)[own])
    return survey, errors


@pytest.mark.parametrize("seed", range(8))
def test_no_line_that_is_vouched_for_leaves_far_from_the_truth(seed, tmp_path):
    random = np.random.default_rng([21, seed])
    relief, error = random.choice([*SLOPES, "town"]), random.choice(["drift", "drift", "offset", "none"])
    flown = survey_of(random, relief, error, random.integers(2, 5), random.uniform(0.25, 0.6))
    options = {"drift": random.random() < 0.5, "model": random.choice(["rigid", "rigid", "shift", "level"])}
    if random.random() < 0.3:
        flown = replace(flown, points=np.where((flown.lines == 1)[:, None], flown.true, flown.points))
        options["fixed"] = 1
    survey, errors = judged(tmp_path, flown, **options)
    for tile in survey.tiles:
        if tile.status in ("aligned", "partial"):
            came, left = errors[tile.name]
            assert left < max(2 * came, 3 * tile.sigma), (relief, error, options, tile.name)


def test_a_true_offset_on_gentle_slopes_is_still_mended(tmp_path):
    flown = survey_of(np.random.default_rng(0), "hills", "none", 2, 0.6)
    flown = replace(flown, points=flown.true + np.outer(flown.lines == 2, [0.9, -0.7, 0.1]))
    survey, errors = judged(tmp_path, flown, fixed=1)
    assert survey.ok and errors["2"][1] < 0.03


def test_a_slide_that_leaves_its_misfit_is_a_doubt(tmp_path, monkeypatch):
    """With the matches taken at their word, a drift in height sends the lines sideways."""
    monkeypatch.setattr(
        "pcreg.survey.matching.pairing.information_without_slides", lambda match: match.information * 1e4
    )
    flown = survey_of(np.random.default_rng(0), "none", "none", 2, 0.6)
    east = flown.true[:, 0] - ORIGIN[0]
    true = np.c_[flown.true[:, :2], 2 * np.sin(east / 37) + np.cos(flown.true[:, 1] / 9)]
    true[:, 2] += np.random.default_rng(1).normal(0, 0.015, len(true))
    wobble = (0.06 * np.cos(east / 37) + 0.015 * np.sin(east / 11)) * (flown.lines == 2)
    survey, errors = judged(
        tmp_path, replace(flown, true=true, points=true + np.outer(wobble, [0, 0, 1])), fixed=1
    )
    assert errors["2"][1] > 0.7
    assert not survey.ok and "far more than their surfaces lay apart" in survey.doubts[0]
