"""Elevation models from file to file, beside xdem; and the memory that a very large one takes to move.

xdem is used if this Python has it, or else the Python that `XDEM_PYTHON` names.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from scipy.ndimage import maximum_filter
from scipy.spatial.transform import Rotation

import pcreg
from benchmarks.process import watch
from pcreg.demo.simulate import CRS, ORIGIN
from pcreg.selftest.clock import once

PIXELS, LARGE_PIXELS = 2000, 20_000  # along a side; each is a metre
NOISE, NO_DATA = 0.05, -9999
_RIM = 10  # pixels at the edge, which each program fills in its own way
_WAVES = 24
CASES = {
    "shifted": (),
    "turned": ("turned",),
    "domed": ("domed",),
    "changed": ("changed",),
    "all of these": ("turned", "domed", "changed"),
}

Surface = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _land(random: np.random.Generator, waves: int = _WAVES) -> Surface:
    """Hills from 60 to 1,500 m long, which slope by about 10°."""
    lengths, (headings, phases) = np.geomspace(60, 1500, waves), random.uniform(0, 2 * np.pi, (2, waves))
    rates = 2 * np.pi / lengths * [np.cos(headings), np.sin(headings)]
    heights = 0.04 * lengths / np.sqrt(waves)
    return lambda x, y: sum(
        h * np.sin(a * x + b * y + p) for h, a, b, p in zip(heights, *rates, phases, strict=True)
    )


def _worked(land: Surface, random: np.random.Generator, size: int) -> Surface:
    """With pits and piles on about a tenth of it, more pits than piles."""
    places, depths = random.uniform(0.1, 0.9, (6, 2)) * size, (-4, -2, -1, -0.5, 0.4, 2)
    return lambda x, y: (
        land(x, y)
        + sum(
            depth * np.clip((0.075 * size - np.hypot(x - east, y - north)) / 5, 0, 1)
            for (east, north), depth in zip(places, depths, strict=True)
        )
    )


def _misplaced(true: Surface, faults: tuple[str, ...], size: int) -> Surface:
    turn = Rotation.from_rotvec(np.radians([0.01, -0.015, 0.05]) * ("turned" in faults)).as_matrix()

    def surface(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        u, v, z = x - size / 2, y - size / 2, np.zeros(np.broadcast(x, y).shape)
        for _ in range(3):
            east, north, up = (row[0] * u + row[1] * v + row[2] * z for row in turn)
            z += true(east + size / 2 + 1.3, north + size / 2 - 0.8) - up
        u, v = 2 * u / size, 2 * v / size
        return z + 0.6 + ("domed" in faults) * (0.5 * (u * u + 0.7 * v * v) + 0.08 * np.sin(2.5 * u + v))

    return surface


def _write(path: Path, surface: Surface, size: int, random: np.random.Generator | None = None) -> Path:
    place = rasterio.Affine(1, 0, ORIGIN[0], 0, -1, ORIGIN[1] + size)
    with rasterio.open(
        path, "w", "GTiff", size, size, 1, CRS, place, "float32", NO_DATA, tiled=True, bigtiff="if_safer"
    ) as file:
        for top in range(0, size, 256):
            rows = np.arange(top, min(top + 256, size))
            heights = surface(np.arange(size) + 0.5, size - 0.5 - rows[:, None])
            if random is not None:
                heights += NOISE * random.standard_normal(heights.shape, np.float32)
            file.write(heights.astype("f4"), 1, window=((top, rows[-1] + 1), (0, size)))
    return path


def _error(path: Path, true: Surface, land: Surface) -> float:
    """The RMS on unchanged ground, of a copy with no noise. Noise would hide the error of the alignment."""
    with rasterio.open(path) as file:
        heights = file.read(1, masked=True).filled(np.nan)
        x, y = file.transform @ (np.arange(file.width) + 0.5, np.arange(file.height)[:, None] + 0.5)
    ground = land(x - ORIGIN[0], y - ORIGIN[1])
    is_changed = maximum_filter(true(x - ORIGIN[0], y - ORIGIN[1]) != ground, _RIM)
    misses = np.where(is_changed, np.nan, heights - ground)[_RIM:-_RIM, _RIM:-_RIM]
    return float(np.sqrt(np.nanmean(misses**2)))


def _xdem() -> str | None:
    python = os.environ.get("XDEM_PYTHON", sys.executable)
    return None if subprocess.run([python, "-c", "import xdem"], capture_output=True).returncode else python


def beside_xdem(folder: Path, size: int = PIXELS, seed: int = 0) -> list[dict[str, Any]]:
    """Each program writes the aligned model and its difference from the old one."""
    rows, python, cache, moved = [], _xdem(), folder / "kernels", folder / "moved.tif"
    for number, (case, faults) in enumerate(CASES.items()):
        random = np.random.default_rng([seed, number])
        land = _land(random)
        true = _worked(land, random, size) if "changed" in faults else land
        old = _write(folder / "old.tif", land, size, random)
        new = _write(folder / "new.tif", _misplaced(true, faults, size), size, random)
        clean = _write(folder / "clean.tif", _misplaced(true, faults, size), size)
        for _ in range(1 if number else 2):  # the very first run compiles the kernels
            shutil.rmtree(folder / "out", ignore_errors=True)
            seconds, _ = watch(["pcreg", "align", new, "--fixed", old, "--warp", "-o", folder / "out"], cache)
        pcreg.apply(folder / "out", clean, moved, name=new.name)
        error = _error(moved, true, land)
        rows.append({"part": f"{size:,} pixels square", "case": case, "error mm": 1e3 * error, "s": seconds})
        if python is not None:
            script = [python, Path(__file__).with_name("xdem_script.py"), new, old, folder / "peer"]
            _, its_seconds = once(lambda s=script: subprocess.run(s, check=True, capture_output=True))
            subprocess.run([*script, clean], check=True, capture_output=True)
            its_error = _error(folder / "peer/tiles" / clean.name, true, land)
            rows[-1] |= {"xdem mm": 1e3 * its_error, "xdem s": its_seconds}
            rows[-1] |= {"error ÷ xdem's": error / its_error, "time ÷ xdem's": seconds / its_seconds}
    return rows


def large(folder: Path, size: int = LARGE_PIXELS) -> list[dict[str, Any]]:
    """Aligned on a reference that covers its corner, and so moved whole."""
    random = np.random.default_rng(0)
    land = _land(random, 4)
    old = _write(folder / "old.tif", land, min(size, PIXELS), random)
    new = _write(folder / "new.tif", lambda x, y: land(x + 1.3, y - 0.8) + 0.6, size, random)
    commands = {
        "align": ["align", new, "--fixed", old, "-o", folder / "large"],
        "apply": ["apply", folder / "large", new, "-o", folder / "moved.tif"],
    }
    return [
        {"part": f"{size:,} pixels square, moved", "command": name}
        | dict(zip(("s", "GiB"), watch(["pcreg", *command], folder / "kernels"), strict=True))
        for name, command in commands.items()
    ]


def run(out: Path) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        return beside_xdem(Path(folder)) + large(Path(folder))
