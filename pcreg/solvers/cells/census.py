"""What some points of each cloud have beside them in their cells.

It is all that a pass keeps of its bins, and it adds up over the parts of a pair that were binned apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Scalar, sum_together
from pcreg.solvers.cells.binning import Bins, Span
from pcreg.solvers.cells.claims import counts_in, lasts_in
from pcreg.solvers.cells.rounds import IN_CELL, columns_of, computed_once, evenly, take

WITNESSES = 256  # cells, or points of each cloud, that give a pass's statistics
LAST_WITNESSES = 512  # points of each cloud, on which the verdict rests


class Census(NamedTuple):
    """Of every pass."""

    cells: Scalar  # that the clouds share
    witnesses: Float[Array, "2"]  # that have a cell
    roots: Float[Array, "2"]  # their sum of one over the root of the points in it

    @staticmethod
    def of(bins: Bins, cells: Scalar, taken: Int[Array, "2"], span: Span) -> "Census":
        _, place, binned = _witnesses(bins, taken, span, WITNESSES)
        own, used = counts_in(take(bins.claims.tallies, place)).astype(IN_CELL), binned.astype(IN_CELL)
        return Census(cells, *sum_together((used, used / jnp.sqrt(jnp.maximum(own, 1)))))

    @property
    def occupancy(self) -> Scalar:
        """The sparser cloud's points in a cell. A mean of low order, which a station's crowd does not set."""
        return ((self.witnesses / jnp.maximum(self.roots, 1e-9)) ** 2).min()


class Company(NamedTuple):
    """Of a descent's last pass, for each witness. One that has no cell has no company."""

    own: Float[Array, "2 witnesses"]  # the points of its cloud in its cell, with itself
    other: Float[Array, "2 witnesses"]
    repeats: Float[Array, "2"]  # the witnesses that coincide with their cell's last point

    @staticmethod
    def of(bins: Bins, taken: Int[Array, "2"], span: Span) -> "Company":
        number, place, binned = _witnesses(bins, taken, span, LAST_WITNESSES)
        own, other = computed_once([take(bins.claims.tallies, each) for each in (place, place ^ 1)])
        last = lasts_in(own)
        is_repeat = binned & (last != number)
        here, there = (
            columns_of(bins.insides, each.ravel()) for each in (number, jnp.where(binned, last, 0))
        )
        is_repeat &= (here == there).all(0).reshape(number.shape)
        counts = (jnp.where(binned, counts_in(each), 0).astype(IN_CELL) for each in (own, other))
        return Company(*counts, is_repeat.astype(IN_CELL).sum(1))  # type: ignore[call-arg]


def witnesses_of(taken: Int[Array, "2"], most: int) -> tuple[Int[Array, "2 most"], Bool[Array, "2 most"]]:
    """Their numbers within each cloud's sample, and which are in use."""
    return evenly(taken[:, None], most)


def _witnesses(
    bins: Bins, taken: Int[Array, "2"], span: Span, most: int
) -> tuple[Int[Array, "2 most"], Int[Array, "2 most"], Bool[Array, "2 most"]]:
    """Their numbers and their places in the bins, and whether they have a cell there."""
    index, used = witnesses_of(taken, most)
    used &= (index >= span.firsts[:, None]) & (index < span.ends[:, None])
    number, used = computed_once((jnp.where(used, index + span.shifts[:, None], 0), used))
    place = computed_once(take(bins.claims.places, number))
    return number, place, used & (place > 1)
