"""Run many registrations on the devices.

A registration is a generator. It yields a request for each attempt, usually one, and is sent the answer.
A CPU gives each core a pair, whose tables then stay in its cache. Other devices take the pairs of one size
together, under `vmap`; those that must try again form a later batch, so that no other pair waits for them.
"""

from collections import defaultdict
from collections.abc import Generator, Iterable
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np

from pcreg.registration.cpu_kernel import kernel_for, register_one
from pcreg.registration.kernel import (
    Answer,
    Request,
    as_answer,
    capacity_for,
    origins_of,
    register_batch,
    staged,
)
from pcreg.runtime.chunks import spans, thread_count
from pcreg.runtime.cores import side_by_side
from pcreg.runtime.devices import Engine, aligned_empty

BATCH_SIZES = (1, 8, 64, 512)  # on each device
_BYTES_PER_POINT = 400  # that the kernel needs under `vmap`, where a loop keeps two copies of its tables
_SHARE_OF_MEMORY = 0.5
_MEMORY_IF_UNKNOWN = 2**31  # bytes

Result = TypeVar("Result")
Job = Generator[Request, Answer, Result]


def takes_batches(engine: Engine) -> bool:
    return not engine.on_cpu or len(engine.devices) > 1


def warm_up(engine: Engine) -> None:
    """Load a CPU's kernel. Any thread may, while the files are read."""
    if not takes_batches(engine):
        kernel_for(engine).programs()


def points_at_once(engine: Engine) -> int:
    """As many as the devices' memory takes."""
    memory = (engine.devices[0].memory_stats() or {}).get("bytes_limit", _MEMORY_IF_UNKNOWN)
    return int(len(engine.devices) * memory * _SHARE_OF_MEMORY / _BYTES_PER_POINT)


def run(jobs: Iterable[Job[Result]], engine: Engine, threads: bool = True) -> list[Result]:
    """Finish every job. Only a few are under way at a time, which bounds the memory."""
    if takes_batches(engine):
        return _in_batches(jobs, engine)
    count = thread_count(engine) if threads else 1
    return side_by_side(partial(_alone, engine, count), list(jobs), count)


def _alone(engine: Engine, threads: int, job: Job[Result]) -> Result:
    try:
        request = next(job)
        while True:
            request = job.send(register_one(request, engine, threads))
    except StopIteration as end:
        return end.value


def _in_batches(jobs: Iterable[Job[Result]], engine: Engine) -> list[Result]:
    waiting, results, room = enumerate(jobs), dict[int, Result](), points_at_once(engine)
    asking: list[tuple[int, Job[Result], Request]] = []

    def advance(number: int, job: Job[Result], answer: Answer | None) -> int:
        """The points that the job now asks room for."""
        try:
            request = next(job) if answer is None else job.send(answer)
        except StopIteration as end:
            results[number] = end.value
            return 0
        asking.append((number, job, request))
        return capacity_for(request)

    load = 0
    while True:
        while load < room and (started := list(islice(waiting, 1))):
            load += advance(*started[0], None)
        if not asking:
            return [results[number] for number in range(len(results))]
        by_capacity = defaultdict(list)
        for entry in asking:
            by_capacity[capacity_for(entry[2])].append(entry)
        asking, load = [], 0
        for capacity, alike in by_capacity.items():
            size = _batch_size(len(alike), room // capacity, len(engine.devices))
            for span in spans(len(alike), size):
                answers = _answer([request for *_, request in alike[span]], size, capacity, engine)
                load += sum(
                    advance(*entry[:2], answer) for entry, answer in zip(alike[span], answers, strict=True)
                )


def _batch_size(count: int, most: int, devices: int) -> int:
    """The smallest that takes them in a few calls, within the memory."""
    sizes = [size * devices for size in BATCH_SIZES if size * devices <= max(most, devices)]
    return next((size for size in sizes if 2 * size >= count), sizes[-1])


def _answer(requests: list[Request], size: int, capacity: int, engine: Engine) -> list[Answer]:
    """The batch is filled up with empty pairs, which end after one pass."""
    points = aligned_empty((size, capacity, 3), engine.dtype)
    origins = [origins_of(request, engine.dtype) for request in requests]
    headings = np.pad(list(map(staged, requests, origins, points)), ((0, size - len(requests)), (0, 0)))
    with engine.active():
        summaries, detail = engine.launch_and_keep(register_batch, points, headings)
    return [
        as_answer(request, summaries[k], origins[k], detail, k, engine.dtype)
        for k, request in enumerate(requests)
    ]
