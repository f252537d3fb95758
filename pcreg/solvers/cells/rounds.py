"""Work on the used part of a padded array, and on even samples of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Scalar
from pcreg.runtime.native import as_one_function

IN_BOUNDS = "promise_in_bounds"
# What is measured within a cell needs no more digits, and these take half the memory and time.
IN_CELL = jnp.float32
ROW = 16  # numbers that are added to a table together; so many are one instruction and one line of the cache
SPARE_COLUMNS = 80  # they stay zero; rows a power of two apart would evict each other from the cache
POINTS_PER_SLOT = 8  # room for the shared cells, which hold about 15 points each
POINTS_PER_ROUND = 1024  # on a CPU, whose cache then holds all that a round touches
_CELLS_PER_ROUND = 128
POINTS_PER_TURN = 4  # of a loop over single points; each turn costs XLA as much as a point does

Carry = TypeVar("Carry")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shape:
    """What is compiled in. No answer depends on it.

    In rounds, padding costs nothing. Under `vmap` each round would copy the tables, so there is one.
    """

    points: int  # of both clouds, a multiple of POINTS_PER_ROUND
    in_rounds: bool
    dtype: np.dtype
    in_one_function: bool = False  # each stretch, in which a loop may then take single points

    @property
    def slots(self) -> int:
        return self.points // POINTS_PER_SLOT

    @property
    def columns(self) -> int:
        """Of a table that has one for each slot."""
        return self.slots + SPARE_COLUMNS

    @property
    def point_step(self) -> int:
        return POINTS_PER_ROUND if self.in_rounds else self.points

    @property
    def cell_step(self) -> int:
        return _CELLS_PER_ROUND if self.in_rounds else self.slots

    def over_points(self, work: Callable[[Carry, Any], Carry], carry: Carry, count: Scalar) -> Carry:
        return self.sweep(work, carry, count, self.point_step)

    def over_cells(self, work: Callable[[Carry, Any], Carry], carry: Carry, count: Scalar) -> Carry:
        return self.sweep(work, carry, count, self.cell_step)

    def sweep(self, work: Callable[[Carry, Any], Carry], carry: Carry, count: Scalar, step: int) -> Carry:
        if not self.in_rounds:
            return work(carry, jnp.int32(0))
        rounds = jax.lax.div(count + (step - 1), jnp.int32(step))
        return jax.lax.fori_loop(jnp.int32(0), rounds, lambda k, carry: work(carry, k * step), carry)

    def add_rows(
        self, table: Array, rows: Int[Array, " n"], terms: Callable[[Scalar], Array], at_once: int = 1
    ) -> Array:
        """Add `terms(k)` to row `rows[k]`. XLA's own loop for that adds one number at a time."""
        if not self.in_one_function:
            return add_at(table, rows, jax.vmap(terms)(jnp.arange(len(rows), dtype=jnp.uint32)))
        rows = computed_once(rows)

        def add(k: Scalar, table: Array) -> Array:
            row = entry(rows, k)
            return write(table, read(table, row, 1) + terms(k)[None], row)

        return in_turn(add, table, jnp.uint32(0), len(rows), at_once)

    def set_rows(self, table: Array, rows: Int[Array, " n"], values: Array) -> Array:
        """Some versions of XLA cannot put their own loop for that in a single function."""
        if not self.in_one_function:
            return table.at[rows].set(values, mode=IN_BOUNDS, wrap_negative_indices=False)
        values = computed_once(values)
        return in_turn(
            lambda k, table: write(table, read(values, k, 1), entry(rows, k)),
            table,
            jnp.uint32(0),
            len(rows),
            1,
        )

    def run(self, work: Callable[..., Carry], *arguments: Any) -> Carry:
        """A stretch of the program. On a CPU it is one function, and compiles beside the others."""
        return as_one_function(work, *arguments) if self.in_one_function else work(*arguments)


def in_turn(
    work: Callable[[Scalar, Carry], Carry], carry: Carry, first: Scalar, count: int, at_once: int
) -> Carry:
    """A loop over so many numbers, `at_once` to a turn."""
    once, end = jax.jit(work, inline=True), first + count

    def turn(loop: tuple[Scalar, Carry]) -> tuple[Scalar, Carry]:
        number, carry = loop
        for offset in range(at_once):
            carry = once(number + offset, carry)
        return number + at_once, carry

    return jax.lax.while_loop(lambda loop: loop[0] < end, turn, (first, carry))[1]


def numbers(count: int) -> Int[Array, " count"]:
    return jnp.arange(count, dtype=jnp.int32)


def read(buffer: Array, first: Scalar, count: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(buffer, first, count, axis, allow_negative_indices=False)


def entry(buffer: Array, index: Scalar) -> Array:
    """Along the last axis."""
    return jax.lax.dynamic_index_in_dim(buffer, index, -1, False, allow_negative_indices=False)


def columns(values: Any) -> Callable[[Scalar], Array]:
    """The terms for `add_rows` that are the columns of these rows."""
    return partial(entry, computed_once(values))


def write(buffer: Array, values: Array, first: Scalar, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(buffer, values, first, axis, allow_negative_indices=False)


def stacked(rows: Any) -> Array:
    """Each leaf as a row, or as several. Were this fused, XLA would branch for each number."""
    return computed_once(
        jnp.concatenate(computed_once([jnp.atleast_2d(each) for each in jax.tree.leaves(rows)]))
    )


def take(table: Array, rows: Int[Array, " n"]) -> Array:
    return table.at[rows].get(mode=IN_BOUNDS, wrap_negative_indices=False)


def columns_of(table: Float[Array, "k columns"], index: Int[Array, " n"]) -> Float[Array, "k n"]:
    index = computed_once(index.astype(jnp.uint32))
    return computed_once(table.at[:, index].get(mode=IN_BOUNDS, wrap_negative_indices=False))


def some_columns(table: Float[Array, "k columns"], count: Scalar, most: int) -> Float[Array, "k most"]:
    """An even sample of the first `count`, for statistics, and then zeros."""
    index, in_use = evenly(count, most)
    return columns_of(table, jnp.where(in_use, index, table.shape[1] - 1))


def add_at(table: Array, rows: Int[Array, " n"], values: Any) -> Array:
    return table.at[rows].add(values, mode=IN_BOUNDS, wrap_negative_indices=False)


def computed_once(values: Any) -> Any:
    # Otherwise XLA repeats the whole computation inside each loop that reads it.
    return jax.lax.optimization_barrier(values)


def in_cell(values: Any) -> Any:
    """With every real number in the cells' own precision."""
    return jax.tree.map(lambda each: each.astype(IN_CELL) if each.dtype.kind == "f" else each, values)


def blank(shapes: Any) -> Any:
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)


def small_product(a: Array, b: Array) -> Array:
    """`a @ b` over a short axis, as arithmetic that XLA can fuse, and that no GPU does in low precision."""
    if b.ndim == 1:
        return (a * b[(None,) * (a.ndim - 1)]).sum(-1)
    return (a[..., None] * b[(None,) * (a.ndim - 1)]).sum(-2)


def combined(factors: Float[Array, "*m k"], rows: Float[Array, "k n"]) -> Float[Array, "*m n"]:
    """`factors @ rows` for a few long rows, written out so that the loop runs along them."""
    leading = tuple(range(factors.ndim - 1))
    terms = [factors[..., k, None] * jnp.expand_dims(row, leading) for k, row in enumerate(rows)]
    return computed_once(sum(terms[1:], terms[0]))


def row_products(a: Float[Array, "j n"], b: Float[Array, "k n"]) -> Float[Array, "j k"]:
    """`a @ b.T`. A library would wake its threads for it."""
    a, b = computed_once((a, b))
    return computed_once((a[:, None] * b[None]).sum(-1))


def running_count(flags: Array) -> Int[Array, " n"]:
    """A cumulative sum of ones and zeros, from the bits of words, since XLA's own is slow on a CPU."""
    places = jnp.arange(32, dtype=jnp.uint32)[None]
    words = computed_once((flags.reshape(-1, 32).astype(jnp.uint32) << places).sum(1, dtype=jnp.uint32))
    totals = jax.lax.population_count(words).astype(jnp.int32)
    before = computed_once(jnp.cumsum(totals, dtype=jnp.int32) - totals)
    return (
        jax.lax.population_count(words[:, None] << (31 - places)).astype(jnp.int32) + before[:, None]
    ).ravel()


def jitter(index: Int[Array, " n"], dtype: Any) -> Float[Array, " n"]:
    """Fractions that keep a sample out of step with a scanner's rhythm."""
    return ((index * 40503) & 0xFFFF).astype(dtype) * (0.999 / 0x10000)


def evenly(count: Scalar, most: int) -> tuple[Int[Array, "*m most"], Bool[Array, "*m most"]]:
    """Up to `most` numbers spread below `count`, or below each of a column, and which of them are in use."""
    k = jnp.expand_dims(numbers(most), range(jnp.ndim(count) - 1))
    stride = jnp.maximum(count.astype(jnp.float32) / most, 1)
    index = ((k.astype(jnp.float32) + jitter(k, jnp.float32)) * stride).astype(jnp.int32)
    return jnp.minimum(index, jnp.maximum(count - 1, 0)), k < count


def quantile_of_squares(values: Float[Array, " n"], chosen: Bool[Array, " n"], share: float) -> Scalar:
    """Of squared lengths in cell sizes, from counts on a ladder, since XLA sorts slowly on a CPU."""
    steps = np.geomspace(1e-8, 1, 32)
    below = (jnp.where(chosen, values, jnp.inf) < jnp.asarray(steps, values.dtype)[:, None]).astype(
        jnp.float32
    )
    below, wanted = below.sum(1), share * chosen.astype(jnp.float32).sum()
    passed = jnp.clip((wanted - below[:-1]) / jnp.maximum(below[1:] - below[:-1], 1e-3), 0, 1).sum()
    return (float(steps[0]) * float(steps[1] / steps[0]) ** passed).astype(values.dtype)
