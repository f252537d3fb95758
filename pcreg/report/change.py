"""Maps of the ground that was judged to have moved, one for each pair."""

from dataclasses import dataclass

import numpy as np

from pcreg.report.areas import around
from pcreg.report.exhibits import Change, Evidence
from pcreg.report.pictures import Grid, PictureMap, png
from pcreg.report.plot import plain
from pcreg.report.words import shortened
from pcreg.survey.result import Survey

STABLE, MOVED = "#b9d6e8", "#7a1f6e"
_SIZE, _MOST_SQUARES = (390, 330), 400


@dataclass(frozen=True)
class ChangeMaps:
    maps: list[PictureMap]
    colours: tuple[str, str] = STABLE, MOVED


def change_maps(survey: Survey, evidence: Evidence) -> ChangeMaps:
    maps = []
    for number, change in evidence.changes.items():
        pair, drawn = survey.pairs[number], _map(change, survey.unit)
        names = f"{shortened(pair.source, 18)} with {shortened(pair.target, 18)}"
        drawn.plot.title = f"{names}: {1 - (pair.stable_share or 0):.0%}"
        maps.append(drawn)
    return ChangeMaps(maps)


def _map(change: Change, survey_unit: str) -> PictureMap:
    """The places need not lie on a grid, so each is drawn as a square of its own size."""
    steps = (np.array(list(np.ndindex(4, 4))) - 1.5) * change.size / 3.5
    places = (change.places[:, None] + steps).reshape(-1, 2)
    grid = Grid.over(places, change.size / 3, _MOST_SQUARES)
    count, moved = grid.total(), grid.total(np.repeat(change.moved, len(steps)))
    plot = around({"": places}).plot(*_SIZE, survey_unit).rule(plain, plain, spacing=110)
    shades = np.where(count > 0, 1 + (2 * moved >= count), 0)
    return PictureMap(plot, grid.box_in(plot), {"": png(shades, (STABLE, MOVED))})
