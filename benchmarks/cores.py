"""One large pair on one core, and on all of them."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clouds import Case
from pcreg import Transform
from pcreg.demo import simulate
from pcreg.registration import driver
from pcreg.registration.fine import Surface, match
from pcreg.runtime.cores import cores
from pcreg.runtime.devices import Engine
from pcreg.selftest.clock import once

SIDES, DENSITY = (160, 250, 350), 8  # metres, and points a m²
REPEATS = 9


def _matched(case: Case, threads: bool) -> Transform:
    job = match(Surface(case.source), Surface(case.target), Transform.identity(), "rigid")
    return driver.run([job], Engine.checked("cpu"), threads)[0].transform


def _timed(case: Case, threads: bool) -> tuple[float, float]:
    """Seconds on the clock, and of the processor."""
    start = time.process_time()
    return once(partial(_matched, case, threads))[1], time.process_time() - start


def run(out: Path) -> list[dict[str, Any]]:
    random, rows = np.random.default_rng(0), []
    for side in SIDES:
        source, target = (simulate.sample(0, [0, 0], [side, side], DENSITY, random) for _ in range(2))
        case = Case(source, target, np.eye(4)).misplaced(
            simulate.misplacement(random, source.mean(0), 0.6, 0.2)
        )
        error = case.error(_matched(case, True).matrix)
        (one, _), (shared, busy) = np.median(
            [[_timed(case, each) for each in (False, True)] for _ in range(REPEATS)], 0
        )
        rows.append(
            {"points": len(source), "error mm": 1e3 * error, "cores": cores(), "ms on one": 1e3 * one}
            | {"ms on all": 1e3 * shared, "cores busy": busy / shared, "times as fast": one / shared}
        )
    return rows
