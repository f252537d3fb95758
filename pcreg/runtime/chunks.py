"""Cut work into chunks of a few fixed sizes, so that kernels compile once however many sizes come."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcreg.runtime.cores import MOST_THREADS, cores, side_by_side
from pcreg.runtime.devices import OLDER_EMITTER, Engine, aligned_empty
from pcreg.runtime.programs import Kernel

PROBLEMS_PER_CALL = (256, 16_384)
# No power of two, or a kernel's many arrays would compete for the same few lines of the cache.
PROBLEMS_PER_ROUND = 1032


def spans(count: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def shared_spans(count: int, most: int, threads: int) -> list[slice]:
    """Equal spans of at most `most`, as many for each thread."""
    parts = threads * -(-count // (threads * most))
    return spans(count, -(-count // parts) if count else 1)


def chunk_size(count: int, small: int, large: int, engine: Engine) -> int:
    """The small size while a few calls cover the work. The devices can share either evenly."""
    size, devices = small if count <= 4 * small else large, len(engine.devices)
    return -(-size // devices) * devices


def round_size(size: int, step: int, engine: Engine) -> int:
    """A CPU works through a chunk in rounds that fit its cache. Other devices take it whole."""
    return min(size, step) if engine.on_cpu and len(engine.devices) == 1 else size


def in_rounds(work: Callable[[Callable[[Any], Any], Any], Any], count: Any, size: int, step: int) -> Any:
    """Inside a kernel, join `work(take, first)` for the first `count` of `size` entries, `step` at a time.

    `take` cuts this round's entries from arrays. As `count` is no part of a shape, a chunk that is nearly
    empty costs nearly nothing, and needs no kernel of its own.
    """
    if step == size:
        return work(lambda arrays: arrays, 0)

    @jax.jit
    def one(first: Any) -> Any:
        return work(partial(jax.tree.map, lambda a: jax.lax.dynamic_slice_in_dim(a, first, step)), first)

    def add(number: Any, whole: Any) -> Any:
        first = jnp.minimum(number * step, jnp.maximum(count - step, 0))  # the last round overlaps
        return jax.tree.map(
            lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, first, 0), whole, one(first)
        )

    blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), jax.eval_shape(one, count))
    return jax.lax.fori_loop(jnp.zeros_like(count), -(-count // step), add, blank)


def per_problem(function: Callable[..., Any]) -> Kernel:
    """Make a kernel for `map_problems` of `function(settings, *arguments)`."""

    @wraps(function)
    def kernel(step: int, count: Any, settings: Any, *arguments: Any) -> Any:
        size = len(jax.tree.leaves(arguments)[0])
        return in_rounds(lambda take, _: function(settings, *take(arguments)), count, size, step)

    del kernel.__wrapped__  # or JAX would go by the function's signature
    return Kernel(kernel, static=1, options=OLDER_EMITTER)


def thread_count(engine: Engine) -> int:
    # Programs that span several devices must be launched in one order.
    return min(cores(), MOST_THREADS) if len(engine.devices) == 1 else 1


def run_each(work: Callable[[Any], None], items: Sequence[Any], engine: Engine, threads: bool = True) -> None:
    """Call `work` on every item, with the engine active."""

    def run(item: Any) -> None:
        with engine.active():
            work(item)

    side_by_side(run, items, thread_count(engine) if threads else 1)


def padded(values: np.ndarray, size: int, engine: Engine, used: int | None = None) -> np.ndarray:
    """Pad the leading axis to `size`, in the engine's precision. Its last entry repeats up to `used`."""
    dtype = engine.dtype if values.dtype.kind == "f" else values.dtype
    if len(values) == size and values.dtype == dtype:
        return values
    out = aligned_empty((size, *values.shape[1:]), dtype)
    out[: len(values)], out[len(values) : used] = values, values[-1]
    return out


def in_precision(settings: Any, engine: Engine) -> Any:
    return jax.tree.map(engine.dtype.type, settings)


def map_problems(kernel: Callable[..., Any], settings: Any, arguments: Any, out: Any, engine: Engine) -> None:
    """Fill `out` with `kernel(settings, *arguments)`. Every array has one entry for each problem."""
    count = len(jax.tree.leaves(arguments)[0])
    size = chunk_size(count, *PROBLEMS_PER_CALL, engine)
    step = round_size(size, PROBLEMS_PER_ROUND, engine)

    def work(span: slice) -> None:
        chunk = jax.tree.map(lambda values: padded(values[span], size, engine, step), arguments)
        results = engine.launch(
            partial(kernel, step, np.int32(span.stop - span.start), in_precision(settings, engine)), *chunk
        )
        for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(results), strict=True):
            whole[span] = part[: span.stop - span.start]

    run_each(work, spans(count, size), engine, threads=False)
