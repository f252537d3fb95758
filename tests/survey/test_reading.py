"""From files to bodies, with no matching: which points each body holds, and what the working copy keeps."""

import json

import numpy as np
import pytest

from pcreg import io
from pcreg.demo.simulate import CRS, ORIGIN, write_las
from pcreg.errors import InputError
from pcreg.survey.options import Options
from pcreg.survey.reading.catalogue import load, load_sample
from pcreg.survey.reading.footprints import Footprint
from pcreg.survey.run import start_run

PER_PASS = 4000


def passes(count=3, start=3e8, apart=300.0):
    """Overlapping strips: their points, each point's pass, and its time."""
    random, number = np.random.default_rng(0), np.repeat(np.arange(count), PER_PASS)
    local = random.uniform(0, [120, 60, 1], (len(number), 3)) + np.outer(number, [0, 35, 0])
    return (local + ORIGIN).round(3), number, start + apart * number + local[:, 0] / 10


def found_lines(folder, points, ids, times, **options):
    """The run over two shuffled tiles, and the line that the stored selectors give each point."""
    owners, east = np.empty(len(points), int), points[:, 0] > ORIGIN[0] + 70
    tiles = {folder / "in" / f"{side}.las": np.flatnonzero(east == side) for side in (False, True)}
    for path, rows in tiles.items():
        np.random.default_rng(1).shuffle(rows)
        write_las(path, points[rows], np.broadcast_to(ids, len(points))[rows], times[rows])
    with start_run(
        folder / "in", folder / "out", Options.checked(by_flight_line=True, **options), None
    ) as run:
        chooser = io.LineChooser([body.selector for body in run.bodies])
        for path, rows in tiles.items():
            owners[rows] = np.concatenate(
                [chooser(run.clock.for_file(path.name).timed(c)) for c in io.stream(path)]
            )
        assert [body.count for body in run.bodies] == np.bincount(owners[owners >= 0]).tolist()
        return run, owners


def names(run):
    return [body.name for body in run.bodies]


@pytest.mark.parametrize("apart", [25, 300, 3 * 86400])
def test_two_passes_under_one_id_are_two_lines_and_the_id_names_both(tmp_path, apart):
    points, number, times = passes(apart=apart)
    run, owners = found_lines(tmp_path, points, np.array([7, 7, 9])[number], times, fixed=7)
    assert (names(run), run.fixed.tolist()) == (["7-1", "7-2", "9"], [True, True, False])
    assert np.array_equal(owners, number)


def test_a_pause_over_a_lake_does_not_split_a_line(tmp_path):
    points, number, times = passes(2)
    beyond = points[:, 0] > ORIGIN[0] + 60
    run, owners = found_lines(
        tmp_path, points + np.outer(beyond, [900, 0, 0]), number + 1, times + 20 * beyond
    )
    assert names(run) == ["1", "2"]
    assert np.array_equal(owners, number)


@pytest.mark.parametrize("beams", [2, 16, 1000])
def test_beam_numbers_give_way_to_the_passes(tmp_path, beams):
    points, number, times = passes()
    points, number, times = (np.repeat(each, 1 + beams // 200, 0) for each in (points, number, times))
    run, owners = found_lines(tmp_path, points, np.arange(len(points)) % beams, times)
    assert np.array_equal(owners, number)
    assert any("beams" in note for note in run.notes)


def test_the_beams_of_a_single_pass_are_not_taken_for_lines_in_silence(tmp_path):
    points, _, times = passes(1)
    run, _ = found_lines(tmp_path, points, np.arange(len(points)) % 2 + 1, times)
    assert any("one pass" in note for note in run.notes)


@pytest.mark.parametrize("stray", [0, np.nan, -1e9])
@pytest.mark.parametrize("has_ids", [False, True])
def test_stray_times_make_no_line_and_go_with_their_id_if_they_have_one(tmp_path, stray, has_ids):
    points, number, times = passes()
    is_stray = np.arange(len(points)) % 40 == 0
    run, owners = found_lines(tmp_path, points, (number + 1) * has_ids, np.where(is_stray, stray, times))
    assert names(run) == ["1", "2", "3"]
    assert np.array_equal(owners, number if has_ids else np.where(is_stray, -1, number))
    assert all(body.span[1] - body.span[0] < 14 for body in run.bodies)
    assert any("300 points" in note for note in run.notes) != has_ids


def test_a_clock_that_starts_at_zero_is_a_clock(tmp_path):
    points, number, times = passes(start=0)
    assert np.array_equal(found_lines(tmp_path, points, 0, times, drift=True)[1], number)


def test_drift_refuses_a_file_with_no_time_by_name(tmp_path):
    points, number, times = passes(2)
    write_las(tmp_path / "in/timed.las", points, number + 1, times)
    write_las(tmp_path / "in/untimed.las", points, number + 1)
    with (
        pytest.raises(InputError, match=r"untimed\.las has no GPS time"),
        start_run(tmp_path / "in", tmp_path / "out", Options.checked(drift=True), None),
    ):
        pass


def test_the_working_copy_keeps_places_times_and_ground_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(io.cloud, "CHUNK_POINTS", 1777)
    points, number, times = passes()
    classes = np.where(np.arange(len(points)) < 9000, np.resize([2, 5, 9, 7], len(points)), 1)
    write_las(tmp_path / "a.laz", points, number + 1, times, classification=classes)
    window = ORIGIN[:2] + np.array([[20.0005, 0], [50.0005, 99.0005]])
    with start_run(tmp_path / "a.laz", tmp_path / "out", Options.checked(by_flight_line=True), None) as run:
        pieces, workspace = [piece for body in run.bodies for piece in body.pieces], run.runner.workspace
        part, thinned = load_sample(pieces, workspace, window), load(pieces, workspace, most=2000)
    inside = ((points[:, :2] >= window[0]) & (points[:, :2] <= window[1])).all(1) & ~np.isin(classes, [7, 9])
    assert np.abs(part.points - points[inside]).max() < 1e-5
    assert np.abs(part.times - times[inside]).max() < 2e-6
    assert np.array_equal(part.ground, classes[inside] == 2)
    assert len(thinned) == pytest.approx(2000, abs=10)
    assert thinned.mean(0) == pytest.approx(points[~np.isin(classes, [7, 9])].mean(0), abs=2)


def kept(folder, **options):
    with start_run(folder / "in", folder / "out", Options.checked(**options), None) as run:
        return [sum(piece.kept for piece in body.pieces) for body in run.bodies], run.notes


def test_water_stays_out_until_its_class_is_named(tmp_path):
    points, number, _ = passes(2)
    for own in (0, 1):
        write_las(
            tmp_path / f"in/{own}.las", points[number == own], classification=np.resize([2, 9], PER_PASS)
        )
    assert kept(tmp_path)[0] == [PER_PASS / 2] * 2
    assert kept(tmp_path, classes="2,9")[0] == [PER_PASS] * 2


def test_a_changed_area_is_read_afresh_and_an_idle_one_is_named(tmp_path):
    points, number, _ = passes(2)
    for own in (0, 1):
        write_las(tmp_path / f"in/{own}.las", points[number == own], crs=CRS)

    def feature(name, west, east):
        ring = ORIGIN[:2] + np.array([[west, -9], [east, -9], [east, 200], [west, 200], [west, -9]])
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}

    for edge in (30.0005, 80.0005):
        areas = {
            "type": "FeatureCollection",
            "features": [feature("slide", -9, edge), feature("pit", 900, 950)],
        }
        (tmp_path / "areas.geojson").write_text(json.dumps(areas))
        counts, notes = kept(tmp_path, exclude=tmp_path / "areas.geojson")
        assert counts == np.bincount(number[points[:, 0] > ORIGIN[0] + edge]).tolist()
        assert [("pit" in note, "slide" in note) for note in notes if "no tile" in note] == [(True, False)]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_line_that_clips_a_corner_has_a_footprint_around_its_few_points(count):
    random = np.random.default_rng(count)
    for spread in np.repeat([0, 0.001, 1], 40):
        offsets = (random.uniform(-900, 900, (2, 1)) + random.normal(0, spread, (2, count))).astype("f4")
        origin = ORIGIN[:2] + random.random(2)
        low, high = Footprint.of_offsets(offsets, origin).bounds
        assert ((offsets.T + origin >= low) & (offsets.T + origin <= high)).all()
