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
from pcreg.report.differences import Gaps, differences
from pcreg.report.drift import find_drifts
from pcreg.report.page import write_report
from pcreg.report.scales import RAMP, Bands, rgb
from pcreg.report.section import section_plots
from pcreg.report.verdict import verdict
from pcreg.report.words import length
from pcreg.survey.result import Cells, Evidence, Section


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
    for part in ("Nothing needs attention", "Height differences", "Separations", "close up", "--model rigid"):
        assert part in text
    assert "not a certified check" in text
    assert "Residual along" not in text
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


def test_a_sliver_is_not_counted_as_aligned(page):
    sliver = made_up.tile(
        "7", (0, 0), "partial", (0, 0, 0), None, "a sliver of 50 points", ("shift along x",)
    )
    top = top_of(page, sliver)
    assert "9 of 10 tiles are aligned, and" in top
    assert "1 tile too small to align 7 : a sliver of 50 points. What to do." in top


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
    assert Bands.spanning(np.array([[40.0], [0.01]]), "m").breaks == pytest.approx(
        [0.01, 0.02, 0.05, 0.1, 0.2]
    )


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
@pytest.mark.parametrize("normal", [(0, 0, 1), (1, 0, 0)])
def test_degenerate_evidence_draws_no_nan(page, count, gap, normal):
    survey, evidence = made_up.block(2, 1)
    place = np.r_[evidence.outlines["t0_0.laz"][0], 0]
    cells = Cells(np.tile(place, (count, 1)), np.tile(normal, (count, 1)), *np.full((2, count), gap), 1.0)
    profile = np.full((count, 2), gap)
    section = Section(0, np.tile(place[:2], (2, 1)), 1.0, (profile[:0], profile), (profile, profile))
    outlines = dict.fromkeys(evidence.outlines, place[None, :2])
    written = page(replace(survey, options={"by_flight_line": True}), Evidence(outlines, {0: cells}, section))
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
    north_only = lambda place: 0.1 * (place[:, 1] > 50)  # noqa: E731
    cells = made_up.cells(np.random.default_rng(0), (70, 0), (100, 100), 4000, 0.25, north_only)
    evidence = Evidence(evidence.outlines, {0: cells})
    found = differences(survey, Gaps.gather(evidence), find_areas(survey, evidence))
    before, after = (
        np.array(
            Image.open(io.BytesIO(base64.b64decode(each.pictures["usgs"].partition(",")[2]))).convert("RGB")
        )
        for each in found.maps[0]
    )
    top, bottom = (20, 30), (-20, 30)
    assert np.array_equal([before[top], after[top], after[bottom]], rgb(RAMP)[[5, 2, 0]])
    assert np.allclose(found.shares["usgs"], [[0, 0, 1], [0.5, 0.5, 0]], atol=0.03)


def test_feet_stay_feet_and_the_usgs_breaks_stay_centimetres(page):
    survey, evidence = made_up.block()
    feet = replace(survey, unit="US ft", height_unit="US ft", metres_per_unit=0.3048006)
    text = text_of(page(feet, evidence))
    assert "from 0.200 US ft to 0.005 US ft" in text
    assert "8–16 cm" in text
    assert " mm" not in text
    assert differences(feet, Gaps.gather(evidence), []).scales["usgs"].breaks[0] == pytest.approx(
        0.26247, 1e-4
    )


@pytest.mark.parametrize(
    ("value", "shown"), [(0.0314, "31 mm"), (0.00314, "3.1 mm"), (0.00004, "0.04 mm"), (12.345, "12.35 m")]
)
def test_lengths_have_sensible_digits(value, shown):
    assert length(value, "m").split() == shown.split()


def test_drift_is_measured_along_the_line_and_flagged_only_where_it_is(page):
    drifts = {drift.name: drift for drift in find_drifts(*made_up.flight_lines(0.05))}
    assert drifts["2"].bearing == 0
    assert np.allclose(drifts["2"].quartiles[1], 0.05 * np.sin(drifts["2"].distance / 100), atol=0.005)
    assert drifts["0"].swing < 0.004
    assert "2 : the residual swings by" in text_of(page(*made_up.flight_lines(0.05)))
    steady = text_of(page(*made_up.flight_lines(0)))
    assert "Residual along each flight line" in steady
    assert "Nothing needs attention" in steady


def test_a_thousand_tiles_stay_under_ten_megabytes(page):
    survey, evidence = made_up.block(40, 25, cells_per_pair=105)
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
    survey, evidence = made_up.block(46, 44, cells_per_pair=8)
    last = replace(survey.pairs[-1], status="rejected", message="it closes no loop")
    written = page(replace(survey, pairs=(*survey.pairs[:-1], last)), evidence)
    assert f"These are the worst 4,000 of {len(survey.pairs):,}." in written
    assert ">It closes no loop.</td>" in written
    assert written.count('class="link unused"') == 2  # on the map, and in its key
    assert written.count("<path") < 1000
