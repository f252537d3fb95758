"""Surveys and evidence built by hand, so that the report can be tested without aligning anything."""

import html
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcreg.demo import simulate
from pcreg.report.exhibits import Evidence, Section
from pcreg.survey.quality.figures import Figures, Measurement, Pixels, Timeline
from pcreg.survey.quality.sizes import count_sizes
from pcreg.survey.result import ControlPoint, Pair, Survey, Tile

HOSTILE = '<img src=x onerror=alert(1)> "é" {{ 7*7 }} </script>.laz'
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def text_of(page):
    """What a reader sees of a report."""
    visible = re.sub(r"<(style|script)>.*?</\1>|<[^>]+>", " ", page, flags=re.S)
    return " ".join(html.unescape(visible).split())


def tile(name, low, status="aligned", shift=(0.1, -0.2, 0.05), group=0, message="", undetermined=()):
    centre = np.r_[np.add(low, 50), 0] + simulate.ORIGIN
    if status == "failed":
        return Tile(name, status, None, None, None, None, (), message, 0, None, None, None)
    shift = np.array(shift, float)
    return Tile(
        name, status, np.eye(4), centre, shift, 0.002, undetermined, message, 60_000, shift / 3, 1.0, group
    )


def outline(low, size=(100, 100)):
    return SQUARE * size + low + simulate.ORIGIN[:2]


def measurement(low, high, side=2.0, before=0.2, after=lambda place: 0, **more):
    """A rectangle of overlap, all of it smooth."""
    place = (np.indices(np.subtract(high, low) // int(side)).reshape(2, -1).T + 0.5) * side + low
    noise = np.random.default_rng(0).normal(0, 0.005, len(place))
    sizes = np.abs([before + noise, after(place) + noise])
    counts, area = np.array([count_sizes(state) for state in sizes]), len(place) * side**2
    percentiles = {"50": 0.003, "95": 0.01, "99": 0.013}
    overall = Figures(0.005, before, 0.0, 0.004, percentiles, len(place), area, area, 0, ())
    pixels = Pixels(place + simulate.ORIGIN[:2], sizes, side)
    return Measurement(side, (0.04, 0.04), overall, (), counts, counts, pixels, **more)


def section(random, pair=0):
    slices = [simulate.sample(0, (0, 10), (80, 11), 6, random) for _ in range(2)]
    source, target = (points[:, [0, 2]] - [simulate.ORIGIN[0], 0] for points in slices)
    ends = np.array([[0, 85], [80, 85]]) + simulate.ORIGIN[:2]
    return Section(pair, ends, 1.0, (source + np.array([0.1, 0.25]), target), (source, target))


def survey(tiles, pairs=(), **changes):
    fields = {
        "control": (),
        "rms_before": 0.2 if pairs else None,
        "rms_after": 0.005 if pairs else None,
        "check_rmse": None,
        "unit": "m",
        "height_unit": "m",
        "metres_per_unit": 1.0,
        "crs": "WGS 84 / UTM zone 32N",
        "datum": ("The tiles move as little as they can.",),
        "notes": (),
        "options": {"model": "rigid", "by_flight_line": False, "fixed": [], "control": None},
        "out": Path("out"),
    }
    return Survey(tuple(tiles), tuple(pairs), **(fields | changes))


def block(columns=3, rows=3):
    random, tiles, pairs, outlines = np.random.default_rng(0), [], [], {}
    for i, j in np.ndindex(columns, rows):
        name, low = f"t{i}_{j}.laz", np.array([i, j]) * 70
        tiles.append(tile(name, low, shift=random.normal(0, 0.2, 3)))
        outlines[name] = outline(low)
        for di, dj in ((1, 0), (0, 1), (1, 1), (1, -1)):
            if i + di < columns and 0 <= j + dj < rows:
                before = abs(random.normal(0, 0.2))
                matches = int(random.integers(50, 5000))
                pairs.append(Pair(name, f"t{i + di}_{j + dj}.laz", "ok", matches, before, 0.005, ""))
    found = measurement((0, 0), (70 * columns, 70 * rows), 2.0 + columns // 8)
    return survey(tiles, pairs), Evidence(outlines, found, section(random))


def troubled():
    """A block with one of everything that can go wrong."""
    good, evidence = block()
    tiles = [
        *good.tiles,
        tile(HOSTILE, (0, 0), "failed", message="it is cut short; copy it again"),
        tile("caf\udce9.laz", (9e5, 0), "isolated", (0, 0, 0), 1, "it overlaps nothing"),
        tile("field.laz", (210, 0), "partial", (0, 0, 0.1), undetermined=("shift east", "shift north")),
    ]
    pairs = [
        *good.pairs,
        Pair("field.laz", "t2_0.laz", "partial", 900, 0.1, 0.04, ""),
        Pair("field.laz", "t2_1.laz", "rejected", 80, 0.3, 0.25, "it disagrees with its loops"),
        Pair(HOSTILE, "t0_0.laz", "no_match", 0, None, float("nan"), ""),
    ]
    control = [
        ControlPoint(name, role, simulate.ORIGIN + np.array([x, 40, 0]), 0.2, after, ("t0_0.laz",), "")
        for name, role, x, after in (
            ("<b>1</b>", "control", 10, 0.002),
            ("2", "control", 120, -0.004),
            ("3", "check", 60, 0.3),
            ("4", "check", 200, None),
        )
    ]
    outlines = evidence.outlines | {"caf\udce9.laz": outline((9e5, 0)), "field.laz": outline((210, 0))}
    whole = survey(
        tiles, pairs, control=tuple(control), check_rmse=0.3, notes=("No CRS is recorded in a.laz.",)
    )
    return whole, replace(evidence, outlines=outlines)


def flight_lines(wave):
    """Three lines flown northward. The last waves up and down by `wave` metres."""
    outlines = {str(line): outline((70 * line, 0), (100, 900)) for line in range(3)}
    pairs = [Pair(str(line + 1), str(line), "ok", 3000, 0.2, 0.005, "") for line in range(2)]
    seconds, scatter = np.linspace(0, 15, 60), np.full((2, 60), 0.005)
    timelines = tuple(
        Timeline(name, 3e5, seconds, np.array([[0.2], [0]]) + wave * (name == "2") * np.sin(seconds), scatter)
        for name in outlines
    )
    found = measurement((70, 0), (100, 900), timelines=timelines)
    tiles = [tile(name, (0, 0)) for name in outlines]
    return survey(tiles, pairs, options={"by_flight_line": True}), Evidence(outlines, found)
