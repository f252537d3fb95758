"""The attempt as a CPU runs it: a few programs, which compile and load side by side.

All but the tables goes from one to the next, and round their loops, packed in vectors. XLA would copy each
small array as a task of its own, and wake its threads to do so.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcreg.registration.kernel import SUMMARY_SIZE, Heading, as_pair
from pcreg.runtime import native
from pcreg.runtime.packing import as_packed, packed, unpacked
from pcreg.solvers.cells import attempt
from pcreg.solvers.cells.attempt import Look
from pcreg.solvers.cells.binning import Span
from pcreg.solvers.cells.passes import Part, Pass
from pcreg.solvers.cells.planes import Table
from pcreg.solvers.cells.rounds import IN_CELL, Shape, read, write
from pcreg.solvers.cells.state import Tables

Given = tuple[Float[Any, "n 3"], Heading]
Packed = Float[Any, " numbers"]
Found = tuple[Packed, Packed]  # the finding, and the detail


class Programs(NamedTuple):
    """They take plain lists and tuples, which any process can load."""

    begin: Any  # given → look
    passes: Any  # given, tables, look, order, the other parts' sight → look, seen, sight, tables
    gather: Any  # the table of cells, the host's cells, their count → the table
    judge: (
        Any  # given, the table of cells, look, seen, sight, found → [goes on, verdict, summary], look, found
    )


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
    given = jax.ShapeDtypeStruct((shape.points, 3), shape.dtype), jax.ShapeDtypeStruct((24,), np.float64)
    pair, empty = jax.eval_shape(as_pair, *given), jax.eval_shape(partial(Tables.empty, shape))
    leaves, layout = jax.tree.flatten(empty)
    cells, part = empty.planes.cells, jax.eval_shape(Part.whole, pair.counts)
    look_like = attempt.begin.eval_shape(pair, shape)
    steered_like = _course.eval_shape(look_like), look_like
    order_like = Order(part.span, part.is_last, part.others.cells)

    def begin(given: Given) -> Packed:
        return shape.run(lambda: _steered(attempt.begin(as_pair(*given), shape)))

    yield native.compiler(jax.jit(begin).trace(given))
    seen_like = attempt.advance.eval_shape(pair, look_like, empty, part, shape)[1]
    sight_like = seen_like.census, attempt.sight_of.eval_shape(seen_like, empty, part, shape)

    def passes(
        given: Given, tables: list[Array], look: Packed, order: Packed, others: Packed
    ) -> tuple[Any, ...]:
        def own_part() -> Part:
            span, is_last, _ = unpacked(order, order_like)
            return Part(span, is_last, unpacked(others, part.others))

        def a_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            _, before, _, tables = carry
            pair, look, part = shape.run(
                lambda: (as_pair(*given), unpacked(before, steered_like)[1], own_part())
            )
            look, seen, tables = attempt.advance(pair, look, tables, part, shape)
            return *shape.run(pack, look, seen), tables

        def pack(look: Look, seen: Pass) -> tuple[Any, ...]:
            is_small = sum(look.state.level.taken) < unpacked(order, order_like).most_points
            return look.goes_on & is_small, _steered(look), packed(seen)

        def last_sight() -> Packed:
            last = unpacked(seen, seen_like)
            part = own_part()
            own = (
                jax.tree.map(jnp.subtract, last.census, part.others),
                attempt.sight_of(last, used, part, shape),
            )
            return packed(own) + others

        first = shape.run(lambda: (order[0] >= 0, look + 0, jnp.zeros(as_packed(seen_like).shape)))
        _, look, seen, used = jax.lax.while_loop(
            lambda carry: carry[0], a_pass, (*first, jax.tree.unflatten(layout, tables))
        )
        return look, seen, shape.run(last_sight), jax.tree.leaves(used)

    likes = steered_like, order_like, sight_like
    yield native.compiler(jax.jit(passes, donate_argnums=1).trace(given, leaves, *map(as_packed, likes)))

    def gather(table: Table, gathered: Table, count: Int[Array, ""]) -> Table:
        def copy(table: Table, first: Int[Array, ""]) -> Table:
            return write(table, read(gathered, first, shape.cell_step, 1), first, 1)

        return shape.run(lambda: shape.over_cells(copy, table, count))

    yield native.compiler(jax.jit(gather, donate_argnums=0).trace(cells, cells, part.others.cells))
    found_like, detail_like = attempt.find.eval_shape(pair, look_like, seen_like, sight_like[1], cells, shape)

    def judge(
        given: Given, cells: Table, look: Packed, seen: Packed, sight: Packed, before: Found
    ) -> tuple[Any, ...]:
        def unpack() -> tuple[Any, ...]:
            return (
                as_pair(*given),
                unpacked(look, steered_like)[1],
                unpacked(seen, seen_like),
                unpacked(sight, sight_like)[1],
            )

        def find() -> Found:
            finding, detail = attempt.find(pair, own, last, own_sight, cells, shape)
            return shape.run(lambda: (packed(finding), packed(detail, IN_CELL)))

        def follow() -> tuple[Packed, Packed]:
            verdict, following = attempt.judge(pair, own, own_sight, unpacked(found[0], found_like))
            return packed((following.goes_on, verdict, found[0][: SUMMARY_SIZE - len(verdict)])), _steered(
                following
            )

        pair, own, last, own_sight = shape.run(unpack)
        found = jax.lax.cond(own.is_probe, lambda: before, find)
        return *shape.run(follow), found

    vectors = map(as_packed, (steered_like, seen_like, sight_like))
    yield native.compiler(
        jax.jit(judge).trace(given, cells, *vectors, (as_packed(found_like), as_packed(detail_like, IN_CELL)))
    )


@jax.jit
def _course(look: Look) -> Course:
    frame = look.frame
    x, y, z = frame.maps(look.state.pose).swapaxes(0, 1)
    along = jnp.where(frame.extent[0] >= frame.extent[1], x + _SLANT * y, y + _SLANT * x) + _SLANT**2 * z
    shifts = along[:, 3] - (along[:, :3] * frame.origins).sum(1)
    return Course(look.goes_on, look.state.level.taken, jnp.column_stack([along[:, :3], shifts]))


def _steered(look: Look) -> Packed:
    return packed((_course(look), look))
