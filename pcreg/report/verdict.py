"""The top of the report: the outcome in a sentence, and what needs attention."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from pcreg.report.words import counted, known, length, listed, sentence
from pcreg.survey.result import Survey, Tile

USED = ("ok", "partial")  # the statuses of the pairs that shaped the result
MOST_DETAILS = 5
LEAST_LOOSE_METRES = 0.01
LEAST_FAR_METRES = 0.1


@dataclass(frozen=True)
class Concern:
    serious: bool
    heading: str
    details: list[tuple[str, str]]  # names, and what holds for them
    unlisted: int
    remedy: str


def noun(survey: Survey) -> str:
    return "flight line" if survey.options.get("by_flight_line") else "tile"


def remark(tile: Tile) -> str:
    """A tile's message, and its undetermined directions unless the message names them already."""
    if tile.status in ("failed", "isolated") or all(each in tile.message for each in tile.undetermined):
        return tile.message
    return f"{sentence(tile.message)} Undetermined: {listed(tile.undetermined, 7)}".strip()


def loose_limit(survey: Survey) -> float:
    """The separation above which an overlap fits clearly worse than the survey as a whole."""
    usual = survey.rms_after if known(survey.rms_after) else 0.0
    return max(2 * usual, LEAST_LOOSE_METRES / survey.metres_per_unit)


def verdict(survey: Survey) -> str:
    statuses, total = Counter(tile.status for tile in survey.tiles), len(survey.tiles)
    placed, tiles = total - statuses["failed"] - statuses["isolated"], counted(total, noun(survey))
    if not statuses["aligned"] and not statuses["partial"]:
        if placed and placed == total:
            return f"Nothing was moved: every {noun(survey)} was held fixed."
        return f"No {noun(survey)} could be aligned."
    if placed < total:
        outcome = f"{placed:,} of {tiles} {'is' if placed == 1 else 'are'} aligned"
    else:
        outcome = {1: f"The {noun(survey)} is", 2: f"Both {noun(survey)}s are"}.get(total, f"All {tiles} are")
        outcome += " aligned"
    if statuses["partial"]:
        outcome += f" ({statuses['partial']:,} only in part)"
    if not (known(survey.rms_before) and known(survey.rms_after)):
        return f"{outcome}."
    before, after = length(survey.rms_before, survey.unit), length(survey.rms_after, survey.unit)
    if before == after:
        return f"{outcome}, and the separation in the overlaps is unchanged at {after}."
    change = "fell" if survey.rms_after < survey.rms_before else "rose"
    return f"{outcome}, and the separation in the overlaps {change} from {before} to {after}."


def _concern(
    serious: bool, noun: str, state: str, cases: Iterable[tuple[str, str]], remedy: str
) -> Concern | None:
    names = defaultdict(list)
    for name, message in cases:
        names[sentence(message.removeprefix(f"{name}: "))].append(name)
    counts = [len(each) for each in names.values()]
    details = [(listed(each), message) for message, each in list(names.items())[:MOST_DETAILS]]
    heading = f"{counted(sum(counts), noun)} {state}"
    return Concern(serious, heading, details, sum(counts[MOST_DETAILS:]), remedy) if names else None


def concerns(survey: Survey, drifting: list[tuple[str, float]]) -> list[Concern]:
    """`drifting` holds the flight lines whose residual swings, and by how much."""
    swings = [(name, f"the residual swings by {length(size, survey.unit)}") for name, size in drifting]
    advice = "One transform for a line cannot remove this. Check the trajectory, or align shorter stretches."
    drift = _concern(False, "flight line", "with drift, or beside one that has it", swings, advice)
    found = [*_about_tiles(survey), *_about_pairs(survey), *_about_control(survey), drift]
    return sorted(filter(None, found), key=lambda concern: not concern.serious)


def _about_tiles(survey: Survey) -> list[Concern | None]:
    def cases(status: str) -> list[tuple[str, str]]:
        return [(tile.name, remark(tile)) for tile in survey.tiles if tile.status == status]

    kind = noun(survey)
    return [
        _concern(
            True, kind, "failed", cases("failed"), "Put the cause right, or leave it out, and align again."
        ),
        _concern(
            True,
            kind,
            "isolated, and left unmoved",
            cases("isolated"),
            "Nothing checks its position. Add data that overlap it, or deliver it marked as unadjusted.",
        ),
        _concern(
            False,
            kind,
            "aligned only in part",
            cases("partial"),
            "Those directions are as they came. To fix them, add an overlap that has slopes or roofs.",
        ),
    ]


def _about_pairs(survey: Survey) -> list[Concern | None]:
    limit = loose_limit(survey)
    failed = {tile.name for tile in survey.tiles if tile.status == "failed"}
    unused, loose = [], []
    for pair in sorted(survey.pairs, key=lambda pair: -pair.rms_after if known(pair.rms_after) else 0):
        name = f"{pair.source} with {pair.target}"
        if pair.status in USED:
            if known(pair.rms_after) and pair.rms_after > limit:
                loose.append((name, f"{length(pair.rms_after, survey.unit)} apart"))
        elif pair.status in ("rejected", "no_match", "not_converged") and not failed & {
            pair.source,
            pair.target,
        }:
            unused.append((name, pair.message or pair.status.replace("_", " ")))
    look = "Look there for ground that changed between the scans, water, or distortion within the data."
    return [
        _concern(False, "overlap", "left out of the adjustment", unused, look),
        _concern(False, "overlap", f"still more than {length(limit, survey.unit)} apart", loose, look),
    ]


def _about_control(survey: Survey) -> list[Concern | None]:
    # Not judged against the points' own scatter, which would excuse an offset that they all share.
    limit = max(2 * loose_limit(survey), LEAST_FAR_METRES / survey.metres_per_unit)
    missed = [(point.id, point.message) for point in survey.control if not known(point.after)]
    far = [
        (point.id, f"{length(abs(point.after), survey.unit)} from the scanned surface")
        for point in survey.control
        if known(point.after) and abs(point.after) > limit
    ]
    return [
        _concern(
            False,
            "surveyed point",
            "not measured",
            missed,
            "Use points on open, smooth ground in the survey.",
        ),
        _concern(
            False,
            "surveyed point",
            f"more than {length(limit, survey.unit)} off",
            far,
            "Check the surveyed coordinates and the height datum. An offset that all share needs control points.",
        ),
    ]
