"""Judge the ground by regions of the map. Change is coherent in space, which single cells cannot show.

Regions are a few cells across. Blocks, a few dozen in all, show a movement that is lost in a region's noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Matrix, Scalar, Vector, best_of, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.planes import Cells
from pcreg.solvers.cells.rounds import (
    Shape,
    columns,
    computed_once,
    in_cell,
    numbers,
    read,
    stacked,
    take,
    write,
)
from pcreg.solvers.cells.weights import Observations, least_clear, motion_rows

REGIONS, BLOCKS = 1024, 64  # at most
SUMS = 13
_REGIONS_PER_ROUND = 128
_ISOTROPY = 0.03  # of a region's weight, added in every direction; flat ground then tests only its height

RegionSums = Float[Array, "regions 13"]


class Map(NamedTuple):
    """Rows and columns of squarish places. A point beyond them belongs to the nearest."""

    low: Float[Array, "2"]
    sides: Float[Array, "2"]
    shape: Int[Array, "2"]

    @staticmethod
    def over(low: Float[Array, "2"], extent: Float[Array, "2"], least_side: Scalar, most: int) -> "Map":
        side = jnp.maximum(least_side, jnp.sqrt(extent[0] * extent[1] / most))
        across = jnp.clip(jnp.floor(extent[1] / side + 0.5), 1, most)
        along = jnp.clip(jnp.floor(extent[0] / side + 0.5), 1, jnp.floor(most / across))
        shape = computed_once(jnp.fmax(jnp.stack([along, across]), 1))
        return computed_once(Map(low, extent / shape, shape.astype(jnp.int32)))

    def split(self, parts: int) -> "Map":
        return Map(self.low, self.sides / parts, self.shape * parts)

    def holds(self, p: Vector) -> Bool[Array, " n"]:
        low, high = self.low, self.low + self.sides * self.shape.astype(self.sides.dtype)
        return (p.x > low[0]) & (p.x < high[0]) & (p.y > low[1]) & (p.y < high[1])

    def centres(self, heights: Float[Array, " regions"], first: Scalar = 0) -> Vector:
        number, across = (
            (first + numbers(len(heights))).astype(heights.dtype),
            self.shape[1].astype(heights.dtype),
        )
        row = jnp.floor((number + 0.5) / jnp.maximum(across, 1))
        x, y = (self.low[k] + (at + 0.5) * self.sides[k] for k, at in enumerate((row, number - row * across)))
        return Vector(x, y, heights)

    def row_and_column(self, p: Vector) -> list[Int[Array, " n"]]:
        return [
            jnp.clip(((value - self.low[axis]) / self.sides[axis]).astype(jnp.int32), 0, self.shape[axis] - 1)
            for axis, value in enumerate((p.x, p.y))
        ]

    def place(self, p: Vector) -> Int[Array, " n"]:
        row, column = self.row_and_column(p)
        return computed_once((row * self.shape[1] + column).astype(jnp.uint32))


class Ground(NamedTuple):
    """What stood still. Each block is one observation, of its regions that did, along its mean normal."""

    stable: Float[Array, " regions"]  # from 1 for a region that stood still to 0 for one that moved
    blocks: Observations
    positions: Vector
    overdispersion: Scalar  # the blocks' misfit, in that of independent cells


def region_terms(cells: Cells, observed: Observations, variance: Scalar) -> Float[Array, "13 n"]:
    """Each cell's share in the score test of a shift of its region."""
    precision = computed_once(jnp.sqrt(observed.quality / variance))
    sigmas = jnp.clip(observed.residual / jnp.sqrt(variance), -tuning.SIGNIFICANT, tuning.SIGNIFICANT)
    row, sigmas = computed_once((cells.normal * precision, sigmas))
    terms = (
        *(row * sigmas),
        *row.outer(row).upper(),
        precision,
        precision * cells.position.z,
        cells.source_count,
        cells.target_count,
    )
    return stacked(terms)


def heights(sums: RegionSums) -> Scalar:
    return sums[:, 10] / jnp.maximum(sums[:, 9], 1e-12)


def shared_points(sums: RegionSums) -> Float[Array, "regions 2"]:
    return sums[:, 11:]


def judge_ground(sums: RegionSums, regions: Map, blocks: Map, shape: Shape) -> Ground:
    regions, blocks = computed_once(in_cell((regions, blocks)))
    step = _REGIONS_PER_ROUND if shape.in_rounds else REGIONS

    def add(carry: list[Array], first: Scalar) -> list[Array]:
        own = computed_once(read(sums, first, step).T)
        stable = computed_once(_still(computed_once(_shift_test(own))))
        centres = computed_once(regions.centres(heights(own.T), first))
        block = blocks.place(centres)
        terms = stacked((own[:10], centres * own[9])) * stable[None]
        return [
            write(carry[0], stable, first),
            write(carry[1], block, first),
            shape.add_rows(carry[2], block, columns(terms)),
        ]

    nothing = [
        jnp.zeros(REGIONS, sums.dtype),
        jnp.zeros(REGIONS, jnp.uint32),
        jnp.zeros((BLOCKS, SUMS), sums.dtype),
    ]
    stable, block, totals = shape.sweep(add, nothing, regions.shape.prod(dtype=jnp.int32), step)
    totals = computed_once(totals.T)
    information = Matrix.symmetric(*totals[3:9])
    normal = computed_once(
        computed_once(
            best_of([information.x.x, information.y.y, information.z.z], list(information))
            * (1 / (information.trace() + 1e-12))
        ).unit()
    )
    weight = computed_once(normal.dot(information.apply(normal)) + 1e-12)
    positions = Vector(*computed_once(totals[10:] / jnp.maximum(totals[9:10], 1e-12)))
    # A block of few cells is no more to be trusted than they are.
    cells = totals[9] ** 2 / (information.trace() + 1e-12)
    observed = computed_once(
        Observations(
            motion_rows(positions, normal),
            jnp.zeros((2, BLOCKS), weight.dtype),
            normal.dot(Vector(*totals[:3])) / weight,
            1 / weight + tuning.LEAST_SIGMA**2,
            cells / (cells + tuning.FEW),
        )
    )
    factors = jnp.asarray(np.square(tuning.OVERDISPERSIONS), weight.dtype)
    factor = factors[least_clear(observed, observed.variance[None] * factors[:, None])]
    chi_squared = observed.residual**2 / observed.variance
    still = computed_once(_still(chi_squared / factor))
    misfit, count = sum_together((observed.quality * still * chi_squared, observed.quality * still))
    return Ground(stable * take(still, block), observed, positions, misfit / jnp.maximum(count, 1))


def _shift_test(sums: Float[Array, "13 regions"]) -> Scalar:
    """The χ² of each region's shift."""
    score, information = Vector(*sums[:3]), Matrix.symmetric(*sums[3:9])
    total = information.trace() + 1e-12
    inverse = (information * (1 / total)).plus_identity(_ISOTROPY).inverse()
    cells = sums[9] ** 2 / total  # that count, since a few precise ones may outweigh the rest
    return score.dot(inverse.apply(score)) / total / (1 + tuning.CORRELATION * cells)


def _still(chi_squared: Scalar) -> Scalar:
    return 1 / (1 + (chi_squared / tuning.SIGNIFICANT**2) ** 4)
