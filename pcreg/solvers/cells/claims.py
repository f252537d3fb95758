"""Number the cells that points fall in, in the order that they are met, with a hash table and no sort.

A bucket belongs to the first cell that claims it, and another that falls in it is left out. Cells are
numbered from 1, and 0 stands for none. A point's place is twice its cell's number, and 1 more in the target.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from pcreg.geometry.algebra import Scalar, Vector
from pcreg.solvers.cells.rounds import (
    IN_BOUNDS,
    POINTS_PER_TURN,
    Shape,
    add_at,
    computed_once,
    entry,
    in_turn,
    read,
    running_count,
    take,
    write,
)

# Multiples of these two fill the unit square more evenly than those of any others.
EVEN = 0.7548776662, 0.5698402910
_BUCKETS_PER_POINT = 3  # at most; a few cells in a hundred then collide
_TAG_BITS = 10  # of a second hash, which tells cells in one bucket apart; the other 22 hold a number
_TAG_FACTORS = 0x2545F491, 0x61C88647, 0x4F6CDD1D  # odd, and with no pattern in their bits
INDEX = jnp.uint32  # a signed one costs XLA two more instructions at each use
_COUNT_BITS = 8  # the other 24 of a tally hold a point's number
MOST_COUNTED = 2**_COUNT_BITS - 1


class Claims(NamedTuple):
    """Tables that serve every pass. Each clears only the part that it uses."""

    buckets: UInt32[Array, " buckets"]  # 0 if free, or else a cell's number and its tag
    places: UInt32[Array, " points"]
    tallies: UInt32[Array, " places"]  # the last point in each, and how many there are
    cells: Scalar  # the highest number so far

    @staticmethod
    def empty(shape: Shape, arrays: ModuleType) -> "Claims":
        sizes = (
            1 << (_BUCKETS_PER_POINT * shape.points).bit_length() - 1,
            shape.points,
            2 * (shape.points + shape.point_step),
            (),
        )
        return Claims(*(arrays.zeros(size, INDEX) for size in sizes))

    def cleared(self, points: Scalar, shape: Shape) -> "Claims":
        step = min(4 * shape.point_step, len(self.buckets))

        def clear(buckets: Array, first: Scalar) -> Array:
            return write(buckets, jnp.zeros(step, INDEX), first)

        buckets = shape.sweep(clear, self.buckets, _bucket_count(points), step)
        # The first bucket takes the points that are not there, and belongs to no cell.
        return self._replace(buckets=write(buckets, jnp.ones(1, INDEX), 0), cells=INDEX(0))

    def with_points(
        self,
        first: Scalar,
        corners: Vector,
        present: Bool[Array, " n"],
        counts: Int[Array, "2"],
        shape: Shape,
    ) -> "Claims":
        """With a round of points, numbered from `first`. `counts` are the source's, and both clouds'."""
        size = _bucket_count(counts[1])
        strides = [(size.astype(jnp.float32) * share).astype(jnp.int32) | 1 for share in EVEN]
        i, j, k = corners
        # The origin's cell is among the points, and is kept away from the first bucket.
        bucket = jnp.where(present, (i + strides[0] * j + strides[1] * k + (size >> 1)) & (size - 1), 0)
        tag = corners.dot(Vector(*_TAG_FACTORS)).astype(INDEX) >> (32 - _TAG_BITS)
        claim = _in_turn if shape.in_one_function else _at_once
        return claim(self, first.astype(INDEX), bucket.astype(INDEX), tag, counts[0].astype(INDEX))


def counts_in(tallies: UInt32[Array, "*n"]) -> UInt32[Array, "*n"]:
    """Up to MOST_COUNTED."""
    return tallies & MOST_COUNTED


def lasts_in(tallies: UInt32[Array, "*n"]) -> Int[Array, "*n"]:
    return (tallies >> _COUNT_BITS).astype(jnp.int32)


def _bucket_count(points: Scalar) -> Scalar:
    """The largest power of two that fits, so that the answer does not depend on the padding."""
    return jnp.int32(1) << (31 - jax.lax.clz(_BUCKETS_PER_POINT * jnp.maximum(points, 1)))


def _in_turn(claims: Claims, first: Scalar, buckets: Array, tags: Array, first_target: Scalar) -> Claims:
    """A CPU scatters one point at a time anyway, so one such loop does all. It has few tables to carry."""
    count = len(buckets)

    def claim(point: Scalar, claims: Claims) -> Claims:
        key = computed_once(entry(claims.places, point))
        bucket, tag = key >> _TAG_BITS, key % 2**_TAG_BITS
        held = computed_once(entry(claims.buckets, bucket))
        cells = claims.cells + (held == 0).astype(INDEX)
        held = jnp.where(held == 0, cells << _TAG_BITS | tag, held)
        place = jnp.where(held % 2**_TAG_BITS == tag, 2 * (held >> _TAG_BITS), 0)
        held, cells, place = computed_once((held, cells, place + (point >= first_target).astype(INDEX)))
        tally = point << _COUNT_BITS | jnp.minimum(
            counts_in(read(claims.tallies, place, 1)) + 1, MOST_COUNTED
        )
        tables = zip(claims[:3], (held[None], place[None], tally), (bucket, point, place), strict=True)
        return Claims(*(write(*each) for each in tables), cells)  # type: ignore[call-arg]

    claims = claims._replace(
        places=write(claims.places, buckets << _TAG_BITS | tags, first),
        tallies=write(claims.tallies, jnp.zeros(2 * count, INDEX), 2 * claims.cells + 2),
    )
    return in_turn(claim, claims, first, count, POINTS_PER_TURN)


def _at_once(claims: Claims, first: Scalar, buckets: Array, tags: Array, first_target: Scalar) -> Claims:
    """The same tables, from steps that each take the round's points side by side."""
    count, number = len(buckets), jnp.arange(len(buckets), dtype=INDEX)
    held = computed_once(take(claims.buckets, buckets))
    # A free bucket goes to the highest bid, which is that of the first point in it.
    bids = claims.buckets.at[buckets].max(jnp.where(held == 0, count - number, 0), mode=IN_BOUNDS)
    founders = computed_once(jnp.where(held == 0, count - take(bids, buckets), number))
    cells = claims.cells + running_count((held == 0) & (founders == number)).astype(INDEX)
    held = computed_once(jnp.where(held == 0, take(cells << _TAG_BITS | tags, founders), held))
    places = jnp.where(held % 2**_TAG_BITS == tags, 2 * (held >> _TAG_BITS), 0)
    places = computed_once(places + (first + number >= first_target).astype(INDEX))

    tallies = write(claims.tallies, jnp.zeros(2 * count, INDEX), 2 * claims.cells + 2)
    before = computed_once(counts_in(take(tallies, places)))
    tallies = add_at(tallies.at[places].set(before, mode=IN_BOUNDS), places, 1)
    own = computed_once((first + number) << _COUNT_BITS | jnp.minimum(take(tallies, places), MOST_COUNTED))
    return Claims(
        bids.at[buckets].set(held, mode=IN_BOUNDS),
        write(claims.places, places, first),
        tallies.at[places].max(own, mode=IN_BOUNDS),
        cells[-1],
    )
