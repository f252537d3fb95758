"""Whole runs on ray-cast recordings, whose true points are known."""

import json
import re
from dataclasses import replace

import numpy as np
import pyproj
import pytest

import pcreg
from pcreg.demo import simulate
from pcreg.demo.recording import (
    Recorded,
    Rig,
    round_the_block,
    spinning,
    survey_flight,
    write_sbet,
    write_table,
    zigzag,
)
from pcreg.errors import InputError
from pcreg.io.trajectories.reading import read_trajectory

TRUE = survey_flight(3, 70, 35, apart=22)
REPORTED = TRUE.wandering()
BORESIGHTS = (0.15, -0.1, 0.2), (-0.1, 0.12, -0.15)
STANDARD = 2300 * 604_800 - 1e9  # added to seconds of the week


@pytest.fixture(scope="module")
def scan():
    return Rig(rate=4000, boresight=BORESIGHTS[0], reach=60).record(TRUE, REPORTED)


@pytest.fixture(scope="module")
def cloud(scan, tmp_path_factory):
    return scan.write(tmp_path_factory.mktemp("flight") / "flight.laz")


def written(out, name):
    return pcreg.read(out / "tiles" / name).points


def test_two_scanners_in_two_tiles_with_an_sbet(scan, tmp_path):
    other = Rig(zigzag, 3000, BORESIGHTS[1], reach=60).record(TRUE, REPORTED)
    both, channel = Recorded.joined([scan, other]), np.repeat([0, 1], [len(scan.times), len(other.times)])
    halves = [np.flatnonzero((both.points[:, 0] > simulate.ORIGIN[0] + 30) == east) for east in (False, True)]
    for name, rows in zip(("w.laz", "e.laz"), halves, strict=True):
        own, ids = both[rows], 1 + (both.times[rows] - TRUE.times[0]) // 15
        Recorded(own.true, own.points, own.times + STANDARD).write(
            tmp_path / "in" / name, scanner_channel=channel[rows], source_id=ids
        )
    sbet, out = write_sbet(tmp_path / "sbet.out", REPORTED, geoid=47), tmp_path / "out"
    survey = pcreg.align(tmp_path / "in", out, trajectory=sbet)

    points, stored = (
        np.r_[written(out, "w.laz"), written(out, "e.laz")],
        json.loads((out / "transforms.json").read_text()),
    )
    assert survey.ok and len(survey.tiles) == 1 and stored["format"] == 3
    assert both.misshapen(both.points) > 0.1 and both[np.concatenate(halves)].misshapen(points) < 0.01
    for scanner, true in zip(stored["scanners"], BORESIGHTS, strict=True):
        sigmas = np.array(scanner["boresight_sigma"])
        assert (np.abs(np.subtract(scanner["boresight"], true)) < 3 * sigmas).all() and sigmas.max() < 0.03
    assert (
        "Boresight of scanner 1" in repr(survey)
        and "The correction against time" in (out / "report.html").read_text()
    )

    # The path keeps its own height datum, and comes nearer to the truth in shape.
    old, new = read_trajectory(sbet), read_trajectory(out / "trajectories/sbet.out")
    errors = [
        np.c_[*pyproj.Proj(simulate.CRS)(*each.positions.T[:2]), each.positions[:, 2] - 47]
        - simulate.ORIGIN
        - TRUE.positions
        for each in (old, new)
    ]
    assert np.abs(errors[1]).max() < 0.1 and errors[1].std(0).sum() < 0.7 * errors[0].std(0).sum()

    sbet.unlink()
    pcreg.apply(out, tmp_path / "in/w.laz", tmp_path / "again.laz")
    pcreg.apply(out, tmp_path / "again.laz", tmp_path / "back.laz", inverse=True)
    assert np.array_equal(pcreg.read(tmp_path / "again.laz").points, written(out, "w.laz"))
    np.testing.assert_allclose(
        pcreg.read(tmp_path / "back.laz").points, both.points[halves[0]], atol=0.0016, rtol=0
    )


def test_with_no_trajectory_check_sees_the_passes_close(scan, cloud, tmp_path):
    survey = pcreg.align(cloud, tmp_path / "out", drift=True)
    assert survey.ok and not survey.scanners and scan.misshapen(written(tmp_path / "out", cloud.name)) < 0.025
    before = pcreg.check(cloud, tmp_path / "before", by_flight_line=True)
    after = pcreg.check(tmp_path / "out/tiles", tmp_path / "after", by_flight_line=True)
    assert {"1.1", "1.2", "1.3"} <= {name for pair in before.pairs for name in (pair.source, pair.target)}
    assert after.rmsdz < before.rmsdz / 4


def test_a_sound_flight_is_left_alone(scan, tmp_path):
    cloud = Recorded(scan.true, scan.true, scan.times).write(tmp_path / "sound.laz")
    survey = pcreg.align(cloud, tmp_path / "out", trajectory=write_table(tmp_path / "path.csv", TRUE))
    assert survey.ok and np.array_equal(written(tmp_path / "out", cloud.name), pcreg.read(cloud).points)
    assert not survey.scanners[0].boresight.any() and survey.scanners[0].boresight_sigma.max() < 0.01


def test_a_model_binds_the_correction_and_what_it_cannot_mend_is_a_doubt(tmp_path):
    scan = Rig(rate=3000, boresight=(0.6, 0, 0), reach=60).record(TRUE, REPORTED)
    cloud, path = scan.write(tmp_path / "a.laz"), write_table(tmp_path / "path.csv", REPORTED)
    with pytest.warns(pcreg.PcregWarning, match="passes of 1 still lie"):
        survey = pcreg.align(cloud, tmp_path / "out", trajectory=path, model="vertical")
    assert np.array_equal(written(tmp_path / "out", "a.laz")[:, :2], pcreg.read(cloud).points[:, :2])
    assert not survey.scanners


def test_a_level_field_cannot_fix_the_pitch_of_a_line_scanner(tmp_path):
    steady = replace(TRUE, angles=TRUE.angles * [0, 0, 1])
    scan = Rig(zigzag, 4000, BORESIGHTS[0], reach=60).record(steady, steady, land=lambda plan: 0 * plan[:, 0])
    cloud, path = scan.write(tmp_path / "a.laz"), write_table(tmp_path / "path.csv", steady)
    survey = pcreg.align(cloud, tmp_path / "out", trajectory=path, no_write=True)
    (scanner,) = survey.scanners
    assert (np.abs(scanner.boresight - BORESIGHTS[0]) < 4 * scanner.boresight_sigma).all()
    assert scanner.undetermined == ("pitch", "heading")
    assert any("cannot fix" in note for note in survey.notes)


def test_a_loop_that_is_open_by_metres_closes(tmp_path):
    true = round_the_block(1.4, 2, speed=2.5)
    scan = Rig(spinning, 3000, noise=0.01, reach=30).record(true, true.drifting(14))
    survey = pcreg.align(scan.write(tmp_path / "walk.laz"), tmp_path / "out", drift=True)
    assert survey.ok and any("first closed" in note for note in survey.notes)
    assert scan.misshapen(scan.points) > 1.5 and scan.misshapen(written(tmp_path / "out", "walk.laz")) < 0.08


def test_one_matrix_is_refused_for_one_recording(cloud, tmp_path):
    with pytest.raises(InputError, match=r"one continuous recording.*--drift"):
        pcreg.align(cloud, tmp_path, by_flight_line=True)


def notes_on(cloud, path):
    return " ".join(pcreg.check(cloud, path.parent / "checked", trajectory=path).notes)


def changed(later=0.0, shift=(0, 0, 0)):
    return replace(REPORTED, times=REPORTED.times + later, positions=REPORTED.positions + shift)


@pytest.mark.parametrize(
    ("route", "note"),
    [
        (REPORTED, "on the points' clock.*heights are on the points' datum"),
        (changed(later=STANDARD), "read as adjusted standard time"),
        (changed(later=STANDARD + 1e9 + 315_964_782), "read as Unix time"),
        (changed(later=-18), r"\+18 s between UTC and GPS"),
        (changed(shift=(0, 0, -30)), "raised by (2[6-9]|3[0-4]) m"),
        (REPORTED[:1500], r"path.csv is cut short: about [\d,]+ points \(3\d%\)"),
        (REPORTED[np.r_[:700, 1000 : len(REPORTED.times)]], r"path.csv has a gap: about 2\d,\d+ points"),
    ],
)
def test_what_was_taken_of_a_trajectory_is_said(cloud, tmp_path, route, note):
    assert re.search(note, notes_on(cloud, write_table(tmp_path / "path.csv", route)))


@pytest.mark.parametrize(
    ("route", "cause"),
    [
        (changed(later=3600), "another time.*306,000.*302,400"),
        (changed(shift=(2000, 0, 0)), r"another place.* 2,0\d\d m"),
        (changed(later=8), "only if about 8 s are taken from its time"),
    ],
)
def test_a_trajectory_that_does_not_fit_is_refused(cloud, tmp_path, route, cause):
    with pytest.raises(InputError, match=f"path.csv.*{cause}"):
        notes_on(cloud, write_table(tmp_path / "path.csv", route))
