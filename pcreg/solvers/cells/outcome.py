"""A pair's result, in the target's own coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcreg.geometry.algebra import Scalar, sum_together
from pcreg.geometry.motion import recentre
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.evidence import KEPT_CELLS, Evidence, Record
from pcreg.solvers.cells.frame import Frame, Pair
from pcreg.solvers.cells.planes import Cells
from pcreg.solvers.cells.regions import REGIONS
from pcreg.solvers.cells.rounds import (
    combined,
    computed_once,
    in_cell,
    numbers,
    quantile_of_squares,
    small_product,
    stacked,
    take,
)
from pcreg.solvers.cells.squares import Square, sandwiched, whitener
from pcreg.solvers.cells.state import Descent

# These define the separation that is reported, and steer nothing.
_SMOOTH, _SMOOTHEST = 6.0, 0.05  # a smooth cell's variance is within this factor of this quantile
CAPPED = 0.95  # quantile of the residuals, so that a parked car does not set a separation


class Summary(NamedTuple):
    """Matrices are those of a motion about `centre`. They mean nothing unless the status is a success."""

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


SUMMARY_SHAPES = ((3, 4), (3,), *[(7, 7)] * 4, *[()] * 13)


class Detail(NamedTuple):
    """Positions are offsets from the centre. A row that holds NaN is padding."""

    smooth_cells: Float[Array, "7 kept"]  # position, upward normal, and how far the source lies above
    regions: Float[Array, "4 regions"]  # position, and 1 if it stood still or 0 if it moved
    region_size: Scalar
    up: Float[Array, "3"]


DETAIL_SHAPES = (7, KEPT_CELLS), (4, REGIONS), (), (3,)


def described(
    pair: Pair, frame: Frame, state: Descent, evidence: Evidence, record: Record
) -> tuple[Summary, Detail]:
    middle = record.metric[6, :3]
    units = jnp.pad(frame.axes.T * frame.radius, (0, 4)) + jnp.pad(frame.axes.T, (3, 1))
    units += jnp.pad(jnp.ones((1, 1), units.dtype), (6, 0))
    inverse_units = units.T / (units**2).sum(0)[:, None]
    to_target, from_target = (
        small_product(units, recentre(middle)),
        small_product(recentre(-middle), inverse_units),
    )
    linear = small_product(frame.axes.T, state.pose) * frame.radius
    shift = frame.origins[1] + linear[:, 3] - small_product(linear[:, :3], frame.origins[0])

    smooth = _are_smooth(record)
    residuals = _residuals_at(jnp.stack([frame.start, state.pose]), record, evidence.size)
    separations = jax.vmap(_separation, (0, None))(residuals, smooth).astype(middle.dtype)
    size = evidence.size * frame.radius
    information = _information(record.covariance, record.degenerate, record.metric, pair)
    squares = jnp.stack(computed_once([record.metric * frame.radius**2, record.covariance, information]))
    jacobians = jnp.stack(computed_once([from_target.T, to_target, from_target.T]))
    metric, covariance, information = jax.vmap(sandwiched)(
        *computed_once((squares, jacobians.swapaxes(1, 2)))
    )
    summary = Summary(
        jnp.column_stack([linear[:, :3], shift]),
        frame.origins[1] + small_product(middle, frame.axes) * frame.radius,
        metric,
        covariance,
        information,
        small_product(to_target, record.degenerate) / frame.radius,
        evidence.cells,
        size,
        evidence.occupancy_cosine,
        evidence.stable_share,
        separations[0] * size,
        separations[1] * size,
        evidence.stable_share * evidence.agreement * evidence.containment,
        evidence.may_be_scans,
        evidence.repeats,
        evidence.stretch,
        state.level.widening,
        evidence.is_exact,
        state.passes,
    )
    axes, radius, middle, size = in_cell((frame.axes.T, frame.radius, middle, size))

    def offsets(positions: Float[Array, "3 n"]) -> Float[Array, "3 n"]:
        return combined(axes, (positions - middle[:, None]) * radius)

    normal = combined(axes, record.cells[3:6])
    up = jnp.where(normal[2] < 0, -1, 1).astype(size.dtype)
    above = jnp.where(smooth, -residuals[1] * up * size, jnp.nan)
    centres = stacked(in_cell(record.regions).centres(record.region_heights))
    return summary, Detail(
        stacked([offsets(record.cells[:3]), normal * up[None], above]),
        stacked([offsets(centres), record.region_states]),
        record.regions.sides.max() * frame.radius,
        frame.axes[2],
    )


def _information(covariance: Square, degenerate: Square, metric: Square, pair: Pair) -> Square:
    free = (numbers(7) < 6) | pair.free_scale
    both, identity = free[:, None] & free[None], jnp.eye(7, dtype=metric.dtype)
    filled = covariance + small_product(degenerate, degenerate.T) * (covariance * metric).sum()
    keep = jnp.where(both, identity - small_product(small_product(degenerate, degenerate.T), metric), 0)
    root = small_product(keep.T, whitener(jnp.where(both, filled, identity)))
    return small_product(root, root.T)


def _are_smooth(record: Record) -> Scalar:
    """Which cells lie on smooth ground that stood still."""
    cells = Cells.of(record.cells)
    still = take(record.region_states, in_cell(record.regions).place(cells.position)) != 0
    sound = computed_once((cells.used > 0) & still & (cells.count > tuning.FEW))
    # Under trees, only a few cells in a hundred lie on the ground.
    smoothest = quantile_of_squares(cells.roughness, sound, _SMOOTHEST)
    return computed_once(sound & (cells.roughness <= _SMOOTH * smoothest))


def _residuals_at(poses: Float[Array, "2 3 4"], record: Record, size: Scalar) -> Float[Array, "2 n"]:
    """Were the source at each pose. Comparing on the same cells is fair to both."""
    pose = record.pose
    back = pose[:, :3].T * (3 / (pose[:, :3] ** 2).sum())
    change = (poses - pose[None]) / size
    linear = computed_once(small_product(change[..., :3], back))
    linear, shift = computed_once(in_cell((linear, change[..., 3] - small_product(linear, pose[:, 3]))))
    position, normal = record.cells[:3], record.cells[3:6]
    movement = (combined(linear, position) + shift[..., None]) * normal[None]
    return computed_once(Cells.of(record.cells).residual[None] - sum(movement.swapaxes(0, 1)))


def _separation(residuals: Scalar, chosen: Scalar) -> Scalar:
    """The RMS, with the largest few capped."""
    count, squares = sum_together((chosen.astype(residuals.dtype), jnp.where(chosen, residuals**2, 0)))
    unit = 100 * squares / count + 1e-30
    cap = unit * quantile_of_squares(residuals**2 / unit, chosen, CAPPED)
    return jnp.sqrt(jnp.where(chosen, jnp.minimum(residuals**2, cap), 0).sum() / count)
