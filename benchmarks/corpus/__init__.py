"""Two thousand labelled pairs: how often an answer is wrong, and whether its sigma is as large as its error.

`python -m benchmarks.corpus --help` shows how to run a part of it, or the kinds that are set aside.
"""

import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import pcreg
from benchmarks.corpus import aside, buildings, differing, sampled, sensors, surveys, unrelated
from benchmarks.corpus.cases import Case, Kind
from benchmarks.corpus.scoring import Row, score, summary

__all__ = ["KINDS", "Case", "Kind", "make", "rows", "run", "score", "summary"]

PAIRS_A_KIND = 28
KINDS: dict[str, Kind] = {
    name: kind
    for module in (sampled, surveys, differing, sensors, buildings, unrelated, aside)
    for name, kind in module.KINDS.items()
}


def make(name: str, seed: int) -> Case:
    """The same name and seed always give the same pair."""
    return KINDS[name].case(name, seed)


def rows(names: Iterable[str], seeds: Iterable[int]) -> Iterator[Row]:
    """Register each pair with the default options, and score it."""
    seeds = list(seeds)
    for case in (make(name, seed) for name in names for seed in seeds):
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "no transform")  # a refusal is counted
            found = pcreg.register(case.source, case.target)
        seconds = time.perf_counter() - started
        yield score(found, case) | {"seconds": seconds}


def run(out: Path) -> list[Row]:
    tuning = [name for name, kind in KINDS.items() if not kind.set_aside]
    return summary(list(rows(tuning, range(PAIRS_A_KIND))))
