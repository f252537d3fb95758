"""What a descent's last pass says of its pose: how precise it is, and how much ground stands behind it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Scalar, Vector, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.binning import Sample, companions
from pcreg.solvers.cells.directions import Square, whitener
from pcreg.solvers.cells.frame import Pose, motion_between
from pcreg.solvers.cells.jackknife import BlockNormals, random_covariance, scale_score, shared_covariance
from pcreg.solvers.cells.passes import Pass
from pcreg.solvers.cells.planes import Cells
from pcreg.solvers.cells.regions import REGIONS, Map, heights, shared_points
from pcreg.solvers.cells.rounds import add_at, computed_once, evenly, numbers, small_product, take
from pcreg.solvers.cells.state import Descent, Problem, Tables

KEPT_CELLS = 2048
_WITNESSES = 512  # points of each cloud
_COUNTED_POINTS = 50_000  # of more, only some are counted; a region still gets dozens
_MOST_COMPANIONS = 255  # so that a heap of repeated points does not pass for the whole cloud
_SPLIT = 2  # patches along a region's side, by which the overlap is outlined


class Evidence(NamedTuple):
    size: Scalar  # of the cells
    cells: Scalar
    thickness: Scalar
    has_peak: Bool[Array, ""]
    is_exact: Bool[Array, ""]  # the surfaces are sharp, and noise and rounding explain the residuals
    is_first: Bool[Array, ""]  # of the attempts, which keeps nearest to the start
    hides_detail: Bool[Array, ""]  # the cells were widened, though the natural ones were sharp
    sigma: Scalar  # in cell sizes
    is_indoors: Bool[Array, ""]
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
    cells: Float[Array, "19 kept"]
    cell_count: Scalar
    regions: Map
    region_heights: Float[Array, " regions"]
    region_states: Float[Array, " regions"]  # 1 if it stood still, 0 if it moved, NaN outside the overlap


def examine(
    problem: Problem, state: Descent, seen: Pass, tables: Tables, normals: BlockNormals
) -> tuple[Evidence, Record]:
    equations, directions, regions = seen.equations, seen.directions, seen.weighing.regions
    kept = jnp.take(tables.cells, evenly(seen.count, KEPT_CELLS)[0], 1, mode="clip")
    cells = Cells.of(computed_once(kept), numbers(KEPT_CELLS) < seen.count, problem.shape.dtype)
    used = cells.used.astype(seen.size.dtype)
    is_wall = (jnp.abs(cells.normal.z) < tuning.SOME) & (cells.roughness < tuning.THICK**2)
    count, mingled, walls = sum_together((used, used * cells.mingled, used * is_wall))

    sample = Sample(problem.pair, problem.frame.origins, seen.taken, problem.frame.maps(seen.pose))
    patches = _coverage(problem, sample, regions)
    overlap = (patches.min(1) > 0).astype(seen.size.dtype)
    covered = (patches * overlap[:, None]).reshape(REGIONS, -1, 2).sum(1)
    inside = covered.min(1) >= tuning.FEW
    is_shared = (shared_points(seen.regions) > tuning.SOME * covered).any(1)
    is_still = inside & is_shared & (seen.ground.stable > 0.5)
    # A dense patch counts for more than a sparse one, but not for all of its points.
    area = jnp.where(inside, jnp.sqrt(covered.min(1)), 0)
    containment, cosine = _occupancy(
        sample, regions, tables, patches * jnp.repeat(is_still, _SPLIT**2)[:, None]
    )
    random, shared = random_covariance(seen, state.scores, normals), shared_covariance(problem, seen)
    weakest, natural_size = _weakest(seen), seen.size / state.level.widening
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
        log_scale=motion_between(problem.frame.start, state.pose)[6],
        weakest=weakest,
        support=support_along(weakest, normals),
        agreement=equations.agreeing_cells / jnp.maximum(equations.cells, 1),
        mingled=mingled / jnp.maximum(count, 1),
        stable_share=jnp.where(is_still, area, 0).sum() / jnp.maximum(area.sum(), 1e-9),
        containment=containment,
        occupancy_cosine=cosine,
        stretch=scale_score(seen, state.scores, normals),
        may_be_scans=(walls > tuning.SOME * count) | (_crowding(patches) > tuning.NEAR),
        repeats=_repeats(sample, tables),
    )
    states = jnp.where(inside, is_still.astype(area.dtype), jnp.nan)
    record = Record(
        random + shared,
        seen.metric,
        directions.degenerate,
        seen.pose,
        kept,
        seen.count,
        regions,
        heights(seen.regions),
        states,
    )
    return evidence, record


def support_along(motion: Float[Array, "7"], normals: BlockNormals) -> Float[Array, " blocks"]:
    return (normals * (motion[:, None] * motion[None])[None]).sum((1, 2))


def _crowding(patches: Float[Array, "patches 2"]) -> Scalar:
    """The other points in a point's patch, over the mean for a patch. It is 1 for points spread evenly."""
    occupied, points, pairs = (each.sum(0) for each in (jnp.sign(patches), patches, patches * (patches - 1)))
    return (occupied * pairs / jnp.maximum(points, 1) ** 2).max()


def _repeats(sample: Sample, tables: Tables) -> Scalar:
    number, used = evenly(sample.count, _WITNESSES)
    owner = take(tables.bins.owners, number)
    is_repeat = used & (owner != number) & (owner < len(tables.bins.owners))
    is_repeat &= (owner < sample.taken[0]) == (number < sample.taken[0])
    for axis in tables.bins.insides:
        is_repeat &= take(axis, number) == jnp.take(axis, owner, mode="clip")
    return is_repeat.sum() / jnp.maximum(used.sum(), 1).astype(sample.maps.dtype)


def _weakest(seen: Pass) -> Float[Array, "7"]:
    whiten = whitener(seen.metric)
    scaled = small_product(small_product(whiten.T, seen.metric), seen.errors)
    spread = jnp.nan_to_num(small_product(scaled, scaled.T))
    return small_product(whiten, jnp.linalg.eigh(spread, symmetrize_input=False)[1][:, -1])


def _patch(regions: Map, p: Vector) -> Int[Array, " n"]:
    """Those of one region are numbered together."""
    row, column = regions.split(_SPLIT).row_and_column(p)
    region = row // _SPLIT * regions.shape[1] + column // _SPLIT
    return computed_once((region * _SPLIT + row % _SPLIT) * _SPLIT + column % _SPLIT)


def _coverage(problem: Problem, sample: Sample, regions: Map) -> Float[Array, "patches 2"]:
    """The points of each cloud over each patch, shared or not."""
    shape = problem.shape
    stride = jnp.maximum(2 * sample.taken.min() // _COUNTED_POINTS, 1)
    sample = sample._replace(taken=sample.taken // stride)

    def add(counts: Array, first: Scalar) -> Array:
        points, is_target, present = sample.at(first + numbers(shape.point_step))
        rows = 2 * _patch(regions, points) + is_target.astype(jnp.int32)
        return add_at(counts, rows, (present & regions.holds(points)).astype(jnp.int32))

    counts = shape.over_points(add, jnp.zeros(2 * REGIONS * _SPLIT**2, jnp.int32), sample.count)
    return (stride * counts).reshape(-1, 2).astype(shape.dtype)


def _occupancy(
    sample: Sample, regions: Map, tables: Tables, patches: Float[Array, "patches 2"]
) -> tuple[Scalar, Scalar]:
    """The containment and the cosine, from some points of each cloud over the patches that both cover."""
    (source, used), (target, also_used) = (evenly(count, _WITNESSES) for count in sample.taken)
    number = jnp.concatenate([source, sample.taken[0] + target])
    own, other, binned = companions(sample, tables.bins, number)
    points, is_target, _ = sample.at(number)
    there = take(patches, _patch(regions, points))
    used = jnp.concatenate([used, also_used]) & binned & regions.holds(points) & (there.min(1) > 0)
    terms = [jnp.minimum(count, most) for most in (_MOST_COMPANIONS, 1) for count in (own - 1, other)]
    terms += [jnp.where((there[:, 1] < there[:, 0]) == is_target, term, 0) for term in terms[2:]]
    own, other, with_own, with_other, *sparser = sum_together(
        [jnp.where(used, term, 0).reshape(2, -1) for term in terms]
    )
    containment = (with_other / jnp.maximum(with_own, 1)).max()
    # Each of two stations is the denser on its own side, and holds the other there.
    by_side = jnp.where(
        sample.pair.settings.from_above > 0, 0, sparser[1].sum() / jnp.maximum(sparser[0].sum(), 1)
    )
    return jnp.maximum(containment, by_side), jnp.sqrt(other.prod() / jnp.maximum(own.prod(), 1))
