"""How much of a batch's work is spent waiting, on a device that runs its pairs in lockstep.

Under `vmap`, a call lasts as long as its slowest lane. Each attempt is timed alone on the CPU, and the times
are then laid out in calls in two ways. This is a count of work, and says nothing of any GPU's speed.
"""

import time
from collections.abc import Iterator
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.batches import small_pairs
from benchmarks.clouds import Case, lands, shifted
from pcreg import Transform
from pcreg.registration import driver
from pcreg.registration.fine import Surface, match
from pcreg.runtime.chunks import spans
from pcreg.runtime.devices import Engine

PAIRS, POINTS = 512, 2000  # so few points that every pass takes them all, as it does in a lane
UNRELATED = (0, 5, 50)  # pairs of the batch


def _timed(case: Case) -> driver.Job[list[float]]:
    """The seconds of each attempt."""
    job, seconds = match(Surface(case.source), Surface(case.target), Transform.identity(), "rigid"), []
    try:
        request = next(job)
        while True:
            start = time.perf_counter()
            answer = yield request
            seconds.append(time.perf_counter() - start)
            request = job.send(answer)
    except StopIteration:
        return seconds


def _attempts(cases: list[Case]) -> list[list[float]]:
    runs = (driver.run(map(_timed, cases), Engine.checked("cpu"), threads=False) for _ in range(3))
    return [np.min(repeats, 0).tolist() for repeats in zip(*runs, strict=True)]


def _unrelated(cases: list[Case]) -> Iterator[Case]:
    for one, other in pairwise(cases):
        onto = shifted(other.target.mean(0) - one.source.mean(0))
        yield one.misplaced(onto)._replace(target=other.target)


def _in_lockstep(seconds: list[float]) -> float:
    """Lanes times seconds, in the calls that the driver makes of these. Its empty lanes count too."""
    size = driver._batch_size(len(seconds), PAIRS, 1)
    return sum(size * max(seconds[span]) for span in spans(len(seconds), size))


def run(out: Path) -> list[dict[str, Any]]:
    land, rows = max(lands(), key=lambda land: len(land.points)), []
    cases = small_pairs(land, PAIRS, POINTS, np.random.default_rng(0))
    usual, hopeless = _attempts(cases), _attempts(list(_unrelated(cases[: max(UNRELATED) + 1])))
    for count in UNRELATED:
        pairs = usual[count:] + hopeless[:count]
        needed, together = sum(map(sum, pairs)), _in_lockstep(list(map(sum, pairs)))
        regrouped = sum(_in_lockstep(list(filter(None, nth))) for nth in zip_longest(*pairs))
        rows.append(
            {"pairs": PAIRS, "unrelated": count, "attempts": sum(map(len, pairs))}
            | {"idle, all attempts in one call": 1 - needed / together}
            | {"idle, failures regrouped": 1 - needed / regrouped, "times less work": together / regrouped}
        )
    return rows
