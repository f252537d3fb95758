"""A new process, from two LAZ files to the answer, beside the same script with small_gicp."""

import os
import subprocess
import sys
import tempfile
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clouds import Case, lands, spacing
from pcreg.demo import simulate
from pcreg.runtime.cores import cores
from pcreg.selftest.clock import once

REPEATS = 3
PEER_VOXEL = 1.0  # in spacings
# Each prints the matrix of its last pair.
OURS = """
import sys, numpy, pcreg
for pair in zip(sys.argv[1::2], sys.argv[2::2]):
    matrix = pcreg.register(*pair).transform.matrix
numpy.savetxt(sys.stdout, matrix)
"""
PEER = """
import sys, numpy, laspy, small_gicp
source, target = (laspy.read(path).xyz for path in sys.argv[1:3])
middle, voxel, threads = target.mean(0), float(sys.argv[3]), int(sys.argv[4])
found = small_gicp.align(target - middle, source - middle, downsampling_resolution=voxel, num_threads=threads,
                         max_correspondence_distance=max(1, 3 * voxel), max_iterations=50)
matrix = found.T_target_source.copy()
matrix[:3, 3] += middle - matrix[:3, :3] @ middle
numpy.savetxt(sys.stdout, matrix)
"""


def _process(script: str, arguments: list[Any], cache: Path) -> tuple[float, simulate.Matrix]:
    """With Python's and JAX's own defaults, and no kept kernels but those in `cache`."""
    ignored = "JAX_", "XLA_", "PCREG_NO_CACHE", "PYTHONDONTWRITEBYTECODE"
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ignored)}
    environment["JAX_COMPILATION_CACHE_DIR" if sys.platform != "linux" else "XDG_CACHE_HOME"] = str(cache)
    command = [sys.executable, "-c", script, *map(str, arguments)]
    printed, seconds = once(lambda: subprocess.check_output(command, env=environment))
    return seconds, np.loadtxt(BytesIO(printed))


def _best(script: str, arguments: list[Any], cache: Path) -> tuple[float, simulate.Matrix]:
    return min((_process(script, arguments, cache) for _ in range(REPEATS)), key=lambda run: run[0])


def _written(case: Case, folder: Path, name: str) -> list[Path]:
    paths = [folder / f"{name}_{end}.laz" for end in ("source", "target")]
    for path, points in zip(paths, (case.source, case.target), strict=True):
        simulate.write_las(path, points)
    return paths


def _other_sizes(case: Case, folder: Path) -> list[Path]:
    """A pair of a twelfth as many points, and one of six times as many."""
    shifts = np.arange(6)[:, None, None] * [0, 1.1 * np.ptp(case.target[:, 1]), 0]
    small = Case(case.source[::12], case.target[::12], case.truth)
    source, target = (
        np.vstack(cloud + shifts) for cloud in (simulate.moved(case.truth, case.source), case.target)
    )
    return [*_written(small, folder, "small"), *_written(Case(source, target, np.eye(4)), folder, "large")]


def run(out: Path) -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder, cache = Path(name), Path(name, "cache")
        for land in sorted(lands(), key=lambda land: -len(land.points)):
            case = land.pair(np.random.default_rng(0))
            files = _written(case, folder, "pair")
            peer, theirs = _best(PEER, [*files, PEER_VOXEL * spacing(case.target), cores()], cache)
            if not rows:
                first, others = _process(OURS, files, cache)[0], _other_sizes(case, folder)
                added = _process(OURS, others, cache)[0] - _process(OURS, others, cache)[0]
                rows += [
                    {
                        "part": "only once",
                        "cloud": land.name,
                        "what": what,
                        "s": s,
                        "of the peer's time": s / peer,
                    }
                    for what, s in (("the first run ever", first), ("added by two new sizes", added))
                ]
            seconds, ours = _best(OURS, files, cache)
            rows.append(
                {"part": "every later run", "cloud": land.name, "points": len(case.source)}
                | {"s": seconds, "peer s": peer, "of the peer's time": seconds / peer}
                | {"error mm": 1e3 * case.error(ours), "peer's mm": 1e3 * case.error(theirs)}
            )
    return rows
