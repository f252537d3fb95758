"""Run an attempt on a CPU. A pair has one core, but for its largest passes, which all the cores share."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from pcreg.registration.cpu_programs import COURSE_SHAPES, Course, Given, Packed, Programs, builds
from pcreg.registration.kernel import MOST_POINTS, Answer, Heading, Request, as_answer, origins_of, staged
from pcreg.registration.strips import FEWEST_TO_CUT, FEWEST_TO_SHARE, Strips
from pcreg.runtime.cores import side_by_side
from pcreg.runtime.devices import Engine, aligned_empty
from pcreg.runtime.garbage import keep_to_the_end
from pcreg.runtime.native import IS_TRIED
from pcreg.runtime.packing import parts
from pcreg.runtime.programs import kept_together
from pcreg.solvers.cells.planes import CELL_FIELDS
from pcreg.solvers.cells.rounds import IN_CELL, Shape
from pcreg.solvers.cells.state import Tables

Room = TypeVar("Room")
_WHOLE, _NONE = ((0, 0), (MOST_POINTS, MOST_POINTS)), ((0, 0), (0, 0))  # spans
_CELLS = -2  # of the tables' leaves


class _Spare(Generic[Room]):
    """Room that goes from pair to pair, since fresh memory is slow to touch."""

    def __init__(self, make: Callable[[], Room]) -> None:
        self.make, self.unused = make, list[Room]()

    def take(self) -> Room:
        with suppress(IndexError):
            return self.unused.pop()
        return self.make()


@dataclass
class _Pair:
    """Its room, which it gives back unless it fails, when a program may still be reading it."""

    points: Float[np.ndarray, "capacity 3"]
    heading: Heading
    tables: list[Array]
    strips: Strips | None = None

    @property
    def given(self) -> Given:
        return self.points, self.heading


class _Kernel:
    """Call its methods with the engine active, but for `programs`."""

    def __init__(self, engine: Engine) -> None:
        shape = self._shape = Shape(MOST_POINTS, True, engine.dtype, IS_TRIED)
        self._engine, self._loading, self._programs = engine, Lock(), list[Programs]()
        self._points = _Spare(partial(aligned_empty, (shape.points, 3), shape.dtype))
        self._cells = _Spare(partial(aligned_empty, (CELL_FIELDS, shape.columns), IN_CELL))
        self._tables = _Spare(self._new_tables)

    def programs(self) -> Programs:
        with self._loading:  # or every thread would compile its own
            if not self._programs:
                with self._engine.active():
                    programs = Programs(*kept_together("register", partial(builds, self._shape), self._shape))
                    likes = programs.passes.out_info[2], programs.judge.out_info[2]
                    zeros = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), likes)
                    alone = _order(_WHOLE, True, MOST_POINTS + 1)
                    self._no_sight, self._nothing_found, self._alone = jax.device_put((*zeros, alone))
                keep_to_the_end(programs)
                self._programs.append(programs)
        return self._programs[0]

    def drop_spare_room(self) -> None:
        for spare in (self._points, self._cells, self._tables):
            spare.unused.clear()

    def _new_tables(self) -> list[Array]:
        # JAX only borrows NumPy's arrays, and a program may write only in JAX's own.
        return jax.device_put(jax.device_put(jax.tree.leaves(Tables.empty(self._shape, np))), may_alias=False)

    def attempt(self, stage: Callable[[np.ndarray], Heading], threads: int = 1) -> tuple[Packed, Packed]:
        """The verdict with the summary, and the detail. `stage` copies the points into an array."""
        # Room is made first, while the programs may still be loading.
        pair = _Pair(points := self._points.take(), stage(points), self._tables.take())
        programs = self.programs()
        look, found = programs.begin(pair.given), self._nothing_found
        while True:
            look, seen, sight = self._looked(pair, look, threads)
            outcome, look, found = programs.judge(pair.given, pair.tables[_CELLS], look, seen, sight, found)
            if not (fetched := np.asarray(outcome))[0]:
                self._points.unused.append(pair.points)
                self._tables.unused.append(pair.tables)
                return fetched[1:], found[1]

    def _looked(self, pair: _Pair, look: Packed, threads: int) -> list[Packed]:
        """The look once it is over, its last pass, and its sight."""
        if pair.heading[0] + pair.heading[1] < FEWEST_TO_CUT:
            return self._passes(pair, look, self._alone, self._no_sight)
        while (course := _course(look)).goes_on:
            if course.taken.sum() < FEWEST_TO_SHARE:
                look, seen, sight = self._passes(
                    pair, look, _order(_WHOLE, True, FEWEST_TO_SHARE), self._no_sight
                )
                continue
            if pair.strips is None:  # not before, so that they are cut at a pose that is nearly right
                uncut, pair.points = pair.points, self._points.take()
                pair.strips = Strips.cut(
                    uncut, pair.heading[:2].astype(int), course.along, pair.points, threads
                )
                self._points.unused.append(uncut)
            look, seen, sight = self._shared_pass(pair, look, pair.strips.spans(course.taken), threads)
        return [look, seen, sight]

    def _passes(self, pair: _Pair, look: Packed, order: Packed, others: Packed) -> list[Packed]:
        *vectors, pair.tables = self.programs().passes(pair.given, pair.tables, look, order, others)
        return vectors

    def _shared_pass(
        self, pair: _Pair, look: Packed, spans: list[Int[np.ndarray, "2 2"]], threads: int
    ) -> list[Packed]:
        """Each strip's cells are made on some core, and one last call solves for them all."""

        def cells_of(span: Int[np.ndarray, "2 2"]) -> tuple[Packed, Float[np.ndarray, "fields n"]]:
            with self._engine.active():
                strip = _Pair(pair.points, pair.heading, self._tables.take())
                sight = np.asarray(self._passes(strip, look, _order(span, False), self._no_sight)[2])
            cells = np.asarray(strip.tables[_CELLS])[:, : int(sight[0])].copy()
            self._tables.unused.append(strip.tables)
            return sight, cells

        self._tables.unused.append(pair.tables)  # nothing in them outlasts a pass
        sights, cells = zip(*side_by_side(cells_of, spans, threads), strict=True)
        others, gathered, pair.tables = np.sum(sights, 0), self._cells.take(), self._tables.take()
        others[0] = count = min(int(others[0]), self._shape.slots)
        gathered[:, :count] = np.concatenate(cells, 1)[:, :count]
        gathered[:, count : count + self._shape.cell_step] = 0
        pair.tables[_CELLS] = self.programs().gather(pair.tables[_CELLS], gathered, np.int32(count))
        vectors = jax.block_until_ready(self._passes(pair, look, _order(_NONE, True), others))
        self._cells.unused.append(gathered)
        return vectors


def _order(span: Any, is_last: bool, most_points: int = 0) -> Packed:
    return np.array([*span[0], *span[1], is_last, most_points], np.float64)


def _course(look: Packed) -> Course:
    goes_on, taken, along = parts(np.asarray(look), COURSE_SHAPES)
    return Course(goes_on, taken.astype(int), along)


_kernels: dict[np.dtype, _Kernel] = {}


def kernel_for(engine: Engine) -> _Kernel:
    return _kernels.get(engine.dtype) or _kernels.setdefault(engine.dtype, _Kernel(engine))


def drop_spare_tables() -> None:
    """For when no more pairs are to come. They take 0.2 GiB for each thread."""
    for kernel in list(_kernels.values()):
        kernel.drop_spare_room()


def register_one(request: Request, engine: Engine, threads: int = 1) -> Answer:
    origins = origins_of(request, engine.dtype)
    with engine.active():
        summary, detail = kernel_for(engine).attempt(partial(staged, request, origins), threads)
    return as_answer(request, summary, origins, detail, None, engine.dtype)
