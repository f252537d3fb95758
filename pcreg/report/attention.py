"""What needs attention, and what to do about it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from pcreg.report.drift import Drift
from pcreg.report.verdict import USED, is_sliver, loose_limit, noun, remark
from pcreg.report.words import counted, known, length, listed, sentence
from pcreg.survey.result import Survey

MOST_DETAILS = 5
LEAST_FAR_METRES = 0.1
LEAST_WEAK_METRES = 0.05

Cases = Iterable[tuple[str, str]]  # a name, and what holds for it


@dataclass(frozen=True)
class Concern:
    heading: str
    details: list[tuple[str, str]]  # names, and what holds for them all
    unlisted: int
    remedy: str
    serious: bool


def concerns(survey: Survey, drifts: list[Drift]) -> list[Concern]:
    """The serious ones come first."""
    found = [
        *_tiles(survey),
        *_precisions(survey),
        *_pairs(survey),
        *_points(survey),
        *_drift(survey, drifts),
    ]
    return [concern for concern in found if concern.details]


def _concern(kind: str, state: str, cases: Cases, remedy: str, serious: bool = False) -> Concern:
    names = defaultdict(list)
    for name, message in cases:
        names[sentence(message)].append(name)
    counts = [len(each) for each in names.values()]
    details = [(listed(each), message) for message, each in list(names.items())[:MOST_DETAILS]]
    return Concern(
        f"{counted(sum(counts), kind)} {state}", details, sum(counts[MOST_DETAILS:]), remedy, serious
    )


def _tiles(survey: Survey) -> Iterator[Concern]:
    kind, cases = noun(survey), defaultdict(list)
    for tile in survey.tiles:
        if tile.status != "aligned" or tile.message:
            cases["sliver" if is_sliver(tile) else tile.status].append((tile.name, remark(tile)))

    remedy = "Put each cause right, or leave the file out, and align again."
    yield _concern(kind, "failed", cases["failed"], remedy, serious=True)
    remedy = "Add data that overlap, or deliver as unadjusted: nothing here checks the position."
    if any("--by-flight-line" in message for _, message in cases["isolated"]):
        remedy = (
            "Align again with --by-flight-line. Tiles cut from one flight disagree only between its lines."
        )
    yield _concern(kind, "isolated, and left unmoved", cases["isolated"], remedy, serious=True)
    remedy = "Those directions are as they came. To fix them, add an overlap that has slopes or roofs."
    yield _concern(kind, "aligned only in part", cases["partial"], remedy)
    remedy = "Nothing, if so few points do not matter. Otherwise add the neighbouring files, and align again."
    yield _concern(kind, "too small to align", cases["sliver"], remedy)
    remedy = "Check these against surveyed points before relying on their position."
    yield _concern(kind, "aligned with a reservation", cases["aligned"], remedy)


def _precisions(survey: Survey) -> Iterator[Concern]:
    """Level ground agrees however far it slides, so a small separation can hide a weak position."""
    limit = max(2 * loose_limit(survey), LEAST_WEAK_METRES / survey.metres_per_unit)
    sigmas = [(tile.sigma, tile.name) for tile in survey.tiles if known(tile.sigma) and tile.sigma > limit]
    yield _concern(
        noun(survey),
        f"with a precision worse than {length(limit, survey.unit)}",
        [(name, length(sigma, survey.unit)) for sigma, name in sorted(sigmas, reverse=True)],
        "The overlaps hold the position only loosely, however well their surfaces agree. "
        "Add wider overlaps with slopes or roofs, fixed data or control points, or choose a simpler --model.",
    )


def _pairs(survey: Survey) -> Iterator[Concern]:
    limit, unused, loose = loose_limit(survey), [], []
    failed = {tile.name for tile in survey.tiles if tile.status == "failed"}
    for pair in sorted(survey.pairs, key=lambda pair: -pair.rms_after if known(pair.rms_after) else 0):
        name, explained = f"{pair.source} with {pair.target}", pair.source in failed or pair.target in failed
        if pair.status in USED and known(pair.rms_after) and pair.rms_after > limit:
            loose.append((name, f"{length(pair.rms_after, survey.unit)} apart"))
        elif pair.status in ("rejected", "no_match", "not_converged") and not explained:
            unused.append((name, pair.message or pair.status.replace("_", " ")))
    remedy = "Look there for ground that changed between the scans, water, or distortion within the data."
    yield _concern("overlap", "left out of the adjustment", unused, remedy)
    yield _concern("overlap", f"still more than {length(limit, survey.unit)} apart", loose, remedy)


def _points(survey: Survey) -> Iterator[Concern]:
    # Not judged against the points' own scatter, which would excuse an offset that they all share.
    limit = max(2 * loose_limit(survey), LEAST_FAR_METRES / survey.metres_per_unit)
    far = [
        (
            p.id,
            f"{length(abs(p.after), survey.unit)} {'below' if p.after > 0 else 'above'} the scanned surface",
        )
        for p in survey.control
        if known(p.after) and abs(p.after) > limit
    ]
    remedy = (
        "Check the surveyed coordinates and the height datum. An offset that all share needs control points."
    )
    yield _concern("surveyed point", f"more than {length(limit, survey.unit)} off", far, remedy)
    missed = [(point.id, point.message) for point in survey.control if not known(point.after)]
    remedy = "Check the coordinates. A point must lie on open, smooth ground inside the survey."
    yield _concern("surveyed point", "not measured", missed, remedy)


def _drift(survey: Survey, drifts: list[Drift]) -> Iterator[Concern]:
    swings = [
        (drift.name, f"the residual swings by {length(drift.swing, survey.unit)}")
        for drift in drifts
        if drift.stands_out(survey.metres_per_unit)
    ]
    remedy = "One transform for a line cannot remove this. Check the trajectory, or align shorter stretches."
    yield _concern("flight line", "with drift, or beside one that has it", swings, remedy)
