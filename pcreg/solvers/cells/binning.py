"""Bin both clouds on one grid, and sum the moments of the cells that they share.

No neighbour is searched for and nothing is sorted, because XLA does both slowly on a CPU.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from pcreg.geometry.algebra import Scalar, Vector
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.claims import EVEN, INDEX, Claims, counts_in, lasts_in
from pcreg.solvers.cells.frame import Frame, Pair, Pose
from pcreg.solvers.cells.rounds import (
    IN_BOUNDS,
    IN_CELL,
    ROW,
    Shape,
    columns_of,
    computed_once,
    entry,
    jitter,
    numbers,
    read,
    take,
    write,
)

MOMENTS = 10  # the count, three sums and six products
# Of 1, x, y and z, the two factors of each moment.
_FACTORS = np.pad(np.eye(4, dtype=IN_CELL)[:, np.triu_indices(4)], ((0, 0), (0, 0), (0, ROW - MOMENTS)))
_FARTHEST = 2.0**29  # cells from the origin


class Grid(NamedTuple):
    """Each pass has a grid of its own, so that passes can be averaged."""

    size: Scalar
    cos: Scalar
    sin: Scalar
    phase: Float[Array, "3"]

    @staticmethod
    def of(size: Scalar, number: Scalar) -> "Grid":
        k = number.astype(size.dtype)
        heading, phase = 0.4 + 0.6 * k, jnp.asarray([0.382, *EVEN], size.dtype) * (k + 1)
        return Grid(size, jnp.cos(heading), jnp.sin(heading), phase - jnp.floor(phase))

    def maps(self, to_frame: Float[Array, "2 3 4"]) -> Float[Array, "2 3 4"]:
        x, y, z = (to_frame[:, axis] for axis in range(3))
        turned = jnp.stack([self.cos * x + self.sin * y, self.cos * y - self.sin * x, z], 1)
        return turned / self.size + jnp.pad(self.phase[:, None], ((0, 0), (3, 0)))[None]

    def direction(self, v: Vector) -> Vector:
        """From the grid's axes to the frame's."""
        return Vector(self.cos * v.x - self.sin * v.y, self.sin * v.x + self.cos * v.y, v.z)

    def position(self, p: Vector) -> Vector:
        return self.direction(p - Vector.of(self.phase)) * self.size

    def astype(self, dtype: Any) -> "Grid":
        return Grid(*(each.astype(dtype) for each in self))


class Sample(NamedTuple):
    """An even share of each cloud, numbered with the source's points first, and where they go."""

    points: Float[Array, "n 3"]
    rows: Int[Array, "2 3"]  # of each cloud: its first point's number, and its first and last rows
    strides: Float[Array, "2"]
    maps: Float[Array, "2 3 4"]
    count: Scalar

    @staticmethod
    def of(pair: Pair, frame: Frame, taken: Int[Array, "2"], maps: Float[Array, "2 3 4"]) -> "Sample":
        """`maps` take each cloud's points less its origin."""
        shifts = (maps[..., :3] * frame.origins[:, None]).sum(-1, keepdims=True)
        maps -= jnp.pad(shifts, ((0, 0), (0, 0), (3, 0)))
        rows = jnp.stack(
            [taken[0] * numbers(2), pair.starts, pair.starts + jnp.maximum(pair.counts - 1, 0)], 1
        )
        strides = pair.counts.astype(jnp.float32) / jnp.maximum(taken, 1).astype(jnp.float32)
        return Sample(pair.points, *computed_once((rows, strides, maps, taken[0] + taken[1])))

    @staticmethod
    def on_grid(pair: Pair, frame: Frame, taken: Int[Array, "2"], pose: Pose, grid: Grid) -> "Sample":
        return Sample.of(pair, frame, taken, computed_once(grid.maps(frame.maps(pose))))

    def is_target(self, number: Int[Array, " n"]) -> Bool[Array, " n"]:
        return number >= self.rows[1, 0]

    def at(self, number: Int[Array, " n"]) -> tuple[Vector, Bool[Array, " n"]]:
        """The points, and whether each is there at all."""
        is_target = self.is_target(number)

        def own(values: Array) -> Array:
            beside = jnp.broadcast_to(is_target, (*values.shape[1:], len(number)))
            return jnp.where(beside, values[1][..., None], values[0][..., None])

        (first, lowest, highest), stride = (own(each) for each in self.rows.T), own(self.strides)
        place = (number - first).astype(jnp.float32) + jnp.where(stride > 1, jitter(number, jnp.float32), 0)
        row = computed_once(jnp.clip(lowest + (place * stride).astype(jnp.int32), lowest, highest))
        p = computed_once(take(self.points, row.astype(INDEX)))
        q = own(self.maps[..., 3]) + sum(own(self.maps[..., axis]) * p[None, :, axis] for axis in range(3))
        x, y, z = computed_once(q)
        near = jnp.abs(x) + jnp.abs(y) + jnp.abs(z) < _FARTHEST
        return Vector(x, y, z), near & (number < self.count)


class Bins(NamedTuple):
    """Tables that serve every pass. Each clears only the part that it uses."""

    claims: Claims
    insides: Vector  # each point's offset from its cell's centre
    slots: UInt32[Array, " cells"]  # by cell; `slots` if it is not shared
    slot_points: Int[Array, " slots_and_one"]  # one that lies in each

    @staticmethod
    def empty(shape: Shape, arrays: ModuleType) -> "Bins":
        return Bins(
            Claims.empty(shape, arrays),
            Vector(*(arrays.zeros(shape.points, IN_CELL) for _ in range(3))),
            arrays.zeros(shape.points + shape.point_step, INDEX),
            arrays.zeros(shape.slots + 1, jnp.int32),
        )


def bin_points(sample: Sample, bins: Bins, shape: Shape) -> tuple[Bins, Scalar]:
    """The tables for this sample, and the number of shared cells."""
    step = shape.point_step

    def claim(tables: tuple[Claims, Vector], first: Scalar) -> tuple[Claims, Vector]:
        number = first + numbers(step)
        points, present = sample.at(number)
        inside, corner = _locate(points)
        corner = Vector(*(axis.astype(jnp.int32) for axis in corner))
        claims = tables[0].with_points(
            first, corner, present, jnp.stack([sample.rows[1, 0], sample.count]), shape
        )
        return claims, jax.tree.map(lambda table, axis: write(table, axis, first), tables[1], inside)

    claims, insides = shape.over_points(
        claim, (bins.claims.cleared(sample.count, shape), bins.insides), sample.count
    )
    slots, slot_points, shared = _number_shared_cells(claims, bins.slots, bins.slot_points, shape)
    return Bins(claims, insides, slots, slot_points), jnp.minimum(shared, shape.slots)


def _number_shared_cells(
    claims: Claims, slots: Array, slot_points: Array, shape: Shape
) -> tuple[Array, Array, Scalar]:
    step, cells = shape.point_step, claims.cells.astype(jnp.int32)

    def number(carry: tuple[Array, Array, Scalar], first: Scalar) -> tuple[Array, Array, Scalar]:
        slots, slot_points, so_far = carry
        cell = first + numbers(step)
        tallies = read(claims.tallies, 2 * first, 2 * step).reshape(-1, 2)
        counts = counts_in(tallies)
        shared = (
            (jnp.minimum(counts[:, 0], counts[:, 1]) >= tuning.FEWEST_IN_CELL) & (cell > 0) & (cell <= cells)
        )
        shared = computed_once(shared.astype(jnp.int32))
        up_to = so_far + _running_count(shared)
        slot = jnp.where(shared > 0, jnp.minimum(up_to - 1, shape.slots), shape.slots)
        slot = computed_once(slot.astype(INDEX))
        slot_points = slot_points.at[slot].set(
            lasts_in(tallies[:, 1]), mode=IN_BOUNDS, wrap_negative_indices=False
        )
        return write(slots, slot, first), slot_points, up_to[-1]

    return shape.over_points(number, (slots, slot_points, jnp.int32(0)), cells + 1)


def sum_moments(
    sample: Sample,
    bins: Bins,
    count: Scalar,
    moments: Array,
    gates: Array,
    trims: Bool[Array, ""],
    shape: Shape,
) -> Float[Array, "twice_slots 16"]:
    """Of each cloud in turn, about the cell's centre. If it `trims`, of the points that pass the gates."""
    step, blank = shape.point_step, jnp.zeros((2 * shape.cell_step, ROW), IN_CELL)

    def add(moments: Array, first: Scalar) -> Array:
        place = read(bins.claims.places, first, step)
        slot = computed_once(take(bins.slots, place >> 1))

        def trimmed() -> Array:
            inside = Vector(*(read(axis, first, step) for axis in bins.insides))
            *normal, offset = columns_of(gates, slot)
            return jnp.where(jnp.abs(Vector(*normal).dot(inside) - offset) < 1, slot, shape.slots)

        row = 2 * jax.lax.cond(trims, trimmed, lambda: slot) + (place & 1)
        return shape.add_rows(
            moments, row, lambda k: _terms([entry(axis, first.astype(INDEX) + k) for axis in bins.insides])
        )

    moments = shape.over_cells(lambda moments, first: write(moments, blank, 2 * first), moments, count)
    return shape.over_points(add, moments, sample.count)


def _terms(inside: list[Scalar]) -> Float[Array, "16"]:
    left, right = (
        factors[0] + sum(axis * each for axis, each in zip(inside, factors[1:], strict=True))
        for factors in _FACTORS.transpose(1, 0, 2)
    )
    return left * right


def cell_centres(sample: Sample, bins: Bins, first: Scalar, count: int) -> Vector:
    """On the grid, for so many slots."""
    points = sample.at(read(bins.slot_points, first, count))[0]
    return computed_once(Vector(*(axis.astype(IN_CELL) for axis in points)) - _locate(points)[0])


def companions(bins: Bins, number: Int[Array, " n"]) -> tuple[Scalar, Scalar, Bool[Array, " n"]]:
    """How many points of its own cloud, and of the other, lie in each point's cell, if it has one."""
    place = computed_once(take(bins.claims.places, number))
    own, other = (counts_in(take(bins.claims.tallies, each)).astype(IN_CELL) for each in (place, place ^ 1))
    return own, other, place > 1


def _locate(p: Vector) -> tuple[Vector, Vector]:
    """Each point's offset from its cell's centre, and the cell's corner."""
    x, y = jnp.floor(p.x), jnp.floor(p.y)
    # Each column has its own floor levels, so that level ground is not split in all of them at once.
    stagger = x * EVEN[0] + y * EVEN[1]
    raised = computed_once(p.z + (stagger - jnp.floor(stagger)))
    z = jnp.floor(raised)
    return Vector(*((axis - 0.5).astype(IN_CELL) for axis in (p.x - x, p.y - y, raised - z))), Vector(x, y, z)


def _running_count(flags: Int[Array, " n"]) -> Int[Array, " n"]:
    """A cumulative sum of ones and zeros, from the bits of words, since XLA's own is slow on a CPU."""
    places = jnp.arange(32, dtype=jnp.uint32)[None]
    words = computed_once((flags.reshape(-1, 32).astype(jnp.uint32) << places).sum(1, dtype=jnp.uint32))
    totals = jax.lax.population_count(words).astype(jnp.int32)
    before = computed_once(jnp.cumsum(totals, dtype=jnp.int32) - totals)
    return (
        jax.lax.population_count(words[:, None] << (31 - places)).astype(jnp.int32) + before[:, None]
    ).ravel()
