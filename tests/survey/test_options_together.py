"""Every two options of `align`, on two drifting lines that lie in a file each."""

import json
from dataclasses import replace
from itertools import combinations

import laspy
import numpy as np
import pytest

import pcreg
from pcreg.demo.flight import disagreement, fly, to_and_fro
from pcreg.demo.simulate import ORIGIN, open_ground, sample, write_las

LIFT = 0.3
RUNS = [
    "drift control targets model pairs exclude classes",
    "drift fixed coarse",
    "warp by_flight_line control targets fixed pairs",
    "warp model coarse exclude classes",
    "by_flight_line coarse control targets model pairs exclude classes fixed",
    "drift by_flight_line control fixed",
]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The second line drifts, and is too high."""
    folder, random = tmp_path_factory.mktemp("options"), np.random.default_rng(0)
    flown = fly(to_and_fro(2, 200, 80), 2.0, drift=(0, 0.5), periods=(3, 10))
    flown = replace(flown, points=flown.points + np.outer(flown.lines == 2, [0, 0, LIFT]))
    (folder / "in").mkdir()
    for number in 1, 2:
        own = flown[flown.lines == number]
        write_las(folder / f"in/l{number}.las", own.points, own.lines, own.times)
    ground = open_ground(0, (5, 5), (195, 120), 14, random)
    np.savetxt(folder / "control.csv", ground, "%.3f", ",", header="x,y,z", comments="")
    second = flown[(flown.lines == 2) & (flown.true[:, 1] < ORIGIN[1] + 78)]
    spheres = second[random.choice(len(second.times), 6, replace=False)]
    square = ORIGIN[:2] + np.array([[0, 50], [15, 50], [15, 60], [0, 60], [0, 50]])
    (folder / "area.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [square.tolist()]}))
    return folder, flown, spheres


def options_for(words, site, tmp_path):
    folder, _, spheres = site
    first, second = ("1", "2") if {"drift", "by_flight_line"} & set(words) else ("l1.las", "l2.las")
    (tmp_path / "pairs.csv").write_text(f"{first},{second}\n")
    seen = (first, spheres.true), (second, spheres.points)
    rows = [f"{name},T{n},{x},{y},{z},0.002" for name, own in seen for n, (x, y, z) in enumerate(own)]
    (tmp_path / "targets.csv").write_text("\n".join(["scan,id,x,y,z,sigma", *rows]))
    values = {"fixed": first, "model": "vertical", "classes": range(10), "control": folder / "control.csv"}
    values |= {
        "pairs": tmp_path / "pairs.csv",
        "targets": tmp_path / "targets.csv",
        "exclude": folder / "area.geojson",
    }
    return {word: values.get(word, True) for word in words}


def written(out):
    return np.concatenate([laspy.read(out / f"tiles/l{number}.las").xyz for number in (1, 2)])


def test_the_runs_hold_every_pair_of_options_but_the_one_that_is_refused(site, tmp_path):
    held = {pair for run in RUNS for pair in combinations(sorted(run.split()), 2)}
    assert set(combinations(sorted({*" ".join(RUNS).split()}), 2)) - held == {("drift", "warp")}
    with pytest.raises(ValueError, match=r"--warp .* --drift"):
        pcreg.align(site[0] / "in", tmp_path / "out", drift=True, warp=True)


@pytest.mark.parametrize("run", RUNS)
def test_each_option_does_its_part(run, site, tmp_path):
    (folder, flown, _), words = site, run.split()
    survey = pcreg.align(folder / "in", tmp_path / "out", **options_for(words, site, tmp_path))
    points = written(tmp_path / "out")
    moves, heights = points - flown.points, np.c_[flown.true[:, :2], points[:, 2]]
    assert survey.ok and disagreement(flown, heights) < (0.015 if "drift" in words else 0.05)
    assert "model" not in words or np.abs(moves[:, :2]).max() < 0.001
    assert "fixed" not in words or np.abs(moves[flown.lines == 1]).max() < 0.001
    assert "control" not in words or np.abs((points - flown.true)[:, 2].mean()) < 0.02
    assert ("targets" in words) == bool(survey.targets)


def test_the_residuals_under_drift_are_those_of_the_written_files(site, tmp_path):
    folder, flown, spheres = site
    survey = pcreg.align(
        folder / "in", tmp_path / "out", **options_for(["drift", "targets", "control"], site, tmp_path)
    )
    moves = written(tmp_path / "out") - flown.points
    for target, sphere, time in zip(survey.targets, spheres.true, spheres.times, strict=True):
        beside = np.where(flown.lines == 1, np.linalg.norm(flown.true - sphere, axis=1), np.inf).argmin()
        (own,) = np.flatnonzero(flown.times == time)
        apart = sphere + moves[beside] - flown.points[own] - moves[own]
        assert target.sightings[0].residual - target.sightings[1].residual == pytest.approx(apart, abs=0.003)
        assert np.linalg.norm(apart) < 0.015

    checked = pcreg.check(tmp_path / "out/tiles", tmp_path / "check", control=folder / "control.csv")
    both = [
        (p.after, q.after)
        for p, q in zip(survey.control, checked.control, strict=True)
        if p.tiles and q.tiles
    ]
    assert len(both) > 8 and np.median(np.abs(np.diff(both))) < 0.002


def test_lines_go_onto_an_old_survey_with_no_times_and_came_alike_whatever_the_option(site, tmp_path):
    folder, flown, _ = site
    write_las(tmp_path / "old.las", sample(0, (0, 0), (200, 130), 2.0, np.random.default_rng(1)))
    rigid, bent = (
        pcreg.align(
            folder / "in", tmp_path / "out", fixed=tmp_path / "old.las", by_flight_line=True, drift=drift
        )
        for drift in (False, True)
    )
    assert [(tile.name, tile.status) for tile in bent.tiles] == [
        ("1", "aligned"),
        ("2", "aligned"),
        ("old.las", "fixed"),
    ]
    assert bent.rms_before == pytest.approx(rigid.rms_before) and bent.rms_after < 0.9 * rigid.rms_after
    assert np.sqrt(3 * np.mean((written(tmp_path / "out") - flown.true) ** 2)) < 0.02


@pytest.mark.parametrize("cuts", [[], [70, 140]])
def test_one_cloud_or_tiles_that_only_abut_go_to_their_control_as_one(cuts, site, tmp_path):
    true = sample(0, (0, 0), (200, 130), 2.0, np.random.default_rng(1))
    east = true[:, 0] - ORIGIN[0]
    came, tile = true + np.outer(LIFT + 0.001 * east, [0, 0, 1]), np.searchsorted(cuts, east)
    for number in np.unique(tile):
        write_las(tmp_path / f"t{number}.las", came[tile == number])
    survey = pcreg.align(sorted(tmp_path.glob("*.las")), tmp_path / "out", control=site[0] / "control.csv")
    assert survey.ok and len(survey.datum) == 1
    for number, own in enumerate(survey.tiles):
        assert (
            np.abs(laspy.read(tmp_path / f"out/tiles/t{number}.las").z - true[tile == number, 2]).max()
            < 0.025
        )
        seam = np.r_[ORIGIN + 70, 1]
        assert own.matrix @ seam == pytest.approx(survey.tiles[0].matrix @ seam, abs=0.0005)


def test_drift_on_a_cluster_gives_the_same_files(site, tmp_path):
    from distributed import LocalCluster

    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", **quiet) as cluster:
        survey = pcreg.align(
            site[0] / "in", tmp_path / "far", drift=True, scheduler=cluster.scheduler_address
        )
    pcreg.align(site[0] / "in", tmp_path / "near", drift=True)
    assert "Drift was removed" in survey.notes[0]
    assert np.array_equal(written(tmp_path / "far"), written(tmp_path / "near"))
