"""Group a file's points by point source id, and by runs of GPS time with no gap in them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from pcreg import io

GAP_SECONDS = 5  # longer than any pause within a pass, and shorter than an aircraft's turn
PAUSE_SECONDS = 60  # within one pass, as over a lake or outside the survey's boundary
MOST_RUNS = 2000  # in one file; more than this are not flight lines
ANY_ID = -1  # the ids were passed over, and time alone tells the runs apart

_SECOND_BITS = 40
_MIDDLE = 1 << (_SECOND_BITS - 1)


class TimeRun(NamedTuple):
    source_id: int
    first: int  # whole seconds, both included
    last: int


def time_runs(chunk: io.Chunk, use_ids: bool) -> Iterator[tuple[TimeRun, Any]]:
    """Each run, with its rows of the chunk. A time that is missing or not a number counts as 0."""
    count = len(chunk.points)
    times = np.zeros(count) if chunk.gps_time is None else chunk.gps_time
    times = times if np.isfinite(times).all() else np.nan_to_num(times)
    # A point's id and second go into one number, which sorts by both.
    marks = np.floor(np.clip(times, -_MIDDLE / 2, _MIDDLE / 2)).astype(np.int64) + _MIDDLE
    if use_ids and chunk.source_id is not None:
        marks += chunk.source_id.astype(np.int64) << _SECOND_BITS
    # Points mostly come in order of time, so only the few where the mark changes need sorting.
    changes = np.flatnonzero(np.r_[True, marks[1:] != marks[:-1]])
    distinct = np.unique(marks[changes])
    starts = _starts(distinct)
    if len(starts) > MOST_RUNS:
        if use_ids and 1 < len(_starts(np.unique(distinct % (1 << _SECOND_BITS)))) <= MOST_RUNS:
            yield from time_runs(chunk, use_ids=False)  # many beams, in each of many passes
            return
        starts = np.flatnonzero(np.diff(distinct >> _SECOND_BITS, prepend=-1))  # not times of flight

    ids, seconds = np.divmod(distinct, 1 << _SECOND_BITS)
    lasts = np.r_[starts[1:], len(distinct)] - 1
    runs = [
        TimeRun(int(ids[a]) if use_ids else ANY_ID, int(seconds[a]) - _MIDDLE, int(seconds[b]) - _MIDDLE)
        for a, b in zip(starts, lasts, strict=True)
    ]
    if len(runs) == 1:
        yield _told_from_no_time(runs[0], times), slice(None)
        return
    labels = (np.searchsorted(distinct[starts], marks[changes], "right") - 1).astype(np.uint16)
    labels = np.repeat(labels, np.diff(changes, append=count))
    rows = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    yield from ((_told_from_no_time(run, times[own]), own) for run, own in zip(runs, rows, strict=True))


def _told_from_no_time(run: TimeRun, times: np.ndarray) -> TimeRun:
    """A run within the first second of the week must not look like points whose time is 0."""
    return run._replace(last=1) if run.first == run.last == 0 and times.any() else run


def _starts(marks: Int[np.ndarray, " n"]) -> Int[np.ndarray, " runs"]:
    return np.flatnonzero(np.r_[True, np.diff(marks) > GAP_SECONDS])


def joined_runs(runs: list[TimeRun], gap: float = GAP_SECONDS) -> list[tuple[TimeRun, list[int]]]:
    """Runs of one id that follow on within `gap` seconds, as one; each with the indices of its parts."""
    joined: list[tuple[TimeRun, list[int]]] = []
    for index in sorted(range(len(runs)), key=runs.__getitem__):
        run = runs[index]
        if (
            joined
            and (open_run := joined[-1][0]).source_id == run.source_id
            and run.first - open_run.last <= gap
        ):
            joined[-1][1].append(index)
            joined[-1] = open_run._replace(last=max(open_run.last, run.last)), joined[-1][1]
        else:
            joined.append((run, [index]))
    return joined
