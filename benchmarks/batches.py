"""Many small pairs in one call, beside a loop over small_gicp."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pcreg
from benchmarks.clouds import Case, Land, lands, spacing
from benchmarks.register import NEARLY_BEST, SETTINGS, peer
from pcreg.demo import simulate
from pcreg.selftest.clock import timed

SHAPES = ((256, 2000), (128, 10_000))  # pairs, and about how many points in each cloud
_OFFSET = 0.2  # of a tile's side


def small_pairs(land: Land, count: int, points: int, random: np.random.Generator) -> list[Case]:
    hands, cases = land.dealt(2, random), list[Case]()
    one, other = land.points[hands == 0], land.points[hands == 1]
    side = np.sqrt(np.ptp(one[:, :2], axis=0).prod() * points / len(one))
    while len(cases) < count:
        middle = random.choice(one)[:2]
        source = one[(np.abs(one[:, :2] - middle) < side / 2).all(1)]
        target = other[(np.abs(other[:, :2] - middle - [_OFFSET * side, 0]) < side / 2).all(1)]
        if min(len(source), len(target)) > 0.6 * points:
            away = simulate.misplacement(random, source.mean(0), 0.3, 0.2)
            cases.append(Case(source, target, np.eye(4)).misplaced(away))
    return cases


def run(out: Path) -> list[dict[str, Any]]:
    land, rows = max(lands(), key=lambda land: len(land.points)), []
    for count, points in SHAPES:
        cases = small_pairs(land, count, points, np.random.default_rng(0))
        sources, targets, _ = map(list, zip(*cases, strict=True))
        timing, step = timed(partial(pcreg.register, sources, targets, device="cpu"), 2), spacing(targets[0])
        error = np.median(
            [case.error(m) for case, m in zip(cases, timing.result.transform.matrix, strict=True)]
        )
        runs = np.array([[peer(case, *setting, step, repeats=1) for case in cases] for setting in SETTINGS])
        errors, seconds = np.median(runs[..., 0], 1), runs[..., 1].sum(1)
        peer_seconds = seconds[errors <= NEARLY_BEST * errors.min()].min()
        rows.append(
            {"cloud": land.name, "pairs": count, "points": points}
            | {"median error mm": 1e3 * error, "peer's mm": 1e3 * errors.min()}
            | {"s": timing.warm, "peer s": peer_seconds, "times as fast": peer_seconds / timing.warm}
        )
    return rows
