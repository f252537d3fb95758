"""The residual along each flight line. One transform cannot remove drift, so it shows here."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pcreg.report.plot import Plot, plain, polyline
from pcreg.report.verdict import USED
from pcreg.report.words import Unit, shortened
from pcreg.survey.result import Evidence, Survey

STRETCHES = 24
LEAST_CELLS = 12  # in a stretch
MOST_PLOTS = 24
NOTICEABLE_METRES = 0.02


@dataclass(frozen=True)
class Drift:
    name: str
    bearing: float  # degrees from grid north
    distance: Float[np.ndarray, " stretches"]
    quartiles: Float[np.ndarray, "3 stretches"]  # of the line less its neighbours, after alignment

    @property
    def swing(self) -> float:
        return float(np.ptp(self.quartiles[1]))

    def stands_out(self, metres_per_unit: float) -> bool:
        scatter = float(np.median(self.quartiles[2] - self.quartiles[0]))
        return self.swing > max(3 * scatter, NOTICEABLE_METRES / metres_per_unit)


def find_drifts(survey: Survey, evidence: Evidence) -> list[Drift]:
    """One for each line with enough cells, the largest swing first."""
    rows = defaultdict(list)
    for index, cells in evidence.cells.items():
        pair = survey.pairs[index]
        if pair.status in USED:
            rows[pair.source].append(np.c_[cells.position[:, :2], cells.after])
            rows[pair.target].append(np.c_[cells.position[:, :2], -cells.after])
    drifts = []
    for name, parts in rows.items():
        table, outline = np.concatenate(parts), evidence.outlines.get(name)
        table = table[np.isfinite(table).all(1)]
        if outline is None or len(outline) < 2 or len(table) < 2 * LEAST_CELLS:
            continue
        heading = _heading(outline)
        distance = table[:, :2] @ heading - (outline @ heading).min()
        stretches = np.array_split(np.argsort(distance), min(STRETCHES, len(table) // LEAST_CELLS))
        middles = np.array([distance[stretch].mean() for stretch in stretches])
        quartiles = np.array([_quartiles(table[stretch, 2]) for stretch in stretches]).T
        drifts.append(Drift(name, float(np.degrees(np.arctan2(*heading))), middles, quartiles))
    return sorted(drifts, key=lambda drift: -drift.swing)


def _quartiles(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, "3"]:
    return np.sort(values)[np.arange(1, 4) * len(values) // 4]


def _heading(outline: Float[np.ndarray, "corners 2"]) -> Float[np.ndarray, "2"]:
    """At right angles to the outline's least width, which a slanted end does not turn."""
    bearings = np.radians(np.arange(0, 180, 0.5))
    across = np.stack([np.cos(bearings), -np.sin(bearings)])
    best = bearings[np.ptp((outline - outline[0]) @ across, axis=0).argmin()]
    return np.array([np.sin(best), np.cos(best)])


def drift_plots(drifts: list[Drift], survey_unit: str) -> list[Plot]:
    shown = drifts[:MOST_PLOTS]
    reach = 1.15 * max([1e-3, *(float(np.abs(drift.quartiles).max()) for drift in shown)])
    unit, plots = Unit.suiting(survey_unit, [reach]), []
    for drift in shown:
        end = max(drift.distance[-1] + drift.distance[0], 1e-3)
        plot = Plot(np.array([0, -reach]), np.array([end, reach]), 390, 120).rule(plain, unit.round)
        plot.title = f"Line {shortened(drift.name, 36)}"
        plot.x_title = f"Distance on a bearing of {drift.bearing:.0f}° ({survey_unit})"
        plot.y_title = f"Residual ({unit.name})"
        lower, median, upper = (plot.pixels(np.c_[drift.distance, row]) for row in drift.quartiles)
        plot.draw("band", polyline(np.r_[lower, upper[::-1]], closed=True))
        plot.draw("zero", polyline(plot.pixels(np.array([[0, 0], [end, 0]]))))
        plot.draw("median", polyline(median))
        plots.append(plot)
    return plots
