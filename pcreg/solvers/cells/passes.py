"""One pass: lay a fresh grid over both clouds, and turn its cells into equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from pcreg.geometry.algebra import Scalar, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.binning import Bins, Grid, Sample, bin_points, companions
from pcreg.solvers.cells.directions import Directions, Square, metric_of, split_directions
from pcreg.solvers.cells.equations import Equations, Weighing, form_equations, judge_regions
from pcreg.solvers.cells.frame import Pose
from pcreg.solvers.cells.planes import Cells, fit_planes, trim_moments
from pcreg.solvers.cells.regions import REGIONS, Ground, Map, RegionSums, judge_ground
from pcreg.solvers.cells.rounds import evenly, small_product
from pcreg.solvers.cells.state import Descent, Problem, Tables
from pcreg.solvers.cells.weights import Texture

WITNESSES = 256  # cells, or points of each cloud, that give a pass's statistics


class Pass(NamedTuple):
    """What one grid showed, at the pose that it was laid on."""

    pose: Pose
    taken: Int[Array, "2"]
    count: Scalar  # of shared cells
    occupancy: Scalar  # the sparser cloud's points in a cell
    weighing: Weighing
    regions: RegionSums
    ground: Ground
    equations: Equations
    metric: Square
    directions: Directions

    @property
    def size(self) -> Scalar:
        return self.weighing.size

    @property
    def errors(self) -> Square:
        """Columns whose outer products sum to the covariance of this pass, were its cells independent."""
        return self.directions.errors * (jnp.sqrt(self.equations.dispersion) * self.size)

    @property
    def sigma(self) -> Scalar:
        """The RMS movement of the overlap that those errors make."""
        return jnp.sqrt((small_product(self.metric, self.errors) * self.errors).sum())


@jax.jit
def make_pass(problem: Problem, state: Descent, tables: Tables) -> tuple[Pass, Cells, Tables]:
    """With an even sample of its cells."""
    pair, frame, shape = problem
    grid, taken = Grid.of(state.level.size, state.passes), state.level.taken
    sample = Sample.on_grid(pair, frame, taken, state.pose, grid)
    bins, count = bin_points(sample, tables.bins, shape)

    noise = (state.trim.sigma**2 + state.loss.model_error**2) / grid.size**2
    bins = trim_moments(sample, bins, count, state.trim.thicker, noise, shape)
    table = fit_planes(sample, grid, bins, count, tables.cells, shape)
    witnesses = Cells.some_of(table, count, WITNESSES, shape)
    regions = Map.over(frame.low, frame.extent, tuning.REGION_CELLS * grid.size, REGIONS)
    regions = regions._replace(low=regions.low + (grid.phase[:2] - 0.5) * regions.sides / 2)
    texture = Texture.of(witnesses, state.is_one_thicker, pair.settings.from_above > 0)
    weighing = Weighing(grid.size, texture, state.growth, state.loss, regions)
    sums = judge_regions(table, count, weighing, shape)
    ground = judge_ground(sums, regions, state.blocks)
    equations = form_equations(table, count, weighing, ground.stable, state.blocks, shape)
    metric = metric_of(witnesses)
    directions = split_directions(equations, metric, pair.free_scale, state.held)
    occupancy = _occupancy(sample, bins)
    seen = Pass(state.pose, taken, count, occupancy, weighing, sums, ground, equations, metric, directions)
    return seen, witnesses, Tables(bins, table)


def _occupancy(sample: Sample, bins: Bins) -> Scalar:
    """A mean of low order, so that the crowd around a scanner's station does not set it."""
    index, used = jax.vmap(lambda count: evenly(count, WITNESSES))(sample.taken)
    own, _, binned = companions(
        sample, bins, index + sample.taken[0] * jnp.arange(2, dtype=jnp.int32)[:, None]
    )
    used = (used & binned).astype(own.dtype)
    count, roots = sum_together((used, used / jnp.sqrt(jnp.maximum(own, 1))))
    return ((count / jnp.maximum(roots, 1e-9)) ** 2).min()
