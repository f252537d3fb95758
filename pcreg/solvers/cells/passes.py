"""One pass: lay a fresh grid over both clouds, and turn its cells into equations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from pcreg.geometry.algebra import Scalar, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.binning import Bins, Grid, Sample, bin_points, companions
from pcreg.solvers.cells.directions import Directions, metric_of, split_directions
from pcreg.solvers.cells.equations import Equations, Observed, form_equations, observe
from pcreg.solvers.cells.frame import Pose
from pcreg.solvers.cells.planes import Cells, fit_planes
from pcreg.solvers.cells.regions import REGIONS, Ground, Map, RegionSums, judge_ground
from pcreg.solvers.cells.rounds import computed_once, evenly, in_cell, small_product, some_columns
from pcreg.solvers.cells.squares import Square
from pcreg.solvers.cells.state import Descent, Problem, Tables
from pcreg.solvers.cells.weights import Loss, Texture

WITNESSES = 256  # cells, or points of each cloud, that give a pass's statistics


class Pass(NamedTuple):
    """What one grid showed, at the pose that it was laid on."""

    pose: Pose
    taken: Int[Array, "2"]
    count: Scalar  # of shared cells
    occupancy: Scalar  # the sparser cloud's points in a cell
    size: Scalar
    texture: Texture
    model_error: Scalar  # with which the cells were weighed, in cell sizes
    regions: Map
    region_sums: RegionSums
    ground: Ground
    equations: Equations
    metric: Square
    directions: Directions
    errors: Square  # columns whose outer products sum to its covariance, were its cells independent
    sigma: Scalar  # the RMS movement of the overlap that those make


@jax.jit
def make_pass(problem: Problem, state: Descent, tables: Tables) -> tuple[Pass, Tables]:
    pair, frame, shape = problem
    grid, sample, bins, count, occupancy = shape.run(_bin, problem, state, tables.bins)
    noise = (state.trim.sigma**2 + state.loss.model_error**2) / grid.size**2
    planes = shape.run(
        fit_planes, sample, grid, pair.stations, bins, count, tables.planes, state.trim.thicker, noise, shape
    )

    def judge(observed: Observed) -> tuple[Any, ...]:
        witnesses = Cells.of(some_columns(planes.cells, count, WITNESSES))
        regions = Map.over(frame.low, frame.extent, tuning.REGION_CELLS * grid.size, REGIONS)
        regions = regions._replace(low=regions.low + (grid.phase[:2] - 0.5) * regions.sides / 2)
        texture = Texture.of(witnesses, state.is_one_thicker, pair.settings.from_above > 0)
        loss = in_cell(Loss(*(each / grid.size for each in state.loss)))
        observed, sums = observe(
            planes.cells, count, observed, texture, state.growth, loss, (regions, state.blocks), shape
        )
        ground = judge_ground(sums, regions, state.blocks, shape)
        return observed, metric_of(witnesses, shape.dtype), texture, loss.model_error, regions, sums, ground

    observed, metric, texture, model_error, regions, sums, ground = shape.run(judge, tables.observed)

    def solve() -> tuple[Equations, Directions, Square, Scalar]:
        equations = form_equations(
            planes.cells, observed, count, ground.stable, state.growth, model_error, shape
        )
        directions = computed_once(split_directions(equations, metric, pair.free_scale, state.held))
        errors = computed_once(directions.errors * (jnp.sqrt(equations.dispersion) * grid.size))
        return equations, directions, errors, jnp.sqrt((small_product(metric, errors) * errors).sum())

    equations, directions, errors, sigma = shape.run(solve)
    seen = Pass(
        state.pose,
        state.level.taken,
        count,
        occupancy,
        grid.size,
        texture,
        model_error,
        regions,
        sums,
        ground,
        equations,
        metric,
        directions,
        errors,
        sigma,
    )
    return seen, Tables(bins, planes, observed)


def _bin(problem: Problem, state: Descent, bins: Bins) -> tuple[Grid, Sample, Bins, Scalar, Scalar]:
    pair, frame, shape = problem
    grid, taken = computed_once(Grid.of(state.level.size, state.passes)), state.level.taken
    sample = Sample.on_grid(pair, frame, taken, state.pose, grid)
    bins, count = bin_points(sample, bins, shape)
    return grid, sample, bins, count, _occupancy(taken, bins).astype(shape.dtype)


def _occupancy(taken: Int[Array, "2"], bins: Bins) -> Scalar:
    """A mean of low order, so that the crowd around a scanner's station does not set it."""
    index, used = jax.vmap(lambda count: evenly(count, WITNESSES))(taken)
    own, _, binned = companions(bins, index + taken[0] * jnp.arange(2, dtype=jnp.int32)[:, None])
    used = (used & binned).astype(own.dtype)
    count, roots = sum_together((used, used / jnp.sqrt(jnp.maximum(own, 1))))
    return ((count / jnp.maximum(roots, 1e-9)) ** 2).min()
