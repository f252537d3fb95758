"""The normal equations of one pass: those of the general WTLS, with one row a cell and robust weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from pcreg.geometry.algebra import Scalar, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.planes import Cells, Table
from pcreg.solvers.cells.regions import BLOCKS, REGIONS, SUMS, Map, RegionSums, region_terms
from pcreg.solvers.cells.rounds import Shape, add_at, computed_once, small_product, take
from pcreg.solvers.cells.weights import Loss, Observations, Texture, cauchy
from pcreg.solvers.methods.wtls_general import design_rows
from pcreg.transform import product


class Weighing(NamedTuple):
    """All that sets a cell's weight in one pass."""

    size: Scalar
    texture: Texture
    growth: Float[Array, "2"]
    loss: Loss
    regions: Map

    def observe(self, cells: Cells) -> tuple[Observations, Scalar]:
        observed = Observations.of(cells, self.texture, self.growth)
        return observed, self.loss.variance(observed, self.size)

    def weigh(self, cells: Cells, stable: Float[Array, " regions"]) -> "Weighted":
        observed, variance = self.observe(cells)
        still = jnp.where(cells.used, take(stable, self.regions.place(cells.position)), 0)
        agreement = computed_once(still * cauchy(observed.residual, variance))
        return Weighted(
            observed,
            still,
            agreement,
            agreement * observed.quality / (observed.variance + (self.loss.model_error / self.size) ** 2),
        )


class Weighted(NamedTuple):
    observed: Observations
    still: Scalar  # the stability of the cell's region
    agreement: Scalar  # that, times the cell's own robust weight
    weight: Scalar


class Equations(NamedTuple):
    """For a motion in cell sizes, and two unknowns of growth."""

    normal: Float[Array, "7 7"]
    absorbed: Float[Array, "7 7"]  # the part of it that is lost when growth is eliminated
    gradient: Float[Array, "7"]  # with growth eliminated
    scores: Float[Array, "blocks 7"]  # each block's part of that
    firmness: Scalar  # the slope of the robust loss, over its weight
    cross: Float[Array, "7 7"]  # the normal matrix with one factor from each cloud's own normals
    askew: Scalar  # the most of that which can come from own normals that lean in different directions
    growth: Float[Array, "2"]  # its step were there no motion
    growth_slope: Float[Array, "2 7"]  # and how a motion lessens that
    growth_load: Float[Array, "7"]  # the part of the gradient that growth has explained
    cells: Scalar
    stable_cells: Scalar
    agreeing_cells: Scalar
    dispersion: Scalar  # the variance of unit weight
    thickness: Scalar  # the standard deviation about the planes, as the cells are weighted
    excess_thickness: Scalar  # what one cloud has beyond the other, and beyond chance


def judge_regions(table: Table, count: Scalar, weighing: Weighing, shape: Shape) -> RegionSums:
    def add(sums: RegionSums, first: Scalar) -> RegionSums:
        cells = Cells.round_of(table, count, first, shape)
        return add_at(
            sums, weighing.regions.place(cells.position), region_terms(cells, *weighing.observe(cells))
        )

    return shape.over_cells(add, jnp.zeros((REGIONS, SUMS), shape.dtype), count)


def form_equations(
    table: Table,
    count: Scalar,
    weighing: Weighing,
    stable: Float[Array, " regions"],
    blocks: Map,
    shape: Shape,
) -> Equations:
    def add(sums: list[Array], first: Scalar) -> list[Array]:
        cells = Cells.round_of(table, count, first, shape)
        observed, still, agreement, weight = weighing.weigh(cells, stable)
        weight = computed_once(weight)
        columns = jnp.concatenate([observed.rows, observed.growth_rows, observed.residual[None]])
        cross, askew = _cross(cells, observed, weight)
        score = agreement * weight * observed.residual**2 / jnp.maximum(observed.quality, 1e-9)
        source_roughness, target_roughness = cells.own_roughness()
        excess = weight * (source_roughness - target_roughness)
        terms = cells.used.astype(score.dtype), still, agreement, score, weight, excess, excess**2
        tally = jnp.stack(
            sum_together((*terms, weight * cells.roughness, weight * (2 * agreement - 1), weight * askew))
        )
        pulls = computed_once((columns[:9] * (weight * observed.residual)[None]).T)
        return [
            sums[0] + product(columns * weight[None], columns.T),
            sums[1] + cross,
            sums[2] + tally,
            add_at(sums[3], blocks.place(cells.position), pulls),
        ]

    zeros = [jnp.zeros(each, shape.dtype) for each in ((10, 10), (7, 7), 10, (BLOCKS, 9))]
    products, cross, tally, pulls = shape.over_cells(add, zeros, count)
    prior = 1.0  # a surface rises by about as much as it thickens
    a, b, c = products[7, 7] + prior, products[7, 8], products[8, 8] + prior
    inverse = jnp.stack([c, -b, -b, a]).reshape(2, 2) / (a * c - b * b)
    coupling = products[7:9, :7]
    growth, slope = (
        small_product(inverse, products[7:9, 9] - prior * weighing.growth),
        small_product(inverse, coupling),
    )
    return Equations(
        products[:7, :7],
        small_product(coupling.T, slope),
        products[:7, 9] - small_product(growth, coupling),
        pulls[:, :7] - small_product(pulls[:, 7:], slope),
        tally[8] / (tally[4] + 1e-30),
        (cross + cross.T) / 2,
        tally[9],
        growth,
        slope,
        small_product(weighing.growth, coupling),
        tally[0],
        tally[1],
        tally[2],
        jnp.maximum(tally[3] / jnp.maximum(tally[2], 1), 1e-4),
        jnp.sqrt(tally[7] / (tally[4] + 1e-30)),
        jnp.sign(tally[5])
        * jnp.sqrt(
            jnp.maximum(jnp.abs(tally[5]) - tuning.SIGNIFICANT * jnp.sqrt(tally[6]), 0) / (tally[4] + 1e-30)
        ),
    )


def _cross(cells: Cells, observed: Observations, weight: Scalar) -> tuple[Float[Array, "7 7"], Scalar]:
    """Each cloud's own normal has a part along the cell's, and a lean. Only like parts are multiplied.

    The mixed products would average to nothing, but a scanner's range noise leans all its lines one way.
    Second comes each cell's largest squared slope that is made of two leans, and so is no relief.
    """
    owns = cells.source_normal, cells.target_normal
    cosines = [own.dot(cells.normal) for own in owns]
    source, target = (own - cells.normal * cosine for own, cosine in zip(owns, cosines, strict=True))
    along = product(observed.rows * (weight * cosines[0] * cosines[1])[None], observed.rows.T)
    leaning = product(
        design_rows(cells.position, source) * weight[None], design_rows(cells.position, target).T
    )
    return along + leaning, (jnp.sqrt(source.squared() * target.squared()) + source.dot(target)) / 2
