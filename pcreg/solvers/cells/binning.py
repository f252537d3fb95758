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
from pcreg.solvers.cells.frame import Frame, Pair
from pcreg.solvers.cells.rounds import (
    IN_CELL,
    POINTS_PER_TURN,
    ROW,
    SPARE_COLUMNS,
    Shape,
    columns,
    columns_of,
    computed_once,
    jitter,
    numbers,
    read,
    running_count,
    stacked,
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


class Span(NamedTuple):
    """A stretch of each cloud's sample. Its points are numbered afresh, with the source's first."""

    firsts: Int[Array, "2"]
    ends: Int[Array, "2"]

    @staticmethod
    def whole(taken: Int[Array, "2"]) -> "Span":
        return Span(jnp.zeros_like(taken), taken)

    def within(self, taken: Int[Array, "2"]) -> "Span":
        return computed_once(Span(self.firsts, jnp.minimum(self.ends, taken)))

    @property
    def counts(self) -> Int[Array, "2"]:
        return self.ends - self.firsts

    @property
    def shifts(self) -> Int[Array, "2"]:
        """From a point's number within its cloud's sample to its number here."""
        return self.counts[0] * numbers(2) - self.firsts


class Sample(NamedTuple):
    """A span of an even share of each cloud, and where its points go."""

    points: Float[Array, "n 3"]
    rows: Int[Array, "2 3"]  # of each cloud: the span's shift, and the cloud's first and last rows
    strides: Float[Array, "2"]
    maps: Float[Array, "2 3 4"]
    sources: Scalar  # of the points
    count: Scalar

    @staticmethod
    def of(
        pair: Pair, frame: Frame, taken: Int[Array, "2"], span: Span, maps: Float[Array, "2 3 4"]
    ) -> "Sample":
        """`maps` take each cloud's points less its origin."""
        shifts = (maps[..., :3] * frame.origins[:, None]).sum(-1, keepdims=True)
        maps -= jnp.pad(shifts, ((0, 0), (0, 0), (3, 0)))
        rows = jnp.stack([span.shifts, pair.starts, pair.starts + jnp.maximum(pair.counts - 1, 0)], 1)
        strides = pair.counts.astype(jnp.float32) / jnp.maximum(taken, 1).astype(jnp.float32)
        sources, targets = span.counts
        return Sample(pair.points, *computed_once((rows, strides, maps, sources, sources + targets)))

    def is_target(self, number: Int[Array, " n"]) -> Bool[Array, " n"]:
        return number >= self.sources

    def at(self, number: Int[Array, " n"], may_be_a_run: bool = False) -> tuple[Vector, Bool[Array, " n"]]:
        """The points, and whether each is there at all. A run of rows is read in half the time."""
        is_target = self.is_target(number)

        def own(values: Array) -> Array:
            beside = jnp.broadcast_to(is_target, (*values.shape[1:], len(number)))
            return jnp.where(beside, values[1][..., None], values[0][..., None])

        (shift, lowest, highest), stride = (own(each) for each in self.rows.T), own(self.strides)
        index = number - shift
        place = index.astype(jnp.float32) + jnp.where(stride > 1, jitter(index, jnp.float32), 0)
        row = computed_once(jnp.clip(lowest + (place * stride).astype(jnp.int32), lowest, highest))
        p = computed_once(self._rows(row, number < self.count) if may_be_a_run else take(self.points, row))
        q = own(self.maps[..., 3]) + sum(own(self.maps[..., axis]) * p[None, :, axis] for axis in range(3))
        x, y, z = computed_once(q)
        near = jnp.abs(x) + jnp.abs(y) + jnp.abs(z) < _FARTHEST
        return Vector(x, y, z), near & (number < self.count)

    def _rows(self, row: Int[Array, " n"], used: Bool[Array, " n"]) -> Float[Array, "n 3"]:
        first = jnp.minimum(row[0], len(self.points) - len(row))
        breaks = (used & (row != first + numbers(len(row)))).sum(dtype=jnp.int32)

        def run() -> Array:
            return computed_once(read(self.points.ravel(), 3 * first, 3 * len(row))).reshape(-1, 3)

        return jax.lax.cond(breaks == 0, run, lambda: take(self.points, row))


class Bins(NamedTuple):
    """Tables that serve every pass. Each clears only the part that it uses."""

    claims: Claims
    insides: Float[Array, "3 points"]  # each point's offset from its cell's centre
    slots: UInt32[Array, " cells"]  # by cell; `slots` if it is not shared
    slot_points: Int[Array, " slots_and_one"]  # one that lies in each

    @staticmethod
    def empty(shape: Shape, arrays: ModuleType) -> "Bins":
        return Bins(
            Claims.empty(shape, arrays),
            arrays.zeros((3, shape.points + SPARE_COLUMNS), IN_CELL),
            arrays.zeros(shape.points + shape.point_step, INDEX),
            arrays.zeros(shape.slots + 1, jnp.int32),
        )


def bin_points(sample: Sample, bins: Bins, shape: Shape) -> tuple[Bins, Scalar]:
    """The tables for this sample, and the number of shared cells."""
    step = shape.point_step

    def claim(tables: tuple[Claims, Array], first: Scalar) -> tuple[Claims, Array]:
        number = first + numbers(step)
        points, present = sample.at(number, shape.in_rounds)
        inside, corner = _locate(points)
        corner = Vector(*map(_as_integer, corner))
        claims = tables[0].with_points(
            first, corner, present, jnp.stack([sample.sources, sample.count]), shape
        )
        return claims, write(tables[1], stacked(inside), first, 1)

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
        up_to = so_far + running_count(shared)
        slot = jnp.where(shared > 0, jnp.minimum(up_to - 1, shape.slots), shape.slots)
        slot = computed_once(slot.astype(INDEX))
        slot_points = shape.set_rows(slot_points, slot, lasts_in(tallies[:, 1]))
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
            inside = Vector(*read(bins.insides, first, step, 1))
            *normal, offset = columns_of(gates, slot)
            return jnp.where(jnp.abs(Vector(*normal).dot(inside) - offset) < 1, slot, shape.slots)

        row = 2 * jax.lax.cond(trims, trimmed, lambda: slot) + (place & 1)
        inside, factors = columns(read(bins.insides, first, step, 1)), computed_once(jnp.asarray(_FACTORS))
        return shape.add_rows(moments, row, lambda k: _terms(inside(k), factors), POINTS_PER_TURN)

    moments = shape.over_cells(lambda moments, first: write(moments, blank, 2 * first), moments, count)
    return shape.over_points(add, moments, sample.count)


def _terms(inside: Float[Array, "3"], factors: Float[Array, "4 2 16"]) -> Float[Array, "16"]:
    left, right = (
        factors[0, k] + sum(inside[axis] * factors[axis + 1, k] for axis in range(3)) for k in (0, 1)
    )
    return left * right


def cell_centres(sample: Sample, bins: Bins, first: Scalar, count: int) -> Vector:
    """On the grid, for so many slots."""
    points = sample.at(read(bins.slot_points, first, count))[0]
    return computed_once(Vector(*(axis.astype(IN_CELL) for axis in points)) - _locate(points)[0])


def _locate(p: Vector) -> tuple[Vector, Vector]:
    """Each point's offset from its cell's centre, and the cell's corner."""
    x, y = jnp.floor(p.x), jnp.floor(p.y)
    # Each column has its own floor levels, so that level ground is not split in all of them at once.
    stagger = x * EVEN[0] + y * EVEN[1]
    raised = computed_once(p.z + (stagger - jnp.floor(stagger)))
    z = jnp.floor(raised)
    return Vector(*((axis - 0.5).astype(IN_CELL) for axis in (p.x - x, p.y - y, raised - z))), Vector(x, y, z)


def _as_integer(whole: Float[Array, " n"]) -> Int[Array, " n"]:
    """Read from the low bits of a larger number, since XLA's own conversion also tests for every overflow."""
    larger, integer = np.array(1.5 / np.finfo(whole.dtype).eps, whole.dtype), f"int{8 * whole.dtype.itemsize}"
    return (jax.lax.bitcast_convert_type(whole + larger, integer) - larger.view(integer)).astype(jnp.int32)
