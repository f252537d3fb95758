"""The frame that a pair is matched in: centred on the target, level with it, and in units of its radius.

There the seven unknowns are of one size, wherever on Earth the clouds lie and whatever their unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Matrix, Scalar, Vector
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.rounds import computed_once, evenly, small_product, stacked, take
from pcreg.solvers.cells.squares import eigen

_SAMPLE = 96  # points of each cloud
_STRAY = 3.0  # times the distance that holds nine points in ten
_SHORTFALL = 0.03  # of the target's extent, by which a sample's bounds fall short of it
_MARGIN = 0.15  # of the source's extent, by which the start may be out
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(2, 1, 0)  # makes a vector's cross matrix

Pose = Float[Array, "3 4"]  # from the source's points, less their origin, to the frame


class Settings(NamedTuple):
    """They are data, so that none compiles anew."""

    free_scale: Scalar
    grid_points: Scalar  # to spend on grids beyond the first
    from_above: Scalar  # 1 for ground that was seen from above, and 0 for scans from stations
    attempt: Scalar  # a row of `tuning.ATTEMPTS`


class Pair(NamedTuple):
    """One problem. Points that are not finite are passed over."""

    points: Float[Array, "n 3"]
    starts: Int[Array, "2"]  # the source's first row, and the target's
    counts: Int[Array, "2"]
    initial: Float[Array, "3 4"]
    stations: Float[Array, "2 3"]  # from where each cloud was scanned, or NaN
    settings: Settings

    @property
    def free_scale(self) -> Bool[Array, ""]:
        return self.settings.free_scale > 0

    @property
    def grids(self) -> Scalar:
        """To average at the end."""
        affordable = self.settings.grid_points // jnp.maximum(self.counts[0] + self.counts[1], 1)
        return jnp.minimum(1 + affordable, tuning.MOST_GRIDS)


class Frame(NamedTuple):
    origins: Float[Array, "2 3"]  # of each cloud, in its own coordinates
    axes: Float[Array, "3 3"]  # rows: along the target, across it, and up
    radius: Scalar
    start: Pose
    low: Float[Array, "2"]  # of the map, which holds the overlap
    extent: Float[Array, "2"]
    areas: Float[Array, "2"]  # that each cloud covers
    rounding: Scalar  # the standard deviation that rounded heights add to a residual
    rounding_bias: Scalar  # and the part of it that does not average out

    def maps(self, pose: Pose) -> Float[Array, "2 3 4"]:
        """To the frame, from the source's points and from the target's, each less its origin."""
        return jnp.stack([pose, jnp.pad(self.axes / self.radius, ((0, 0), (0, 1)))])

    def natural_size(self, taken: Int[Array, "2"]) -> Scalar:
        """A first guess at the cell size for so many points of each cloud."""
        return jnp.sqrt(
            tuning.POINTS_PER_COLUMN * self.areas / jnp.maximum(taken, 1).astype(self.low.dtype)
        ).max()


def frame_of(pair: Pair) -> Frame:
    points, origins, spreads = jax.vmap(_sample, (None, 0, 0))(pair.points, pair.starts, pair.counts)
    linear = pair.initial[:, :3]
    axes = _level_axes(spreads[1])
    radius = jnp.sqrt(jnp.maximum(jnp.trace(spreads[1]), jnp.finfo(points.dtype).tiny))
    shift = small_product(linear, origins[0]) + pair.initial[:, 3] - origins[1]
    start = small_product(axes, jnp.column_stack([linear, shift])) / radius
    source = small_product(points[0], start[:2, :3].T) + start[:2, 3]
    target = small_product(points[1], axes[:2].T) / radius
    margin = _MARGIN * jnp.ptp(source, axis=0)
    short = _SHORTFALL * jnp.ptp(target, axis=0)
    low = jnp.maximum(source.min(0) - margin, target.min(0) - short)
    extent = jnp.maximum(jnp.minimum(source.max(0) + margin, target.max(0) + short) - low, 1e-3)
    areas = jnp.stack([_area(source), _area(target)])
    steps = jax.vmap(_height_step)(points[:, :, 2])
    # Relief of several steps scatters the rounding errors. On a terrace they are all the same.
    shared = steps**2 / (steps**2 + (2 * jnp.pi) ** 2 * spreads[:, 2, 2] + jnp.finfo(points.dtype).tiny)
    rounding, bias = (jnp.sqrt((steps**2 * share).sum() / 12) / radius for share in (1, shared))
    return Frame(origins, axes, radius, start, low, extent, areas, rounding, bias)


def _height_step(heights: Float[Array, " m"]) -> Scalar:
    """The step that heights were rounded to, if it is coarse enough to show in a sample."""
    gaps = heights[:, None] - heights[None]
    step = jnp.where(gaps > 1e-4 * jnp.ptp(heights), gaps, jnp.inf).min()
    levels = (heights - heights[0]) / step
    # Strays took the mean's place, and are on no level. Two levels alone may be a floor and a roof.
    is_rounded = (jnp.abs(levels - jnp.round(levels)) < 0.02).mean() > 0.8
    return jnp.where(is_rounded & (jnp.ptp(levels) > 1.5), step, 0)


def _sample(
    points: Float[Array, "n 3"], start: Scalar, count: Scalar
) -> tuple[Float[Array, "m 3"], Float[Array, "3"], Float[Array, "3 3"]]:
    """Some points less their mean, that mean, and their covariance. A stray takes the mean's place."""
    index, used = evenly(count, _SAMPLE)
    sample = take(points, start + index)
    used &= jnp.isfinite(sample).all(1)
    median = jax.vmap(lambda values: _quantile(values, used, 0.5), 1)(sample)
    distances = jnp.abs(sample - median).sum(1)
    used &= distances <= _STRAY * _quantile(distances, used, 0.9)
    offsets, total = (
        jnp.where(used[:, None], sample - median, 0),
        jnp.maximum(used.astype(sample.dtype).sum(), 1),
    )
    mean = offsets.sum(0) / total
    offsets = jnp.where(used[:, None], offsets - mean, 0)
    return offsets, median + mean, small_product(offsets.T, offsets) / total


def _quantile(values: Float[Array, " m"], used: Bool[Array, " m"], share: float) -> Scalar:
    values = jnp.where(used, values, jnp.inf)
    ranks = (values <= values[:, None]).astype(jnp.float32).sum(1)
    return jnp.where(ranks >= share * used.astype(jnp.float32).sum(), values, jnp.inf).min()


def _level_axes(spread: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """Up is z, unless the cloud is much thinner in some other direction."""
    spread = jnp.nan_to_num(spread)
    variances, vectors = eigen(spread)
    heading = jnp.arctan2(2 * spread[0, 1], spread[0, 0] - spread[1, 1]) / 2
    cos, sin, zero = jnp.cos(heading), jnp.sin(heading), jnp.zeros_like(heading)
    upright = Matrix(Vector(cos, sin, zero), Vector(-sin, cos, zero), Vector(zero, zero, zero + 1))
    along, across = Vector.of(vectors[:, 2]), Vector.of(vectors[:, 1])
    is_upright = spread[2, 2] <= jnp.maximum(4 * variances[0], 0.1 * variances[1])
    return jnp.where(is_upright, upright.array(), Matrix(along, across, along.cross(across)).array())


def _area(flat: Float[Array, "m 2"]) -> Scalar:
    """That of a rectangle with the same spread."""
    x, y = (flat - flat.mean(0)).T
    determinant = (x * x).mean() * (y * y).mean() - (x * y).mean() ** 2
    return 12 * jnp.sqrt(jnp.maximum(determinant, 1e-12))


def moved(pose: Pose, motion: Float[Array, "7"]) -> Pose:
    """The turn is twice a Gibbs vector, and the last element the logarithm of the scale."""
    motion = computed_once(motion)
    gibbs, identity = motion[3:6] / 2, jnp.eye(3, dtype=motion.dtype)
    squared, skew = (gibbs**2).sum(), small_product(jnp.asarray(_CROSS, motion.dtype), gibbs)
    turn = (1 - squared) * identity + 2 * (gibbs[:, None] * gibbs[None] + skew)
    linear = computed_once(turn * (jnp.exp(motion[6]) / (1 + squared)))
    return computed_once(small_product(linear, pose) + jnp.pad(motion[:3, None], ((0, 0), (3, 0))))


def motion_between(start: Pose, end: Pose) -> Float[Array, "7"]:
    """The inverse of `moved`."""
    linear = computed_once(small_product(end[:, :3], start[:, :3].T) * (3 / (start[:, :3] ** 2).sum()))
    scale = computed_once(jnp.sqrt((linear**2).sum() / 3))
    skew = (jnp.asarray(_CROSS, linear.dtype) * linear[..., None]).sum((0, 1))
    turn = skew * (2 / jnp.maximum(scale + jnp.trace(linear), 1e-6))
    return stacked(
        [
            each[:, None]
            for each in (end[:, 3] - small_product(linear, start[:, 3]), turn, jnp.log(scale)[None])
        ]
    )[:, 0]
