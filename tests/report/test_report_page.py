import base64
import io
import re
from dataclasses import replace

import made_up
import numpy as np
import pytest
from made_up import text_of
from PIL import Image

from pcreg.report.areas import find_areas
from pcreg.report.differences import differences
from pcreg.report.exhibits import Change, DriftCurves, Evidence, Section
from pcreg.report.page import write_report
from pcreg.report.scales import TRAFFIC_LIGHTS, UNMEASURED, Bands, rgb
from pcreg.report.section import section_plots
from pcreg.report.verdict import verdict
from pcreg.report.words import Units, length
from pcreg.survey.targets.findings import Sighting, Target

METRES = Units("m", "m", 1.0, None)


def picture_of(url):
    return np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))).convert("RGB"))


@pytest.fixture
def page(tmp_path):
    def write(survey, evidence):
        write_report(survey, evidence, tmp_path / "report.html")
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return write


def test_a_clean_survey_says_so_and_shows_every_figure(page):
    written = page(*made_up.block())
    text = text_of(written)
    assert "All 9 tiles are aligned, and the separation in the overlaps fell from 200 mm to 5.0 mm." in text
    for part in (
        "Nothing needs attention",
        "Height differences",
        "Sizes of the",
        "close up",
        "--model rigid",
    ):
        assert part in text
    assert "not a certified check" in text
    assert "against time" not in text
    assert not re.findall(r"(?:src|href)=\"(?!data:)|url\(|@import", written)


def test_each_trouble_is_named_at_the_top(page):
    top = text_of(page(*made_up.troubled())).partition("The tiles and their links")[0]
    for part in (
        "10 of 12 tiles are aligned (1 only in part)",
        f"1 tile failed {made_up.HOSTILE}",
        r"caf\xe9.laz : it overlaps nothing.",
        "shift east and shift north",
        "field.laz with t2_1.laz : it disagrees with its loops.",
        "field.laz with t2_0.laz : 40 mm apart.",
        "3 : 300 mm below the scanned surface.",
        "1 surveyed point not measured",
        "No CRS is recorded",
    ):
        assert part in top


def top_of(page, *tiles):
    survey, evidence = made_up.block()
    return text_of(page(replace(survey, tiles=(*survey.tiles, *tiles)), evidence)).partition("their links")[0]


def test_a_sliver_is_neither_aligned_nor_a_concern(page):
    sliver = made_up.tile(
        "7", (0, 0), "partial", (0, 0, 0), None, "a sliver of 50 points", ("shift along x",)
    )
    top = top_of(page, sliver)
    assert "All 9 tiles are aligned" in top and "1 more is too small to align" in top
    assert "What to do" not in top


def test_a_weak_or_unanchored_tile_needs_attention_though_its_surfaces_agree(page):
    weak = replace(made_up.tile("field.laz", (0, 0)), sigma=0.17)
    top = top_of(page, weak, made_up.tile("isle.laz", (0, 0), message="it is not linked to a fixed tile"))
    assert "1 tile with a precision worse than 50 mm field.laz : 170 mm." in top
    assert "1 tile aligned with a reservation isle.laz : it is not linked" in top


@pytest.mark.parametrize("folder", ["/srv/jobs/my client/", "D:\\jobs\\", ""])
def test_the_surveyors_folders_stay_out_of_a_failure(page, folder):
    top = top_of(page, made_up.tile("a (1).laz", (0, 0), "failed", message=f"{folder}a (1).laz is cut short"))
    assert "1 tile failed a (1).laz : the file is cut short." in top


def test_foliage_gets_no_close_up():
    smooth = made_up.section(random := np.random.default_rng(0))
    foliage = tuple(random.uniform(0, [20, 8], (2, 400, 2)))
    assert len(section_plots(smooth, "m").close_up) == 2
    assert section_plots(replace(smooth, before=foliage, after=foliage), "m").close_up == []


def test_the_fine_scale_resolves_what_is_left_however_far_apart_the_data_began():
    assert Bands.spanning(40.0, 0.01, "m").breaks == pytest.approx([0.01, 0.02, 0.05, 0.1, 0.2])


def test_the_verdict_does_not_flatter():
    survey, _ = made_up.block()
    assert "rose from" in verdict(replace(survey, rms_after=0.3))
    assert "unchanged at 200" in verdict(replace(survey, rms_after=0.2))
    assert verdict(
        made_up.survey([made_up.tile("a", (0, 0), "fixed"), made_up.tile("b", (0, 0), "failed")])
    ) == ("No tile could be aligned.")


@pytest.mark.parametrize("status", ["failed", "isolated", "fixed"])
def test_a_survey_with_nothing_to_draw_still_gets_a_report(page, status):
    text = text_of(page(made_up.survey([made_up.tile("a.laz", (0, 0), status)]), Evidence()))
    assert f"a.laz {status}" in text
    assert not re.search(r"\b(None|nan|inf)\b", text)


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("gap", [0.0, np.nan, 4000.0])
def test_degenerate_evidence_draws_no_nan(page, count, gap):
    survey, evidence = made_up.block(2, 1)
    place = np.r_[evidence.outlines["t0_0.laz"][0], 0]
    found = made_up.measurement((0, 0), (2, 2 + 2 * count), before=gap, after=lambda _: gap)
    profile = np.full((count, 2), gap)
    section = Section(0, np.tile(place[:2], (2, 1)), 1.0, (profile[:0], profile), (profile, profile))
    outlines = dict.fromkeys(evidence.outlines, place[None, :2])
    written = page(replace(survey, options={"by_flight_line": True}), Evidence(outlines, found, section))
    assert "The flight lines and their links" in written
    assert not re.search(r"\b(None|nan|inf)\b", re.sub(r"data:image[^\"]+", "", written))


def test_a_far_tile_is_left_off_the_map_and_a_far_group_gets_its_own():
    survey, evidence = made_up.troubled()
    (area,) = find_areas(survey, evidence)
    assert np.array_equal(area.high - area.low, [310, 240])
    far = {name: made_up.outline((5e4, north)) for name, north in (("a", 0), ("b", 70))}
    tiles = (*survey.tiles, *(made_up.tile(name, (0, 0), group=2) for name in far))
    areas = find_areas(replace(survey, tiles=tiles), Evidence(evidence.outlines | far))
    assert [len(area.outlines) for area in areas] == [10, 2]


def test_a_height_difference_is_drawn_where_it_is_on_both_scales():
    survey, evidence = made_up.block(2, 1)
    north_only = lambda place: np.where(place[:, 0] > 96, np.nan, 0.1 * (place[:, 1] > 50))  # noqa: E731
    measured = made_up.measurement((70, 0), (100, 100), before=0.25, after=north_only)
    found = differences(measured, find_areas(survey, evidence), [], METRES)
    before, after = (picture_of(each.pictures["usgs"]) for each in found.maps[0])
    top, bottom, east = (5, 5), (-5, 5), (5, -1)
    assert np.array_equal([before[top], after[top], after[bottom]], rgb(TRAFFIC_LIGHTS)[::-1])
    assert np.array_equal([after[east]], rgb((UNMEASURED,)))
    assert np.allclose(found.shares["usgs"], [[0, 0, 1], [0.5, 0.5, 0]], atol=0.03)


def test_ground_that_moved_is_named_and_mapped_where_it_is(page):
    survey, evidence = made_up.block(2, 1)
    places = evidence.measurement.pixels.centres
    change = Change(places, places[:, 1] > np.quantile(places[:, 1], 0.8), 2.0)
    changed = replace(survey, pairs=(replace(survey.pairs[0], stable_share=0.8),))
    written = page(changed, replace(evidence, changes={0: change}))
    assert "judged to have moved t0_0.laz with t1_0.laz : 20% of the overlap." in text_of(written)
    picture = picture_of(re.findall(r'href="(data:image[^"]+)', written.partition("Ground that moved")[2])[0])
    is_moved = picture[:, picture.shape[1] // 2, 1] < 100
    assert is_moved[:3].all() and is_moved.mean() == pytest.approx(0.2, abs=0.04)


def test_stations_and_targets_are_on_the_map_and_a_knocked_one_is_named(page):
    survey, evidence = made_up.block(2, 1)
    tiles = tuple(replace(tile, station=tile.centre - [30, 20, 0]) for tile in survey.tiles)
    seen = [Sighting(tile.name, "control", np.array([0, 0.003, 0.004])) for tile in tiles]
    targets = (
        Target("S1", tiles[0].centre, tuple(seen), ""),
        Target("<S2>", tiles[1].centre, (seen[0], seen[1]._replace(role="blunder")), "it was knocked"),
        Target("S3", None, (Sighting("lost.e57", "unused", None),), "no scan sees it"),
    )
    written = page(replace(survey, tiles=tiles, targets=targets), evidence)
    for part in (
        "Both scans are aligned",
        "2 targets not used in full <S2> : it was knocked.",
        "5.0 5.0 t0_0.laz, t1_0",
    ):
        assert part in text_of(written)
    station = re.search(r'class="marker aligned" d="M([\d.,]+)h.1"><title>t1_0', written)[1]
    assert re.findall(r'class="sight blunder" d="M([\d.,]+) ', written) == [station]


def test_a_doubt_about_the_whole_comes_first(page):
    survey, evidence = made_up.block()
    written = page(replace(survey, doubts=("The control misses by 3 m.",)), evidence)
    assert "Needs attention The result is in doubt The control misses by 3 m." in text_of(written)
    assert 'id="verdict" class="serious"' in written


def test_feet_stay_feet_and_the_usgs_breaks_stay_centimetres(page):
    survey, evidence = made_up.block()
    feet = replace(survey, unit="US ft", height_unit="US ft", metres_per_unit=0.3048006)
    text = text_of(page(feet, evidence))
    assert "from 0.200 US ft to 0.005 US ft" in text
    assert "8–16 cm" in text
    assert " mm" not in text
    assert Bands.usgs(feet.metres_per_unit).breaks[0] == pytest.approx(0.26247, 1e-4)


@pytest.mark.parametrize(
    ("value", "shown"), [(0.0314, "31 mm"), (0.00314, "3.1 mm"), (0.00004, "0.04 mm"), (12.345, "12.35 m")]
)
def test_lengths_have_sensible_digits(value, shown):
    assert length(value, "m").split() == shown.split()


def test_drift_is_flagged_only_where_it_is(page):
    assert "beside one that has it 2 : the mismatch swings by 100 mm" in text_of(
        page(*made_up.flight_lines(0.05))
    )
    steady = text_of(page(*made_up.flight_lines(0)))
    assert "Each flight line against time" in steady
    assert "Nothing needs attention" in steady


def test_a_correction_is_plotted_beside_the_line_that_has_one(page):
    survey, evidence = made_up.flight_lines(0)
    times = 3e5 + np.linspace(0, 15, 50)
    curves = DriftCurves(times, np.outer(np.sin(times), [0.01, 0.02, 0.05]), 0.01 * np.cos(times))
    rows = page(survey, replace(evidence, drifts={"1": curves})).split('<div class="three">')[1:]
    assert [('class="curve up"' in row, 'class="curve before"' in row) for row in rows] == [
        (False, True),
        (True, True),
        (False, True),
    ]


def test_a_thousand_tiles_stay_under_ten_megabytes(page):
    survey, evidence = made_up.block(40, 25)
    long = "USGS_LPC_A_Long_County_Name_2024_D24_Delivery_" * 2
    tiles = tuple(replace(tile, name=long + tile.name) for tile in survey.tiles)
    pairs = tuple(
        replace(pair, source=long + pair.source, target=long + pair.target) for pair in survey.pairs
    )
    round_outline = 70 * np.exp(1j * np.linspace(0, 6.2, 40))[:, None].view(float)
    outlines = {long + name: corners.mean(0) + round_outline for name, corners in evidence.outlines.items()}
    written = page(replace(survey, tiles=tiles, pairs=pairs), replace(evidence, outlines=outlines))
    assert written.count("<tr>") > 4800
    assert len(written.encode()) < 10e6


def test_a_vast_survey_keeps_its_exceptions_and_says_what_it_leaves_out(page):
    survey, evidence = made_up.block(46, 44)
    last = replace(survey.pairs[-1], status="rejected", message="it closes no loop")
    written = page(replace(survey, pairs=(*survey.pairs[:-1], last)), evidence)
    assert f"These are the worst 4,000 of {len(survey.pairs):,}." in written
    assert ">It closes no loop.</td>" in written
    assert written.count('class="link unused"') == 2  # on the map, and in its key
    assert written.count("<path") < 1000
