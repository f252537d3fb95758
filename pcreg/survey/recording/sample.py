"""The points that a recording's fit works on: a sample of bounded size, which is read once."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, UInt8

from pcreg.correction import Times, Vectors
from pcreg.network.model import Model
from pcreg.network.terms import Spots
from pcreg.runtime.cores import cores
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies
from pcreg.survey.reading.moving import fields_of, times_of
from pcreg.survey.run import Run
from pcreg.survey.running.workspace import Workspace, digest

_Result = TypeVar("_Result")

POINTS_A_SECOND, _FEWEST, MOST_POINTS = 6000, 1_500_000, 6_000_000  # of all the recordings together
_MOST_STILL = 3_000_000  # of all the other bodies
_BATCH_POINTS, _MOST_IN_A_BATCH = (
    100_000,
    1_000_000,
)  # only a sensor that stands still gives more than the first
_PART_POINTS = 250_000
_MOST_THREADS = 4


class Part(NamedTuple):
    """Some points of one body, in its own frame."""

    body: int
    points: Vectors
    times: Times  # NaN if the body does not bend
    channel: UInt8[np.ndarray, " n"]
    dice: UInt8[np.ndarray, " n"]  # random, to thin by

    def spots(self, model: Model, share: float) -> Spots:
        rows = slice(None) if share >= 1 else np.flatnonzero(self.dice < 256 * share)
        times, fields = self.times[rows], {"channel": self.channel[rows]}
        points = model.correction(self.body).move(self.points[rows], times, fields)
        return Spots(np.full(len(times), self.body, np.int32), points, times, fields)


@dataclass(frozen=True)
class Sample:
    parts: Sequence[Part]

    def __len__(self) -> int:
        return sum(len(part.times) for part in self.parts)

    def by_regions(
        self,
        work: Callable[[Spots], _Result],
        model: Model,
        side: float,
        share: float = 1.0,
        most: int | None = None,
    ) -> list[_Result]:
        """`work` on each batch of whole regions, where the model puts a share of the points; or on a few."""
        count = 1 + int(share * len(self)) // _BATCH_POINTS
        with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
            dealt = list(pool.map(lambda part: _dealt(part.spots(model, share), side, count), self.parts))
            batches = [own for own in zip(*dealt, strict=True) if any(map(len, own))]
            return list(pool.map(lambda own: work(_joined(own)), batches[:most]))


def _dealt(spots: Spots, side: float, count: int) -> list[Spots]:
    column, row = np.floor(spots.points[:, :2] / side).astype(np.int64).T
    batch = ((column * 7919 + row * 104_729) % count).astype(np.uint16)
    ordered, ends = spots[np.argsort(batch, kind="stable")], np.bincount(batch, minlength=count).cumsum()
    return [ordered[first:last] for first, last in zip([0, *ends], ends, strict=False)]


def _joined(parts: Sequence[Spots]) -> Spots:
    rows = [(part.body, part.points, part.times, part.fields["channel"]) for part in parts]
    body, points, times, channel = map(np.concatenate, zip(*rows, strict=True))
    return Spots(body, points, times, {"channel": channel})[:: 1 + len(body) // _MOST_IN_A_BATCH]


def recorded_seconds(run: Run) -> int:
    own = (each.sketch.times for each in run.recordings.bodies.values())
    return sum(len(np.unique(np.floor(times))) for times in own)


def draw_sample(run: Run, bending: set[int]) -> Sample:
    """Of every body. The records are bulky, so they are not kept for a run that resumes."""
    runner, jobs = run.runner, list[tuple[int, str, Piece, float]]()
    wanted = float(np.clip(POINTS_A_SECOND * recorded_seconds(run), _FEWEST, MOST_POINTS))
    for is_recording, most in (True, wanted), (False, _MOST_STILL):
        bodies = [
            (n, body) for n, body in enumerate(run.bodies) if (n in run.recordings.bodies) == is_recording
        ]
        pieces = [(n, piece) for n, body in bodies for piece in body.pieces if piece.kept]
        share = most / max(sum(piece.kept for _, piece in pieces), 1)
        jobs += [(n, digest("sample", p.key, share), p, 1 + share * p.kept) for n, p in pieces]
    restore_copies([piece for _, _, piece, _ in jobs], runner)
    runner.run("Sampling", [partial(_draw, runner.workspace, *job) for _, *job in jobs])  # type: ignore[arg-type]
    return Sample([part for n, key, _, _ in jobs for part in _parts(runner.workspace, key, n, n in bending)])


def _draw(workspace: Workspace, key: str, piece: Piece, most: float) -> None:
    sample = load_sample([piece], workspace, most=most)
    workspace.save(
        key, {"points": sample.points, "times": times_of(sample), "channel": fields_of(sample)["channel"]}
    )


def _parts(workspace: Workspace, key: str, body: int, bends: bool) -> Iterator[Part]:
    record = workspace.finished(key)
    workspace.forget(key)
    count = len(record["times"])
    times: Float[np.ndarray, " n"] = record["times"] if bends else np.full(count, np.nan)
    dice = np.random.default_rng(count).integers(0, 256, count, np.uint8)
    for first in range(0, count, _PART_POINTS):
        rows = slice(first, first + _PART_POINTS)
        yield Part(body, record["points"][rows], times[rows], record["channel"][rows], dice[rows])
