"""A small, even sample of a body's timed points. It shows where the sensor went."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Int8, UInt8

from pcreg.correction import Times, Vectors
from pcreg.correction.pose import SensorPath
from pcreg.network.recording.courses import guessed_path
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies, slices
from pcreg.survey.reading.moving import fields_of, times_of
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest

_POINTS_A_SECOND, _FEWEST, _MOST = 500, 20_000, 1_000_000  # of a body


class Tally(NamedTuple):
    """When a piece's points were measured."""

    piece: Piece
    counts: Int[np.ndarray, " seconds"]  # in each second of its span
    segments: Int[np.ndarray, "segments 2"]  # the first and the last of those seconds in each segment

    @property
    def seconds(self) -> Times:
        assert self.piece.span is not None
        return self.piece.span[0] + np.arange(len(self.counts))


@dataclass(frozen=True, eq=False)
class Sketch:
    """In order of time, and in the body's own frame."""

    points: Vectors
    times: Times
    channel: UInt8[np.ndarray, " n"]
    scan_angle: Int8[np.ndarray, " n"]
    piece: Int[np.ndarray, " n"]  # among the tallies
    tallies: tuple[Tally, ...]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Any) -> "Sketch":
        columns = self.points, self.times, self.channel, self.scan_angle, self.piece
        return Sketch(*(column[rows] for column in columns), self.tallies)  # type: ignore[call-arg]

    def about(self, count: int) -> "Sketch":
        return self[:: 1 + len(self) // count]

    @staticmethod
    def joined(parts: Sequence["Sketch"]) -> "Sketch":
        firsts = np.cumsum([0, *(len(part.tallies) for part in parts)])
        rows = [
            (p.points, p.times, p.channel, p.scan_angle, p.piece + n)
            for p, n in zip(parts, firsts, strict=False)
        ]
        points, times, channel, scan_angle, piece = map(np.concatenate, zip(*rows, strict=True))
        whole = Sketch(points, times, channel, scan_angle, piece, tuple(t for p in parts for t in p.tallies))
        return whole[np.argsort(times, kind="stable")]

    @cached_property
    def middle(self) -> SensorPath:
        """Of what was seen at each moment."""
        return guessed_path(self.points, self.times, self.times[0], max(self.times[-1], self.times[0] + 1))

    @cached_property
    def offsets(self) -> Float[np.ndarray, " n"]:
        """How far each point lies from that middle, in plan."""
        return np.hypot(*(self.points[:, :2].T - self.middle.at(self.times)[:2]))


def sketch(bodies: Sequence[Body], runner: Runner) -> list[Sketch]:
    """Each body must have usable points with times."""
    jobs: list[list[tuple[str, Piece, int]]] = []
    for body in bodies:
        pieces, (first, last) = body.timed_pieces, body.span or (0, 0)
        share = np.clip(_POINTS_A_SECOND * (last - first), _FEWEST, _MOST) / sum(p.kept for p in pieces)
        counts = [1 + int(share * piece.kept) for piece in pieces]
        jobs.append([(digest("sketch", p.key, n), p, n) for p, n in zip(pieces, counts, strict=True)])
    waiting = [job for own in jobs for job in own if not runner.is_done(job[0])]
    restore_copies([piece for _, piece, _ in waiting], runner)
    runner.run("Following the sensor", [partial(_draw, runner.workspace, *job) for job in waiting])
    return [Sketch.joined([_stored(runner.workspace, key, piece) for key, piece, _ in own]) for own in jobs]


def _draw(workspace: Workspace, key: str, piece: Piece, count: int) -> None:
    assert piece.span is not None
    first, last = piece.span
    counts, ends = np.zeros(round(last - first), int), []
    for part in slices(piece, workspace):
        own = np.zeros(part.xyz.shape[1]) if part.seconds is None else np.nan_to_num(part.seconds)
        seconds = (own.astype(int) + round(np.nan_to_num(part.start - first))).clip(0, len(counts) - 1)
        counts += np.bincount(seconds, minlength=len(counts))
        ends.append((seconds.min(), seconds.max()))
    segments = np.full((len(piece.segments), 2), -1)
    segments[piece.segments["points"] > 0] = ends
    sample = load_sample([piece], workspace, most=count)
    columns = {"points": sample.points, "times": times_of(sample), **fields_of(sample)}
    timed = {name: values[np.isfinite(columns["times"])] for name, values in columns.items()}
    workspace.save(key, timed | {"counts": counts, "segments": segments})


def _stored(workspace: Workspace, key: str, piece: Piece) -> Sketch:
    record = workspace.finished(key)
    times, tally = record["times"], Tally(piece, record["counts"], record["segments"])
    return Sketch(
        record["points"], times, record["channel"], record["scan_angle"], np.zeros(len(times), int), (tally,)
    )
