"""Time the device apart from the host: its memory, transfers to it, and kernels on data already there."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from pcreg.registration.cpu_kernel import register_one
from pcreg.registration.driver import Job, run, takes_batches
from pcreg.registration.kernel import Request
from pcreg.registration.match import Match
from pcreg.runtime.chunks import run_each, thread_count
from pcreg.runtime.cores import side_by_side
from pcreg.runtime.devices import Engine, aligned_empty
from pcreg.selftest.clock import timed

_BANDWIDTH_BYTES = 2**28  # on each device; more than its caches hold
_ROW = 4096


@dataclass(frozen=True)
class Recorder(Engine):
    """An engine that keeps every kernel it launches with its arguments, to run them again on their own."""

    launches: list[tuple[Callable[..., Any], tuple[Any, ...]]] = field(default_factory=list)

    def launch(self, kernel: Callable[..., Any], *arrays: Any) -> Any:
        self.launches.append((kernel, arrays))
        return super().launch(kernel, *arrays)

    def launch_and_keep(self, kernel: Callable[..., Any], *arrays: Any) -> tuple[np.ndarray, Any]:
        self.launches.append((lambda *resident: kernel(*resident)[0], arrays))
        return super().launch_and_keep(kernel, *arrays)

    def transfer_and_computing(self) -> tuple[float, float]:
        """The seconds to move the arguments in and the results out, and those that the kernels take."""
        kernels, arguments = zip(*self.launches, strict=True)
        with self.active():
            upload = timed(lambda: _resident(arguments, self))
        results: list[Any] = [None] * len(kernels)

        def compute(number: int) -> None:
            results[number] = jax.block_until_ready(kernels[number](*upload.result[number]))

        # A small batch takes two kernels, one after the other, and `fit` starts no threads for it.
        computing = timed(lambda: run_each(compute, range(len(kernels)), self, len(kernels) > 2)).warm
        # JAX keeps the host's copy of an array, so only the first fetch moves anything.
        download = timed(lambda: jax.tree.map(np.asarray, results)).first
        return upload.warm + download, computing


def registration_parts(jobs: Iterable[Job[Match]], engine: Engine) -> tuple[float, float]:
    """The seconds of transfer and of computing. A CPU has no transfer: its kernel reads the host's memory."""
    if takes_batches(engine):
        recorder = Recorder(engine.devices, engine.dtype)
        run(jobs, recorder)
        return recorder.transfer_and_computing()
    requests: list[Request] = []

    def watched(job: Job[Match]) -> Job[None]:
        with suppress(StopIteration):
            request = next(job)
            while True:
                requests.append(request)
                request = job.send((yield request))

    run(map(watched, jobs), engine)
    work = partial(register_one, engine=engine)
    return 0.0, timed(lambda: side_by_side(work, requests, thread_count(engine))).warm


def bandwidth(engine: Engine) -> float:
    """Bytes read in a second, by the quicker of two kernels that do little else."""
    table = aligned_empty((len(engine.devices) * _BANDWIDTH_BYTES // (8 * _ROW), _ROW), np.float64)
    table[:] = 1
    with engine.active():
        resident = _resident(table, engine)

        def seconds(kernel: Callable[..., Any]) -> float:
            return timed(lambda: kernel(resident).block_until_ready()).warm

        kernels = jax.jit(lambda rows: rows.sum(1)), jax.jit(lambda rows: rows @ rows[0])
        return table.nbytes / min(map(seconds, kernels))


def _resident(arrays: Any, engine: Engine) -> Any:
    return jax.block_until_ready(jax.device_put(engine.spread(arrays)))
