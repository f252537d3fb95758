"""An entry under "Needs attention", and those that the reports of `align` and `check` share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from pcreg.report.drift import stands_out, swing
from pcreg.report.scales import USGS_BREAKS_IN_METRES
from pcreg.report.words import Units, counted, decimal, known, length, listed, sentence
from pcreg.survey.quality.figures import Measurement, Place
from pcreg.survey.result import ControlPoint

MOST_DETAILS = 5
LEAST_FAR_METRES = 0.1
_FAULT_IN_MEDIANS = 5  # of the size of the differences; noise and ordinary misalignment stay below it

Cases = Iterable[tuple[str, str]]  # a name, and what holds for it


@dataclass(frozen=True)
class Concern:
    heading: str
    details: list[tuple[str, str]]  # names, and what holds for them all
    unlisted: int
    remedy: str
    serious: bool
    command: str = ""


def concern(
    kind: str, state: str, cases: Cases, remedy: str, serious: bool = False, command: str = ""
) -> Concern:
    """With no cases it has no details, and is not shown."""
    names = defaultdict(list)
    for name, message in cases:
        names[sentence(message)].append(name)
    counts = [len(each) for each in names.values()]
    details = [(listed(each), message) for message, each in list(names.items())[:MOST_DETAILS]]
    heading = f"{counted(sum(counts), kind)} {state}"
    return Concern(heading, details, sum(counts[MOST_DETAILS:]), remedy, serious, command)


def faults(found: Measurement, units: Units) -> list[Place]:
    """Those of the worst places that stand out from the rest of the overlap."""
    usual = found.overall.percentiles["50"] or 0
    limit = max(_FAULT_IN_MEDIANS * usual, USGS_BREAKS_IN_METRES[0] / units.metres_per_unit)
    return [place for place in found.overall.worst if abs(place.difference) > limit]


def local_faults(found: Measurement, units: Units, remedy: str) -> Concern:
    cases = [
        (
            f"Ring {number}, at {decimal(place.x, 0, False)}, {decimal(place.y, 0, False)}",
            f"{place.source} is {length(abs(place.difference), units.unit)} "
            f"{'above' if place.difference > 0 else 'below'} {place.target}",
        )
        for number, place in enumerate(faults(found, units), 1)
    ]
    return concern("place", "much further apart than the rest", cases, remedy)


def drifting(found: Measurement, units: Units, remedy: str, command: str = "") -> Concern:
    lines = sorted((line for line in found.timelines if stands_out(line, units.metres_per_unit)), key=swing)
    cases = [(line.name, f"the mismatch swings by {length(swing(line), units.unit)}") for line in lines[::-1]]
    return concern("flight line", "with drift, or beside one that has it", cases, remedy, command=command)


def surveyed_points(points: Sequence[ControlPoint], usual: float | None, units: Units) -> Iterator[Concern]:
    """`usual` is how well the surfaces agree. The points' own scatter would excuse a shared offset."""
    limit = max(4 * (usual or 0), LEAST_FAR_METRES / units.metres_per_unit)
    far = [
        (
            p.id,
            f"{length(abs(p.after), units.unit)} {'below' if p.after > 0 else 'above'} the scanned surface",
        )
        for p in points
        if known(p.after) and abs(p.after) > limit
    ]
    remedy = (
        "Check the surveyed coordinates and the height datum. An offset that all share needs control points."
    )
    yield concern("surveyed point", f"more than {length(limit, units.unit)} off", far, remedy)
    missed = [(point.id, point.message) for point in points if not known(point.after)]
    remedy = "Check the coordinates. A point must lie on open, smooth ground inside the survey."
    yield concern("surveyed point", "not measured", missed, remedy)
