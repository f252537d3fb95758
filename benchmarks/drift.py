"""`pcreg align --drift` beside one transform a line: on long simulated lines, and on unseen real pulses."""

import shutil
import tempfile
from dataclasses import astuple
from pathlib import Path
from typing import Any

import laspy
import numpy as np

import pcreg
from benchmarks.clouds import DATA
from benchmarks.process import watch
from pcreg.demo.flight import Flown, disagreement, fly, to_and_fro, write_tiles
from pcreg.selftest.clock import once

OPTIONS = ("--by-flight-line", "--drift")
LENGTH, SWATH, DENSITY = 3000.0, 300.0, 3.4  # three such lines hold 9 million points
MANY_LINES, SHORT_LENGTH, NARROW_SWATH = (20, 200), 600.0, 100.0
LEAST_LINE_POINTS = 5000


def _align(folder: Path, source: Path, option: str) -> tuple[float, float]:
    shutil.rmtree(folder / "out", ignore_errors=True)  # or it would only resume
    # One matrix may fail to match a drifting line, which is a result too.
    return watch(["pcreg", "align", source, option, "-o", folder / "out"], folder / "kernels", passing=(0, 1))


def _simulated(folder: Path, flown: Flown, part: str, options: tuple[str, ...]) -> list[dict[str, Any]]:
    tiles = write_tiles(folder / "in", flown)
    flown = Flown(*map(np.concatenate, zip(*map(astuple, tiles.values()), strict=True)))
    survey = {"part": part, "lines": int(flown.lines.max()), "points": f"{len(flown.times):,}"}

    def figures(points: np.ndarray) -> dict[str, Any]:
        off = np.sqrt(3 * np.mean((points - flown.true) ** 2))
        return {"lines apart mm": 1e3 * disagreement(flown, points), "from the truth mm": 1e3 * off}

    rows = [survey | {"run": "as they came"} | figures(flown.points)]
    copy = once(lambda: [laspy.read(folder / "in" / name).write(folder / "copy.laz") for name in tiles])[1]
    for option in options:
        seconds, memory = _align(folder, folder / "in", option)
        points = np.concatenate([laspy.read(folder / "out/tiles" / name).xyz for name in tiles])
        cost = {"s": seconds, "times a LAZ copy": seconds / copy, "GiB": memory}
        rows.append(survey | {"run": option} | figures(points) | cost)
    shutil.rmtree(folder / "in")
    return rows


def _surveys(folder: Path) -> list[dict[str, Any]]:
    quiet = fly(to_and_fro(3, LENGTH / 4, SWATH), DENSITY, drift=0.0)
    _simulated(folder, quiet, "", OPTIONS[:1])  # compiles the kernels
    rows = _simulated(folder, fly(to_and_fro(3, LENGTH, SWATH), DENSITY), "long drifting lines", OPTIONS)
    rows += _simulated(folder, quiet, "lines with no drift", OPTIONS)
    for count in MANY_LINES:
        flown = fly(to_and_fro(count, SHORT_LENGTH, NARROW_SWATH), density=2.0)
        rows += _simulated(folder, flown, "ten times the lines", OPTIONS[1:])
    return rows


def _real(folder: Path, path: Path) -> list[dict[str, Any]]:
    """Adjusted on half its pulses, and judged on the others."""
    las = laspy.read(path)
    if (np.bincount(las.point_source_id) > LEAST_LINE_POINTS).sum() < 2:
        return []
    pulse = np.unique(las.gps_time, return_inverse=True)[1]
    seen = (np.random.default_rng(0).random(pulse.max() + 1) < 0.5)[pulse]
    las[seen].write(folder / "seen.laz")
    las[~seen].write(folder / "unseen.laz")

    def rmsdz(name: str) -> float:
        return 1e3 * (pcreg.check(folder / f"{name}.laz", folder / name, by_flight_line=True).rmsdz or np.nan)

    row = {
        "part": "real surveys: RMSDz of unseen pulses, mm",
        "survey": path.stem,
        "as it came": rmsdz("unseen"),
    }
    for option in OPTIONS:
        name = option.strip("-")
        pcreg.align(
            folder / "seen.laz", folder / "out", by_flight_line=True, drift=name == "drift", no_write=True
        )
        watch(["pcreg", "apply", folder / "out", folder / "unseen.laz", "-o", folder / f"{name}.laz"], folder)
        row[option] = rmsdz(name)
    return [row]


def run(out: Path) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        rows = _surveys(Path(folder))
    for path in sorted((DATA / "airborne").glob("*.la[sz]")):
        with tempfile.TemporaryDirectory() as folder:
            rows += _real(Path(folder), path)
    return rows
