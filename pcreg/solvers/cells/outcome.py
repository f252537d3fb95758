"""One pair, from its points to its result in the target's own coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from pcreg.geometry.algebra import Matrix, Scalar, Vector, sum_together
from pcreg.geometry.motion import propagate, recentre
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.attempt import Finding, attempt
from pcreg.solvers.cells.directions import Square, whitener
from pcreg.solvers.cells.frame import Pair, Pose, frame_of
from pcreg.solvers.cells.planes import Cells
from pcreg.solvers.cells.rounds import Shape, numbers, quantile_of_squares, small_product
from pcreg.solvers.cells.state import Problem, Tables
from pcreg.solvers.cells.verdict import first_failure, status_of
from pcreg.status import Status

# These define the separation that is reported, and steer nothing.
_SMOOTH, _SMOOTHEST = 6.0, 0.05  # a smooth cell's variance is within this factor of this quantile
CAPPED = 0.95  # quantile of the residuals, so that a parked car does not set a separation


class Summary(NamedTuple):
    """Matrices are those of a motion about `centre`. They mean nothing unless the status is a success."""

    status: Scalar
    failure: Scalar
    matrix: Float[Array, "3 4"]
    centre: Float[Array, "3"]  # of the overlap
    metric: Square
    covariance: Square  # nil where undetermined
    information: Square  # its inverse, where determined
    undetermined: Square  # columns, each of which moves the overlap by one unit or is zero
    cell_count: Scalar
    cell_size: Scalar
    occupancy_cosine: Scalar
    stable_share: Scalar
    rms_before: Scalar
    rms_after: Scalar
    backing: Scalar  # the share of the overlap that stands behind the pose
    may_be_scans: Scalar
    repeats: Scalar
    stretch: Scalar
    widening: Scalar
    is_exact: Scalar
    passes: Scalar


SUMMARY_SHAPES = ((), (), (3, 4), (3,), *[(7, 7)] * 4, *[()] * 13)


class Detail(NamedTuple):
    """Positions are offsets from the centre. A row that holds NaN is padding."""

    smooth_cells: Float[Array, "7 kept"]  # position, upward normal, and how far the source lies above
    regions: Float[Array, "4 regions"]  # position, and 1 if it stood still or 0 if it moved
    region_size: Scalar
    up: Float[Array, "3"]


def solve_pair(pair: Pair, tables: Tables, shape: Shape) -> tuple[Summary, Detail, Tables]:
    frame = frame_of(pair)
    found, tables = attempt(Problem(pair, frame, shape), tables)
    state, evidence, record = found
    failure = first_failure(evidence)
    status = status_of(evidence, failure)
    status = jnp.where(pair.counts.min() < tuning.FEWEST_POINTS, Status.TOO_FEW_POINTS.value, status)

    middle = record.metric[6, :3]
    units = jnp.zeros_like(record.metric).at[6, 6].set(1)
    units = units.at[:3, :3].set(frame.axes.T * frame.radius).at[3:6, 3:6].set(frame.axes.T)
    inverse_units = units.T / (units**2).sum(0)[:, None]
    to_target, from_target = (
        small_product(units, recentre(middle)),
        small_product(recentre(-middle), inverse_units),
    )
    linear = small_product(frame.axes.T, state.pose) * frame.radius
    shift = frame.origins[1] + linear[:, 3] - small_product(linear[:, :3], frame.origins[0])

    def offsets(p: Vector) -> Vector:
        return Matrix.of(frame.axes).T.apply(p - Vector.of(middle)) * frame.radius

    cells, smooth = _smooth_cells(found)
    before, after = (_residuals_at(pose, found, cells) for pose in (frame.start, state.pose))
    size = evidence.size * frame.radius
    summary = Summary(
        status,
        failure,
        linear.at[:, 3].set(shift),
        frame.origins[1] + small_product(middle, frame.axes) * frame.radius,
        propagate(from_target.T, record.metric) * frame.radius**2,
        propagate(to_target, record.covariance),
        propagate(from_target.T, _information(record.covariance, record.degenerate, record.metric, pair)),
        small_product(to_target, record.degenerate) / frame.radius,
        evidence.cells,
        size,
        evidence.occupancy_cosine,
        evidence.stable_share,
        _separation(before, smooth) * size,
        _separation(after, smooth) * size,
        evidence.stable_share * evidence.agreement * evidence.containment,
        evidence.may_be_scans,
        evidence.repeats,
        evidence.stretch,
        state.level.widening,
        evidence.is_exact,
        state.passes,
    )
    normal = Matrix.of(frame.axes).T.apply(cells.normal)
    up = jnp.where(normal.z < 0, -1, 1).astype(size.dtype)
    above = jnp.where(smooth, -after * up * size, jnp.nan)
    return (
        summary,
        Detail(
            jnp.stack([*offsets(cells.position), *(normal * up), above]),
            jnp.stack([*offsets(record.regions.centres(record.region_heights)), record.region_states]),
            record.regions.sides.max() * frame.radius,
            frame.axes[2],
        ),
        tables,
    )


def _information(covariance: Square, degenerate: Square, metric: Square, pair: Pair) -> Square:
    free = (numbers(7) < 6) | pair.free_scale
    both, identity = free[:, None] & free[None], jnp.eye(7, dtype=metric.dtype)
    filled = covariance + small_product(degenerate, degenerate.T) * (covariance * metric).sum()
    keep = jnp.where(both, identity - small_product(small_product(degenerate, degenerate.T), metric), 0)
    root = small_product(keep.T, whitener(jnp.where(both, filled, identity)))
    return small_product(root, root.T)


def _smooth_cells(found: Finding) -> tuple[Cells, Scalar]:
    """The cells, and which of them lie on smooth ground that stood still."""
    cells = Cells.of(
        found.record.cells,
        numbers(found.record.cells.shape[1]) < found.record.cell_count,
        found.evidence.size.dtype,
    )
    still = found.record.region_states[found.record.regions.place(cells.position)] != 0
    sound = cells.used & still & (cells.count > tuning.FEW)
    # Under trees, only a few cells in a hundred lie on the ground.
    smoothest = quantile_of_squares(cells.roughness, sound, _SMOOTHEST)
    return cells, sound & (cells.roughness <= _SMOOTH * smoothest)


def _residuals_at(pose: Pose, found: Finding, cells: Cells) -> Scalar:
    """Were the source at that pose. Comparing on the same cells is fair to both."""
    record, evidence = found.record, found.evidence
    own = Matrix.of(record.pose[:, :3]).inverse().apply(cells.position - Vector.of(record.pose[:, 3]))
    change = pose - record.pose
    movement = Matrix.of(change[:, :3]).apply(own) + Vector.of(change[:, 3])
    return cells.residual - cells.normal.dot(movement) / evidence.size


def _separation(residuals: Scalar, chosen: Scalar) -> Scalar:
    """The RMS, with the largest few capped."""
    count, squares = sum_together((chosen.astype(residuals.dtype), jnp.where(chosen, residuals**2, 0)))
    unit = 100 * squares / count + 1e-30
    cap = unit * quantile_of_squares(residuals**2 / unit, chosen, CAPPED)
    return jnp.sqrt(jnp.where(chosen, jnp.minimum(residuals**2, cap), 0).sum() / count)
