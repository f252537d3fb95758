import os
import shutil

import made_up
import pytest

from pcreg.report.page import write_report

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1100,900"
)


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not chromium or not driver:
        pytest.skip("needs chromium and chromedriver")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["--no-sandbox"] * as_root:
        options.add_argument(flag)
    # Given the driver's path, Selenium does not look for one to download.
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


@pytest.fixture
def report(browser, tmp_path):
    write_report(*made_up.troubled(), tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    yield browser
    assert browser.get_log("browser") == []


def sort_by(report, table, heading):
    """Click a heading, and return its column."""
    headings = report.find_elements("css selector", f"#{table} th")
    index = next(i for i, each in enumerate(headings) if each.text.lstrip("▲▼ ").startswith(heading))
    headings[index].click()
    rows = "[...document.getElementById(arguments[0]).tBodies[0].rows]"
    script = f"return {rows}.map(row => row.cells[arguments[1]].textContent)"
    return report.execute_script(script, table, index)


def test_names_stay_text_and_nothing_is_fetched(report):
    assert made_up.HOSTILE in sort_by(report, "tiles", "Tile")
    assert "<b>1</b>" in sort_by(report, "control", "Point")
    assert report.execute_script("return [document.images.length, document.scripts.length]") == [0, 1]
    assert report.execute_script("return performance.getEntriesByType('resource').length") == 0


@pytest.mark.parametrize(
    ("table", "heading"), [("tiles", "Shift y"), ("pairs", "Matched"), ("pairs", "Before")]
)
def test_numbers_sort_by_value_both_ways_with_the_missing_last(report, table, heading):
    for descending in (False, True):
        cells = sort_by(report, table, heading)
        values = [float(cell.replace(",", "").replace("−", "-")) for cell in cells if cell != "–"]
        assert len(set(values)) > 5
        assert values == sorted(values, reverse=descending)
        assert "–" not in cells[: len(values)]


def test_text_sorts_alphabetically(report):
    statuses = sort_by(report, "pairs", "Status")
    assert statuses[0] == "no match"
    assert statuses == sorted(statuses)


def test_the_usgs_breaks_replace_the_fine_scale(report):
    def shown():
        return [
            each.is_displayed() for each in report.find_elements("css selector", "image.fine, image.usgs")
        ]

    assert shown() == [True, False] * 2
    report.find_element("css selector", "label[for=usgs]").click()
    assert shown() == [False, True] * 2
    assert "not a certified check" in report.find_element("css selector", ".scaled").text


def test_nothing_runs_off_a_printed_page(report):
    a4 = {"width": 688, "height": 1000, "deviceScaleFactor": 1, "mobile": False}
    report.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    report.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", a4)
    try:
        assert report.execute_script("return document.documentElement.scrollWidth") <= a4["width"]
    finally:
        report.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        report.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
