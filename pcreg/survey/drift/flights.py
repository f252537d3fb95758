"""What the drift model needs to know of each body before any overlap is measured."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from pcreg.geometry.sampling import Points, covered_area, thinned
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies
from pcreg.survey.reading.moving import times_of
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest

_LOADED, _KEPT = 200_000, 4000  # points of a piece
_KEPT_A_SECOND = 40


@dataclass(frozen=True)
class Flight:
    points: Points  # an even sample, with the first and the last
    times: Float[np.ndarray, " n"]
    density: float


def sample_flights(bodies: list[Body], runner: Runner) -> list[Flight]:
    keys = [{digest("flight", p.key): p for p in body.pieces if p.kept and p.is_timed} for body in bodies]
    waiting = {key: piece for own in keys for key, piece in own.items() if not runner.is_done(key)}
    restore_copies(list(waiting.values()), runner)
    runner.run("Following the lines", [partial(_sample, runner.workspace, *each) for each in waiting.items()])
    return [_flight(own, runner.workspace) for own in keys]


def _sample(workspace: Workspace, key: str, piece: Piece) -> None:
    sample = load_sample([piece], workspace, most=_LOADED)
    points, times = sample.points, times_of(sample)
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
    return Flight(rows[:, :3], rows[:, 3], sum(counts) / area)
