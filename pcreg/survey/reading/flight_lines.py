"""Tell flight lines apart as files really mark them: by point source id, by gaps in GPS time, or by both."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, permutations, product

import numpy as np

from pcreg.errors import listed
from pcreg.io.lines import Selector, Span
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.footprints import Footprint, contact, neighbours
from pcreg.survey.reading.pieces import Piece
from pcreg.survey.reading.times import ANY_ID, PAUSE_SECONDS, TimeRun, joined_runs

# A sliver has fewer points than both of these; the share is of the largest line.
_SLIVER_POINTS, _SLIVER_SHARE = 2000, 0.02
_STRAY_SHARE = 0.1  # of the largest line: more points than this, in files with no times, are a line
_TWIN_SHARE = 0.25  # of a file's points: more than the buffer of a tile shares with any one neighbour
_BEAM_SHARE = 0.5  # of all points

_Run = list[Piece]  # with no gap in time


def ids_are_beams(pieces: list[Piece]) -> bool:
    """Whether the same ids share the same seconds in pass after pass, as a scanner's beams do."""
    if any(piece.source_id == ANY_ID for piece in pieces):
        return True
    shared = defaultdict(list)
    for run in _runs([piece for piece in pieces if piece.is_timed]):
        by_id = _by_id(run)
        spans = {number: _span(own) for number, own in by_id.items()}
        middles = np.mean(list(spans.values()), 1)
        for number, (first, last) in spans.items():
            if ((middles > first) & (middles < last)).sum() > 1:
                shared[number].append(_count(by_id[number]))
    return sum(sum(counts) for counts in shared.values() if len(counts) > 1) > _BEAM_SHARE * _count(pieces)


def flight_lines(pieces: list[Piece]) -> tuple[list[Body], list[str]]:
    """The lines, and notes on how they were found. Where the id is 0, or always the same, time decides."""
    by_id = _by_id(pieces)
    runs = {number: _runs(own) for number, own in sorted(by_id.items())}
    largest = max(_count(run) for own in runs.values() for run in own)
    least = min(_SLIVER_POINTS, _SLIVER_SHARE * largest)
    nameless_id = next(iter(runs)) if len(runs) == 1 else 0
    nameless = runs.pop(nameless_id, [])

    lines = [line for number, own in runs.items() for line in _lines_of_id(number, own, least)]
    names = (str(number) for number in count(1) if number not in runs)
    source_id = nameless_id if runs or nameless_id > 0 else None
    timed_files = {piece.file.name for piece in pieces if piece.is_timed}
    for run in nameless:
        if not _is_timed(run):
            # Beside timed points, those with no time were added later, and from anywhere.
            run = [piece for piece in run if piece.file.name not in timed_files]
        if _is_timed(run) or _count(run) > _STRAY_SHARE * largest:
            lines.append(Body(next(names), run, Selector(source_id, _span(run))))
    lines = [replace(line, sliver=line.count < least) for line in lines]
    return lines, list(_notes(pieces, lines))


def _lines_of_id(number: int, runs: list[_Run], least: float) -> list[Body]:
    passes: list[_Run] = []
    scraps = []
    for run in runs:
        if not _is_timed(run) or _count(run) < least:
            scraps.append(run)
        elif passes and _pause(passes[-1], run) <= PAUSE_SECONDS and not _overlap(passes[-1], run):
            passes[-1] = passes[-1] + run
        else:
            passes.append(run)
    if not passes:
        return [Body(str(number), [piece for run in runs for piece in run], Selector(number))]
    strays: list[Piece] = []
    for run in scraps:
        nearest = min(passes, key=lambda own: _pause(own, run))
        (nearest if _is_timed(run) and _pause(nearest, run) <= PAUSE_SECONDS else strays).extend(run)
    if len(passes) == 1:
        # The id vouches for points whose time is wrong. They move with the line, and do not date it.
        return [Body(str(number), passes[0] + [replace(p, span=None) for p in strays], Selector(number))]
    return [
        Body(f"{number}-{order}", own, Selector(number, _span(own)), aliases=(str(number),))
        for order, own in enumerate(passes, 1)
    ]


def _notes(pieces: list[Piece], lines: list[Body]) -> Iterator[str]:
    if pieces[0].source_id == ANY_ID:
        yield (
            "The point source ids share the same seconds, as a scanner's beams do, so the passes were "
            "told apart by GPS time."
        )
    elif _share_one_moment(lines):
        yield (
            "All the lines share the same seconds. If their ids are a scanner's beams, this is one pass, and "
            "only its beams were compared."
        )
    if split := [line.name for line in lines if line.aliases]:
        yield f"Passes that share a point source id were told apart by GPS time: {listed(split, 6)}."
    if twins := _twins(pieces, lines):
        yield (
            f"{listed(twins)} cover the same ground in the same seconds, so they were taken for parts of one "
            "line, and not compared. If they are sorties of different weeks, give them different point "
            "source ids, or export them in adjusted standard time."
        )
    if left := _count(pieces) - sum(line.count for line in lines):
        yield f"The GPS time of {left:,} points is 0 or on no flight line, so they stay where they are."


def _twins(pieces: list[Piece], lines: list[Body]) -> list[str]:
    """Files that double each other within a line: a scanner's channels, or sorties flown alike."""
    counts, doubled = Counter[str](), defaultdict[tuple[str, str], float](float)
    for piece in pieces:
        counts[piece.file.name] += piece.count
    for line in lines:
        own = [(piece, piece.footprint) for piece in line.pieces if piece.footprint and piece.is_timed]
        for pair in neighbours([footprint.bounds for _, footprint in own]):
            for (one, its_print), (other, other_print) in permutations(own[number] for number in pair):
                if one.file.name != other.file.name and _pause([one], [other]) < 0:
                    doubled[one.file.name, other.file.name] += one.count * _share_within(
                        its_print, other_print
                    )
    return sorted({name for pair, n in doubled.items() if n > _TWIN_SHARE * counts[pair[0]] for name in pair})


def _share_within(one: Footprint, other: Footprint) -> float:
    level = max(one.level, other.level)
    finer_by = min(level - one.level, 62)
    corner, shape = one.corner >> finer_by, (one.shape >> finer_by) + 2
    return float(other.window(level, corner, shape)[one.window(level, corner, shape)].mean())


def _share_one_moment(lines: list[Body]) -> bool:
    spans = np.array([line.span for line in lines if line.span]).reshape(-1, 2)
    return len(spans) > 1 and spans[:, 0].max() < np.median(spans) < spans[:, 1].min()


def _by_id(pieces: list[Piece]) -> dict[int, list[Piece]]:
    by_id = defaultdict(list)
    for piece in pieces:
        by_id[piece.source_id].append(piece)
    return by_id


def _runs(pieces: list[Piece]) -> list[_Run]:
    """In order of time, whatever their ids."""
    spans = [TimeRun(0, int(first), int(last) - 1) for first, last in (p.span or (0, 1) for p in pieces)]
    return [[pieces[index] for index in sorted(own)] for _, own in joined_runs(spans)]


def _count(pieces: list[Piece]) -> int:
    return sum(piece.count for piece in pieces)


def _is_timed(run: _Run) -> bool:
    return any(piece.is_timed for piece in run)


def _span(run: _Run) -> Span:
    firsts, lasts = zip(*(piece.span or (0, 1) for piece in run), strict=True)
    return min(firsts), max(lasts)


def _pause(one: _Run, other: _Run) -> float:
    (first, last), (other_first, other_last) = _span(one), _span(other)
    return max(other_first - last, first - other_last)


def _overlap(one: _Run, other: _Run) -> bool:
    prints = ([piece.footprint for piece in run if piece.footprint] for run in (one, other))
    return any(a.meets(b) and contact(a, b) == "overlap" for a, b in product(*prints))
