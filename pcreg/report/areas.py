"""Where the maps look. Groups far apart get a map each, and a stray tile must not shrink any of them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pcreg.report.exhibits import Evidence
from pcreg.report.plot import Plot, plain
from pcreg.report.scales import round_below
from pcreg.survey.result import Survey

MOST_AREAS = 4
MOST_OUTLINES = 2000  # more are a few pixels each, and stall a browser
MOST_GROWTH = 2.5  # how much wider a map may become to take in other groups
ZOOMED_SHARE, ZOOM_MARGIN = 0.5, 0.1  # of the widths of the area and of the places

Corners = Float[np.ndarray, "corners 2"]


@dataclass(frozen=True)
class Area:
    outlines: dict[str, Corners]
    low: Float[np.ndarray, "2"]
    high: Float[np.ndarray, "2"]

    @property
    def is_vast(self) -> bool:
        return len(self.outlines) > MOST_OUTLINES

    def zoomed_to(self, places: Corners) -> "Area":
        """Closer, if the places that matter lie in a small part of it, as a scan's stations do."""
        places = places[((places >= self.low) & (places <= self.high)).all(1)]
        if not len(places):
            return self
        low, high = places.min(0), places.max(0)
        extent = (high - low).max()
        if not 0 < extent < ZOOMED_SHARE * (self.high - self.low).max():
            return self
        return Area(self.outlines, low - ZOOM_MARGIN * extent, high + ZOOM_MARGIN * extent)

    def plot(self, width: int, tallest: int, survey_unit: str) -> Plot:
        """An empty map with one scale on both axes, and a scale bar."""
        size = np.maximum(self.high - self.low, 1e-3)
        height = int(np.clip(width * size[1] / size[0] + 40, 0.45 * width, tallest))
        per_pixel = (size / [width - 24, height - 64]).max()
        low = (self.low + self.high) / 2 - per_pixel * np.array([width / 2, height / 2 + 12])
        plot = Plot(low, low + per_pixel * np.array([width, height]), width, height)
        bar = round_below(per_pixel * width / 4)
        plot.draw("bar", f"M12,{height - 16}v5h{bar / per_pixel:.1f}v-5")
        plot.write("start", (18 + bar / per_pixel, height - 10), f"{plain(bar)} {survey_unit}")
        return plot


def find_areas(survey: Survey, evidence: Evidence) -> list[Area]:
    groups: dict[object, dict[str, Corners]] = defaultdict(dict)
    for tile in survey.tiles:
        outline = evidence.outlines.get(tile.name)
        if outline is not None and len(outline) and np.isfinite(outline).all():
            alone = tile.group is None or tile.status in ("failed", "isolated")
            groups[tile.name if alone else tile.group][tile.name] = outline
    return _areas(groups.values())


def linked_areas(outlines: dict[str, Corners], pairs: Iterable[tuple[str, str]]) -> list[Area]:
    """Of the bodies that these pairs link."""
    group_of: dict[str, dict[str, Corners]] = {}
    for pair in pairs:
        smaller, larger = sorted(
            (group_of.setdefault(name, {name: outlines[name]}) for name in pair), key=len
        )
        if smaller is not larger:
            larger.update(smaller)
            group_of.update(dict.fromkeys(smaller, larger))
    return _areas({id(group): group for group in group_of.values()}.values())


def _areas(groups: Iterable[dict[str, Corners]]) -> list[Area]:
    waiting = [around(group) for group in sorted(groups, key=len, reverse=True)]
    areas: list[Area] = []
    while waiting and len(areas) < MOST_AREAS and (not areas or len(waiting[0].outlines) > 1):
        area, waiting = gather(waiting[0], waiting[1:])
        areas.append(area)
    return areas


def around(outlines: dict[str, Corners]) -> Area:
    corners = np.concatenate(list(outlines.values()))
    return Area(outlines, corners.min(0), corners.max(0))


def gather(first: Area, others: list[Area]) -> tuple[Area, list[Area]]:
    """Take in the nearest groups for as long as the map stays well filled; return it and the rest."""
    outlines, low, high, far = dict(first.outlines), first.low, first.high, []
    filled = (high - low).max() ** 2
    for other in sorted(others, key=lambda area: np.abs(area.low + area.high - first.low - first.high).max()):
        wider_low, wider_high = np.minimum(low, other.low), np.maximum(high, other.high)
        fuller = filled + min((other.high - other.low).max() ** 2, filled)
        if (wider_high - wider_low).max() <= MOST_GROWTH * np.sqrt(fuller):
            low, high, filled = wider_low, wider_high, fuller
            outlines.update(other.outlines)
        else:
            far.append(other)
    return Area(outlines, low, high), sorted(far, key=lambda area: -len(area.outlines))
