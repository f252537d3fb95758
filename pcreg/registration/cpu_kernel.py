"""The attempt as a CPU runs it: three programs, which compile and load side by side, and their room."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from threading import Lock
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from pcreg.registration.kernel import (
    MOST_POINTS,
    SUMMARY_SIZE,
    Answer,
    Heading,
    Request,
    as_answer,
    as_pair,
    origins_of,
    staged,
)
from pcreg.runtime import native
from pcreg.runtime.devices import Engine, aligned_empty
from pcreg.runtime.garbage import keep_to_the_end
from pcreg.runtime.packing import as_packed, packed, unpacked
from pcreg.runtime.programs import kept_together
from pcreg.solvers.cells import attempt
from pcreg.solvers.cells.rounds import Shape
from pcreg.solvers.cells.state import Tables

Room = tuple[np.ndarray, list[Array]]  # for the points, and the tables


class _Kernel:
    """Its room goes from pair to pair, since fresh memory is slow to touch."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._shape = engine, Shape(MOST_POINTS, True, engine.dtype)
        self._loading, self._programs, self.spare = Lock(), list[Any](), list[Room]()

    def programs(self) -> list[Any]:
        with self._loading:  # or every thread would compile its own
            if not self._programs:
                with self._engine.active():
                    programs = kept_together("register", partial(_programs, self._shape), self._shape)
                    self._no_progress = jax.device_put(np.zeros(programs[-1].out_info[0].shape))
                keep_to_the_end(programs)
                self._programs = programs
        return self._programs

    def _room(self) -> Room:
        with suppress(IndexError):
            return self.spare.pop()
        # JAX only borrows NumPy's arrays. Its own copy is made now, while the programs may still be loading.
        borrowed = jax.device_put(jax.tree.leaves(Tables.empty(self._shape, np)))
        return aligned_empty((self._shape.points, 3), self._shape.dtype), jax.device_put(
            borrowed, may_alias=False
        )

    def __call__(self, stage: Callable[[np.ndarray], Heading]) -> Float[np.ndarray, " numbers"]:
        """The verdict, the summary and the detail. `stage` copies the points into the array it is given."""
        with self._engine.active():
            points, tables = self._room()
            pair = points, stage(points)
            begin, look, judge = self.programs()
            start, progress = begin(pair), self._no_progress
            while True:
                sight, tables = look(pair, tables, start)
                progress, start = judge(pair, tables, start, sight, progress)
                if (fetched := np.asarray(progress))[0]:
                    self.spare.append((points, tables))
                    return fetched[1:]


def _programs(shape: Shape) -> Iterator[Callable[[], jax.stages.Compiled]]:
    """Each is traced while the earlier ones compile. They take plain lists, which any process can load."""
    given = jax.ShapeDtypeStruct((shape.points, 3), shape.dtype), jax.ShapeDtypeStruct((24,), np.float64)
    pair, empty = jax.eval_shape(as_pair, *given), jax.eval_shape(partial(Tables.empty, shape))
    tables, as_tables = jax.tree.leaves(empty), partial(jax.tree.unflatten, jax.tree.structure(empty))
    likes = [attempt.begin.eval_shape(pair, shape)]  # of the start, the sight and the progress, once known

    def unpack(given: tuple[Array, Heading], *vectors: Array) -> tuple[Any, ...]:
        return as_pair(*given), *map(unpacked, vectors, likes)

    def begin(given: tuple[Array, Heading]) -> Array:
        return shape.run(lambda: packed(attempt.begin(as_pair(*given), shape)))

    def look(given: tuple[Array, Heading], tables: list[Array], start: Array) -> tuple[Array, list[Array]]:
        sight, used = attempt.look(*shape.run(unpack, given, start), as_tables(tables), shape)
        return shape.run(packed, sight), jax.tree.leaves(used)

    def judge(given: tuple[Array, Heading], tables: list[Array], *vectors: Array) -> list[Array]:
        pair, start, sight, before = shape.run(unpack, given, *vectors)
        following = attempt.judge(pair, start, sight, before, as_tables(tables), shape)
        return shape.run(lambda: list(map(packed, following)))

    yield native.compiler(jax.jit(begin).trace(given))
    yield native.compiler(jax.jit(look, donate_argnums=1).trace(given, tables, *map(as_packed, likes)))
    likes.append(attempt.look.eval_shape(pair, *likes, empty, shape)[0])
    likes.append(attempt.no_progress(pair, likes[0], likes[1], empty, shape))
    yield native.compiler(jax.jit(judge).trace(given, tables, *map(as_packed, likes)))


_kernels: dict[np.dtype, _Kernel] = {}


def kernel_for(engine: Engine) -> _Kernel:
    return _kernels.get(engine.dtype) or _kernels.setdefault(engine.dtype, _Kernel(engine))


def drop_spare_tables() -> None:
    """For when no more pairs are to come. They take 0.2 GiB for each thread."""
    for kernel in list(_kernels.values()):
        kernel.spare.clear()


def register_one(request: Request, engine: Engine) -> Answer:
    origins = origins_of(request, engine.dtype)
    found = kernel_for(engine)(partial(staged, request, origins))
    return as_answer(request, found[:SUMMARY_SIZE], origins, found[SUMMARY_SIZE:], None, engine.dtype)
