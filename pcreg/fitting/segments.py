"""Sums over the pairs of every problem, read in segments of a fixed length.

A kernel sees where each segment starts and how full it is, and knows nothing of the problems. So it reads
problems of any size where they lie, and compiles once for each of a few shapes.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pcreg.fitting.problems import Problems
from pcreg.fitting.shapes import Shape, segment_counts
from pcreg.fitting.windows import MARGIN, Window, window_on
from pcreg.geometry.algebra import Vector
from pcreg.runtime.chunks import in_rounds, padded, run_each, shared_spans, thread_count
from pcreg.runtime.devices import ONE_THREAD, Engine, aligned_empty
from pcreg.runtime.programs import Kernel
from pcreg.solvers.moments import Pairs, make_pairs

# LLVM vectorises a sum only if it may reorder the terms. NaN and infinity keep their meaning.
# The solvers must not have this: XLA repeats a comparison in several loops, which must all agree on a tie.
_ANY_ORDER = ONE_THREAD | {
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
}


class InPlace(NamedTuple):
    """One call's segments, as runs of rows in windows on the caller's arrays."""

    source: Window
    target: Window
    weights: Window | None
    starts: Int[Any, " segments"]
    filled: Int[Any, " segments"]

    def pairs(self, take: Callable[[Any], Any], length: int) -> Pairs:
        starts, filled = take((self.starts, self.filled))

        def points(starts: Int[Array, " segments"], length: int) -> tuple[Vector, ...]:
            return tuple(Vector(*(w.runs(starts, length, axis) for axis in range(3))) for w in self[:2])

        def pick(index: Int[Array, " segments"]) -> tuple[Vector, ...]:
            return jax.tree.map(lambda values: values[:, 0], points(starts + index, 1))

        weights = None if self.weights is None else self.weights.runs(starts, length)
        source, target = points(starts, length)
        return make_pairs(source, target, weights, _present(filled, length))._replace(pick=pick)


class LaidOut(NamedTuple):
    """One call's segments, copied to a row each, so that several devices can share them."""

    source: Float[Any, "segments length 3"]
    target: Float[Any, "segments length 3"]
    weights: Float[Any, "segments length"] | None
    filled: Int[Any, " segments"]

    def pairs(self, take: Callable[[Any], Any], length: int) -> Pairs:
        source, target, weights, filled = take(self)
        return make_pairs(Vector.of(source), Vector.of(target), weights, _present(filled, length))


def _present(filled: Int[Array, " segments"], length: int) -> Array:
    return jnp.arange(length, dtype=filled.dtype) < filled[:, None]


def per_segment(function: Callable[..., Any]) -> Kernel:
    """Make a kernel for `Segments.reduce` of `function(pairs, *arguments)`, which sums over the pairs."""

    def kernel(shape: Shape, count: Any, data: InPlace | LaidOut, *arguments: Any) -> Any:
        def work(take: Callable[[Any], Any], *_: Any) -> Any:
            return function(data.pairs(take, shape.length), *take(arguments))

        return in_rounds(work, count, shape.per_call, shape.per_round)

    kernel.__name__, kernel.__module__ = function.__name__, function.__module__
    return Kernel(kernel, static=1, options=_ANY_ORDER)


class Segments:
    """Each problem cut into one or more segments, of which only the last may be short."""

    def __init__(self, problems: Problems, shape: Shape, engine: Engine, threads: bool = True) -> None:
        self.problems, self.shape, self.engine, self.threads = problems, shape, engine, threads
        self.one_each = problems.sizes.max(initial=0) <= shape.length
        self.starts, self.filled = problems.bounds[:-1], problems.sizes
        if not self.one_each:
            within = np.arange(self._counts.sum()) - self.for_each_segment(self._firsts)
            self.starts = self.for_each_segment(self.starts) + within * shape.length
            self.filled = np.diff(self.starts, append=problems.bounds[-1])

    @cached_property
    def _counts(self) -> Int[np.ndarray, " problems"]:
        return segment_counts(self.problems.sizes, self.shape.length)

    @cached_property
    def _firsts(self) -> Int[np.ndarray, " problems"]:
        return np.cumsum(self._counts) - self._counts

    def for_each_segment(self, values: Any) -> Any:
        """Repeat each problem's values, along the last axis."""
        return values if self.one_each else jax.tree.map(lambda a: np.repeat(a, self._counts, -1), values)

    def by_problem(self, values: np.ndarray) -> np.ndarray:
        """Add up each problem's segments, along the last axis."""
        return values if self.one_each else np.add.reduceat(values, self._firsts, -1)

    def reduce(self, kernel: Callable[..., Any], out: Any, *arguments: Any) -> None:
        """Fill `out` with the kernel's results for every segment. The arguments are given by problem."""
        arguments = self.for_each_segment(arguments)

        def work(span: slice) -> None:
            count, extras = span.stop - span.start, jax.tree.map(lambda a: self._padded(a[span]), arguments)
            data = self._in_place(span) if len(self.engine.devices) == 1 else self._laid_out(span)
            results = self.engine.launch(partial(kernel, self.shape, np.int32(count)), data, *extras)
            for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(results), strict=True):
                whole[span] = part[:count]

        run_each(work, self._calls(), self.engine, self.threads)

    @property
    def _window_size(self) -> int:
        return self.shape.per_call * self.shape.length + MARGIN

    def _calls(self) -> list[slice]:
        """The segments at the very ends of a long array get calls of their own, so only they are copied."""
        rows, cuts = len(self.problems.source), [0, len(self.starts)]
        if self.shape.is_large and rows > self._window_size + MARGIN:
            cuts[1:1] = sorted(np.searchsorted(self.starts, [MARGIN, rows - MARGIN - self.shape.length + 1]))
        threads = thread_count(self.engine) if self.threads and self.shape.is_large else 1
        calls = [
            slice(begin + span.start, begin + span.stop)
            for begin, end in pairwise(cuts)
            for span in shared_spans(end - begin, self.shape.per_call, threads)
        ]
        return sorted(calls, key=lambda span: span.stop - span.start)  # so that each thread takes an end

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return padded(values, self.shape.per_call, self.engine, self.shape.per_round)

    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        return self.problems.source, self.problems.target, self.problems.weights

    def _in_place(self, span: slice) -> InPlace:
        starts = self.starts[span]
        wanted = slice(int(starts[0]), int(starts[-1]) + self.shape.length)
        windows = jax.tree.map(lambda column: window_on(column, wanted, self._window_size), self._columns())
        places = (self._padded(a.astype(np.int32)) for a in (starts - starts[0], self.filled[span]))
        return InPlace._make((*windows, *places))

    def _laid_out(self, span: slice) -> LaidOut:
        filled, first = self.filled[span], self.starts[span.start]
        present = np.arange(self.shape.length) < filled[:, None]

        def table(column: np.ndarray) -> np.ndarray:
            rows = aligned_empty((self.shape.per_call, self.shape.length, *column.shape[1:]), column.dtype)
            rows[: len(filled)][present] = column[first : first + filled.sum()]
            return rows

        return LaidOut._make((*jax.tree.map(table, self._columns()), self._padded(filled.astype(np.int32))))
