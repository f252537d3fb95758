"""Put the times of all the pieces on one clock.

Seconds of the week do not say which week. But a scanner is in one place at a time, so passes that follow on
in time and in place are of one week, and those that are far apart at the same second are of two.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from pcreg.errors import listed
from pcreg.io.clock import WEEK, Clock, Kind, Span, epoch_of, kind_of
from pcreg.survey.reading.pieces import Piece
from pcreg.survey.reading.times import GAP_SECONDS, PAUSE_SECONDS, TimeRun, joined_runs

_STRAY_SHARE = 0.01  # of the points: fewer than this with dated times are damage, and do not set the clock
_SORTIE_BREAK = 3600  # seconds; times that end and begin again within this of the week's end are one flight
_AT_ONCE_SECONDS = 2  # spans are rounded outwards, so those that follow on can seem to share this much
_NEAR_RADII = 3  # the parts of one swath, in different tiles, have centres this close, in their own radii
_NEIGHBOURS = 16  # that each pass is compared with, so that the work stays linear
_MOST_WEEKS = 8  # more sorties than this in the same seconds mean that the times are not those of a flight


@dataclass(frozen=True, eq=False)
class _Pass:
    """The pieces of one file that follow on in time, whatever their ids. They are shifted together."""

    pieces: list[Piece]
    first: float
    last: float
    shift: float = 0.0

    @property
    def span(self) -> Span:
        return self.first + self.shift, self.last + self.shift

    @cached_property
    def whereabouts(self) -> Float[np.ndarray, "k 4"]:
        rows = np.vstack([piece.whereabouts for piece in self.pieces]) + np.array([self.shift, 0, 0, 0])
        return rows[np.argsort(rows[:, 0])]

    def shifted(self, shift: float) -> "_Pass":
        return replace(self, shift=self.shift + shift)

    def is_with(self, other: "_Pass") -> bool:
        """Whether one scanner could have made both, judged where their times meet."""
        if not len(self.whereabouts) or not len(other.whereabouts):
            return True
        times = np.linspace(max(self.span[0], other.span[0]), min(self.span[1], other.span[1]), 9)
        mine, theirs = (
            np.array([np.interp(times, own[:, 0], column) for column in own.T[1:]])
            for own in (self.whereabouts, other.whereabouts)
        )
        return bool(np.median(np.hypot(*(mine - theirs)[:2]) - _NEAR_RADII * (mine + theirs)[2]) <= 0)


def on_one_clock(pieces: list[Piece]) -> tuple[list[Piece], Clock, list[str]]:
    """The pieces with their times on the clock, and notes on what had to be assumed."""
    passes = list(_passes(pieces))
    if not passes or any(each.last - each.first > WEEK / 2 for each in passes):
        return pieces, Clock(), []
    kind = _leading_kind(passes)
    steps = [each.shifted(epoch_of(kind_of(each.first)) - epoch_of(kind)) for each in passes]
    dated = [each for each in steps if "week" not in (kind, kind_of(each.first))]
    undated = _in_one_week([each for each in steps if "week" in (kind, kind_of(each.first))])
    placed, parted = _in_their_weeks(_recordings(undated), dated, kind)

    shifts, spans = dict[Piece, float](), defaultdict(list)
    for each in (*dated, *placed):
        shifts |= dict.fromkeys(each.pieces, each.shift)
        spans[each.pieces[0].file.name].append(each.span)
    clock = replace(Clock.of_spans(each.span for each in (*dated, *placed)), kind=kind).with_files(spans)
    notes = [
        f"{listed(parted)} share seconds of the GPS week with files that were recorded elsewhere at that "
        "moment, so they were taken for another sortie."
    ]
    return [piece.later_by(shifts.get(piece, 0)) for piece in pieces], clock, notes * bool(parted)


def _passes(pieces: list[Piece]) -> Iterator[_Pass]:
    by_file = defaultdict(list)
    for piece in pieces:
        if piece.span and piece.is_timed:
            by_file[piece.file.name].append((piece, TimeRun(0, int(piece.span[0]), int(piece.span[1]) - 1)))
    for own in by_file.values():
        for run, members in joined_runs([run for _, run in own]):
            yield _Pass([own[member][0] for member in members], run.first, run.last + 1)


def _leading_kind(passes: list[_Pass]) -> Kind:
    """A dated kind if there is one, since that keeps the weeks apart."""
    points = Counter[Kind]()
    for each in passes:
        points[kind_of(each.first)] += sum(piece.count for piece in each.pieces)
    dated = (kind for kind, count in points.most_common() if count > _STRAY_SHARE * points.total())
    return next((kind for kind in dated if kind != "week"), "week")


def _in_one_week(passes: list[_Pass]) -> list[_Pass]:
    """In order of time. The week is cut at its own end, unless a flight crosses that."""
    if not passes:
        return []
    passes = [
        each.shifted(-WEEK * ((each.span[0] + _SORTIE_BREAK * (each.first < 0)) // WEEK)) for each in passes
    ]
    passes.sort(key=lambda each: each.span)
    firsts, lasts = np.transpose([each.span for each in passes])
    breaks = np.r_[firsts[1:], firsts[0] + WEEK] - np.maximum.accumulate(lasts)
    cut = 0 if breaks[-1] > _SORTIE_BREAK else (int(breaks.argmax()) + 1) % len(passes)
    return passes[cut:] + [each.shifted(WEEK) for each in passes[:cut]]


def _recordings(passes: list[_Pass]) -> list[list[_Pass]]:
    """Groups of the passes, which come in order of time, that follow on in time and in place."""
    leaders = list(range(len(passes)))

    def leader(number: int) -> int:
        while leaders[number] != number:
            leaders[number] = leaders[leaders[number]]
            number = leaders[number]
        return number

    lasts = np.array([each.span[1] for each in passes])
    centres = np.array([each.pieces[0].mean[:2] for each in passes])
    still_open = np.zeros(0, int)
    for number, each in enumerate(passes):
        still_open = still_open[lasts[still_open] >= each.span[0] - GAP_SECONDS]
        nearest = np.argsort(np.hypot(*(centres[still_open] - centres[number]).T))[:_NEIGHBOURS]
        for other in still_open[nearest].tolist():
            if leader(other) != leader(number) and each.is_with(passes[other]):
                leaders[leader(number)] = leader(other)
        still_open = np.r_[still_open, number]
    groups = defaultdict(list)
    for number, each in enumerate(passes):
        groups[leader(number)].append(each)
    return list(groups.values())


def _in_their_weeks(
    recordings: list[list[_Pass]], dated: list[_Pass], kind: Kind
) -> tuple[list[_Pass], list[str]]:
    """Each recording in the week of the dated passes that it goes with, or else in the first that is free.

    Also returns the files that had to be put in a later one.
    """
    known = replace(Clock.of_spans(each.span for each in dated), kind=kind)
    dated_spans = np.array([each.span for each in dated]).reshape(-1, 2)
    taken, placed, parted = list(known.sessions), [], []
    for recording in recordings:
        first, last = recording[0].span[0], max(each.span[1] for each in recording)
        if (shift := _shift_onto(recording, dated, dated_spans)) is None:
            usual = WEEK * float(known.weeks_to_a_session(np.array([first]))[0]) if dated else 0
            shift = _free_week(first + usual, last + usual, np.reshape(taken, (-1, 2))) + usual
            parted += [each.pieces[0].file.name for each in recording] * (shift != usual)
        taken.append((first + shift, last + shift))
        placed += [each.shifted(shift) for each in recording]
    return placed, list(dict.fromkeys(parted))


def _shift_onto(recording: list[_Pass], dated: list[_Pass], spans: Float[np.ndarray, "n 2"]) -> float | None:
    for each in recording:
        first, last = each.span
        shifts = WEEK * np.round((spans[:, 0] - first) / WEEK)
        gaps = np.maximum(spans[:, 0] - shifts - last, first + shifts - spans[:, 1])
        for number in np.flatnonzero(gaps <= GAP_SECONDS).tolist():
            if each.shifted(shifts[number]).is_with(dated[number]):
                return float(shifts[number])
    return None


def _free_week(first: float, last: float, taken: Float[np.ndarray, "n 2"]) -> float:
    """A week in which nothing else was recorded then; for choice, one whose recording has only paused."""
    shifts = WEEK * np.arange(_MOST_WEEKS)[:, None]
    shared = np.minimum(taken[:, 1], last + shifts) - np.maximum(taken[:, 0], first + shifts)
    most = shared.max(1, initial=-np.inf)
    free = np.flatnonzero(most <= _AT_ONCE_SECONDS).tolist()
    return WEEK * next((week for week in free if most[week] > -PAUSE_SECONDS), next(iter(free), 0))
