"""Judge the ground by regions of the map. Change is coherent in space, which single cells cannot show.

Regions are a few cells across. Blocks, a few dozen in all, show a movement that is lost in a region's noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Matrix, Scalar, Vector, as_columns, best_of, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.planes import Cells
from pcreg.solvers.cells.rounds import add_at, computed_once, numbers, take
from pcreg.solvers.cells.weights import Observations, least_clear
from pcreg.solvers.methods.wtls_general import design_rows

REGIONS, BLOCKS = 1024, 64  # at most
SUMS = 13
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
        shape = jnp.nan_to_num(jnp.stack([along, across]), nan=1)
        return Map(low, extent / shape, shape.astype(jnp.int32))

    def split(self, parts: int) -> "Map":
        return Map(self.low, self.sides / parts, self.shape * parts)

    def holds(self, p: Vector) -> Bool[Array, " n"]:
        low, high = self.low, self.low + self.sides * self.shape.astype(self.sides.dtype)
        return (p.x > low[0]) & (p.x < high[0]) & (p.y > low[1]) & (p.y < high[1])

    def centres(self, heights: Float[Array, " regions"]) -> Vector:
        number, columns = numbers(len(heights)).astype(heights.dtype), self.shape[1].astype(heights.dtype)
        row = jnp.floor((number + 0.5) / jnp.maximum(columns, 1))
        x, y = (
            self.low[k] + (at + 0.5) * self.sides[k] for k, at in enumerate((row, number - row * columns))
        )
        return Vector(x, y, heights)

    def row_and_column(self, p: Vector) -> list[Int[Array, " n"]]:
        return [
            jnp.clip(((value - self.low[axis]) / self.sides[axis]).astype(jnp.int32), 0, self.shape[axis] - 1)
            for axis, value in enumerate((p.x, p.y))
        ]

    def place(self, p: Vector) -> Int[Array, " n"]:
        row, column = self.row_and_column(p)
        return computed_once(row * self.shape[1] + column)


class Ground(NamedTuple):
    """What stood still. Each block is one observation, of its regions that did, along its mean normal."""

    stable: Float[Array, " regions"]  # from 1 for a region that stood still to 0 for one that moved
    blocks: Observations
    positions: Vector
    overdispersion: Scalar  # the blocks' misfit, in that of independent cells


def region_terms(cells: Cells, observed: Observations, variance: Scalar) -> Float[Array, "n 13"]:
    """Each cell's share in the score test of a shift of its region."""
    precision = computed_once(jnp.sqrt(observed.quality / variance))
    sigmas = jnp.clip(observed.residual / jnp.sqrt(variance), -tuning.SIGNIFICANT, tuning.SIGNIFICANT)
    row = cells.normal * precision
    terms = (
        *(row * sigmas),
        *row.outer(row).upper(),
        precision,
        precision * cells.position.z,
        cells.source_count,
        cells.target_count,
    )
    return as_columns(computed_once(terms))


def heights(sums: RegionSums) -> Scalar:
    return sums[:, 10] / jnp.maximum(sums[:, 9], 1e-12)


def shared_points(sums: RegionSums) -> Float[Array, "regions 2"]:
    return sums[:, 11:]


def judge_ground(sums: RegionSums, regions: Map, blocks: Map) -> Ground:
    stable, centres = computed_once(_still(_shift_test(sums))), regions.centres(heights(sums))
    block = blocks.place(centres)
    terms = jnp.column_stack([sums[:, :10], *(centres * sums[:, 9])]) * stable[:, None]
    totals = computed_once(add_at(jnp.zeros((BLOCKS, SUMS), terms.dtype), block, terms).T)

    information = Matrix.symmetric(*totals[3:9])
    normal = computed_once(
        best_of([information.x.x, information.y.y, information.z.z], list(information)).unit()
    )
    weight = normal.dot(information.apply(normal)) + 1e-12
    positions = Vector(*totals[10:]) * (1 / jnp.maximum(totals[9], 1e-12))
    # A block of few cells is no more to be trusted than they are.
    cells = totals[9] ** 2 / (information.trace() + 1e-12)
    observed = computed_once(
        Observations(
            design_rows(positions, normal),
            jnp.zeros((2, BLOCKS), weight.dtype),
            normal.dot(Vector(*totals[:3])) / weight,
            1 / weight + tuning.LEAST_SIGMA**2,
            cells / (cells + tuning.FEW),
        )
    )
    factors = jnp.asarray(np.square(tuning.OVERDISPERSIONS), weight.dtype)
    factor = factors[least_clear(observed, observed.variance[None] * factors[:, None])]
    chi_squared = observed.residual**2 / observed.variance
    still = _still(chi_squared / factor)
    misfit, count = sum_together((observed.quality * still * chi_squared, observed.quality * still))
    return Ground(stable * take(still, block), observed, positions, misfit / jnp.maximum(count, 1))


def _shift_test(sums: RegionSums) -> Scalar:
    """The χ² of each region's shift."""
    score, information = Vector.of(sums[:, :3]), Matrix.symmetric(*(sums[:, k] for k in range(3, 9)))
    total = information.trace() + 1e-12
    inverse = (information * (1 / total)).plus_identity(_ISOTROPY).inverse()
    cells = sums[:, 9] ** 2 / total  # that count, since a few precise ones may outweigh the rest
    return score.dot(inverse.apply(score)) / total / (1 + tuning.CORRELATION * cells)


def _still(chi_squared: Scalar) -> Scalar:
    return 1 / (1 + (chi_squared / tuning.SIGNIFICANT**2) ** 4)
