"""What the drift model needs to know of each body before any overlap is measured."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from pcreg.geometry.sampling import Points, covered_area, thinned
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies
from pcreg.survey.reading.copies import joined
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest

_LOADED, _KEPT = 200_000, 4000  # points of a piece
_KEPT_A_SECOND = 40


@dataclass(frozen=True)
class Flight:
    points: Points  # an even sample, with the first and the last
    times: Float[np.ndarray, " n"]
    area: float
    density: float


def timed_points(
    pieces: list[Piece], workspace: Workspace, within: Float[np.ndarray, "2 2"] | None, most: float = np.inf
) -> tuple[Points, Float[np.ndarray, " n"]]:
    """Points with no time of their own are left out. A reference model stands still, at time 0."""
    if pieces[0].file.reference:
        points = load_sample(pieces, workspace, within, most).points
        return points, np.zeros(len(points))
    points, times, *_ = joined([load_sample([p], workspace, within, most) for p in pieces if p.is_timed])
    return points, np.zeros(0) if times is None else times


def sample_flights(bodies: list[Body], runner: Runner) -> list[Flight]:
    keys = [{digest("flight", p.key): p for p in body.pieces if has_times(p)} for body in bodies]
    waiting = {key: piece for own in keys for key, piece in own.items() if not runner.is_done(key)}
    restore_copies(list(waiting.values()), runner)
    runner.run("Following the lines", [partial(_sample, runner.workspace, *each) for each in waiting.items()])
    return [_flight(own, runner.workspace) for own in keys]


def has_times(piece: Piece) -> bool:
    return piece.kept > 0 and (piece.is_timed or piece.file.reference)


def _sample(workspace: Workspace, key: str, piece: Piece) -> None:
    points, times = timed_points([piece], workspace, None, _LOADED)
    wanted = _KEPT + int(_KEPT_A_SECOND * np.ptp(times))
    some = np.random.default_rng(0).permutation(len(times))[:wanted]
    rows = np.r_[times.argmin(), times.argmax(), some]
    area = covered_area(thinned(points, _KEPT)[:, :2])
    workspace.save(key, {"rows": np.c_[points[rows], times[rows]], "area": area})


def _flight(pieces: dict[str, Piece], workspace: Workspace) -> Flight:
    records, counts = [workspace.finished(key) for key in pieces], [piece.kept for piece in pieces.values()]
    share = min((len(record["rows"]) - 2) / count for record, count in zip(records, counts, strict=True))
    rows = np.concatenate(
        [record["rows"][: 2 + round(share * count)] for record, count in zip(records, counts, strict=True)]
    )
    area = max(sum(float(record["area"]) for record in records), 1e-9)
    return Flight(rows[:, :3], rows[:, 3], area, sum(counts) / area)
