"""The pose's covariance, from how far it would move were each block of the map left out.

That needs no second registration: a block's pull and its part of the normal matrix give the move. It sees
whatever makes blocks disagree, such as noise, drift and change. What all blocks share is bounded apart.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcreg.geometry.algebra import Scalar
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.equations import Observed, Weighted
from pcreg.solvers.cells.passes import Pass
from pcreg.solvers.cells.regions import BLOCKS
from pcreg.solvers.cells.rounds import Shape, columns, computed_once, numbers, read, small_product
from pcreg.solvers.cells.squares import Square, sandwiched, whitener
from pcreg.solvers.cells.state import Problem

_PRIOR_FREEDOMS = 4.0  # that the cells' own scatter counts for, so that a few blocks cannot agree by luck
_LEAST_FIRMNESS = 0.3  # residuals with no peak have none

BlockNormals = Float[Array, "blocks 7 7"]


def block_normals(seen: Pass, observed: Observed, shape: Shape) -> BlockNormals:
    """Each block's part of the pass's normal matrix."""

    def add(sums: Array, first: Scalar) -> Array:
        own = computed_once(read(observed, first, shape.cell_step, 1))
        weighted = Weighted.of(own, seen.ground.stable, seen.model_error)
        row = columns((weighted.observed.rows * jnp.sqrt(weighted.weight)[None]).astype(shape.dtype))
        return shape.add_rows(sums, weighted.block, lambda k: row(k)[:, None] * row(k)[None])

    return shape.over_cells(add, jnp.zeros((BLOCKS, 7, 7), shape.dtype), seen.count)


def random_covariance(seen: Pass, scores: Float[Array, "blocks 7"], normals: BlockNormals) -> Square:
    # In this basis the normal matrix is the identity, so a block's part of it is its leverage.
    basis = seen.directions.determined
    pulls, parts = small_product(scores, basis), _in_basis(normals, basis)
    # Growth has taken some of the information, so the parts add up to more.
    whiten = whitener(parts.sum(0) + 1e-9 * jnp.eye(7, dtype=basis.dtype))
    leverages = _in_basis(parts, whiten)
    pulls -= small_product(parts, computed_once(small_product(whiten, small_product(pulls.sum(0), whiten))))
    # A block's pull cannot show the part of its error that the pose has followed. The others speak for that.
    followed = small_product(leverages.reshape(-1, 7).T, leverages.reshape(-1, 7))
    freedoms = jnp.maximum(jnp.trace(leverages.sum(0) - followed), 0)
    spread = ((pulls**2).sum() + _PRIOR_FREEDOMS * seen.equations.dispersion) / (freedoms + _PRIOR_FREEDOMS)
    # A robust loss pulls back less than its weights say, so the pose wanders further.
    firmness = jnp.maximum(seen.equations.firmness, _LEAST_FIRMNESS)
    middle = (small_product(pulls.T, pulls) + spread * followed) * (seen.size**2 / firmness)
    return small_product(small_product(seen.directions.errors, middle), seen.directions.errors.T)


def _in_basis(normals: BlockNormals, basis: Square) -> BlockNormals:
    return jax.vmap(sandwiched, (0, None))(normals, basis)


def scale_score(seen: Pass, scores: Float[Array, "blocks 7"], normals: BlockNormals) -> Scalar:
    """The blocks' mean pull on the scale, beyond what the determined motions explain, over its own error."""
    basis = seen.directions.determined
    stretch = (numbers(7) == 6) - small_product(basis, small_product(seen.equations.normal[6], basis))
    pulls, weights = small_product(scores, stretch), small_product(small_product(normals, stretch), stretch)
    left = pulls - weights * (pulls.sum() / (weights.sum() + 1e-30))
    return jnp.abs(pulls.sum()) / jnp.sqrt(
        (left**2).sum() + seen.equations.dispersion * weights.sum() + 1e-30
    )


def shared_covariance(problem: Problem, seen: Pass) -> Square:
    """Of the biases: where in a thicker cloud the surface lies, rounded heights, and growth."""
    thickness = tuning.THICKNESS_BIAS * seen.equations.excess_thickness * seen.size
    rise = jnp.where(numbers(7) == 2, jnp.hypot(thickness, problem.frame.rounding_bias), 0)
    rise -= seen.directions.degenerate_part(rise, seen.metric)
    determined = seen.directions.determined
    grown = small_product(determined, small_product(seen.equations.growth_load, determined))
    grown *= tuning.GROWTH_ERROR * seen.size
    return rise[:, None] * rise[None] + grown[:, None] * grown[None]
