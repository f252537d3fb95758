"""What needs attention after an alignment, and what to do about it."""

from collections import defaultdict
from collections.abc import Iterator

from pcreg.report.concerns import Concern, concern, drifting, local_faults, surveyed_points
from pcreg.report.targets import target_concern
from pcreg.report.verdict import USED, has_changed, is_sliver, loose_limit, noun, remark
from pcreg.report.words import Units, known, length
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.result import Survey

LEAST_WEAK_METRES = 0.05


def concerns(survey: Survey, measurement: Measurement | None, units: Units) -> list[Concern]:
    """The serious ones come first."""
    remedy = "Do not use the result until the cause is known."
    found = [
        Concern("The result is in doubt", [("", doubt) for doubt in survey.doubts], 0, remedy, serious=True),
        *_tiles(survey),
        *_precisions(survey),
        *_pairs(survey),
        target_concern(survey),
        *surveyed_points(survey.control, survey.rms_after, units),
        *(_left_over(survey, measurement, units) if measurement else ()),
    ]
    return [each for each in found if each.details]


def _tiles(survey: Survey) -> Iterator[Concern]:
    kind, cases = noun(survey), defaultdict(list)
    for tile in survey.tiles:
        if (tile.status != "aligned" or tile.message) and not is_sliver(tile):
            cases[tile.status].append((tile.name, remark(tile)))

    remedy = "Put each cause right, or leave the file out, and align again."
    yield concern(kind, "failed", cases["failed"], remedy, serious=True)
    remedy = "Add data that overlap, or deliver as unadjusted: nothing here checks the position."
    if any("--by-flight-line" in message for _, message in cases["isolated"]):
        remedy = (
            "Align again with --by-flight-line. Tiles cut from one flight disagree only between its lines."
        )
    yield concern(kind, "isolated, and left unmoved", cases["isolated"], remedy, serious=True)
    state = "only as the coarse search left them" if survey.options.get("coarse") else "as they came"
    remedy = f"Those directions are {state}. To fix them, add an overlap that has slopes or roofs."
    yield concern(kind, "aligned only in part", cases["partial"], remedy)
    remedy = "Check these against surveyed points before relying on their position."
    yield concern(kind, "aligned with a reservation", cases["aligned"], remedy)


def _precisions(survey: Survey) -> Iterator[Concern]:
    """Level ground agrees however far it slides, so a small separation can hide a weak position."""
    limit = max(2 * loose_limit(survey), LEAST_WEAK_METRES / survey.metres_per_unit)
    sigmas = [(tile.sigma, tile.name) for tile in survey.tiles if known(tile.sigma) and tile.sigma > limit]
    yield concern(
        noun(survey),
        f"with a precision worse than {length(limit, survey.unit)}",
        [(name, length(sigma, survey.unit)) for sigma, name in sorted(sigmas, reverse=True)],
        "The position is held only loosely, however well the surfaces agree. "
        "Add wider overlaps with slopes or roofs, fixed data or control points, or choose a simpler --model.",
    )


def _pairs(survey: Survey) -> Iterator[Concern]:
    limit, unused, loose = loose_limit(survey), [], []
    failed = {tile.name for tile in survey.tiles if tile.status == "failed"}
    for pair in sorted(survey.pairs, key=lambda pair: -pair.rms_after if known(pair.rms_after) else 0):
        name, explained = f"{pair.source} with {pair.target}", pair.source in failed or pair.target in failed
        if pair.status in USED and known(pair.rms_after) and pair.rms_after > limit:
            loose.append((name, f"{length(pair.rms_after, survey.unit)} apart"))
        elif pair.status in ("rejected", "no_match", "not_converged", "ambiguous") and not explained:
            unused.append((name, pair.message or pair.status.replace("_", " ")))
    remedy = "Look there for ground that changed between the scans, water, or distortion within the data."
    yield concern("overlap", "left out of the adjustment", unused, remedy)
    yield concern("overlap", f"still more than {length(limit, survey.unit)} apart", loose, remedy)
    changed = [
        (f"{pair.source} with {pair.target}", f"{1 - (pair.stable_share or 0):.0%} of the overlap")
        for pair in sorted(filter(has_changed, survey.pairs), key=lambda pair: pair.stable_share or 0)
    ]
    remedy = (
        "The rest decided the alignment. See on the map below that it is the part that really stood still; "
        "if it is not, keep the other out with --exclude."
    )
    yield concern("overlap", "with ground that was judged to have moved", changed, remedy)


def _left_over(survey: Survey, measurement: Measurement, units: Units) -> Iterator[Concern]:
    yield local_faults(
        measurement, units, "Look there for ground that changed, or for distortion in the data."
    )
    remedy = "One transform for a line cannot remove this. Align again with --drift."
    if survey.options.get("drift"):
        remedy = "This is left after the correction. Look for ground that changed, and at the trajectory."
    yield drifting(measurement, units, remedy)
