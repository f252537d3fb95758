"""The cores that this process may use. It is apart from `devices` so that asking does not load JAX."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

MOST_THREADS = 8  # beyond this the kernels wait for memory, and the host for Python's lock

Result = TypeVar("Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(work: Callable[[Any], Result], items: Sequence[Any], threads: int) -> list[Result]:
    """The result for each item. The caller is one of the threads, so calls may be nested."""
    waiting, results = deque(range(len(items))), dict[int, Result]()

    def drain() -> None:
        try:
            for number in _popped(waiting):
                results[number] = work(items[number])
        finally:
            waiting.clear()  # after an error or Ctrl-C, the other threads stop too

    helping = [_pool(os.getpid()).submit(drain) for _ in range(min(len(items), threads) - 1)]
    try:
        drain()
    finally:
        for future in helping:
            if not future.cancel():
                future.result()
    return [results[number] for number in range(len(items))]


def meanwhile(work: Callable[[], object]) -> None:
    """Start work that would be done anyway. Whoever needs it will wait for it, and meet its errors."""
    _pool(os.getpid()).submit(work)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Kept, as starting a thread takes as long as reading 100,000 pairs. A forked process needs its own."""
    return ThreadPoolExecutor(max(min(cores(), MOST_THREADS) - 1, 1), "pcreg")


def _popped(waiting: deque[int]) -> Iterator[int]:
    with suppress(IndexError):
        while True:
            yield waiting.popleft()
