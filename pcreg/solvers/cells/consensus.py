"""Let regions propose poses, and keep the one that most ground agrees with.

A robust loss alone takes moved ground at one edge for a tilt. So seeds all over the map each fit the
ground around them, and then all the ground under a loss that tightens to the noise. The cells stay as
they are, which makes this one batch of small linear fits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcreg.geometry.algebra import Scalar, Vector
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.frame import Frame
from pcreg.solvers.cells.rounds import Shape, combined, computed_once, read, row_products, small_product
from pcreg.solvers.cells.squares import Square, whitener
from pcreg.solvers.cells.weights import Observations, cauchy, model_error


class Consensus(NamedTuple):
    motion: Float[Array, "7"]  # in cell sizes; zero unless another pose is clearly better
    has_rival: Bool[Array, ""]  # about as much other ground agrees with another pose
    model_error: Scalar  # that is left at the winning pose


Voters = tuple[Observations, Vector, Scalar]  # with their positions, and their number before the padding


def find_consensus(
    cells: Voters, blocks: Voters, frame: Frame, basis: Square, metric: Square, rounding: Scalar, shape: Shape
) -> Consensus:
    """Cells vote first. Blocks can show a movement that is lost in a cell's noise, as under forest."""

    def padded(few: Array, many: Array) -> Array:
        spare = [(0, most - own) for own, most in zip(few.shape, many.shape, strict=True)]
        return jnp.stack([many, jnp.pad(few, spare) if spare else few])

    motions, rivals, errors = jax.lax.map(
        lambda voters: _vote(voters, frame, basis, metric, rounding, shape),
        jax.tree.map(padded, blocks, cells),
    )
    by_cells = motions[0].any()
    # Where even the cells fit only loosely, blocks that disagree are more of that misfit, and no rival.
    has_rival = rivals[0] | (rivals[1] & ~by_cells & (errors[0] < tuning.EXACT))
    return Consensus(jnp.where(by_cells, motions[0], motions[1]), has_rival, errors[0])


def _vote(
    voters: Voters, frame: Frame, basis: Square, metric: Square, rounding: Scalar, shape: Shape
) -> Consensus:
    observed, position, count = voters
    observed = observed._replace(variance=observed.variance + 1e-12)
    dtype, step = metric.dtype, shape.cell_step if shape.in_rounds else len(observed.residual)
    rows = combined(basis.T, observed.rows)
    products = (rows[:, None] * jnp.concatenate([rows, observed.residual[None]])[None]).reshape(56, -1)
    # What a seed's ground leaves free stays where it is.
    damping = small_product(small_product(basis.T, metric), basis) / (
        tuning.LONGEST_STEP / tuning.SIGNIFICANT
    ) ** 2 + 1e-9 * jnp.eye(7, dtype=dtype)
    windows, products = computed_once((_windows(position, frame), products))

    def agreement(moves: Float[Array, "seeds n"], scale: Scalar) -> Float[Array, "seeds n"]:
        variance = observed.variance + scale**2
        return cauchy(observed.residual[None] - moves, variance[None]) ** 2

    def refit(motions: Array, stage: tuple[Scalar, Scalar]) -> tuple[Array, None]:
        scale, is_local = stage
        weights = (
            agreement(combined(motions, rows), scale)
            * (observed.quality / (observed.variance + scale**2))[None]
        )
        weights = computed_once(weights * jnp.where(is_local, windows, 1))

        def add(sums: Array, first: Scalar) -> Array:
            return sums + row_products(*(read(each, first, step, 1) for each in (weights, products)))

        sums = shape.sweep(add, jnp.zeros((len(windows), 56), dtype), count, step).reshape(-1, 7, 8)
        whiten = jax.vmap(whitener)(sums[..., :7] + damping[None])
        scores = (whiten * sums[..., 7:]).sum(1)
        return jnp.nan_to_num((whiten * scores[:, None]).sum(2)), None

    precision = (observed.quality / jnp.sqrt(observed.variance)).sum() + 1e-30
    scales = (
        jnp.asarray(tuning.LOCAL_SCALES + tuning.GLOBAL_SCALES, dtype) * observed.quality.sum() / precision
    )
    is_local = np.arange(len(scales)) < len(tuning.LOCAL_SCALES)
    motions, _ = jax.lax.scan(refit, jnp.zeros((len(windows), 7), dtype), (scales, is_local))
    motions = jnp.pad(motions, ((1, 0), (0, 0)))  # the first is the present pose

    moves = combined(motions, rows)
    votes = computed_once(agreement(moves, scales[-1]) * observed.quality[None])
    support = votes.sum(1)
    gains = votes[support.argmax()] - votes[0]
    is_better = gains.sum() > jnp.maximum(
        tuning.BETTER * support[0], tuning.SIGNIFICANT * jnp.sqrt((gains**2).sum())
    )
    best = jnp.where(is_better, support.argmax(), 0)
    own = jnp.maximum(votes - votes[best][None], 0).sum(1)
    winners_own = own + support[best] - support
    rivals = (own > tuning.RIVAL * winners_own) & (own > tuning.SOME * observed.quality.sum())
    error = model_error(observed._replace(residual=observed.residual - moves[best]), rounding)
    apart = small_product((moves - moves[best][None]) ** 2, observed.quality)
    is_far = apart > jnp.maximum(tuning.EXACT, tuning.RIVAL_ERRORS * error) ** 2 * observed.quality.sum()
    is_far &= error < tuning.PEAKLESS
    return Consensus(small_product(basis, motions[best]), (rivals & is_far).any(), error)


def _windows(position: Vector, frame: Frame) -> Float[Array, "seeds n"]:
    places = jnp.asarray((np.arange(tuning.SEEDS) + 0.5) / tuning.SEEDS, frame.low.dtype)[:, None]
    along, across = (
        jnp.exp(
            -0.5 * ((((value - frame.low[k]) / frame.extent[k])[None] - places) * (1.5 * tuning.SEEDS)) ** 4
        )
        for k, value in enumerate((position.x, position.y))
    )
    half = tuning.SEEDS // 2
    halves = [part.sum(0) for strips in (along, across) for part in (strips[:half], strips[half:])]
    return jnp.concatenate([(along[:, None] * across[None]).reshape(tuning.SEEDS**2, -1), jnp.stack(halves)])
