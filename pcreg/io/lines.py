"""Telling which flight line, or which scan, each point of a file belongs to."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcreg.io.clock import Span as Span
from pcreg.io.cloud import Chunk


class Selector(NamedTuple):
    """The points of one body: a point source id, a span of time, or both; or else one scan of a file.

    None leaves that condition out.
    """

    source_id: int | None = None
    span: Span | None = None
    part: int | None = None


NO_POINTS = Selector(source_id=-1)


class _Timetable:
    """The first line whose span holds each time. Spans include both ends, and may overlap."""

    def __init__(self, spans: dict[int, Span | None]) -> None:
        timed = {line: (s[0], np.nextafter(s[1], np.inf)) for line, s in spans.items() if s is not None}
        self.untimed = min(spans.keys() - timed.keys(), default=-1)
        self.edges = np.unique(np.array(list(timed.values()), np.float64))
        self.owner = np.full(len(self.edges) + 1, self.untimed)
        for line in sorted(timed, reverse=True):
            first, last = np.searchsorted(self.edges, timed[line], "right")
            self.owner[first:last] = line

    def __call__(self, times: Float[np.ndarray, " n"] | None) -> Int[np.ndarray, " n"] | int:
        return self.untimed if times is None else self.owner[np.searchsorted(self.edges, times, "right")]


class LineChooser:
    """Gives each point the index of its selector, or -1. The most specific one that fits a point has it."""

    def __init__(self, selectors: Sequence[Selector | tuple[Any, Any]]) -> None:
        spans: dict[int | None, dict[int, Span | None]] = defaultdict(dict)
        self._scans: dict[int | None, int] = {}
        for index, (source_id, span, part) in enumerate(Selector(*each) for each in selectors):
            if part is None:
                spans[source_id][index] = span
            else:
                self._scans[part] = index
        self._timetables = {source_id: _Timetable(own) for source_id, own in spans.items()}

    def __call__(self, chunk: Chunk) -> Int[np.ndarray, " n"]:
        if chunk.part in self._scans:
            return np.full(len(chunk.points), self._scans[chunk.part])
        chosen, times = np.full(len(chunk.points), -1), chunk.gps_time
        if chunk.source_id is not None:
            order, counts = np.argsort(chunk.source_id, kind="stable"), np.bincount(chunk.source_id)
            ends = np.cumsum(counts)
            for source_id in self._timetables.keys() & set(np.flatnonzero(counts).tolist()):
                rows = order[ends[source_id] - counts[source_id] : ends[source_id]]
                chosen[rows] = self._timetables[source_id](None if times is None else times[rows])
        if None in self._timetables:
            chosen = np.where(chosen < 0, self._timetables[None](times), chosen)
        return chosen
