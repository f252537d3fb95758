"""The histogram of the separations."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pcreg.report.differences import Gaps
from pcreg.report.plot import Plot, plain, polyline
from pcreg.report.scales import round_below
from pcreg.report.words import Unit

BINS = 56


@dataclass(frozen=True)
class Histogram:
    plot: Plot
    cells: int
    median: Float[np.ndarray, "2"]  # before and after
    most: Float[np.ndarray, "2"]  # the 95th percentiles


def histogram(gaps: Gaps, survey_unit: str) -> Histogram:
    """On a logarithmic axis, where millimetres and decimetres both have a shape."""
    sizes = np.abs(gaps.gap)
    least, median, most, largest = np.quantile(sizes, [0.02, 0.5, 0.95, 0.998], axis=1)
    low = round_below(max(least.min(), median.min() / 50, 1e-6))
    high = 1.2 * max(largest.max(), 20 * low)
    edges = np.linspace(np.log10(low), np.log10(high), BINS + 1)
    logs = np.log10(np.maximum(sizes, low)).clip(edges[0], edges[-1])
    shares = [100 * np.histogram(row, edges)[0] / len(row) for row in logs]

    unit = Unit.suiting(survey_unit, [median.min()])
    plot = Plot(np.array([edges[0], 0]), np.array([edges[-1], 1.12 * np.max(shares)]), 860, 210)
    plot.rule(plain, lambda share: f"{plain(share)}%")
    steps = (1, 2, 5) if edges[-1] - edges[0] < 6 else (1,)
    marks = [step * 10.0**power for power in range(int(edges[0]) - 1, int(edges[-1]) + 1) for step in steps]
    marks = [mark for mark in marks if 0.99 * low < mark < 1.01 * high]
    plot.x_ticks = [(plot.pixels([np.log10(mark), 0])[0], unit.round(mark)) for mark in marks]
    plot.x_title, plot.y_title = f"Separation ({unit.name}, logarithmic)", "Share of cells"
    for name, share in zip(("before", "after"), shares, strict=True):
        stairs = np.c_[np.repeat(edges, 2), np.r_[0, np.repeat(share, 2), 0]]
        plot.draw(f"bars {name}", polyline(plot.pixels(stairs)))
    return Histogram(plot, sizes.shape[1], median, most)
