"""How far each cell is trusted: by its shape, and by its residual."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcreg.geometry.algebra import Scalar, Vector, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.planes import Cells
from pcreg.solvers.cells.rounds import IN_CELL, combined, computed_once, quantile_of_squares, stacked

_FULL_CELL = 1 / 12  # the variance of points that fill their cell, and so say nothing of a shift


class Texture(NamedTuple):
    """What a pair's cells are usually like."""

    noise: Scalar  # the variance of the smoothest ones
    source_thickness: Scalar  # the standard deviation of each cloud on them
    target_thickness: Scalar
    ungrown: Scalar  # the thickness from which growth is reckoned
    breadth: Scalar
    from_above: Bool[Array, ""]

    @staticmethod
    def of(cells: Cells, is_one_thicker: Bool[Array, ""], from_above: Bool[Array, ""]) -> "Texture":
        sound = (cells.breadth > tuning.SOUND_BREADTH * cells.count) & (cells.count >= tuning.FEW)
        noise = quantile_of_squares(cells.roughness, sound, tuning.NOISE_QUANTILE) + tuning.LEAST_SIGMA**2
        smooth = jnp.where(sound, 1 / (1 + (cells.roughness / (2 * noise)) ** 2), 0)
        source, target = cells.source_roughness, cells.target_roughness
        terms = smooth, smooth * source, smooth * target, cells.breadth, cells.used
        total, source, target, breadth, count = sum_together(terms)
        source, target = (jnp.sqrt(squares / jnp.maximum(total, 1e-9)) for squares in (source, target))
        # Where the clouds are alike, or all is thick, that is noise, which could pass for any height.
        least = jnp.minimum(source, target)
        is_noise = jnp.clip((least - tuning.THICK) / (tuning.BLURRED - tuning.THICK), 0, 1)
        ungrown = least * jnp.where(is_one_thicker, is_noise, 1)
        return computed_once(
            Texture(noise, source, target, ungrown, breadth / jnp.maximum(count, 1), from_above)
        )


class Observations(NamedTuple):
    """Cells as equations. A motion changes the residuals by `rows`; lengths are in cell sizes."""

    rows: Float[Array, "7 n"]
    growth_rows: Float[Array, "2 n"]
    residual: Scalar  # less what growth explains
    variance: Scalar
    quality: Scalar  # 0 to 1: how faithfully the residual follows a shift

    @staticmethod
    def of(cells: Cells, texture: Texture, growth: Float[Array, "2"]) -> "Observations":
        freedoms = jnp.maximum(cells.count - tuning.PLANE_FREEDOMS, 1)
        thickness = computed_once((cells.scatter + tuning.NOISE_FREEDOMS * texture.noise) / freedoms)
        counts = (jnp.clip(n, 1, tuning.MOST_IN_CELL) for n in (cells.source_count, cells.target_count))
        quality = jnp.maximum(1 - thickness / _FULL_CELL, 0)
        quality *= cells.breadth / (cells.breadth + tuning.NARROW_BREADTH * texture.breadth + 1e-9)
        quality /= 1 + thickness / (tuning.ROUGH * texture.noise)
        # Growth, undergrowth and a sensor that sees only the top all raise a surface as they thicken it.
        source, target = [
            jnp.where(texture.from_above, cells.normal.z, 0) * (jnp.sqrt(each) - texture.ungrown)
            for each in (cells.source_roughness, cells.target_roughness)
        ]
        return computed_once(
            Observations(
                motion_rows(cells.position, cells.normal),
                stacked([source, target]),
                cells.residual - growth[0] * source - growth[1] * target,
                thickness * sum(1 / n for n in counts),
                quality * cells.used,
            )
        )

    @staticmethod
    def in_table(table: Float[Array, "k n"]) -> "Observations":
        return Observations(table[:7], table[7:9], *table[9:12])

    def after(self, motion: Float[Array, "7"], growth: Float[Array, "2"]) -> "Observations":
        """As they would be once the source had moved by so many cell sizes, and more had grown."""
        change = combined(motion.astype(IN_CELL), self.rows) + combined(
            growth.astype(IN_CELL), self.growth_rows
        )
        return self._replace(residual=computed_once(self.residual - change))


class Loss(NamedTuple):
    """What a residual is allowed beyond its cell's own variance, in the frame's units."""

    model_error: Scalar
    pose_errors: Float[Array, "7 7"]  # rows: independent motions by which the pose may still be out

    def variance(self, observed: Observations) -> Scalar:
        """Of a loss that is in cell sizes."""
        allowed = sum(each**2 for each in combined(self.pose_errors, observed.rows)) + self.model_error**2
        return computed_once(observed.variance + allowed)


def motion_rows(position: Vector, direction: Vector) -> Float[Array, "7 n"]:
    """How far each unknown of a motion moves the points along `direction`."""
    return stacked((direction, position.cross(direction), position.dot(direction)))


def cauchy(residual: Scalar, variance: Scalar) -> Scalar:
    return variance / (variance + residual**2 / tuning.NEAR**2)


def model_error(observed: Observations, least: Scalar) -> Scalar:
    """The least extra error, in cell sizes, at which the residuals' peak stands clear of its flanks.

    Ground that moved leaves a gap beside the peak, and is left out. Drift leaves none, and is shared out.
    """
    errors = jnp.maximum(jnp.asarray(tuning.MODEL_ERRORS, observed.variance.dtype), least)
    return errors[least_clear(observed, observed.variance[None] + errors[:, None] ** 2)]


def least_clear(observed: Observations, variances: Float[Array, "k n"]) -> Scalar:
    """The first row of variances by which the peak is clear, or else the last."""
    squares, quality = observed.residual[None] ** 2, observed.quality[None]
    peak, both = sum_together(
        [jnp.where(squares < k**2 * variances, quality, 0) for k in (tuning.NEAR, tuning.FLANK)]
    )
    is_clear = (both - peak <= tuning.CLEAR_PEAK * peak) & (peak > tuning.SOME * quality.sum())
    return (is_clear | (np.arange(len(variances)) == len(variances) - 1)).argmax()
