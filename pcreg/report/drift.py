"""Each flight line against time: its mismatch with its neighbours, and the drift that was taken out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pcreg.report.exhibits import DriftCurves
from pcreg.report.plot import Plot, plain, polyline
from pcreg.report.words import Unit, shortened
from pcreg.survey.quality.figures import Timeline

MOST_LINES = 24
NOTICEABLE_METRES = 0.02
_SWING_IN_SCATTERS = 4  # a swing that stands out; the means of level stretches come nowhere near it
_HEIGHT = 120


@dataclass(frozen=True)
class LinePlots:
    rows: list[list[Plot]]  # each line's mismatch, and the shifts and the roll of its drift
    lines: int  # there are, drawn or not
    has_corrections: bool
    has_distances: bool  # some line has no GPS time


def swing(line: Timeline, state: int = -1) -> float:
    return float(np.nanmax(line.mean[state]) - np.nanmin(line.mean[state]))


def stands_out(line: Timeline, metres_per_unit: float) -> bool:
    scatter = float(np.nanmedian(line.scatter[-1]))
    return swing(line) > max(_SWING_IN_SCATTERS * scatter, NOTICEABLE_METRES / metres_per_unit)


def line_plots(lines: Sequence[Timeline], drifts: Mapping[str, DriftCurves], survey_unit: str) -> LinePlots:
    """The lines that swing most, in their own order. Plots of one kind share their scale."""
    worst = sorted(range(len(lines)), key=lambda n: -swing(lines[n], 0 if drifts else -1))[:MOST_LINES]
    shown = [lines[number] for number in sorted(worst)]
    curves = [drifts[line.name] for line in shown if line.name in drifts]
    mismatch = _reach(
        [np.r_[np.abs(line.mean).ravel(), np.abs(line.mean[-1]) + line.scatter[-1]] for line in shown]
    )
    shift, roll = _reach([each.shift for each in curves]), _reach([each.roll for each in curves], 1e-4)
    rows = []
    for line in shown:
        drift = drifts.get(line.name) if line.start is not None else None
        along = line.along if drift is None else np.r_[line.along, drift.times - line.start]
        axes = _Axes(line, (np.nanmin(along), np.nanmax(along)), 250 if curves else 390, survey_unit)
        rows.append([_mismatch(axes, mismatch), *(_correction(axes, drift, shift, roll) if drift else [])])
    return LinePlots(rows, len(lines), bool(curves), any(line.start is None for line in shown))


def _reach(values: list[np.ndarray], least: float = 1e-3) -> float:
    return 1.15 * max([least, *(float(np.nanmax(np.abs(each))) for each in values)])


@dataclass(frozen=True)
class _Axes:
    line: Timeline
    span: tuple[float, float]
    width: int
    survey_unit: str

    def plot(self, title: str, quantity: str, reach: float, unit: Unit | None = None) -> Plot:
        unit = unit or Unit.suiting(self.survey_unit, [reach])
        plot = Plot(np.array([self.span[0], -reach]), np.array([self.span[1], reach]), self.width, _HEIGHT)
        plot.rule(plain, unit.round)
        plot.title, plot.y_title = title, f"{quantity} ({unit.name})"
        start = self.line.start
        plot.x_title = (
            f"Distance ({self.survey_unit})" if start is None else f"Seconds after GPS time {start:.0f}"
        )
        plot.draw("zero", polyline(plot.pixels(np.c_[self.span, [0, 0]])))
        return plot


def _mismatch(axes: _Axes, reach: float) -> Plot:
    line, plot = axes.line, axes.plot(f"Line {shortened(axes.line.name, 24)}", "Mismatch", reach)
    drawn = np.flatnonzero(np.isfinite(line.along))
    for run in np.split(drawn, np.flatnonzero(np.diff(drawn) > 1) + 1):
        along, mean, scatter = line.along[run], line.mean[:, run], line.scatter[-1, run]
        outline = np.r_[np.c_[along, mean[-1] - scatter], np.c_[along, mean[-1] + scatter][::-1]]
        plot.draw("band", polyline(plot.pixels(outline), closed=True))
        for style, values in zip(("before", "after")[-len(mean) :], mean, strict=True):
            _curve(plot, style, along, values)
    return plot


def _correction(axes: _Axes, drift: DriftCurves, shift_reach: float, roll_reach: float) -> list[Plot]:
    along = drift.times - axes.line.start
    shifts = axes.plot("Its correction", "Shift", shift_reach)
    for style, values in zip(("east", "north", "up"), drift.shift.T, strict=True):
        _curve(shifts, style, along, values)
    roll = axes.plot(" ", "Roll", roll_reach, Unit("°", 1, 4))
    _curve(roll, "roll", along, drift.roll)
    return [shifts, roll]


def _curve(plot: Plot, style: str, along: Float[np.ndarray, " n"], values: Float[np.ndarray, " n"]) -> None:
    # The last stroke makes a stretch that has no neighbours a dot.
    plot.draw(f"curve {style}", polyline(plot.pixels(np.c_[along, values])) + "h.1")
