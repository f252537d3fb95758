"""A recording's path, its correction against time, and its scanners' calibration."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.report.exhibits import PathCurves
from pcreg.report.plot import Plot, arrow, plain, polyline
from pcreg.report.tables import Column, if_any
from pcreg.report.words import Unit, decimal, shortened
from pcreg.survey.result import Scanner

MOST_RECORDINGS = 12
SHIFTS, TURNS = ("east", "north", "up"), ("roll", "pitch", "heading")
_WIDTH, _HEIGHT, _ARROWS = 390, 150, 8


class PathPlots(NamedTuple):
    rows: list[tuple[Plot, Plot]]  # the shifts and the turns
    recordings: int  # there are, drawn or not
    any_guessed: bool


def draw_path(plot: Plot, curves: PathCurves) -> None:
    pixels = plot.pixels(curves.places[:, :2])
    plot.draw("route" if curves.measured else "route guessed", polyline(pixels), "The sensor's path")
    gone = np.r_[0, np.hypot(*np.diff(pixels, axis=0).T).cumsum()]
    for along in (np.arange(_ARROWS) + 0.5) * gone[-1] / _ARROWS if gone[-1] > 40 * _ARROWS else ():
        tail, tip = (np.array([np.interp(at, gone, axis) for axis in pixels.T]) for at in (along - 16, along))
        plot.draw("route", arrow(tail, tip - tail))


def path_plots(paths: Mapping[str, PathCurves], survey_unit: str) -> PathPlots:
    """Those that were corrected most, in their own order."""
    moved = [name for name, own in paths.items() if own.shift.any() or own.turn.any()]
    most = set(sorted(moved, key=lambda name: -np.abs(paths[name].shift).max())[:MOST_RECORDINGS])
    rows = []
    for name in (name for name in moved if name in most):
        own, title = paths[name], f"Recording {shortened(name, 24)}"
        unit = Unit.suiting(survey_unit, [max(float(np.abs(own.shift).max()), 1e-3)])
        shifts = _against_time(own, own.shift, SHIFTS, title, "Shift", unit)
        rows.append((shifts, _against_time(own, own.turn, TURNS, " ", "Turn", Unit("°", 1, 4))))
    return PathPlots(rows, len(moved), not all(own.measured for own in paths.values()))


def _against_time(
    own: PathCurves,
    values: Float[np.ndarray, "k 3"],
    names: Sequence[str],
    title: str,
    quantity: str,
    unit: Unit,
) -> Plot:
    seconds, reach = own.times - np.floor(own.times[0]), 1.15 * max(float(np.abs(values).max()), 1e-3)
    plot = Plot(np.array([0, -reach]), np.array([seconds[-1], reach]), _WIDTH, _HEIGHT).rule(
        plain, unit.round
    )
    plot.title, plot.y_title = title, f"{quantity} ({unit.name})"
    plot.x_title = f"Seconds after GPS time {np.floor(own.times[0]):.0f}"
    plot.draw("zero", polyline(plot.pixels([[0, 0], [seconds[-1], 0]])))
    for name, column in zip(names, values.T, strict=True):
        plot.draw(f"curve {name}", polyline(plot.pixels(np.c_[seconds, column])))
    return plot


def scanner_table(scanners: Sequence[Scanner], survey_unit: str) -> list[Column]:
    def stated(heading: str, unit: str, places: int, values: list, sigmas: list) -> Column:
        pairs = zip(values, sigmas, strict=True)
        return Column(heading, [f"{decimal(v, places)} ± {decimal(s, places)}" for v, s in pairs], unit=unit)

    def field(name: str, index: int | None = None) -> tuple[list, list]:
        values, sigmas = ([getattr(each, key) for each in scanners] for key in (name, f"{name}_sigma"))
        return (values, sigmas) if index is None else ([v[index] for v in values], [s[index] for s in sigmas])

    if not scanners:
        return []
    columns = [Column("Scanner", [str(each.channel) for each in scanners], "name")]
    columns += [stated(name.capitalize(), "°", 4, *field("boresight", n)) for n, name in enumerate(TURNS)]
    if all(each.lever_arm is not None for each in scanners):
        columns += [
            stated("Range offset", survey_unit, 3, *field("range_offset")),
            stated("Angle scale", "", 5, *field("angle_scale")),
            stated("Lever arm forward", survey_unit, 3, *field("lever_arm", 0)),
            stated("Lever arm right", survey_unit, 3, *field("lever_arm", 1)),
        ]
    return columns + if_any("Not fixed by the data", [", ".join(each.undetermined) for each in scanners])
