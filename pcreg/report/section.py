"""The cross-section through the worst overlap, whole and in close-up."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pcreg.report.exhibits import Section
from pcreg.report.plot import Plot, dots, plain, polyline
from pcreg.report.words import Unit

MOST_DOTS = 2500  # of one tile in one plot
LEAST_IN_CLOSE_UP = 6
MOST_ROUGHNESS = 0.03  # of a close-up: its scatter over its length. Foliage and walls have far more.

Profile = Float[np.ndarray, "n 2"]


@dataclass(frozen=True)
class SectionPlots:
    whole: list[Plot]
    close_up: list[Plot]  # empty where no stretch is smooth enough


def section_plots(section: Section, survey_unit: str) -> SectionPlots | None:
    profiles = [each[np.isfinite(each).all(1)] for each in (*section.before, *section.after)]
    points = np.concatenate(profiles)
    if len(points) < 2:
        return None
    # Quantiles, so that a bird or a multipath return does not flatten the picture.
    bottom, top = np.quantile(points[:, 1], [0.002, 0.998])
    whole = _side_by_side(profiles, (points[:, 0].min(), points[:, 0].max()), (bottom, top), 200, "")
    for plot in whole:
        plot.rule(plain, plain)
        plot.x_title, plot.y_title = f"Distance from A ({survey_unit})", f"Height ({survey_unit})"

    found = _telling_stretch(profiles)
    if found is None:
        return SectionPlots(whole, [])
    span, line = found
    for plot in whole:
        corners = [
            [span[0], plot.low[1]],
            [span[0], plot.high[1]],
            [span[1], plot.high[1]],
            [span[1], plot.low[1]],
        ]
        plot.draw("window", polyline(plot.pixels(corners), closed=True))
    levelled = [_above(line, _within(span, profile)) for profile in profiles]
    ranges = [np.quantile(each[:, 1], [0.03, 0.97]) for each in levelled if len(each)]
    close_up = _side_by_side(levelled, span, (np.min(ranges), np.max(ranges)), 150, ", close up")
    unit = Unit.suiting(survey_unit, np.ravel(ranges))
    for plot in close_up:
        plot.rule(plain, unit.round)
        plot.x_title, plot.y_title = whole[0].x_title, f"Off the surface ({unit.name})"
    return SectionPlots(whole, close_up)


def _side_by_side(
    profiles: list[Profile], span: tuple[float, float], heights: tuple[float, float], height: int, suffix: str
) -> list[Plot]:
    low, high = np.array([span, heights]).T
    margin = np.maximum(high - low, 1e-3) * [0.01, 0.12]
    plots = [Plot(low - margin, high + margin, 390, height, title + suffix) for title in ("Before", "After")]
    for plot, both in zip(plots, (profiles[:2], profiles[2:]), strict=True):
        for name, profile in zip(("target", "source"), both[::-1], strict=True):
            shown = profile[plot.holds(profile)]
            style = f"dots {name} {'large' if suffix else 'medium' if len(shown) < 400 else ''}"
            plot.draw(style, dots(plot.pixels(shown[:: len(shown) // MOST_DOTS + 1])))
    return plots


def _within(span: tuple[float, float], profile: Profile) -> Profile:
    return profile[(profile[:, 0] >= span[0]) & (profile[:, 0] <= span[1])]


def _above(line: Float[np.ndarray, "2"], profile: Profile) -> Profile:
    return np.c_[profile[:, 0], profile[:, 1] - np.polyval(line, profile[:, 0])]


def _telling_stretch(profiles: list[Profile]) -> tuple[tuple[float, float], Float[np.ndarray, "2"]] | None:
    """The straightest stretch that both tiles cover, and its line.

    Each tile's scatter is taken about its own line, so the choice does not favour a place where they agree.
    """
    if min(len(each) for each in profiles[2:]) < LEAST_IN_CLOSE_UP:
        return None
    first, last = profiles[3][:, 0].min(), profiles[3][:, 0].max()
    best, least = None, np.inf
    for parts in (4, 8, 16):
        width = (last - first) / parts
        for start in np.linspace(first, last - width, 2 * parts - 1):
            both = [_within((start, start + width), each) for each in profiles[2:]]
            if any(len(each) < LEAST_IN_CLOSE_UP or np.ptp(each[:, 0]) <= width / 2 for each in both):
                continue
            lines = [_line(each) for each in both]
            scatter = max(_above(line, each)[:, 1].std() for line, each in zip(lines, both, strict=True))
            doubt = scatter / np.sqrt(min(len(each) for each in both) - 4)
            if doubt < least and scatter < MOST_ROUGHNESS * width:
                best, least = ((start, start + width), (lines[0] + lines[1]) / 2), doubt
    return best


def _line(profile: Profile) -> Float[np.ndarray, "2"]:
    centre = profile.mean(0)
    along, up = (profile - centre).T
    slope = along @ up / (along @ along)
    return np.array([slope, centre[1] - slope * centre[0]])
