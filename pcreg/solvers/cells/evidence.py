"""What a descent's last pass says of its pose: how precise it is, and how much ground stands behind it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcreg.geometry.algebra import Scalar, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.census import Company
from pcreg.solvers.cells.coverage import Coverage, coverage_of
from pcreg.solvers.cells.frame import Pose
from pcreg.solvers.cells.jackknife import BlockNormals, random_covariance, scale_score, shared_covariance
from pcreg.solvers.cells.passes import Pass
from pcreg.solvers.cells.planes import Cells, Table
from pcreg.solvers.cells.regions import Map, heights
from pcreg.solvers.cells.rounds import computed_once, small_product, some_columns
from pcreg.solvers.cells.squares import Square, eigen, whitener
from pcreg.solvers.cells.state import Descent, Problem

KEPT_CELLS = 2048


class Evidence(NamedTuple):
    size: Scalar  # of the cells
    cells: Scalar
    thickness: Scalar
    has_peak: Bool[Array, ""]  # the model error is small beside the cells
    is_exact: Bool[Array, ""]  # the surfaces are sharp, and noise and rounding explain the residuals
    is_first: Bool[Array, ""]  # of the attempts, which keeps nearest to the start
    hides_detail: Bool[Array, ""]  # the cells were widened, though the natural ones were sharp
    sigma: Scalar  # in cell sizes
    is_indoors: Bool[Array, ""]  # a cloud is all in sight from its station
    lead: Scalar  # over a displaced pose, in sigmas of the blocks' leads; infinite until it is probed
    has_rival: Bool[Array, ""]
    settled: Bool[Array, ""]
    degenerate_count: Scalar
    fixes_any: Bool[Array, ""]
    least_signal: Scalar
    log_scale: Scalar
    weakest: Float[Array, "7"]  # the determined motion that is known least well
    support: Float[Array, " blocks"]  # the weight of the cells that agree and that fix that motion
    agreement: Scalar  # the mean robust weight of the cells
    mingled: Scalar  # the share of the cells in which the clouds mingle
    stable_share: Scalar
    containment: Scalar  # about 1 if one cloud's points have the other's beside them as often as their own
    occupancy_cosine: Scalar  # about 1 if the two have the same pattern of density
    may_be_scans: Bool[Array, ""]  # the points crowd together somewhere, or many lie on walls
    repeats: Scalar  # the share of the points that coincide with their cell's last
    stretch: Scalar  # in sigmas: how strongly the blocks call for a change of scale


class Record(NamedTuple):
    """What the result is made from."""

    covariance: Square
    metric: Square
    degenerate: Square
    pose: Pose  # at which the cells were made
    cells: Table
    regions: Map
    region_heights: Float[Array, " regions"]
    region_states: Float[Array, " regions"]  # 1 if it stood still, 0 if it moved, NaN outside the overlap


def examine(
    problem: Problem, state: Descent, seen: Pass, table: Table, normals: BlockNormals, company: Company
) -> tuple[Evidence, Record]:
    coverage = problem.shape.run(coverage_of, problem, seen, company)
    return problem.shape.run(_weighed, problem, state, seen, table, normals, coverage)


def _weighed(
    problem: Problem, state: Descent, seen: Pass, table: Table, normals: BlockNormals, coverage: Coverage
) -> tuple[Evidence, Record]:
    equations, directions, regions = seen.equations, seen.directions, seen.regions
    kept = some_columns(table, seen.count, KEPT_CELLS)
    cells = Cells.of(kept)
    used = cells.used
    is_wall = (jnp.abs(cells.normal.z) < tuning.SOME) & (cells.roughness < tuning.THICK**2)
    count, mingled, walls = sum_together((used, used * cells.mingled, jnp.where(is_wall, used, 0)))

    random, shared = random_covariance(seen, state.scores, normals), shared_covariance(problem, seen)
    weakest, natural_size = computed_once(_weakest(seen)), seen.size / state.level.widening
    evidence = Evidence(
        size=seen.size,
        cells=equations.cells,
        thickness=equations.thickness,
        has_peak=state.loss.model_error < tuning.PEAKLESS * seen.size,
        is_exact=(state.loss.model_error < problem.frame.rounding + tuning.EXACT * natural_size)
        & (equations.thickness < tuning.BLURRED),
        is_first=problem.pair.settings.attempt == 0,
        hides_detail=(state.level.widening > 1) & ~state.level.was_blurred,
        sigma=jnp.sqrt((random * seen.metric).sum()) / seen.size,
        is_indoors=jnp.isfinite(problem.pair.stations).any(),
        lead=jnp.full_like(seen.size, jnp.inf),
        has_rival=state.has_rival,
        settled=state.settled,
        degenerate_count=directions.degenerate_count,
        fixes_any=directions.determined.any(),
        least_signal=directions.least_signal,
        log_scale=jnp.log((state.pose[:, :3] ** 2).sum() / (problem.frame.start[:, :3] ** 2).sum()) / 2,
        weakest=weakest,
        support=support_along(weakest, normals),
        agreement=equations.agreeing_cells / jnp.maximum(equations.cells, 1),
        mingled=mingled / jnp.maximum(count, 1),
        stable_share=coverage.stable_share,
        containment=coverage.containment,
        occupancy_cosine=coverage.occupancy_cosine,
        stretch=scale_score(seen, state.scores, normals),
        may_be_scans=(walls > tuning.SOME * count) | (coverage.crowding > tuning.NEAR),
        repeats=coverage.repeats,
    )
    record = Record(
        random + shared,
        seen.metric,
        directions.degenerate,
        seen.pose,
        kept,
        regions,
        heights(seen.region_sums),
        coverage.region_states,
    )
    return evidence, record


def support_along(motion: Float[Array, "7"], normals: BlockNormals) -> Float[Array, " blocks"]:
    return (normals * (motion[:, None] * motion[None])[None]).sum((1, 2))


def _weakest(seen: Pass) -> Float[Array, "7"]:
    whiten = whitener(seen.metric)
    scaled = small_product(small_product(whiten.T, seen.metric), seen.errors)
    spread = jnp.nan_to_num(small_product(scaled, scaled.T))
    return small_product(whiten, eigen(spread)[1][:, -1])
