"""The attempt as a CPU runs it: a few programs, which compile and load side by side.

Everything but the tables is packed in vectors, between the programs and round their loops. XLA would copy
each small array as a task of its own, and wake its threads to do so.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcreg.registration.kernel import SUMMARY_SIZE, Heading, as_pair
from pcreg.runtime import native
from pcreg.runtime.packing import as_packed, packed, unpacked
from pcreg.solvers.cells import attempt
from pcreg.solvers.cells.attempt import Look, Sight
from pcreg.solvers.cells.binning import Span
from pcreg.solvers.cells.census import Census
from pcreg.solvers.cells.passes import Part, Pass
from pcreg.solvers.cells.planes import Table
from pcreg.solvers.cells.rounds import IN_CELL, Shape, read, write
from pcreg.solvers.cells.state import Tables

Given = tuple[Float[Any, "n 3"], Heading]
Packed = Float[Any, " numbers"]
Found = tuple[Packed, Packed]  # the finding, and the detail
_Passing = tuple[Any, Packed, Packed, Tables]  # whether to go on, the look, and its last pass


class Programs(NamedTuple):
    """They take plain lists and tuples, which any process can load."""

    begin: Any
    passes: Any
    gather: Any
    judge: Any


class Course(NamedTuple):
    """What the host steers by. It is at the front of a packed look."""

    goes_on: Bool[Any, ""]
    taken: Int[Any, "2"]  # by the next pass
    along: Float[Any, "2 4"]  # gives a point of each cloud its place along the overlap


COURSE_SHAPES = (), (2,), (2, 4)
# Strips of equal counts are cut where points crowd, so a square cut would often run down inside a wall.
_SLANT = 0.43


class Order(NamedTuple):
    """For one call of `passes`, which makes at least one."""

    span: Span
    is_last: Bool[Any, ""]
    most_points: Int[Any, ""]  # it stops before a pass of so many


def builds(shape: Shape) -> Iterator[Callable[[], jax.stages.Compiled]]:
    """Of the `Programs`. Each is traced while the earlier ones compile."""
    source = _Source(shape)
    given, cells, look = source.given, source.tables.planes.cells, as_packed(source.look)
    yield native.compiler(jax.jit(source.begin).trace(given))
    tables, order, sight = jax.tree.leaves(source.tables), as_packed(source.order), as_packed(source.sight)
    yield native.compiler(jax.jit(source.passes, donate_argnums=1).trace(given, tables, look, order, sight))
    yield native.compiler(jax.jit(source.gather, donate_argnums=0).trace(cells, cells, source.seen.count))
    found = tuple(map(as_packed, source.found, (jnp.float64, IN_CELL)))
    yield native.compiler(
        jax.jit(source.judge).trace(given, cells, look, as_packed(source.seen), sight, found)
    )


class _Source:
    """The programs as Python. Its attributes hold only shapes and types, by which vectors are unpacked."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.tables = shape, jax.eval_shape(partial(Tables.empty, shape))
        self.given = (
            jax.ShapeDtypeStruct((shape.points, 3), shape.dtype),
            jax.ShapeDtypeStruct((24,), np.float64),
        )
        self.pair = jax.eval_shape(as_pair, *self.given)
        self.part = jax.eval_shape(Part.whole, self.pair.counts)
        self.order = Order(self.part.span, self.part.is_last, self.part.others.cells)
        look = attempt.begin.eval_shape(self.pair, shape)
        self.look = _course.eval_shape(look), look

    @cached_property
    def seen(self) -> Pass:
        return attempt.advance.eval_shape(self.pair, self.look[1], self.tables, self.part, self.shape)[1]

    @cached_property
    def sight(self) -> tuple[Census, Sight]:
        """The parts of a pass each give one, and these add up to the whole pass's."""
        return self.seen.census, attempt.sight_of.eval_shape(self.seen, self.tables, self.part, self.shape)

    @cached_property
    def found(self) -> Any:
        cells = self.tables.planes.cells
        return attempt.find.eval_shape(self.pair, self.look[1], self.seen, self.sight[1], cells, self.shape)

    def begin(self, given: Given) -> Packed:
        """The first look."""
        return self.shape.run(lambda: _steered(attempt.begin(as_pair(*given), self.shape)))

    def passes(
        self, given: Given, tables: list[Array], look: Packed, order: Packed, others: Packed
    ) -> tuple[Packed, Packed, Packed, list[Array]]:
        """The look after them, the last one, its sight added to the `others`, and the tables."""
        shape = self.shape

        def own_part() -> Part:
            span, is_last, _ = unpacked(order, self.order)
            return Part(span, is_last, unpacked(others, self.part.others))

        def a_pass(carry: _Passing) -> _Passing:
            pair, look, part = shape.run(lambda: (as_pair(*given), self._look(carry[1]), own_part()))
            look, seen, tables = attempt.advance(pair, look, carry[3], part, shape)
            return *shape.run(pack, look, seen), tables

        def pack(look: Look, seen: Pass) -> tuple[Bool[Array, ""], Packed, Packed]:
            is_small = sum(look.state.level.taken) < unpacked(order, self.order).most_points
            return look.goes_on & is_small, _steered(look), packed(seen)

        def last_sight() -> Packed:
            last, part = unpacked(seen, self.seen), own_part()
            last = last._replace(count=jnp.where(self._look(look).goes_on, 0, last.count))  # none will ask
            census = jax.tree.map(jnp.subtract, last.census, part.others)
            return packed((census, attempt.sight_of(last, used, part, shape))) + others

        first = jnp.bool_(True), look, jnp.zeros(as_packed(self.seen).shape)
        room = jax.tree.unflatten(jax.tree.structure(self.tables), tables)
        _, look, seen, used = jax.lax.while_loop(lambda carry: carry[0], a_pass, (*first, room))
        return look, seen, shape.run(last_sight), jax.tree.leaves(used)

    def gather(self, cells: Table, gathered: Table, count: Int[Array, ""]) -> Table:
        """The table of cells, with so many copied into it."""

        def copy(cells: Table, first: Int[Array, ""]) -> Table:
            return write(cells, read(gathered, first, self.shape.cell_step, 1), first, 1)

        return self.shape.run(lambda: self.shape.over_cells(copy, cells, count))

    def judge(
        self, given: Given, cells: Table, look: Packed, seen: Packed, sight: Packed, before: Found
    ) -> tuple[Packed, Packed, Found]:
        """Whether another look follows, with the verdict and the summary; that look; and what was found."""
        shape = self.shape

        def unpack() -> tuple[Any, ...]:
            return (
                as_pair(*given),
                self._look(look),
                unpacked(seen, self.seen),
                unpacked(sight, self.sight)[1],
            )

        def find() -> Found:
            finding, detail = attempt.find(pair, ended, last, last_sight, cells, shape)
            return shape.run(lambda: (packed(finding), packed(detail, IN_CELL)))

        def follow() -> tuple[Packed, Packed]:
            verdict, following = attempt.judge(pair, ended, last_sight, unpacked(found[0], self.found[0]))
            summary = found[0][: SUMMARY_SIZE - len(verdict)]
            return packed((following.goes_on, verdict, summary)), _steered(following)

        pair, ended, last, last_sight = shape.run(unpack)
        found = jax.lax.cond(ended.is_probe, lambda: before, find)
        return *shape.run(follow), found

    def _look(self, vector: Packed) -> Look:
        return unpacked(vector, self.look)[1]


@jax.jit
def _course(look: Look) -> Course:
    frame = look.frame
    x, y, z = frame.maps(look.state.pose).swapaxes(0, 1)
    along = jnp.where(frame.extent[0] >= frame.extent[1], x + _SLANT * y, y + _SLANT * x) + _SLANT**2 * z
    shifts = along[:, 3] - (along[:, :3] * frame.origins).sum(1)
    return Course(look.goes_on, look.state.level.taken, jnp.column_stack([along[:, :3], shifts]))


def _steered(look: Look) -> Packed:
    return packed((_course(look), look))
