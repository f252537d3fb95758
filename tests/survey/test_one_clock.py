"""GPS times of any kind, and of any week, come out on one clock."""

import json
import struct

import numpy as np
import pytest

from pcreg import io
from pcreg.demo.simulate import ORIGIN, write_las
from pcreg.io.cautions import Reach
from pcreg.io.clock import WEEK, Clock, unrolled
from pcreg.survey.options import Options
from pcreg.survey.run import start_run

WEEK_2300 = 2300 * WEEK  # 4 February 2024
KINDS = {
    "week": lambda full: full % WEEK,
    "standard": lambda full: full - 1e9,
    "full": lambda full: full,
}


def swath(start, y=0, x=(0, 240), seed=0):
    """Points and their seconds since 1980. A swath is 50 m wide, and flown east at 24 m/s."""
    local = np.random.default_rng(seed).uniform([x[0], y, 0], [x[1], y + 50, 1], (3000, 3))
    return local + ORIGIN, WEEK_2300 + start + local[:, 0] / 24


def lines_of(folder, files, ids=None):
    """The run, and for each file the names of the lines that its points would be written with."""
    for name, (points, times) in files.items():
        write_las(folder / "in" / f"{name}.las", points, ids and ids[name], times)
    with start_run(folder / "in", folder / "out", Options.checked(by_flight_line=True), None) as run:
        pass
    clock = Clock.from_json(json.loads(json.dumps(run.clock.as_json())))
    choose, names = io.LineChooser([body.selector for body in run.bodies]), [body.name for body in run.bodies]
    found = {}
    for name in files:
        (chunk,) = io.stream(folder / "in" / f"{name}.las")
        found[name] = sorted({[*names, ""][n] for n in choose(clock.for_file(f"{name}.las").timed(chunk))})
    return run, found


def counted(kind, points_and_times):
    return points_and_times[0], KINDS[kind](points_and_times[1])


@pytest.mark.parametrize("start", [300_000, WEEK - 4.7, WEEK - 9.5])
@pytest.mark.parametrize(
    "kinds", [("week", "week"), ("week", "standard"), ("standard", "week"), ("full", "standard")]
)
@pytest.mark.parametrize("ids", [None, {"west": 1, "east": 1, "next": 2}])
def test_a_line_is_whole_over_the_weeks_end_and_over_kinds_of_time(tmp_path, start, kinds, ids):
    files = {
        "west": counted(kinds[0], swath(start, x=(0, 120))),
        "east": counted(kinds[1], swath(start, x=(120, 240))),
        "next": counted(kinds[0], swath(start + 600, y=30)),
    }
    run, found = lines_of(tmp_path, files, ids)
    assert found == {"west": ["1"], "east": ["1"], "next": ["2"]} and not run.notes
    assert all(10 <= last - first <= 12 for first, last in (body.span for body in run.bodies))


@pytest.mark.parametrize("kinds", [("week", "week"), ("standard", "week"), ("standard", "standard")])
def test_sorties_in_the_same_seconds_of_two_weeks_are_two_lines(tmp_path, kinds):
    files = {
        f"{day}_{side}": counted(kind, swath(300_000 + start, y, x))
        for day, kind, start, y in (("may7", kinds[0], 0, 0), ("may14", kinds[1], WEEK + 2, 900))
        for side, x in (("west", (0, 120)), ("east", (120, 240)))
    }
    _, found = lines_of(tmp_path, files)
    assert found["may7_west"] == found["may7_east"] != found["may14_west"] == found["may14_east"]
    assert sorted(found["may7_west"] + found["may14_west"]) == ["1", "2"]


def test_a_tile_in_week_time_joins_the_week_that_was_flown_beside_it(tmp_path):
    files = {
        "may7": counted("standard", swath(300_000)),
        "may14_west": counted("standard", swath(300_000 + WEEK, 900, (0, 120))),
        "may14_east": counted("week", swath(300_000 + WEEK, 900, (120, 240))),
    }
    assert lines_of(tmp_path, files)[1] == {"may7": ["1"], "may14_west": ["2"], "may14_east": ["2"]}


def test_files_that_double_each_other_are_named_and_buffers_are_not(tmp_path):
    other = {"other": counted("week", swath(900, y=30))}
    doubles = {"a": counted("week", swath(300)), "b": counted("week", swath(303, seed=1))}
    assert "a.las, b.las cover the same ground" in lines_of(tmp_path / "1", doubles | other)[0].notes[0]
    tiles = {"a": counted("week", swath(300, x=(0, 128))), "b": counted("week", swath(300, x=(112, 240)))}
    assert not lines_of(tmp_path / "2", tiles | other)[0].notes


def test_many_points_with_no_time_and_no_id_are_no_line(tmp_path):
    points, times = (np.concatenate(part) for part in zip(swath(300), swath(900, 30), swath(0), strict=True))
    times[6000:] = 0
    run, found = lines_of(tmp_path, {"a": (points, times)})
    assert found["a"] == ["", "1", "2"] and "3,000 points" in run.notes[0]


@pytest.mark.parametrize("seed", range(20))
def test_any_kind_of_time_reads_as_the_same_instant(seed):
    random = np.random.default_rng(seed)
    starts = WEEK_2300 + random.integers(WEEK) + 2000 * random.choice(250, 5, replace=False)
    instants = (starts[:, None] + random.uniform(-30, 630, (5, 40))).ravel()  # some just off the sessions
    for epoch in (0, 1e9, starts.min() // WEEK * WEEK):
        clock = Clock.of_spans((start - epoch, start - epoch + 600) for start in starts)
        for counting in KINDS.values():
            given = np.r_[counting(instants), 0, np.nan, np.inf, -1e9]
            wanted = np.r_[instants - epoch, 0, np.nan, np.inf, -1e9]
            np.testing.assert_allclose(clock.read(given), wanted, 0, 1e-6)
            first = counting(starts[2])
            assert first + clock.shifts(first, first + 500)[0] == starts[2] - epoch
            assert not clock.shifts(first + 700, first + 1200) and not clock.is_in_doubt(given).any()
        assert clock.read(instants - epoch).tobytes() == (instants - epoch).tobytes()


def test_a_series_is_unrolled_at_the_end_of_the_week():
    times = np.arange(WEEK - 3.0, WEEK + 3)
    assert unrolled(times % WEEK).tolist() == times.tolist()


def test_the_time_offset_of_las_15_is_added(tmp_path):
    points, times = swath(300_000)
    data = bytearray(write_las(tmp_path / "a.las", points, None, times - 1390e6).read_bytes())
    data[6], data[25], data[375:375] = data[6] | 65, 5, struct.pack("<2dH", 0, 0, 1390)
    struct.pack_into("<HI", data, 94, 393, struct.unpack_from("<I", data, 96)[0] + 18)
    (tmp_path / "a.las").write_bytes(data)
    np.testing.assert_allclose(
        Clock().timed(next(io.stream(tmp_path / "a.las"))).gps_time, times - 1e9, 0, 1e-6
    )


def stored_lift(folder, **more):
    """A result of format 2, whose drift lifts line 1 by a metre, for ten seconds from 300,000."""
    drift = dict.fromkeys(("east", "north", "roll", "pitch", "yaw"), (0,) * 4) | {"height": [1] * 4}
    drift |= {"start": 300_000, "step": 10, "fade": 1, "z_factor": 1, "widen": 0, "lengthen": 0, "bow": 0}
    drift |= {"reach": 99, "track": [[300_000, 0, 0, 1, 0], [300_010, 240, 0, 1, 0]]}
    line = {"name": "1", "source_id": 1, "gps_time": None, "matrix": np.eye(4).tolist(), "drift": drift}
    document = {"format": 2, "by_flight_line": True, "tiles": [line], **more}
    (folder / "transforms.json").write_text(json.dumps(document))


def applied(folder, points, times, name=None, output="moved.las"):
    path = write_las(folder / "a.las", points, 1, times)
    reach = Reach(io.load_transform(folder, name, path))
    moved = io.read(io.write_moved(path, folder / output, reach.motion).path).points
    return (moved - points)[:, 2], reach.cautions(path)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "output"), [(None, "moved.las"), ("1", "moved.ply")])
def test_a_drift_reaches_any_kind_of_time_and_counts_what_it_does_not(tmp_path, kind, name, output):
    stored_lift(tmp_path)
    points, times = swath(300_000)
    times[:700] += 3600
    lift, (caution,) = applied(tmp_path, points, KINDS[kind](times), name, output)
    np.testing.assert_allclose(lift, np.arange(3000) >= 700, atol=1e-3)
    assert "(700 of 3,000 points)" in caution and "does not reach" in caution


def test_seconds_that_fit_two_sorties_are_named_unless_the_file_is_known(tmp_path):
    sessions = [[300_000, 300_010], [WEEK + 300_000, WEEK + 300_010]]
    stored_lift(tmp_path, clock={"kind": "week", "sessions": sessions})
    assert "two sorties" in applied(tmp_path, *counted("week", swath(300_000)))[1][0]
    stored_lift(tmp_path, clock={"kind": "week", "sessions": sessions, "files": {"a.las": sessions[:1]}})
    assert not applied(tmp_path, *counted("week", swath(300_000)))[1]
