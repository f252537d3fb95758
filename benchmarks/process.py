"""`pcreg align` as a whole process, on simulated LAZ: start-up, and growth in tiles and in points."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import laspy
import numpy as np
import psutil

from pcreg import read
from pcreg.demo import simulate
from pcreg.selftest.clock import once

FIXED = "t0_0.laz"
GROWTH = [(3, 3, 200), (10, 9, 200), (2, 1, 1825)]  # columns, rows, and metres at 6 points a m²


def watch(command: list[Any], cache: Path, passing: tuple[int, ...] = (0,)) -> tuple[float, float]:
    """Seconds, and peak GiB."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    start, peak, quiet = time.perf_counter(), 0, subprocess.DEVNULL
    process = psutil.Popen(
        [sys.executable, "-m", *map(str, command)], env=environment, stdout=quiet, stderr=quiet
    )
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode not in passing:
        raise RuntimeError(f"{command} exited with {process.returncode}")
    return time.perf_counter() - start, peak / 2**30


def _align(folder: Path, cache: Path) -> tuple[float, float]:
    shutil.rmtree(folder / "out", ignore_errors=True)  # or it would only resume
    return watch(["pcreg", "align", folder / "in", "--fixed", FIXED, "-o", folder / "out"], cache)


def _two_tiles(folder: Path, cache: Path) -> list[dict[str, Any]]:
    points, truth = simulate.write_block(folder / "in", 2, 1, size=183, fixed=FIXED)["t1_0.laz"]
    script = [
        "benchmarks.open3d_script",
        folder / "in/t1_0.laz",
        folder / "in" / FIXED,
        folder / "peer/tiles",
    ]
    runs = {
        "pcreg, first run": (_align(folder, cache), "out"),
        "pcreg": (min(_align(folder, cache) for _ in range(3)), "out"),
        "laspy and Open3D": (min(watch(script, cache) for _ in range(3)), "peer"),
    }
    rows = []
    for name, ((seconds, memory), where) in runs.items():
        misses = read(folder / where / "tiles/t1_0.laz").points - simulate.moved(truth, points)
        figures = {"s": seconds, "GiB": memory, "error mm": 1e3 * np.sqrt(3 * np.mean(misses**2))}
        rows.append({"part": "two tiles of 200,000 points", "program": name} | figures)
    return rows


def _grown(folder: Path, cache: Path, columns: int, rows: int, size: float) -> dict[str, Any]:
    tiles = simulate.write_block(folder / "in", columns, rows, size, fixed=FIXED, degrees=20 / size)
    count = len(tiles[FIXED][0])
    del tiles
    seconds, memory = _align(folder, cache)
    copy = sum(
        once(lambda p=path: laspy.read(p).write(folder / "copy.laz"))[1] for path in (folder / "in").iterdir()
    )
    figures = {"s": seconds, "GiB": memory, "times a LAZ copy": seconds / copy}
    return {"part": "growth", "tiles": columns * rows, "points a tile": count} | figures


def run(out: Path) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name:
        scratch, cache = Path(name, "survey"), Path(name, "kernels")
        rows = _two_tiles(scratch, cache)
        for shape in GROWTH:
            shutil.rmtree(scratch)
            rows.append(_grown(scratch, cache, *shape))
    return rows
