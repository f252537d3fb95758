"""`pcreg align --trajectory`: the time and memory of long flights, and the error left in hard scenes."""

import shutil
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import laspy
import numpy as np

import pcreg
from benchmarks.process import watch
from benchmarks.recording_scenes import SCENES
from pcreg.demo.recording import Recorded, Rig, survey_flight, write_sbet

RATE, BORESIGHT = 50_000, (0.12, -0.08, 0.2)
FLIGHTS = ((5, 190.0), (17, 680.0))  # lines and their length: about 8 and 80 million points
EVERY = 101  # of the points are compared with the truth
SEEDS = (0, 1, 2)


def _fly(folder: Path, lines: int, length: float, rate: float) -> tuple[Recorded, int]:
    """Write the flight burst by burst. Returns a sample of it, and its number of points."""
    true = survey_flight(lines, length)
    reported, kept, count = true.wandering(), [], 0
    write_sbet(folder / "sbet.out", reported)
    for burst in Rig(rate=rate, boresight=BORESIGHT).bursts(true, reported):
        if not count:
            burst.write(folder / "flight.laz")
        else:
            with laspy.open(folder / "flight.laz", "a") as whole:
                more = laspy.read(burst.write(folder / "burst.las"))
                more.change_scaling(offsets=whole.header.offsets)
                whole.append_points(more.points)
        kept.append(burst[np.arange(-count % EVERY, len(burst.times), EVERY)])
        count += len(burst.times)
    return Recorded.joined(kept), count


def _copy_seconds(path: Path) -> float:
    began = time.perf_counter()
    with laspy.open(path) as old, laspy.open(path.with_name("copy.laz"), "w", header=old.header) as new:
        for points in old.chunk_iterator(10_000_000):
            new.write_points(points)
    return time.perf_counter() - began


def long_flight(folder: Path, lines: int, length: float, rate: float = RATE) -> dict[str, Any]:
    sample, count = _fly(folder, lines, length, rate)
    cloud, out = folder / "flight.laz", folder / "out"
    command = ["pcreg", "align", cloud, "--trajectory", folder / "sbet.out", "-o", out]
    seconds, memory = watch(command, folder / "kernels")
    with laspy.open(out / "tiles" / cloud.name) as moved:
        points = np.concatenate(
            [np.c_[p.x, p.y, p.z][::EVERY].copy() for p in moved.chunk_iterator(EVERY * 10_000)]
        )
    return {
        "part": "one flight with its SBET",
        "points": f"{count:,}",
        "minutes flown": float(np.ptp(sample.times) / 60),
        "s": seconds,
        "LAZ copies": seconds / _copy_seconds(cloud),
        "GiB": memory,
        "mm before": 1e3 * sample.misshapen(sample.points),
        "mm after": 1e3 * sample.misshapen(points),
    }


def hard_scene(folder: Path, name: str, seeds: tuple[int, ...] = SEEDS) -> dict[str, Any]:
    """The worst over the seeds."""
    figures, failed = [], 0
    for seed in seeds:
        scene = SCENES[name](seed)
        scan, counts = Recorded.joined(scene.scans), [len(each.times) for each in scene.scans]
        cloud = scan.write(folder / "scan.laz", scanner_channel=np.repeat(range(len(counts)), counts))
        path = write_sbet(folder / "sbet.out", scene.reported) if scene.reported else None
        shutil.rmtree(folder / "out", ignore_errors=True)
        with warnings.catch_warnings(action="ignore", category=pcreg.PcregWarning):
            survey = pcreg.align(cloud, folder / "out", drift=True, trajectory=path)
        before, after = map(scan.misshapen, (scan.points, pcreg.read(folder / "out/tiles/scan.laz").points))
        pairs = zip(survey.scanners, scene.boresights, strict=False)
        misses = np.reshape([(abs(s.boresight - true), s.boresight_sigma) for s, true in pairs], (-1, 2, 3))
        degrees, sigmas = misses[:, 0].max(initial=0), (misses[:, 0] / misses[:, 1]).max(initial=0)
        figures.append([1e3 * before, 1e3 * after, 1e3 * (survey.tiles[0].sigma or 0), degrees, sigmas])
        failed += not survey.ok
    names = "mm before", "mm after", "sigma mm", "boresight out by °", "in its sigmas"
    worst = dict(zip(names, np.max(figures, 0).tolist(), strict=True))
    return (
        {"part": f"hard scenes, the worst of {len(seeds)} seeds", "scene": name} | worst | {"exit 1": failed}
    )


def run(out: Path) -> list[dict[str, Any]]:
    rows = []
    for flight in FLIGHTS:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(long_flight(Path(folder), *flight))
    with tempfile.TemporaryDirectory() as folder:
        return rows + [hard_scene(Path(folder), name) for name in SCENES]
