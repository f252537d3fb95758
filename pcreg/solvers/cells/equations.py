"""The normal equations of one pass: those of the general WTLS, with one row a cell and robust weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcreg.geometry.algebra import Scalar, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.planes import Cells, Table
from pcreg.solvers.cells.regions import BLOCKS, REGIONS, SUMS, Map, RegionSums, region_terms
from pcreg.solvers.cells.rounds import (
    IN_CELL,
    Shape,
    columns,
    computed_once,
    in_cell,
    read,
    row_products,
    small_product,
    stacked,
    take,
    write,
)
from pcreg.solvers.cells.weights import Loss, Observations, Texture, cauchy, motion_rows

OBSERVED_FIELDS = 15
Observed = Float[Array, "15 slots"]  # each cell's observation, its loss's variance, its region and block


class Weighted(NamedTuple):
    observed: Observations
    block: Int[Array, " n"]
    still: Scalar  # the stability of the cell's region
    agreement: Scalar  # that, times the cell's own robust weight
    weight: Scalar

    @staticmethod
    def of(table: Observed, stable: Float[Array, " regions"], model_error: Scalar) -> "Weighted":
        """The model error is in cell sizes."""
        observed, (variance, region, block) = Observations.in_table(table), table[12:]
        still = computed_once(take(stable, region.astype(jnp.uint32)))
        agreement = computed_once(still * cauchy(observed.residual, variance))
        weight = computed_once(agreement * observed.quality / (observed.variance + model_error**2))
        return Weighted(observed, block.astype(jnp.uint32), still, agreement, weight)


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


def observe(
    table: Table,
    count: Scalar,
    observed: Observed,
    texture: Texture,
    growth: Float[Array, "2"],
    loss: Loss,
    maps: tuple[Map, Map],
    shape: Shape,
) -> tuple[Observed, RegionSums]:
    """The loss is in cell sizes, and the maps are those of the regions and of the blocks."""
    growth, loss, maps = computed_once(in_cell((growth, loss, maps)))

    def add(carry: tuple[Observed, RegionSums], first: Scalar) -> tuple[Observed, RegionSums]:
        cells = Cells.of(computed_once(read(table, first, shape.cell_step, 1)))
        each = Observations.of(cells, texture, growth)
        variance, places = loss.variance(each), [each.place(cells.position) for each in maps]
        rows = stacked((each, variance, [place.astype(IN_CELL) for place in places]))
        return write(carry[0], rows, first, 1), shape.add_rows(
            carry[1], places[0], columns(region_terms(cells, each, variance))
        )

    return shape.over_cells(add, (observed, jnp.zeros((REGIONS, SUMS), IN_CELL)), count)


def form_equations(
    table: Table,
    observations: Observed,
    count: Scalar,
    stable: Float[Array, " regions"],
    growth: Float[Array, "2"],
    model_error: Scalar,
    shape: Shape,
) -> Equations:
    def add(sums: list[Array], first: Scalar) -> list[Array]:
        cells, rows = computed_once([read(each, first, shape.cell_step, 1) for each in (table, observations)])
        cells = Cells.of(cells)
        observed, block, still, agreement, weight = Weighted.of(rows, stable, model_error)
        cross, askew = _cross(cells, observed, weight)
        score = agreement * weight * observed.residual**2 / jnp.maximum(observed.quality, 1e-9)
        excess = weight * (cells.source_roughness - cells.target_roughness)
        terms = cells.used, still * cells.used, agreement * cells.used, score, weight, excess, excess**2
        tally = jnp.stack(
            sum_together((*terms, weight * cells.roughness, weight * (2 * agreement - 1), weight * askew))
        )
        # Level ground leaves a slide a millionth of the weight, which only full precision tells from none.
        precise = rows[:10].astype(shape.dtype)
        return [
            sums[0] + row_products(precise * weight.astype(shape.dtype)[None], precise),
            sums[1] + cross.astype(shape.dtype),
            sums[2] + tally.astype(shape.dtype),
            shape.add_rows(sums[3], block, columns(rows[:9] * (weight * observed.residual)[None])),
        ]

    zeros = [jnp.zeros(each, shape.dtype) for each in ((10, 10), (7, 7), 10)]
    products, cross, tally, pulls = shape.over_cells(add, [*zeros, jnp.zeros((BLOCKS, 9), IN_CELL)], count)
    pulls, grown = pulls.astype(shape.dtype), growth
    prior = 1.0  # a surface rises by about as much as it thickens
    a, b, c = products[7, 7] + prior, products[7, 8], products[8, 8] + prior
    inverse = computed_once(jnp.stack([c, -b, -b, a]).reshape(2, 2) / (a * c - b * b))
    coupling = products[7:9, :7]
    growth, slope = (
        small_product(inverse, products[7:9, 9] - prior * grown),
        small_product(inverse, coupling),
    )
    equations = Equations(
        products[:7, :7],
        small_product(coupling.T, slope),
        products[:7, 9] - small_product(growth, coupling),
        pulls[:, :7] - small_product(pulls[:, 7:], slope),
        tally[8] / (tally[4] + 1e-30),
        (cross + cross.T) / 2,
        tally[9],
        growth,
        slope,
        small_product(grown, coupling),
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
    return computed_once(equations)


def _cross(cells: Cells, observed: Observations, weight: Scalar) -> tuple[Float[Array, "7 7"], Scalar]:
    """Each cloud's own normal has a part along the cell's, and a lean. Only like parts are multiplied.

    The mixed products would average to nothing, but a scanner's range noise leans all its lines one way.
    Second comes each cell's largest squared slope that is made of two leans, and so is no relief.
    """
    owns = cells.source_normal, cells.target_normal
    cosines = computed_once([own.dot(cells.normal) for own in owns])
    source, target = computed_once(
        [own - cells.normal * cosine for own, cosine in zip(owns, cosines, strict=True)]
    )
    leans = [motion_rows(cells.position, lean) for lean in (source, target)]
    along = row_products(observed.rows * (weight * cosines[0] * cosines[1])[None], observed.rows)
    leaning = row_products(leans[0] * weight[None], leans[1])
    return along + leaning, (jnp.sqrt(source.squared() * target.squared()) + source.dot(target)) / 2
