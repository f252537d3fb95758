"""Sums over the pairs of every problem, read in segments of a fixed length.

A kernel sees a chunk of segments and knows nothing of the problems, so it compiles once for all their
sizes. Reading the points is most of a fit's time, so a chunk is not copied where that can be avoided.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from pcreg.batch.chunks import chunk_size, padded, run_each, spans
from pcreg.batch.devices import ALIGNMENT, Engine, aligned_empty
from pcreg.batch.problems import Problems
from pcreg.solvers.algebra import Vector
from pcreg.solvers.moments import Pairs, make_pairs

_SHORT, _LONG = 16, 256  # pairs in a segment
_PAIRS_PER_CALL = (4096, 131_072)  # the larger still fits in the processor's cache


class Window(NamedTuple):
    """A chunk's values. With an `offset`, they lie that far into a flat array with some slack."""

    values: Any
    offset: Any

    def read(self, shape: tuple[int, ...]) -> Array:
        if self.offset is None:
            return self.values
        return jax.lax.dynamic_slice(self.values, (self.offset,), (int(np.prod(shape)),)).reshape(shape)


class Chunk(NamedTuple):
    source: Window
    target: Window
    weights: Window | None
    filled: Int[Any, " segments"] | None  # None when every segment is full

    def pairs(self, shape: tuple[int, int]) -> Pairs:
        source, target = (Vector.of(window.read((*shape, 3))) for window in (self.source, self.target))
        present = None if self.filled is None else jnp.arange(shape[1]) < self.filled[:, None]
        return make_pairs(source, target, None if self.weights is None else self.weights.read(shape), present)


class Segments:
    """Each problem cut into one or more segments, of which only the last may be short."""

    def __init__(self, problems: Problems, engine: Engine, threads: bool = True) -> None:
        self.problems, self.engine, self.threads = problems, engine, threads
        sizes, bounds = problems.sizes, problems.bounds
        self.length = _SHORT if bounds[-1] - bounds[0] <= len(sizes) * _LONG // 2 else _LONG
        self.counts = np.maximum(-(-sizes // self.length), 1)
        ends = np.cumsum(self.counts)
        self.firsts = ends - self.counts
        self.filled = np.full(ends[-1], self.length, np.int32)
        self.filled[ends - 1] = sizes - (self.counts - 1) * self.length
        self.all_full = bounds[-1] - bounds[0] == ends[-1] * self.length
        self.bounds = np.cumsum(np.concatenate([bounds[:1], self.filled]))
        small, large = (pairs // self.length for pairs in _PAIRS_PER_CALL)
        self.per_call = chunk_size(len(self.filled), small, large, engine)

    @property
    def one_each(self) -> bool:
        return len(self.filled) == len(self.problems)

    def for_each_segment(self, values: Any) -> Any:
        return values if self.one_each else jax.tree.map(lambda a: np.repeat(a, self.counts, 0), values)

    def by_problem(self, values: Any) -> Any:
        """Add up each problem's segments."""
        return (
            values if self.one_each else jax.tree.map(lambda a: np.add.reduceat(a, self.firsts, -1), values)
        )

    def reduce(self, kernel: Callable[..., Array], rows: int, *arguments: Any) -> Float[np.ndarray, "rows n"]:
        """Call `kernel(shape, chunk, *arguments)` on every chunk. The arguments are given by problem."""
        table = aligned_empty((rows, len(self.filled)), np.float64)
        arguments = self.for_each_segment(arguments)

        def work(span: slice) -> None:
            extras = jax.tree.map(lambda values: padded(values[span], self.per_call, self.engine), arguments)
            sums = self.engine.launch(
                partial(kernel, (self.per_call, self.length)), self._chunk(span), *extras
            )
            table[:, span] = sums[:, : span.stop - span.start]

        run_each(work, spans(len(self.filled), self.per_call), self.engine, self.threads)
        return table

    def _chunk(self, span: slice) -> Chunk:
        problems = self.problems
        weights = None if problems.weights is None else self._window(problems.weights, span)
        filled = None if self.all_full else padded(self.filled[span], self.per_call, self.engine)
        return Chunk(
            self._window(problems.source, span), self._window(problems.target, span), weights, filled
        )

    def _window(self, column: Shaped[np.ndarray, "pairs ..."], span: slice) -> Window:
        first, last, count = self.bounds[span.start], self.bounds[span.stop], span.stop - span.start
        flat, width = column.reshape(-1), int(np.prod(column.shape[1:]))
        size = self.per_call * self.length * width
        with_slack = size + ALIGNMENT // column.itemsize
        gapless, one_device = last - first == count * self.length, len(self.engine.devices) == 1

        # JAX takes an array without copying only if it is aligned, so start a little early.
        offset = (flat.ctypes.data + first * width * column.itemsize) % ALIGNMENT // column.itemsize
        start = first * width - offset
        if gapless and one_device and start >= 0 and start + with_slack <= len(flat):
            return Window(flat[start : start + with_slack], np.int32(offset))

        staged = aligned_empty((with_slack,), column.dtype)
        values = flat[first * width : last * width]
        if gapless:
            staged[: len(values)] = values
        else:
            # With a pair as one item, NumPy copies a whole run of them at a time.
            pair = np.dtype((np.void, width * column.itemsize))
            present = (np.arange(self.length, dtype=np.int32) < self.filled[span, None]).reshape(-1)
            staged[: len(present) * width].view(pair)[present] = values.view(pair)
        if one_device:
            return Window(staged, np.int32(0))
        return Window(staged[:size].reshape(self.per_call, self.length, *column.shape[1:]), None)
