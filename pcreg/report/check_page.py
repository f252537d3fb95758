"""The report of `check`."""

from collections.abc import Iterator
from pathlib import Path

from pcreg.report import tables
from pcreg.report.areas import linked_areas
from pcreg.report.concerns import Concern, concern, drifting, faults, local_faults, surveyed_points
from pcreg.report.differences import differences
from pcreg.report.drift import line_plots
from pcreg.report.histogram import histogram
from pcreg.report.render import flags, write_page
from pcreg.report.scales import USGS_BREAKS_IN_METRES
from pcreg.report.verdict import LEAST_LOOSE_METRES, without_path
from pcreg.report.volumes import change_figure
from pcreg.report.words import Units, counted, known, length
from pcreg.survey.difference.mapping import DifferenceMap
from pcreg.survey.quality.figures import Checked, PairFigures
from pcreg.survey.quality.result import Quality

_LEAST_MEASURED_SHARE = 0.05  # of the overlap, for the figure to speak for the survey
_LEAST_CELLS = 30  # of a pair, for it to be more than a sliver
_OFFSET_SHARE = 0.5  # of the mean square, that a steady offset must explain


def write_check_report(
    quality: Quality, checked: Checked, change: DifferenceMap | None, path: str | Path
) -> None:
    units = Units(quality.unit, checked.height_unit, checked.metres_per_unit, quality.crs)
    found = checked.measurement
    areas = linked_areas(checked.outlines, [(pair.source, pair.target) for pair in quality.pairs])
    contents = {
        "quality": quality,
        "checked": checked,
        "found": found,
        "noun": checked.noun,
        "verdict": _verdict(quality, checked.noun),
        "concerns": [each for each in _concerns(quality, checked, units) if each.details],
        "differences": differences(found, areas, faults(found, units), units),
        "change": change and change_figure(change, areas, units),
        "histogram": histogram(found.sizes, quality.unit),
        "lines": line_plots(found.timelines, {}, quality.unit),
        "pair_table": tables.agreement_table(quality.pairs, units),
        "place_table": tables.place_table(quality.worst, units),
        "checks": [point.after for point in quality.control if known(point.after)],
        "check_table": tables.point_table(quality.control, "check", units, moved=False),
        "command": _align_command(checked),
        "options": flags(checked.options),
    }
    write_page("check.html", contents, units, path)


def _verdict(quality: Quality, noun: str) -> str:
    if quality.rmsdz is None:
        return f"The {noun}s overlap, but on no smooth, gently sloping ground, so nothing could be measured."
    figure = f"Where the {noun}s overlap, their heights differ by {length(quality.rmsdz, quality.unit)} RMS."
    if quality.limit is None:
        return figure
    side = "over" if quality.over_limit else "within"
    return f"{figure} That is {side} the limit of {length(quality.limit, quality.unit)} that was asked for."


def _align_command(checked: Checked, *more: str) -> str:
    """The folder is left for the reader to fill in: a client has no use for the surveyor's own."""
    shared = {name: checked.options.get(name) for name in ("fixed", "by_flight_line", "unit", "same_crs")}
    return " ".join(["pcreg align TILES", *flags(shared), *more, "-o aligned"])


def _concerns(quality: Quality, checked: Checked, units: Units) -> Iterator[Concern]:
    """The serious ones come first."""
    failed = [(name, without_path(cause, name)) for name, cause in quality.failed.items()]
    yield concern("file", "not checked", failed, "Put each cause right, and check again.", serious=True)
    yield from _pairs(quality, checked, units)
    remedy = "Open separation_smooth.tif there. If the ground itself did not change, look at the trajectory."
    yield local_faults(checked.measurement, units, remedy)
    remedy = "Give each line a correction that changes with time."
    yield drifting(checked.measurement, units, remedy, _align_command(checked, "--drift"))
    yield from surveyed_points(quality.control, quality.rmsdz, units)
    yield from _unchecked(quality, checked)


def _name(pair: PairFigures) -> str:
    return f"{pair.source} with {pair.target}"


def _pairs(quality: Quality, checked: Checked, units: Units) -> Iterator[Concern]:
    limit = USGS_BREAKS_IN_METRES[0] / units.metres_per_unit if quality.limit is None else quality.limit
    apart, offset = [], []
    for pair in sorted(quality.pairs, key=lambda pair: -(pair.rmsdz or 0)):
        if pair.copy or pair.rmsdz is None or pair.mean is None:
            continue
        is_steady = pair.cells >= _LEAST_CELLS and pair.mean**2 > _OFFSET_SHARE * pair.rmsdz**2
        if pair.rmsdz > limit:
            apart.append((_name(pair), f"{length(pair.rmsdz, units.unit)} RMS"))
        elif is_steady and abs(pair.mean) > LEAST_LOOSE_METRES / units.metres_per_unit:
            side = "higher" if pair.mean > 0 else "lower"
            offset.append((_name(pair), f"the first is {length(abs(pair.mean), units.unit)} {side}"))
    remedy, command = f"Align the {checked.noun}s, and check the result.", _align_command(checked)
    state = f"more than {length(limit, units.unit)} apart"
    yield concern("overlap", state, apart, remedy, quality.over_limit, command)
    remedy = f"If it matters, aligning the {checked.noun}s removes it."
    yield concern("overlap", "with a steady offset", offset, remedy, command=command)


def _unchecked(quality: Quality, checked: Checked) -> Iterator[Concern]:
    """What the figure does not speak for."""
    copies = [(_name(pair), "") for pair in quality.pairs if pair.copy]
    remedy = "Copies always agree, so the figures leave them out. Compare the flight lines in the tiles."
    command = "pcreg check TILES --by-flight-line -o checked"
    yield concern("overlap", "holding the very same points twice", copies, remedy, command=command)
    paired = {name for pair in quality.pairs for name in (pair.source, pair.target)}
    alone = [(name, "") for name in checked.outlines if name not in paired]
    yield concern(
        checked.noun,
        "overlapping no other",
        alone,
        "Nothing here checks them. Add the data beside them, or check points.",
    )
    blind = [p for p in quality.pairs if not p.cells and p.overlap_area >= _LEAST_CELLS * quality.cell**2]
    remedy = "The figures say nothing of these. Look at them in separation.tif, which has rough cells too."
    yield concern("overlap", "with nothing to measure", [(_name(pair), "") for pair in blind], remedy)
    if quality.area < _LEAST_MEASURED_SHARE * quality.overlap_area:
        detail = f"only {quality.area / quality.overlap_area:.1%} of it is smooth and gently sloping."
        remedy = "If the ground is classed, add --classes 2. On uneven ground, try a smaller --cell."
        heading = f"The figure rests on {counted(quality.cells, 'cell')}"
        yield Concern(heading, [("The overlap", detail)], 0, remedy, serious=quality.rmsdz is None)
