"""Cut work into chunks of a few fixed sizes, so that kernels compile once however many sizes come."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from pcreg.batch.devices import Engine, aligned_empty, cores

_MOST_THREADS = 8  # beyond this the kernels wait for memory, and the host for Python's lock
_PROBLEMS_PER_CALL = (64, 8192)


def spans(count: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def chunk_size(count: int, small: int, large: int, engine: Engine) -> int:
    """The small size while a few calls cover the work. The devices can share either evenly."""
    size, devices = small if count <= 4 * small else large, len(engine.devices)
    return -(-size // devices) * devices


def run_each(work: Callable[[Any], None], items: Sequence[Any], engine: Engine, threads: bool = True) -> None:
    """Call `work` on every item, with the engine active."""

    def run(item: Any) -> None:
        with engine.active():
            work(item)

    # Programs that span several devices must be launched in one order.
    workers = min(len(items), cores(), _MOST_THREADS) if threads and len(engine.devices) == 1 else 1
    if workers <= 1:
        for item in items:
            run(item)
        return
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(run, items))


def padded(values: np.ndarray, size: int, engine: Engine) -> np.ndarray:
    """Fill the leading axis up to `size` with its last entry, in the engine's precision."""
    dtype = engine.dtype if values.dtype.kind == "f" else values.dtype
    if len(values) == size and values.dtype == dtype:
        return values
    out = aligned_empty((size, *values.shape[1:]), dtype)
    out[: len(values)], out[len(values) :] = values, values[-1]
    return out


def in_precision(settings: Any, engine: Engine) -> Any:
    return jax.tree.map(engine.dtype.type, settings)


def map_problems(kernel: Callable[..., Any], settings: Any, arguments: Any, out: Any, engine: Engine) -> None:
    """Fill `out` with `kernel(settings, *arguments)`. Every array has one entry for each problem."""
    count = len(jax.tree.leaves(arguments)[0])
    size = chunk_size(count, *_PROBLEMS_PER_CALL, engine)

    def work(span: slice) -> None:
        chunk = jax.tree.map(lambda values: padded(values[span], size, engine), arguments)
        results = engine.launch(partial(kernel, in_precision(settings, engine)), *chunk)
        for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(results), strict=True):
            whole[span] = part[: span.stop - span.start]

    run_each(work, spans(count, size), engine, threads=False)
