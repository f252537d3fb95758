"""One clock for GPS times, whichever way each file counts them.

The kind of a time is judged by its value: the flag of a LAS header is often wrong, other formats have none,
and a merged file can hold both kinds.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import Bool, Float

from pcreg.io.cloud import Chunk

Span = tuple[float, float]  # of GPS time, in seconds
Times = Float[np.ndarray, " n"]
# Seconds of the week; LAS's adjusted standard time; and seconds since 1980, or since any other far epoch.
Kind = Literal["week", "standard", "full"]

WEEK = 604_800
STANDARD_EPOCH = 1_000_000_000  # the GPS second, in September 2011, from which adjusted standard time counts
NO_TIME = (0, -STANDARD_EPOCH)  # a time of 0, and what converters to adjusted standard time make of it
_LAST_OF_WEEK = 2 * WEEK  # some loggers count on past the end of the week
_LATEST = 4e9  # beyond this, times are in some other unit, and are never converted
_BREAK_SECONDS = 5  # spans that are closer than this are one session


def kind_of(time: float) -> Kind:
    return "week" if abs(time) < _LAST_OF_WEEK else "standard" if time < STANDARD_EPOCH else "full"


def epoch_of(kind: Kind) -> int:
    """What to add to a time of this kind to count from 1980, or at least from the start of some week."""
    return STANDARD_EPOCH if kind == "standard" else 0


def is_time(times: Times) -> Bool[np.ndarray, " n"]:
    return np.isfinite(times) & (times != NO_TIME[0]) & (times != NO_TIME[1])


def unrolled(times: Times) -> Times:
    """Consecutive times, which go on rising where the seconds of the week begin again."""
    with np.errstate(invalid="ignore"):
        return times + WEEK * np.cumsum(np.abs(np.diff(times, prepend=times[:1]) + WEEK) < WEEK / 7)


def sessions_of(spans: Iterable[Span]) -> tuple[Span, ...]:
    sessions: list[Span] = []
    for first, last in sorted((float(first), float(last)) for first, last in spans):
        if sessions and first - sessions[-1][1] <= _BREAK_SECONDS:
            sessions[-1] = sessions[-1][0], max(last, sessions[-1][1])
        else:
            sessions.append((first, last))
    return tuple(sessions)


@dataclass(frozen=True)
class Clock:
    """How a survey counts time, and when it was recorded. With no sessions, it changes no time.

    Seconds of the week do not say which week, so they are put in the one where a session lies nearest.
    `files` has the own sessions of each file for which the survey's would leave a choice.
    """

    kind: Kind = "week"
    sessions: tuple[Span, ...] = ()
    files: Mapping[str, tuple[Span, ...]] = field(default_factory=dict)
    adds_offsets: bool = True  # those of LAS 1.5, which results from before 0.3.0 passed over

    @staticmethod
    def of_spans(spans: Iterable[Span]) -> "Clock":
        """The clock on which these were read."""
        sessions = sessions_of(s for s in spans if s[1] - s[0] > 1 or s[0] not in NO_TIME)
        longest = max(sessions, key=lambda span: span[1] - span[0], default=(0, 0))
        return Clock(kind_of(longest[0]), sessions)

    def for_file(self, name: str) -> "Clock":
        return replace(self, sessions=self.files.get(name, self.sessions), files={})

    def with_files(self, spans: Mapping[str, Iterable[Span]]) -> "Clock":
        """Remembering, of these files' spans, those whose seconds of the week recur in another session."""
        own = {name: sessions_of(each) for name, each in spans.items()} if self._repeats else {}
        return replace(
            self, files={n: s for n, s in own.items() if any(len(self.shifts(*x, "week")) > 1 for x in s)}
        )

    def read(self, times: Times) -> Times:
        """A file's times on this clock. Those that are on it already, or are missing, keep every bit."""
        if not self.sessions or not len(times) or self._within(times.min(), times.max()):
            return times
        with np.errstate(invalid="ignore"):
            seconds = np.floor(np.where(is_time(times), times, np.inf))
            starts = np.flatnonzero(np.r_[True, seconds[1:] != seconds[:-1]])
        distinct, which = np.unique(seconds[starts], return_inverse=True)
        return times + np.repeat(self._shifts(distinct)[which], np.diff(starts, append=len(times)))

    def timed(self, chunk: Chunk) -> Chunk:
        if (times := chunk.gps_time) is None:
            return chunk
        if chunk.time_offset and self.adds_offsets:
            times = times + chunk.time_offset * is_time(times)
        return chunk._replace(gps_time=self.read(times), time_offset=0)

    def shifts(self, first: float, last: float, kind: Kind | None = None) -> list[float]:
        """Each constant that, added to the times of this span, lays it on a session; the best fit first.

        Given "week" as its `kind`, the span is on this clock already, and only its week is in doubt.
        """
        own = kind_of(first)
        step = 0 if kind else epoch_of(own) - epoch_of(self.kind)
        starts, ends = self._ends
        weeks = np.zeros(len(starts))
        if "week" in (kind, own, self.kind):
            weeks = np.round(((starts + ends) / 2 - (first + last) / 2 - step) / WEEK)
        shifts = step + WEEK * weeks
        shared = np.minimum(ends, last + shifts) - np.maximum(starts, first + shifts)
        found = sorted(set(shifts[shared > 0].tolist()), key=lambda shift: abs(shift - step))
        return sorted(found, key=lambda shift: -shared[shifts == shift].clip(0).sum())

    def is_in_doubt(self, times: Times) -> Bool[np.ndarray, " n"]:
        """Which of a file's times fit sessions of two weeks."""
        if not self._repeats:
            return np.zeros(len(times), bool)
        with np.errstate(invalid="ignore"):
            undated = is_time(times) & (np.abs(times) < (_LATEST if self.kind == "week" else _LAST_OF_WEEK))
            seconds = (times + STANDARD_EPOCH * _are_standard(times)) % WEEK
        opened, closed = (np.sort(np.r_[ends - WEEK, ends]) for ends in self._in_week)
        return undated & (np.searchsorted(opened, seconds, "right") - np.searchsorted(closed, seconds) > 1)

    @cached_property
    def _ends(self) -> Float[np.ndarray, "2 sessions"]:
        return np.array(self.sessions, float).reshape(-1, 2).T

    @cached_property
    def _in_week(self) -> Float[np.ndarray, "2 sessions"]:
        """The second of the week at which each session starts, and its end, counted on from that."""
        starts, ends = self._ends
        return (starts + epoch_of(self.kind)) % WEEK + np.array([0 * starts, ends - starts])

    @cached_property
    def _repeats(self) -> bool:
        starts, ends = self._in_week[:, np.argsort(self._in_week[0])]
        return len(starts) > 1 and bool((np.r_[starts[1:], starts[0] + WEEK] < ends).any())

    def _within(self, first: Any, last: Any) -> Any:
        starts, ends = self._ends
        session = np.searchsorted(starts, first, "right") - 1
        return (session >= 0) & (last <= ends[session])

    def _shifts(self, seconds: Times) -> Times:
        """For whole seconds. A shift is a whole number too, so a time keeps its fraction."""
        known = np.abs(seconds) < _LATEST
        seconds = np.where(known, seconds, 0)
        steps = STANDARD_EPOCH * _are_standard(seconds) - float(epoch_of(self.kind))
        undated = (np.abs(seconds) < _LAST_OF_WEEK) | (self.kind == "week")
        steps += WEEK * undated * self.weeks_to_a_session(seconds + steps + 0.5)
        return np.where(known & ~self._within(seconds + 0.5, seconds + 0.5), steps, 0)

    def weeks_to_a_session(self, times: Times) -> Times:
        """The whole number of weeks that brings each time on this clock nearest to a session."""
        starts, ends = self._ends
        order = np.argsort(self._in_week[0], kind="stable")
        begun = np.searchsorted(self._in_week[0, order], (times + epoch_of(self.kind)) % WEEK, "right")
        # Of the sessions that have begun by that second, the one that lasts longest; and the next to begin.
        closes = self._in_week[1, order]
        longest = np.maximum.accumulate(np.arange(len(order)) * (closes == np.maximum.accumulate(closes)))
        near = order[np.array([longest[begun - 1], np.full_like(begun, longest[-1]), begun % len(order)])]
        weeks = np.round(((starts + ends)[near] / 2 - times) / WEEK)
        away = np.maximum(starts[near] - (times + WEEK * weeks), times + WEEK * weeks - ends[near])
        return np.take_along_axis(weeks, away.argmin(0)[None], 0)[0]

    def as_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "sessions": self.sessions, "files": dict(self.files)}

    @staticmethod
    def from_json(entry: dict[str, Any]) -> "Clock":
        """A damaged entry raises KeyError, TypeError, AttributeError, OverflowError or ValueError."""
        if entry["kind"] not in get_args(Kind):
            raise ValueError(f"its clock's kind is not one of {', '.join(get_args(Kind))}")
        files = {name: sessions_of(checked_spans(spans)) for name, spans in entry.get("files", {}).items()}
        return Clock(entry["kind"], sessions_of(checked_spans(entry["sessions"])), files)


def _are_standard(times: Times) -> Bool[np.ndarray, " n"]:
    return (np.abs(times) >= _LAST_OF_WEEK) & (times < STANDARD_EPOCH)


def checked_spans(spans: Any) -> tuple[Span, ...]:
    if not all(-1e15 < float(first) <= float(last) < 1e15 for first, last in spans):
        raise ValueError("a span of GPS time ends before it begins, or is absurdly far off")
    return tuple((float(first), float(last)) for first, last in spans)
