"""The drift network on simulated lines, whose true places are known."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from pcreg.demo.flight import Course, disagreement, fly, to_and_fro
from pcreg.demo.simulate import ORIGIN
from pcreg.geometry.models import MODELS, motion_metric
from pcreg.network.drift.cells import find_visits, measure_cells
from pcreg.network.drift.change import on_stable_ground
from pcreg.network.drift.grid import Grid
from pcreg.network.drift.lines import Line
from pcreg.network.drift.regions import summed_up
from pcreg.network.drift.term import Drifts
from pcreg.network.model import Model
from pcreg.network.passes import Pass, settle
from pcreg.network.rigid import Rigid
from pcreg.network.sigmas import sigmas
from pcreg.network.terms import Spots

DENSITY, PERIODS, GRID = 2.0, (4, 20), Grid.of(2.0, 1.0)


def rms(errors):
    return np.sqrt((errors**2).sum(1).mean())


def spots_of(flown):
    return Spots(flown.lines.astype(int) - 1, flown.points, flown.times)


def adjusted(flown):
    def measure(sizes, slack, model):
        visits = find_visits(model.move(spots_of(flown)), flown.times, spots_of(flown).body, GRID.region_side)
        grids = [measure_cells(visits, across) for across in GRID.divisions(sizes)]
        return on_stable_ground(summed_up(grids, slack * GRID.cell, slack / 20), model)

    each = [flown[flown.lines == number][::20] for number in np.unique(flown.lines)]
    centres = np.array([own.points.mean(0) for own in each])
    metrics = np.array([motion_metric(own.points - own.points.mean(0)) for own in each])
    term = Drifts.of({number: Line.of(own.points, own.times) for number, own in enumerate(each)}, 1.0)
    model = Model(Rigid.of(centres, metrics, 0.15), np.zeros(len(each), bool), MODELS["rigid"], (term,))
    ways = ((1.0,), 0.2), ((1.0, 0.8, 1.2), 0.008)
    fit = settle(model, [Pass(partial(measure, *way), GRID.cell) for way in ways])
    return fit, fit.model.move(spots_of(flown))


@pytest.fixture(scope="module")
def flown():
    return fly(to_and_fro(2, 600, 200), DENSITY, periods=PERIODS)


@pytest.fixture(scope="module")
def result(flown):
    return adjusted(flown)


def test_lines_come_together_and_the_block_does_not_bend(flown, result):
    _, points = result
    assert disagreement(flown, flown.points) > 0.15
    assert disagreement(flown, points) < 0.02
    assert rms(points - flown.true) < 0.9 * rms(flown.points - flown.true)


def test_sigma_counts_the_drift_that_the_lines_share(flown, result):
    fit, points = result
    for line, sigma in enumerate(sigmas(fit.solved, spots_of(flown[::500])), 1):
        assert 0.4 < rms((points - flown.true)[flown.lines == line]) / sigma < 1.6


def test_a_survey_with_no_drift_gets_none(flown):
    fit, points = adjusted(replace(flown, points=flown.true))
    assert not fit.model.bends
    assert rms(points - flown.true) < 0.002


def test_flat_ground_invents_no_sideways_drift(flown):
    heights = np.random.default_rng(0).normal(240, 0.02, len(flown.times))
    true = np.c_[flown.true[:, :2], heights]
    flat = replace(flown, true=true, points=flown.points - flown.true + true)
    _, points = adjusted(flat)
    assert rms((points - flat.points)[:, :2]) < 0.003
    assert disagreement(flat, np.c_[true[:, :2], points[:, 2]]) < 0.003


def test_a_field_that_grew_across_the_whole_overlap_is_not_taken_for_drift(flown):
    field = (np.abs(flown.true[:, 0] - ORIGIN[0] - 290) < 40) & (flown.lines == 2)
    growth = np.outer(field, [0, 0, 0.15])
    grown = replace(flown, true=flown.true + growth, points=flown.points + growth)
    fit, points = adjusted(grown)
    assert disagreement(grown, points) < 0.025
    stable, changed = (np.abs(g.position[:, 0] - ORIGIN[0] - 290) for g in (fit.ties.gaps, fit.ties.changed))
    assert stable.min() > 30 and changed.max() < 75


def test_the_correction_stays_bounded_over_a_lake_and_past_the_overlap(flown):
    east = flown.true[:, 0] - ORIGIN[0]
    gappy = flown[(flown.lines == 1) | ((np.abs(east - 200) > 60) & (east < 450))]
    _, points = adjusted(gappy)
    assert disagreement(gappy, points) < 0.03
    assert np.abs(points - gappy.points).max() < np.abs(gappy.points - gappy.true).max()


def test_curved_lines_and_a_cross_line():
    courses = [
        Course((0, 50), 0, 450, 100, 60),
        Course((0, 100), 0, 400, 100, 60),
        Course((250, 0), 90, 250, 100),
    ]
    flown = fly(courses, DENSITY, periods=PERIODS)
    assert disagreement(flown, adjusted(flown)[1]) < 0.2 * disagreement(flown, flown.points)


def test_the_looks_fore_and_aft_are_separate_visits_with_their_own_gap():
    random = np.random.default_rng(0)
    flat, visit = random.uniform(0, 8, (1200, 2)), np.arange(1200) % 3
    heights = 0.5 * flat[:, 0] + np.array([0, 0.04, 0.1])[visit] + random.normal(0, 0.002, 1200)
    visits = find_visits(np.c_[flat, heights], np.array([10.0, 13, 600])[visit], visit // 2, 8.0)
    gaps = summed_up([measure_cells(visits, 3)], 1.0, 1e-6)
    np.testing.assert_allclose(gaps.times, [[10, 13], [10, 600], [13, 600]])
    np.testing.assert_allclose(gaps.direction, np.tile([-1, 0, 2], (3, 1)) / np.sqrt(5), atol=0.002)
    np.testing.assert_allclose(gaps.gap * np.sqrt(1.25), [-0.04, -0.1, -0.06], atol=0.001)


def test_points_that_all_have_one_time_get_a_track_among_them(flown):
    points = flown.true[::100]
    line = Line.of(points, np.zeros(len(points)))
    np.testing.assert_allclose(line.track.places[0], points[:, :2].mean(0), atol=0.1, rtol=0)
    assert np.isfinite(line.track.offsets(points, np.zeros(len(points)))).all()
