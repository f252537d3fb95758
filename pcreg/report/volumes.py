"""The map of the signed difference from the reference, in a diverging scale."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pcreg.report.areas import Area
from pcreg.report.pictures import Grid, PictureMap, draw_outlines, png
from pcreg.report.plot import plain
from pcreg.report.scales import round_below
from pcreg.report.words import Unit, Units, axis_names, decimal
from pcreg.survey.difference.detection import Volume
from pcreg.survey.difference.mapping import DifferenceMap

# Brewer's red to blue, which colour-blind eyes also tell apart, about a grey that differs from the page.
COLOURS = ("#67001f", "#b2182b", "#e0745a", "#f7b799", "#e6e6e6", "#a7d0e4", "#4f9bc7", "#2166ac", "#053061")
_SIZE, _MOST_SQUARES = (860, 720), 1290
_DARKEST_SHARE = 0.1  # of the changed squares, about


@dataclass(frozen=True)
class ChangeFigure:
    found: DifferenceMap
    maps: list[PictureMap]
    bands: list[tuple[str, str]]  # each colour with its label
    unit: str  # of the labels
    gained: str
    lost: str


def change_figure(found: DifferenceMap, areas: list[Area], units: Units) -> ChangeFigure:
    sizes = np.abs(found.means[found.means != 0])
    largest = np.quantile(sizes, 1 - _DARKEST_SHARE) if len(sizes) else 0
    breaks = [round_below(max(float(largest), 10 * found.level, 1e-3))]
    while len(breaks) < len(COLOURS) // 2 - 1:
        breaks.insert(0, round_below(0.9 * breaks[0]))
    maps = [each for area in areas if (each := _map(found, area, breaks, units))]
    unit = Unit.suiting(units.unit, breaks)
    marks = [unit.round(mark) for mark in breaks]
    spans = [f"< {marks[0]}", *(f"{a}–{b}" for a, b in pairwise(marks)), f"> {marks[-1]}"]
    labels = [*spans[::-1], "no change", *spans]
    bands = list(zip(COLOURS, labels, strict=True))
    return ChangeFigure(found, maps, bands, unit.name, _words(found.gained, units), _words(found.lost, units))


def _words(volume: Volume, units: Units) -> str:
    """To the second digit of the uncertainty."""
    places = max(0, 1 - int(np.floor(np.log10(volume.uncertainty)))) if volume.uncertainty > 0 else 0
    size, doubt = (decimal(each, min(places, 6)) for each in (volume.volume, volume.uncertainty))
    return f"{size} ± {doubt} {units.unit}³"


def _map(found: DifferenceMap, area: Area, breaks: list[float], units: Units) -> PictureMap | None:
    plot = area.zoomed_to(found.centres).plot(*_SIZE, units.unit).rule(plain, plain)
    if not (inside := plot.holds(found.centres)).any():
        return None
    plot.x_title, plot.y_title = (f"{name} ({units.unit})" for name in axis_names(units.crs)[:2])
    draw_outlines(plot, area)
    grid, means = Grid.over(found.centres[inside], found.square, _MOST_SQUARES), found.means[inside]
    count, changed = grid.total(), grid.total(means != 0)
    means = np.where(2 * changed >= count, grid.total(means) / np.maximum(changed, 1), 0)
    steps = np.sign(means).astype(int) * (1 + np.searchsorted(breaks, np.abs(means)))
    shades = np.where(count > 0, 1 + len(COLOURS) // 2 + steps, 0)
    return PictureMap(plot, grid.box_in(plot), {"": png(shades, COLOURS)})
