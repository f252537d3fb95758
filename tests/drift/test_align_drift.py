"""`align --drift`, from files to files."""

import json
from dataclasses import replace

import laspy
import numpy as np
import pytest

import pcreg
from pcreg.demo.flight import disagreement, fly, to_and_fro, write_tiles
from pcreg.demo.simulate import open_ground
from pcreg.registration.match import Match
from pcreg.status import Status
from pcreg.survey.matching import rounds

FOOT = 0.3048


@pytest.fixture(scope="module")
def flown():
    return fly(to_and_fro(2, 480, 150), density=2, periods=(4, 20))


def written(out, tiles):
    """In the order in which they were flown."""
    files = [laspy.read(out / "tiles" / name) for name in tiles]
    return np.concatenate([las.xyz for las in files])[
        np.concatenate([las.gps_time for las in files]).argsort()
    ]


def no_rigid_match(monkeypatch):
    def fail(candidates, *_):
        return [rounds.Link(each, Match(Status.NO_MATCH), "") for each in candidates]

    monkeypatch.setattr(rounds, "match_all", fail)


def test_a_fixed_line_stays_and_heights_in_feet_are_honoured_and_a_rerun_measures_nothing(flown, tmp_path):
    tiles = write_tiles(
        tmp_path / "in", replace(flown, points=flown.points / [1, 1, FOOT]), crs="EPSG:32632+8228"
    )
    survey = pcreg.align(tmp_path / "in", tmp_path / "out", drift=True, fixed=1)
    points = written(tmp_path / "out", tiles) * [1, 1, FOOT]
    assert np.abs(points - flown.points)[flown.lines == 1].max() < 0.00051
    assert disagreement(flown, points) < 0.2 * disagreement(flown, flown.points)
    assert survey.ok and survey.rms_after < 0.015 and survey.rms_before > 0.04
    stored = (tmp_path / "out/transforms.json").read_text()
    assert [entry["drift"] is None for entry in json.loads(stored)["tiles"]] == [True, False]

    stages = []
    pcreg.align(
        tmp_path / "in", tmp_path / "out", drift=True, fixed=1, progress=lambda *at: stages.append(at[0])
    )
    assert "Fitting" in stages and not {"Measuring the overlaps", "Reading"} & set(stages)
    assert (tmp_path / "out/transforms.json").read_text() == stored


def test_lines_that_match_nothing_rigidly_are_linked_and_tied_to_control(flown, tmp_path, monkeypatch):
    no_rigid_match(monkeypatch)
    tiles = write_tiles(tmp_path / "in", replace(flown, points=flown.points + np.array([0, 0, 0.4])))
    ground = open_ground(0, (0, 10), (480, 230), 60, np.random.default_rng(0))
    rows = [f"p{n},{x},{y},{z},{'control' if n % 3 else 'check'}" for n, (x, y, z) in enumerate(ground)]
    (tmp_path / "control.csv").write_text("\n".join(["id,x,y,z,role", *rows]))
    survey = pcreg.align(tmp_path / "in", tmp_path / "out", drift=True, control=tmp_path / "control.csv")
    points = written(tmp_path / "out", tiles)
    assert [tile.status for tile in survey.tiles] == ["aligned"] * 2 and survey.pairs[0].status == "ok"
    assert disagreement(flown, points) < 0.2 * disagreement(flown, flown.points)

    errors = points[:, 2] - flown.true[:, 2]
    assert np.sqrt(np.mean(errors**2)) < 0.7 * np.std(flown.points[:, 2] - flown.true[:, 2])
    seen = [point for point in survey.control if point.after is not None]
    there = [errors[np.hypot(*(flown.true[:, :2] - point.position[:2]).T) < 3].mean() for point in seen]
    assert np.std(np.subtract([point.after for point in seen], there)) < 0.015
    assert survey.check_rmse < 0.04


def test_a_line_of_another_place_is_not_bent_into_agreement(flown, tmp_path, monkeypatch):
    no_rigid_match(monkeypatch)
    misplaced = flown.points + np.outer(flown.lines == 2, [3, 12, 0])
    write_tiles(tmp_path / "in", replace(flown, points=misplaced))
    with pytest.warns(pcreg.errors.PcregWarning, match="not aligned"):
        survey = pcreg.align(tmp_path / "in", tmp_path / "out", drift=True, no_write=True)
    assert [tile.status for tile in survey.tiles] == ["failed"] * 2
