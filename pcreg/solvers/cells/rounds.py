"""Work on the used part of a padded array, and on even samples of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Scalar

IN_BOUNDS = "promise_in_bounds"
POINTS_PER_SLOT = 8  # room for the shared cells, which hold about 15 points each
POINTS_PER_ROUND = 1024  # on a CPU, whose cache then holds all that a round touches
_CELLS_PER_ROUND = 128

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

    @property
    def slots(self) -> int:
        return self.points // POINTS_PER_SLOT

    @property
    def point_step(self) -> int:
        return POINTS_PER_ROUND if self.in_rounds else self.points

    @property
    def cell_step(self) -> int:
        return _CELLS_PER_ROUND if self.in_rounds else self.slots

    def over_points(self, work: Callable[[Carry, Any], Carry], carry: Carry, count: Scalar) -> Carry:
        return self._sweep(work, carry, count, self.point_step)

    def over_cells(self, work: Callable[[Carry, Any], Carry], carry: Carry, count: Scalar) -> Carry:
        return self._sweep(work, carry, count, self.cell_step)

    def _sweep(self, work: Callable[[Carry, Any], Carry], carry: Carry, count: Scalar, step: int) -> Carry:
        if not self.in_rounds:
            return work(carry, jnp.int32(0))
        rounds = jax.lax.div(count + (step - 1), jnp.int32(step))
        return jax.lax.fori_loop(jnp.int32(0), rounds, lambda k, carry: work(carry, k * step), carry)


def numbers(count: int) -> Int[Array, " count"]:
    return jnp.arange(count, dtype=jnp.int32)


def read(buffer: Array, first: Scalar, count: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(buffer, first, count, axis, allow_negative_indices=False)


def write(buffer: Array, values: Array, first: Scalar, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(buffer, values, first, axis, allow_negative_indices=False)


def take(table: Array, rows: Int[Array, " n"]) -> Array:
    return table.at[rows].get(mode=IN_BOUNDS, wrap_negative_indices=False)


def add_at(table: Array, rows: Int[Array, " n"], values: Any) -> Array:
    return table.at[rows].add(values, mode=IN_BOUNDS, wrap_negative_indices=False)


def max_at(table: Array, rows: Int[Array, " n"], values: Any) -> Array:
    return table.at[rows].max(values, mode=IN_BOUNDS, wrap_negative_indices=False)


def computed_once(values: Any) -> Any:
    # Otherwise XLA repeats the whole computation inside each loop that reads it.
    return jax.lax.optimization_barrier(values)


def blank(shapes: Any) -> Any:
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)


def small_product(a: Array, b: Array) -> Array:
    """`a @ b` over a short axis, as arithmetic that XLA can fuse, and that no GPU does in low precision."""
    if b.ndim == 1:
        return (a * b[(None,) * (a.ndim - 1)]).sum(-1)
    return (a[..., None] * b[(None,) * (a.ndim - 1)]).sum(-2)


def jitter(index: Int[Array, " n"], dtype: Any) -> Float[Array, " n"]:
    """Fractions that keep a sample out of step with a scanner's rhythm."""
    return ((index * 40503) & 0xFFFF).astype(dtype) * (0.999 / 0x10000)


def evenly(count: Scalar, most: int) -> tuple[Int[Array, " most"], Bool[Array, " most"]]:
    """Up to `most` numbers spread below `count`, and which of them are in use."""
    k, stride = numbers(most), jnp.maximum(count.astype(jnp.float32) / most, 1)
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
