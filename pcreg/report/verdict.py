"""The outcome in a sentence, and the judgements that the rest of the report shares."""

import re
from collections import Counter

from pcreg.report.exhibits import shows_change
from pcreg.report.words import counted, known, length, listed, sentence
from pcreg.survey.result import Pair, Survey, Tile

USED = ("ok", "partial")  # the statuses of the pairs that shaped the result
LEAST_LOOSE_METRES = 0.01


def noun(survey: Survey) -> str:
    stations = [tile.station is not None for tile in survey.tiles if tile.centre is not None]
    if stations and all(stations):
        return "scan"
    if survey.recordings:
        return "recording"
    return "flight line" if survey.options.get("by_flight_line") else "tile"


def is_sliver(tile: Tile) -> bool:
    """Too small to match. Its status is partial, so that it fails no run, but nothing of it was aligned."""
    return tile.status == "partial" and tile.group is None


def remark(tile: Tile) -> str:
    """A tile's message, and its undetermined directions unless the message names them already."""
    message = without_path(tile.message, tile.name)
    unmoved = tile.status in ("failed", "isolated") or is_sliver(tile)
    if unmoved or all(each in message for each in tile.undetermined):
        return message
    return f"{sentence(message)} Undetermined: {listed(tile.undetermined, 7)}".strip()


def without_path(message: str, name: str) -> str:
    """A reader's error starts with the file's path, and a client has no use for the surveyor's folders."""
    return re.sub(rf"^(?:.*?[/\\])?{re.escape(name.rpartition('/')[2])}(: | )", _subject, message)


def _subject(path: re.Match[str]) -> str:
    return "the file " if path[1] == " " else ""


def has_changed(pair: Pair) -> bool:
    return pair.status in USED and known(pair.stable_share) and shows_change(pair.stable_share, pair.matches)


def loose_limit(survey: Survey) -> float:
    """The separation above which an overlap fits clearly worse than the survey as a whole."""
    usual = survey.rms_after if known(survey.rms_after) else 0.0
    return max(2 * usual, LEAST_LOOSE_METRES / survey.metres_per_unit)


def verdict(survey: Survey) -> str:
    slivers = sum(map(is_sliver, survey.tiles))
    aside = f" {slivers:,} more {'is' if slivers == 1 else 'are'} too small to align." * bool(slivers)
    return _outcome(survey) + aside


def _outcome(survey: Survey) -> str:
    statuses = Counter(tile.status for tile in survey.tiles if not is_sliver(tile))
    total, kind = statuses.total(), noun(survey)
    placed, tiles = statuses["fixed"] + statuses["aligned"] + statuses["partial"], counted(total, kind)
    if placed == statuses["fixed"]:
        if placed and placed == total:
            return f"Nothing was moved: every {kind} was held fixed."
        cause = ", because none overlaps another" if total > 1 and statuses["isolated"] == total else ""
        return f"No {kind} could be aligned{cause}."
    if placed < total:
        outcome = f"{placed:,} of {tiles} {'is' if placed == 1 else 'are'} aligned"
    else:
        outcome = {1: f"The {kind} is", 2: f"Both {kind}s are"}.get(total, f"All {tiles} are") + " aligned"
    if statuses["partial"]:
        outcome += f" ({statuses['partial']:,} only in part)"
    moved = any(tile.shift is not None and tile.shift.any() for tile in survey.tiles)
    if not moved and placed == total and known(survey.rms_after) and survey.rms_after == survey.rms_before:
        apart = length(survey.rms_after, survey.unit)
        return f"Nothing was moved: no correction brings the {tiles} closer than the {apart} they came with."
    if not (known(survey.rms_before) and known(survey.rms_after)):
        return f"{outcome}."
    before, after = length(survey.rms_before, survey.unit), length(survey.rms_after, survey.unit)
    if before == after:
        return f"{outcome}, and the separation in the overlaps is unchanged at {after}."
    change = "fell" if survey.rms_after < survey.rms_before else "rose"
    return f"{outcome}, and the separation in the overlaps {change} from {before} to {after}."
