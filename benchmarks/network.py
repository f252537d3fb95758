"""The network adjustment alone, on a simulated grid of tiles whose pair measurements have known errors."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg import Status, Transform
from pcreg.geometry.models import motion_metric
from pcreg.geometry.motion import as_motion, as_transform
from pcreg.network.adjustment import Adjustment, Bodies, Screened, adjust, screened_network
from pcreg.network.edges import Edges
from pcreg.network.placement import lengths
from pcreg.registration.match import Match

STEP, SIZE = 100.0, 130.0


@dataclass(frozen=True)
class Grid:
    centres: Float[np.ndarray, "tiles 3"]
    metrics: Float[np.ndarray, "tiles 7 7"]
    truth: Transform
    ends: list[tuple[int, int]]
    matches: list[Match]

    def screened(self, fixed: tuple[int, ...] = (0,), model: str = "rigid", **evidence: Any) -> Screened:
        count = len(self.centres)
        bodies = Bodies(self.centres, self.metrics, np.ones(count), np.isin(np.arange(count), fixed))
        return screened_network(bodies, Edges.of(self.ends, self.matches), model, **evidence)

    def adjusted(self, fixed: tuple[int, ...] = (0,), model: str = "rigid") -> Adjustment:
        return adjust(self.screened(fixed, model).network)

    def errors(self, poses: Transform) -> Float[np.ndarray, " tiles"]:
        return lengths(as_motion(self.truth.inverse() @ poses, self.centres), self.metrics)


def _mass(width: float, depth: float) -> Float[np.ndarray, "7 7"]:
    arms = np.diag([width / 2, depth / 2, 8.0])
    return motion_metric(np.r_[arms, -arms])


def simulate(columns: int, rows: int, random: np.random.Generator, noise: float = 0.001) -> Grid:
    """Each tile overlaps its eight neighbours, and all but the first are about 0.3 m and 0.1° out."""
    places = np.array(list(np.ndindex(columns, rows)))
    centres = np.c_[places * STEP, random.normal(0, 5, len(places))] + np.array([5e5, 5e6, 100])
    motions = random.normal(size=(len(places), 7)) * [0.2, 0.2, 0.2, 1e-3, 1e-3, 1e-3, 0]
    motions[0] = 0
    truth, ends, matches = as_transform(motions, centres), [], []
    for step in ((1, 0), (0, 1), (1, 1), (1, -1)):
        metric = _mass(*(SIZE - STEP * np.abs(step)))
        sigmas = (
            noise * np.array([3, 3, 1, 1, 1, 3]) * (1 + np.abs(step).sum()) / 2 / np.sqrt(np.diag(metric)[:6])
        )
        sources = np.flatnonzero(((places + step >= 0) & (places + step < (columns, rows))).all(1))
        targets = sources + step[0] * rows + step[1]
        middles = (centres[sources] + centres[targets]) / 2
        errors = as_transform(random.normal(size=(len(sources), 7)) * np.r_[sigmas, 0], middles)
        measured, information = (
            errors @ truth[targets].inverse() @ truth[sources],
            np.diag(np.r_[sigmas**-2, 0]),
        )
        ends += zip(sources.tolist(), targets.tolist(), strict=True)
        matches += [
            Match(Status.OK, measured[n], middle, metric, information=information, side=1.5)
            for n, middle in enumerate(middles)
        ]
    return Grid(centres, np.tile(_mass(SIZE, SIZE), (len(places), 1, 1)), truth, ends, matches)


def run(out: Path) -> list[dict]:
    rows = []
    for side in (10, 32, 100):
        grid = simulate(side, side, np.random.default_rng(side))
        start = time.perf_counter()
        found = grid.adjusted()
        seconds = time.perf_counter() - start
        errors = (np.sqrt(np.mean(values**2)) for values in (grid.errors(found.poses), found.sigmas))
        rows.append({"tiles": side**2, "pairs": len(grid.ends), "seconds": seconds})
        rows[-1] |= dict(zip(("true error (m)", "predicted (m)"), errors, strict=True))
    return rows
