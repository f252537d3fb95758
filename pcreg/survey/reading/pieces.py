"""What one reading of a file leaves: its pieces, each with a summary of where it lies."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg import io
from pcreg.errors import InputError
from pcreg.geometry.sampling import box, thinned
from pcreg.io.clock import NO_TIME
from pcreg.io.cloud import WATER_CLASS
from pcreg.io.formats.scans import Scan, scans_in
from pcreg.survey.reading.copies import SEGMENT, append_segment, joined, read_segments
from pcreg.survey.reading.file import File
from pcreg.survey.reading.footprints import MOST_POINTS_MAPPED, Footprint, outline
from pcreg.survey.reading.times import MOST_RUNS, TimeRun, joined_runs, time_runs
from pcreg.survey.running.workspace import Record, Workspace

_MOMENT_POINTS = 8192
_WHEREABOUTS = 32  # the most moments for which a piece's place is kept


@dataclass(frozen=True, eq=False)
class Piece:
    """A whole file, one scan of it, or one pass of one flight line over it."""

    file: File
    count: int
    source_id: int
    span: tuple[float, float] | None  # of GPS time, on the survey's clock
    rows: tuple[int, int]  # among the usable points of its file
    origin: Float[np.ndarray, "3"]  # the copy is float32, relative to this
    mean: Float[np.ndarray, "3"]
    spread: Float[np.ndarray, "3 3"]
    footprint: Footprint | None  # None if it has no points to match
    outline: Float[np.ndarray, "corners 2"]
    segments: np.ndarray  # of the file's copy
    part: int | None = None  # which scan, where they move apart
    scan: Scan | None = None
    areas: tuple[int, ...] = ()  # those to exclude that its file touches
    # At a few moments: the time as its file gives it, and the x, y and RMS radius of the points then.
    whereabouts: Float[np.ndarray, "k 4"] = field(default_factory=lambda: np.zeros((0, 4)))
    is_cut: bool = False  # whether its segments also hold points from outside its span

    @property
    def kept(self) -> int:
        return self.rows[1] - self.rows[0]

    @property
    def key(self) -> tuple[Any, ...]:
        return self.file.key, self.rows, self.span

    @property
    def is_timed(self) -> bool:
        return self.span is not None and _is_time(self.span[0], self.span[1] - 1)

    def later_by(self, seconds: float) -> "Piece":
        if not seconds or self.span is None:
            return self
        segments = self.segments.copy()
        segments["start"] += seconds
        return replace(self, span=(self.span[0] + seconds, self.span[1] + seconds), segments=segments)


def _is_time(first: float, last: float) -> bool:
    return last > first or (last == first and first not in NO_TIME)


def read_file(file: File, workspace: Workspace) -> None:
    """Write the file's working copy, and the record of its pieces."""
    path = workspace.path(file.key, ".npy")
    scans = scans_in(file.path)
    by_scan = file.by_scan and bool(scans)
    with io.atomic_write(path) as temporary, temporary.open("wb") as copy:
        origin, runs, counts, segments, areas, has_water = _copy(file, by_scan, copy)
    if not counts and not file.reference:
        raise InputError(f"{file.path} holds no points")
    # A tile of sea, or within an excluded area, is sound, and is still delivered.
    if not (segments["points"].any() or file.by_line or file.reference or areas or has_water):
        wanted = "in the chosen classes" if file.classes else "that are not noise or withheld"
        raise InputError(f"{file.path} holds no points {wanted}")
    passes = joined_runs(runs)
    if len(passes) > MOST_RUNS:
        passes = joined_runs(runs, np.inf)
    if len(passes) > MOST_RUNS:
        raise _too_many_ids(file)

    record: dict[str, Any] = {
        "origin": origin,
        "runs": [run for run, _ in passes],
        "counts": [sum(counts[index] for index in own) for _, own in passes],
        "by_scan": by_scan,
        "areas": np.array(sorted(areas), int),
        "scan_names": np.array([scan.name for scan in scans], str),
        "scan_labels": np.array([scan.label for scan in scans], str),
        "scan_poses": np.array([scan.pose for scan in scans], float),
    }
    for number, (_, own) in enumerate(passes):
        summary = _summary(path, segments[sorted(own)], origin)
        record |= {f"{name}{number}": value for name, value in summary.items()}
    workspace.save(file.key, record)


def _too_many_ids(file: File) -> InputError:
    return InputError(f"{file.path} has over {MOST_RUNS} point source ids, so they cannot be flight lines")


class _Copied(NamedTuple):
    origin: Float[np.ndarray, "3"]
    runs: list[TimeRun]  # one a segment
    counts: list[int]  # of each segment's points, usable or not
    segments: np.ndarray
    areas: set[int]
    has_water: bool  # looked for only until a usable point is found


def _copy(file: File, by_scan: bool, copy: BinaryIO) -> _Copied:
    origin, runs, counts, segments, areas = None, [], [], [], set[int]()
    somewhere, has_water = np.zeros(3), False  # an origin for a file with no usable point
    for chunk in map(io.Clock().timed, file.chunks()):
        usable = chunk.usable
        if file.exclude is not None and usable.any():
            corners = outline(thinned(chunk.points[usable], _MOMENT_POINTS)[:, :2])
            areas.update(np.flatnonzero(file.exclude.touched_by([corners])).tolist())
            usable = usable & ~file.exclude.contains(chunk.points)
        if origin is None and usable.any():
            some = np.flatnonzero(usable)
            origin = np.median(chunk.points[some[:: 1 + len(some) // 99]], 0)
        elif origin is None and len(usable):
            somewhere = np.nan_to_num(chunk.points[0])
            has_water |= chunk.classification is not None and WATER_CLASS in chunk.classification
        if file.by_line and not by_scan and not file.reference:
            groups = list(time_runs(chunk, file.use_ids))
        else:
            groups = [(TimeRun((chunk.part or 0) if by_scan else 0, 0, -1), slice(None))]
        if len(groups) > MOST_RUNS:
            raise _too_many_ids(file)
        for run, rows in groups:
            if isinstance(rows, slice):
                count, kept = len(usable), rows if usable.all() else np.flatnonzero(usable)
            else:
                count, kept = len(rows), rows[usable[rows]]
            start = run.first if _is_time(run.first, run.last) else np.nan
            known = somewhere if origin is None else origin
            segments.append(append_segment(copy, chunk, kept, known, file.z_factor, start))
            runs.append(run)
            counts.append(count)
    origin = (somewhere if origin is None else origin) * [1, 1, file.z_factor]
    return _Copied(origin, runs, counts, np.array(segments, SEGMENT), areas, has_water)


def _summary(path: Path, segments: np.ndarray, origin: Float[np.ndarray, "3"]) -> Record:
    if not (count := segments["points"].sum()):
        return {"segments": segments}
    stride = 1 + count // MOST_POINTS_MAPPED
    offsets = np.hstack([part.xyz[:, ::stride].copy() for part in read_segments(path, segments)])
    footprint, sample = (
        Footprint.of_offsets(offsets[:2], origin[:2]),
        thinned(offsets.T, _MOMENT_POINTS) + origin,
    )
    low, high = box(sample)
    sample = sample[((sample >= low) & (sample <= high)).all(1)]
    return {
        "segments": segments,
        "moments": np.vstack([sample.mean(0), np.cov(sample.T, bias=True)]),
        "grid": np.r_[footprint.level, footprint.corner, footprint.shape],
        "bits": footprint.bits,
        "outline": outline(sample[:, :2]),
        "whereabouts": _whereabouts(path, segments, origin),
    }


def _whereabouts(
    path: Path, segments: np.ndarray, origin: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "k 4"]:
    rows = slice(None, None, 1 + segments["points"].sum() // _MOMENT_POINTS)
    timed = read_segments(path, segments[np.isfinite(segments["start"])])
    sample = joined([part.taken(rows, origin, with_columns=True) for part in timed])
    if sample.times is None:
        return np.zeros((0, 4))
    order = np.argsort(np.nan_to_num(sample.times))
    moments = int(np.clip(np.ptp(np.nan_to_num(sample.times)), 1, min(_WHEREABOUTS, len(order))))
    groups = np.array_split(np.c_[sample.times, sample.points[:, :2]][order], moments)
    return np.array([[*group.mean(0), np.hypot(*group[:, 1:].std(0))] for group in groups])


def pieces_of(file: File, record: Record) -> Iterator[Piece]:
    origin, end = record["origin"], 0
    names = record["scan_names"]
    scans = list(map(Scan, names.tolist(), record["scan_poses"], record.get("scan_labels", names).tolist()))
    for number, (label, first, last) in enumerate(record["runs"].tolist()):
        segments, footprint = record[f"segments{number}"], None
        moments = record.get(f"moments{number}", np.vstack([origin, np.zeros((3, 3))]))
        if (grid := record.get(f"grid{number}")) is not None:
            footprint = Footprint(int(grid[0]), grid[1:3], grid[3:], record[f"bits{number}"])
        start, end = end, end + int(segments["points"].sum())
        part = label if record["by_scan"] and len(scans) > 1 else None
        yield Piece(
            file=file,
            count=int(record["counts"][number]),
            source_id=0 if record["by_scan"] else label,
            span=(first, last + 1.0) if last >= first else None,
            rows=(start, end),
            origin=origin,
            mean=moments[0],
            spread=moments[1:],
            footprint=footprint,
            outline=record.get(f"outline{number}", np.zeros((0, 2))),
            segments=segments,
            part=part,
            scan=scans[part or 0] if part is not None or len(scans) == 1 else None,
            areas=tuple(record["areas"].tolist()),
            whereabouts=record.get(f"whereabouts{number}", np.zeros((0, 4))),
        )
