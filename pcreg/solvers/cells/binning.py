"""Bin both clouds on one grid, and sum the moments of the cells that they share.

No neighbour is searched for and nothing is sorted, because XLA does both slowly on a CPU. A cell is
known by its last point, its owner. Where two cells collide in the hash table, one is left out.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Scalar, Vector, as_columns
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.frame import Frame, Pair, Pose
from pcreg.solvers.cells.rounds import (
    IN_BOUNDS,
    Shape,
    add_at,
    computed_once,
    jitter,
    max_at,
    numbers,
    read,
    take,
    write,
)

# Offsets within a cell need no more digits, and these take half the memory and time.
IN_CELL = jnp.float32
MOMENTS = 10  # the count, three sums and six products
# Multiples of these two fill the unit square more evenly than those of any others.
_EVEN = 0.7548776662, 0.5698402910
_BUCKETS_PER_POINT = 3  # at most; a few cells in a hundred then collide
_FARTHEST = 2.0**29  # cells from the origin

Gate = Callable[[Int[Array, " n"], Vector], Bool[Array, " n"]]  # of points' slots, and places in their cells


class Grid(NamedTuple):
    """Each pass has a grid of its own, so that passes can be averaged."""

    size: Scalar
    cos: Scalar
    sin: Scalar
    phase: Float[Array, "3"]

    @staticmethod
    def of(size: Scalar, number: Scalar) -> "Grid":
        k = number.astype(size.dtype)
        heading, phase = 0.4 + 0.6 * k, jnp.asarray([0.382, *_EVEN], size.dtype) * (k + 1)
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

    pair: Pair
    origins: Float[Array, "2 3"]
    taken: Int[Array, "2"]
    maps: Float[Array, "2 3 4"]

    @staticmethod
    def on_grid(pair: Pair, frame: Frame, taken: Int[Array, "2"], pose: Pose, grid: Grid) -> "Sample":
        return Sample(pair, frame.origins, taken, computed_once(grid.maps(frame.maps(pose))))

    @property
    def count(self) -> Scalar:
        return self.taken[0] + self.taken[1]

    def at(self, number: Int[Array, " n"]) -> tuple[Vector, Bool[Array, " n"], Bool[Array, " n"]]:
        """The points, whether each is the target's, and whether it is there at all."""
        is_target, dtype = number >= self.taken[0], self.maps.dtype

        def own(values: Array) -> Array:
            return jnp.where(is_target, values[1], values[0])

        counts, taken = self.pair.counts, jnp.maximum(self.taken, 1)
        place = (number - jnp.where(is_target, self.taken[0], 0)).astype(jnp.float32)
        place += jitter(number, jnp.float32) * own((taken < counts).astype(jnp.float32))
        row = (place * own(counts.astype(jnp.float32) / taken.astype(jnp.float32))).astype(jnp.int32)
        row = computed_once(own(self.pair.starts) + jnp.clip(row, 0, own(jnp.maximum(counts - 1, 0))))
        p = Vector.of(computed_once(take(self.pair.points, row))) - Vector(*map(own, self.origins.T))
        rows = ([own(self.maps[:, i, j]) for j in range(4)] for i in range(3))
        q = computed_once(Vector(*(Vector(*row[:3]).dot(p) + row[3] for row in rows)))
        near = jnp.abs(q.x) + jnp.abs(q.y) + jnp.abs(q.z) < jnp.asarray(_FARTHEST, dtype)
        return q, is_target, near & (number < self.count)


class Bins(NamedTuple):
    """Tables that serve every pass. Each clears only the part that it uses."""

    claims: Int[Array, " buckets"]  # the last point in each bucket
    buckets: Int[Array, " points"]
    keys: Int[Array, " points"]  # a second hash of each point's cell
    insides: tuple[Float[Array, " points"], ...]  # each point's offset from its cell's centre, by axis
    owners: Int[Array, " points"]  # of each point's cell; `points` if it has none
    counts: Int[Array, " twice_points"]  # of each cloud in turn, by owner
    slots: Int[Array, " points_and_one"]  # by owner; `slots` if its cell is not shared
    slot_owners: Int[Array, " slots_and_one"]
    moments: Float[Array, "twice_slots 10"]  # of each cloud in turn, about the cell's centre
    planes: Float[Array, "slots_and_one 4"]  # for trimming

    @staticmethod
    def empty(shape: Shape, arrays: ModuleType) -> "Bins":
        n, slots = shape.points, shape.slots
        return Bins(
            claims=arrays.zeros(_BUCKETS_PER_POINT * n + 1, jnp.int32),
            buckets=arrays.zeros(n, jnp.int32),
            keys=arrays.zeros(n, jnp.int32),
            insides=tuple(arrays.zeros(n, IN_CELL) for _ in range(3)),
            owners=arrays.zeros(n, jnp.int32),
            counts=arrays.zeros(2 * n + 2, jnp.int32),
            slots=arrays.full(n + 1, slots, jnp.int32),
            slot_owners=arrays.zeros(slots + 1, jnp.int32),
            moments=arrays.zeros((2 * slots + 2, MOMENTS), IN_CELL),
            planes=arrays.zeros((slots + 1, 4), IN_CELL),
        )


def bin_points(sample: Sample, bins: Bins, shape: Shape) -> tuple[Bins, Scalar]:
    """The tables for this sample, and the number of shared cells."""
    bins = _find_owners(sample, bins, shape)
    bins, cells = _number_shared_cells(sample, bins, shape)
    return sum_moments(sample, bins, cells, shape), cells


def _find_owners(sample: Sample, bins: Bins, shape: Shape) -> Bins:
    step, nowhere = shape.point_step, len(bins.claims) - 1
    # The largest power of two that fits, so that the answer does not depend on the padding.
    size = jnp.int32(1) << (31 - jax.lax.clz(_BUCKETS_PER_POINT * jnp.maximum(sample.count, 1)))
    strides = [(size.astype(jnp.float32) * share).astype(jnp.int32) | 1 for share in _EVEN]

    def clear(claims: Array, first: Scalar) -> Array:
        return write(claims, jnp.zeros(_BUCKETS_PER_POINT * step, jnp.int32), _BUCKETS_PER_POINT * first)

    def claim(bins: Bins, first: Scalar) -> Bins:
        number = first + numbers(step)
        points, _, present = sample.at(number)
        inside, corner = _locate(points)
        i, j, k = (value.astype(jnp.int32) for value in corner)
        bucket = computed_once(
            jnp.where(present, (i + strides[0] * j + strides[1] * k) & (size - 1), nowhere)
        )
        return bins._replace(
            claims=max_at(bins.claims, bucket, number),
            buckets=write(bins.buckets, bucket, first),
            keys=write(bins.keys, i + (j << 10) + (k << 20), first),
            insides=tuple(
                write(table, axis.astype(IN_CELL), first)
                for table, axis in zip(bins.insides, inside, strict=True)
            ),
            counts=write(bins.counts, jnp.zeros(2 * step, jnp.int32), 2 * first),
        )

    def count(bins: Bins, first: Scalar) -> Bins:
        bucket, is_target = read(bins.buckets, first, step), first + numbers(step) >= sample.taken[0]
        owner = take(bins.claims, bucket)
        same = (bucket != nowhere) & (take(bins.keys, owner) == read(bins.keys, first, step))
        owner = computed_once(jnp.where(same, owner, shape.points))
        return bins._replace(
            owners=write(bins.owners, owner, first),
            counts=add_at(bins.counts, 2 * owner + is_target.astype(jnp.int32), 1),
        )

    bins = bins._replace(claims=shape.over_points(clear, bins.claims, sample.count))
    return shape.over_points(count, shape.over_points(claim, bins, sample.count), sample.count)


def _number_shared_cells(sample: Sample, bins: Bins, shape: Shape) -> tuple[Bins, Scalar]:
    step = shape.point_step

    def number(carry: tuple[Bins, Scalar], first: Scalar) -> tuple[Bins, Scalar]:
        bins, so_far = carry
        counts = read(bins.counts, 2 * first, 2 * step).reshape(-1, 2)
        shared = computed_once(
            (jnp.minimum(counts[:, 0], counts[:, 1]) >= tuning.FEWEST_IN_CELL).astype(jnp.int32)
        )
        up_to = so_far + _running_count(shared)
        slot = computed_once(jnp.where(shared > 0, jnp.minimum(up_to - 1, shape.slots), shape.slots))
        owners = bins.slot_owners.at[slot].set(
            first + numbers(step), mode=IN_BOUNDS, wrap_negative_indices=False
        )
        return bins._replace(slots=write(bins.slots, slot, first), slot_owners=owners), up_to[-1]

    bins, cells = shape.over_points(number, (bins, jnp.int32(0)), sample.count)
    return bins, jnp.minimum(cells, shape.slots)


def sum_moments(sample: Sample, bins: Bins, cells: Scalar, shape: Shape, is_kept: Gate | None = None) -> Bins:
    step, blank = shape.point_step, jnp.zeros((2 * shape.cell_step, MOMENTS), bins.moments.dtype)

    def add(moments: Array, first: Scalar) -> Array:
        slot = take(bins.slots, read(bins.owners, first, step))
        inside = Vector(*(read(axis, first, step) for axis in bins.insides))
        slot = slot if is_kept is None else jnp.where(is_kept(slot, inside), slot, shape.slots)
        is_target = first + numbers(step) >= sample.taken[0]
        terms = as_columns([jnp.ones_like(inside.x), *inside, *inside.outer(inside).upper()])
        return add_at(moments, computed_once(2 * slot + is_target.astype(jnp.int32)), terms)

    moments = shape.over_cells(lambda moments, first: write(moments, blank, 2 * first), bins.moments, cells)
    return bins._replace(moments=shape.over_points(add, moments, sample.count))


def cell_centres(sample: Sample, bins: Bins, first: Scalar, count: int) -> Vector:
    """On the grid, for so many slots."""
    owners = sample.at(read(bins.slot_owners, first, count))[0]
    return Vector(*(axis.astype(IN_CELL) for axis in owners - _locate(owners)[0]))


def companions(
    sample: Sample, bins: Bins, number: Int[Array, " n"]
) -> tuple[Scalar, Scalar, Bool[Array, " n"]]:
    """How many points of its own cloud, and of the other, lie in each point's cell, if it has one."""
    owner, is_target = take(bins.owners, number), (number >= sample.taken[0]).astype(jnp.int32)
    own, other = (take(bins.counts, 2 * owner + side) for side in (is_target, 1 - is_target))
    return own.astype(sample.maps.dtype), other.astype(sample.maps.dtype), owner < len(bins.owners)


def _locate(p: Vector) -> tuple[Vector, Vector]:
    """Each point's offset from its cell's centre, and the cell's corner."""
    x, y = jnp.floor(p.x), jnp.floor(p.y)
    # Each column has its own floor levels, so that level ground is not split in all of them at once.
    stagger = x * _EVEN[0] + y * _EVEN[1]
    raised = computed_once(p.z + (stagger - jnp.floor(stagger)))
    z = jnp.floor(raised)
    return Vector(p.x - x - 0.5, p.y - y - 0.5, raised - z - 0.5), Vector(x, y, z)


def _running_count(flags: Int[Array, " n"]) -> Int[Array, " n"]:
    """A cumulative sum of ones and zeros, from the bits of words, since XLA's own is slow on a CPU."""
    places = jnp.arange(32, dtype=jnp.uint32)[None]
    words = computed_once((flags.reshape(-1, 32).astype(jnp.uint32) << places).sum(1, dtype=jnp.uint32))
    totals = jax.lax.population_count(words).astype(jnp.int32)
    before = computed_once(jnp.cumsum(totals, dtype=jnp.int32) - totals)
    return (
        jax.lax.population_count(words[:, None] << (31 - places)).astype(jnp.int32) + before[:, None]
    ).ravel()
