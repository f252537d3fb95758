"""The map of the tiles, their links and their shifts."""

from dataclasses import dataclass

import numpy as np

from pcreg.report.areas import Area
from pcreg.report.exhibits import Evidence
from pcreg.report.plot import Pixels, Plot, arrow, dots, plain, polyline
from pcreg.report.recordings import draw_path
from pcreg.report.scales import round_below
from pcreg.report.targets import MOST_NAMED, draw_targets
from pcreg.report.verdict import USED, loose_limit
from pcreg.report.words import Unit, axis_names, known, length, shortened
from pcreg.survey.result import Pair, Survey, Tile

MOST_TOOLTIPS = 500  # links; their names would be most of a large report's bytes
MOST_ARROWS = 600  # on a vast map
LEAST_SPACING = 90.0  # pixels between named markers


@dataclass(frozen=True)
class NetworkMap:
    plot: Plot
    crowded: bool
    vast: bool  # whether only the exceptions, and a sample of the arrows, are drawn
    spread: bool  # whether markers were moved off their centres to be legible


def network_map(survey: Survey, evidence: Evidence, area: Area) -> NetworkMap:
    tiles = [tile for tile in survey.tiles if tile.name in area.outlines]
    stations = {number: at for number, tile in enumerate(tiles) if (at := _station(tile)) is not None}
    if len(stations) == len(tiles):
        surveyed = [target.position for target in survey.targets] + [
            point.position for point in survey.control
        ]
        area = area.zoomed_to(np.array([*stations.values(), *(at[:2] for at in surveyed if at is not None)]))
    plot = area.plot(860, 620, survey.unit).rule(plain, plain)
    plot.x_title, plot.y_title = (f"{name} ({survey.unit})" for name in axis_names(survey.crs)[:2])
    outlines = [plot.pixels(area.outlines[tile.name]) for tile in tiles]
    centres = np.array([(outline.min(0) + outline.max(0)) / 2 for outline in outlines])
    for number, station in stations.items():
        centres[number] = plot.pixels(station)
    crowded = len(tiles) > MOST_NAMED
    markers = centres if crowded or stations else _spread(centres, plot)
    marker_of = dict(zip((tile.name for tile in tiles), markers, strict=True))
    for tile, outline in zip(tiles, outlines, strict=True):
        if tile.status != "aligned" or not area.is_vast:
            plot.draw(f"outline {tile.status}", polyline(outline, closed=True))
    if area.is_vast:
        plot.draw("specks", dots(markers))
    for name in (tile.name for tile in tiles if tile.name in evidence.paths):
        draw_path(plot, evidence.paths[name])
    _draw_links(plot, survey, marker_of, area.is_vast)
    draw_targets(plot, survey, marker_of)
    some = (
        np.random.default_rng(0).permutation(len(tiles))[:MOST_ARROWS] if area.is_vast else range(len(tiles))
    )
    _draw_shifts(plot, survey, [tiles[index] for index in some], markers[some])
    _draw_control(plot, survey)
    if evidence.section is not None and plot.holds(evidence.section.ends.mean(0)):
        ends = plot.pixels(evidence.section.ends)
        plot.draw("cut", polyline(ends), "The cross-section")
        outward = (ends[0] - ends[1]) / max(np.hypot(*(ends[0] - ends[1])), 1e-9) * 9
        plot.write("name", ends[0] + outward + [0, 4], "A")
        plot.write("name", ends[1] - outward + [0, 4], "B")
    for tile, marker in zip(tiles, markers, strict=True):
        if tile.status != "aligned" or not area.is_vast:
            _draw_marker(plot, tile, marker, crowded)
    return NetworkMap(plot, crowded, area.is_vast, bool(np.abs(markers - centres).max() > 3))


def _station(tile: Tile) -> np.ndarray | None:
    """Where the scanner stood, on the aligned map."""
    if tile.station is None or tile.matrix is None:
        return None
    return (tile.matrix @ np.r_[tile.station, 1])[:2]


def _spread(centres: Pixels, plot: Plot) -> Pixels:
    """Push markers apart: flight lines cut to one tile all have the same centre."""
    count = len(centres)
    spacing = min(LEAST_SPACING * (1.4 if count <= 4 else 1), 0.6 * np.sqrt(plot.width * plot.height / count))
    turn = np.arange(count) * 2.4
    places = centres + 0.1 * np.c_[np.cos(turn), np.sin(turn)]
    for _ in range(60):
        apart = places[:, None] - places
        distance = np.maximum(np.hypot(apart[..., 0], apart[..., 1]), 1e-6)
        places = places + 0.2 * (apart * (np.maximum(spacing - distance, 0) / distance)[..., None]).sum(1)
        places = np.clip(places, 30, [plot.width - 30, plot.height - 45])
    return places


def _draw_links(plot: Plot, survey: Survey, markers: dict[str, np.ndarray], only_poor: bool) -> None:
    limit = loose_limit(survey)

    def style(pair: Pair) -> str:
        if pair.status not in USED:
            return "unused"
        return "loose" if known(pair.rms_after) and pair.rms_after > limit else "close"

    pairs = [pair for pair in survey.pairs if pair.source in markers and pair.target in markers]
    pairs = [pair for pair in pairs if not only_poor or style(pair) != "close"]
    for pair in sorted(pairs, key=style):
        tooltip = f"{pair.source} and {pair.target}: {pair.status}, {length(pair.rms_after, survey.unit)}"
        line = polyline(np.array([markers[pair.source], markers[pair.target]]))
        plot.draw(f"link {style(pair)}", line, tooltip if len(pairs) <= MOST_TOOLTIPS else "")


def _draw_shifts(plot: Plot, survey: Survey, tiles: list[Tile], markers: Pixels) -> None:
    shifts = np.nan_to_num([np.zeros(2) if tile.shift is None else tile.shift[:2] for tile in tiles])
    sizes = np.hypot(*shifts.T)
    if sizes.max() < 1e-6:
        return
    # One wild shift should not shrink the other arrows to nothing.
    long = float(np.quantile(sizes[sizes >= 1e-6], 0.95, method="higher"))
    magnified = float(np.clip(0.6 * np.ptp(markers, axis=0).max() / np.sqrt(len(tiles)), 12, 60)) / long
    for marker, shift in zip(markers, shifts, strict=True):
        path = arrow(marker, shift * [magnified, -magnified])
        plot.draw("halo", path if len(tiles) <= MOST_NAMED else "")
        plot.draw("shift", path)
    key = round_below(long)
    unit, left = Unit.suiting(survey.unit, [key]), plot.width - 14 - key * magnified
    plot.draw("shift", arrow(np.array([left, plot.height - 14]), np.array([key * magnified, 0])))
    plot.write("end", (left - 6, plot.height - 10), f"a shift of {unit.round(key)} {unit.name}")


def _draw_control(plot: Plot, survey: Survey) -> None:
    for point in survey.control:
        if plot.holds(point.position[:2]):
            x, y = plot.pixels(point.position[:2])
            tooltip = f"{point.id}: {length(point.after, survey.unit)}"
            plot.draw(f"point {point.role}", f"M{x:.1f},{y - 6:.1f}l5.5,10h-11z", tooltip)
            if len(survey.control) <= MOST_NAMED:
                plot.write("id", (x + 8, y + 4), shortened(point.id, 12))


def _draw_marker(plot: Plot, tile: Tile, marker: np.ndarray, crowded: bool) -> None:
    (x, y), tooltip = marker.round(1), f"{tile.name}: {tile.status}"
    crossed = f"M{x - 5:.1f},{y - 5:.1f}l10,10m0,-10l-10,10"
    path = crossed if tile.status == "failed" else dots(marker[None])
    plot.draw(f"marker {tile.status}", path, tooltip)
    if tile.status in ("partial", "isolated"):
        plot.draw("marker hollow", path)
    if not crowded:
        points_down = tile.shift is not None and tile.shift[1] < 0
        plot.write("name", (x, y - 11 if points_down else y + 20), shortened(tile.name, 18))
