"""Where the clouds lie, shared cells or not: their overlap, and how far they fill the same cells in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcreg.geometry.algebra import Scalar, Vector, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.binning import Sample, Span
from pcreg.solvers.cells.census import LAST_WITNESSES, Company, witnesses_of
from pcreg.solvers.cells.passes import Pass
from pcreg.solvers.cells.regions import REGIONS, Map, shared_points
from pcreg.solvers.cells.rounds import IN_CELL, columns, computed_once, numbers, take
from pcreg.solvers.cells.state import Problem

_COUNTED_POINTS = 50_000  # of more, only some are counted; a region still gets dozens
_PATCHES = 4  # quarters of a region, by which the overlap is outlined


class Coverage(NamedTuple):
    region_states: Float[Array, " regions"]  # 1 if it stood still, 0 if it moved, NaN outside the overlap
    stable_share: Scalar
    containment: Scalar
    occupancy_cosine: Scalar
    crowding: Scalar
    repeats: Scalar


def coverage_of(problem: Problem, seen: Pass, company: Company) -> Coverage:
    patches = computed_once(_patch_counts(problem, seen))
    covered = computed_once(
        jnp.where(patches.min(1, keepdims=True) > 0, patches, 0).reshape(REGIONS, -1, 2).sum(1)
    )
    inside = covered.min(1) >= tuning.FEW
    # A region with few of its points in shared cells has moved by over a cell.
    is_shared = (shared_points(seen.region_sums) > tuning.SOME * covered).any(1)
    is_still = computed_once(inside & is_shared & (seen.ground.stable > 0.5))
    # A dense patch counts for more than a sparse one, but not for all of its points.
    area = jnp.where(inside, jnp.sqrt(covered.min(1)), 0)
    still_patches = jnp.where(jnp.repeat(is_still, _PATCHES)[:, None], patches, 0)
    return Coverage(
        jnp.where(inside, is_still.astype(area.dtype), jnp.nan),
        jnp.where(is_still, area, 0).sum() / jnp.maximum(area.sum(), 1e-9),
        *_occupancy(problem, seen, company, still_patches),
        _crowding(patches),
        _repeats(company, seen.taken),
    )


def _sample(problem: Problem, seen: Pass, taken: Int[Array, "2"]) -> Sample:
    return Sample.of(problem.pair, problem.frame, taken, Span.whole(taken), problem.frame.maps(seen.pose))


def _crowding(patches: Float[Array, "patches 2"]) -> Scalar:
    """The other points in a point's patch, over the mean for a patch. It is 1 for points spread evenly."""
    occupied, points, pairs = (each.sum(0) for each in (jnp.sign(patches), patches, patches * (patches - 1)))
    return (occupied * pairs / jnp.maximum(points, 1) ** 2).max()


def _repeats(company: Company, taken: Int[Array, "2"]) -> Scalar:
    points = jnp.maximum(taken, 1).astype(IN_CELL)
    return (company.repeats * jnp.maximum(points / LAST_WITNESSES, 1)).sum() / points.sum()


def _patch(regions: Map, p: Vector) -> Int[Array, " n"]:
    """Those of one region are numbered together."""
    row, column = regions.split(2).row_and_column(p)
    region = (row >> 1) * regions.shape[1] + (column >> 1)
    return computed_once(4 * region + 2 * (row & 1) + (column & 1))


def _patch_counts(problem: Problem, seen: Pass) -> Float[Array, "patches 2"]:
    """The points of each cloud over each patch, shared or not."""
    shape, regions = problem.shape, seen.regions
    stride = jnp.maximum(2 * seen.taken.min() // _COUNTED_POINTS, 1)
    sample = _sample(problem, seen, seen.taken // stride)

    def add(counts: Array, first: Scalar) -> Array:
        number = first + numbers(shape.point_step)
        points, present = sample.at(number)
        rows = 2 * _patch(regions, points) + sample.is_target(number).astype(jnp.int32)
        ones = columns((present & regions.holds(points)).astype(jnp.int32))
        return shape.add_rows(counts, rows.astype(jnp.uint32), ones)

    counts = shape.over_points(add, jnp.zeros(2 * REGIONS * _PATCHES, jnp.int32), sample.count)
    return (stride * counts).reshape(-1, 2).astype(IN_CELL)


def _occupancy(
    problem: Problem, seen: Pass, company: Company, patches: Float[Array, "patches 2"]
) -> tuple[Scalar, Scalar]:
    """The containment and the cosine, from some points of each cloud over the patches that both cover."""
    number = witnesses_of(seen.taken, LAST_WITNESSES)[0] + Span.whole(seen.taken).shifts[:, None]
    number, sample = computed_once(number.ravel()), _sample(problem, seen, seen.taken)
    regions, is_target = seen.regions, sample.is_target(number)
    own, other = company.own.ravel(), company.other.ravel()
    points, _ = sample.at(number)
    there = computed_once(take(patches, _patch(regions, points)))
    used = computed_once((own > 0) & regions.holds(points) & (there.min(1) > 0))
    terms = [own - 1, other, jnp.minimum(own - 1, 1), jnp.minimum(other, 1)]
    terms += [jnp.where((there[:, 1] < there[:, 0]) == is_target, term, 0) for term in terms[2:]]
    own, other, with_own, with_other, *sparser = sum_together(
        [jnp.where(used, term, 0).reshape(2, -1) for term in terms]
    )
    containment = (with_other / jnp.maximum(with_own, 1)).max()
    # Each of two stations is the denser on its own side, and holds the other there.
    by_side = jnp.where(
        problem.pair.settings.from_above > 0, 0, sparser[1].sum() / jnp.maximum(sparser[0].sum(), 1)
    )
    return jnp.maximum(containment, by_side), jnp.sqrt(other.prod() / jnp.maximum(own.prod(), 1))
