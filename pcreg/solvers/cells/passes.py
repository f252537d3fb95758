"""One pass: lay a fresh grid over both clouds, and turn its cells into equations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from pcreg.geometry.algebra import Scalar
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.binning import Bins, Grid, Sample, Span, bin_points
from pcreg.solvers.cells.census import WITNESSES, Census
from pcreg.solvers.cells.directions import Directions, metric_of, split_directions
from pcreg.solvers.cells.equations import Equations, Observed, form_equations, observe
from pcreg.solvers.cells.frame import Pose
from pcreg.solvers.cells.planes import Cells, Planes, fit_planes
from pcreg.solvers.cells.regions import REGIONS, Ground, Map, RegionSums, judge_ground
from pcreg.solvers.cells.rounds import IN_CELL, computed_once, in_cell, small_product, some_columns
from pcreg.solvers.cells.squares import Square
from pcreg.solvers.cells.state import Descent, Problem, Tables
from pcreg.solvers.cells.weights import Loss, Texture


class Part(NamedTuple):
    """The points that one call bins, where several cores share a pass.

    The call that comes last finds the others' cells in its table, and solves for them all.
    """

    span: Span
    is_last: Bool[Array, ""]
    others: Census

    @staticmethod
    def whole(taken: Int[Array, "2"]) -> "Part":
        return Part(Span.whole(taken), jnp.bool_(True), Census(jnp.int32(0), *jnp.zeros((2, 2), IN_CELL)))


class Pass(NamedTuple):
    """What one grid showed, at the pose that it was laid on."""

    pose: Pose
    taken: Int[Array, "2"]
    count: Scalar  # of shared cells
    census: Census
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
def make_pass(problem: Problem, state: Descent, tables: Tables, part: Part) -> tuple[Pass, Tables]:
    pair, frame, shape = problem
    grid, sample, bins, binned, census, count = shape.run(_bin, problem, state, tables.bins, part)

    def fit(planes: Planes) -> Planes:
        noise = (state.trim.sigma**2 + state.loss.model_error**2) / grid.size**2
        return fit_planes(sample, grid, pair.stations, bins, binned, planes, state.trim.thicker, noise, shape)

    planes = shape.run(fit, tables.planes)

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
        census,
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


def _bin(
    problem: Problem, state: Descent, bins: Bins, part: Part
) -> tuple[Grid, Sample, Bins, Scalar, Census, Scalar]:
    """The two counts are of the cells that were binned here, and of those to solve for."""
    pair, frame, shape = problem
    grid, taken = computed_once(Grid.of(state.level.size, state.passes)), state.level.taken
    span = part.span.within(taken)
    sample = Sample.of(pair, frame, taken, span, computed_once(grid.maps(frame.maps(state.pose))))
    bins, binned = bin_points(sample, bins, shape)
    census = jax.tree.map(jnp.add, Census.of(bins, binned, taken, span), part.others)
    return grid, sample, bins, binned, census, jnp.where(part.is_last, census.cells, 0)
