"""Which directions of motion the cells fix, and the solution in those.

Noisy normals make flat ground seem to fix a slide. But each cloud's noise is its own, so the matrix that
multiplies one cloud's normals by the other's keeps only the real relief. Its generalised eigenvalues
against the normal matrix are the share of each direction's information that is signal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcreg.geometry.algebra import Matrix, Scalar, Vector, sum_together
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.equations import Equations
from pcreg.solvers.cells.planes import Cells
from pcreg.solvers.cells.rounds import computed_once, small_product
from pcreg.solvers.cells.squares import Square, eigen, whitener

_EXCLUDED = 10.0  # any signal share beyond the range of real ones, -1 to 1


class Directions(NamedTuple):
    """Motions as columns. Those of the other kind, and a scale that is not free, are zero."""

    determined: Square  # each carries one unit of information
    # A pass sees only part of a displacement, so these two are `determined`, enlarged.
    steps: Square
    errors: Square  # their outer products sum to the covariance, for a unit variance of unit weight
    degenerate: Square  # each moves the overlap by one unit, RMS, and none like another
    degenerate_count: Scalar
    least_signal: Scalar

    def solve(self, gradient: Float[Array, "7"], noise: Scalar) -> Float[Array, "7"]:
        """Each direction's step shrinks toward none as its squared score falls to `noise`."""
        scores = small_product(gradient, self.determined)
        scores *= jnp.maximum(1 - noise / (scores**2 + 1e-30), 0)
        return small_product(self.steps, scores)

    def degenerate_part(self, motion: Float[Array, "7"], metric: Square) -> Float[Array, "7"]:
        return small_product(self.degenerate, small_product(small_product(metric, motion), self.degenerate))


def metric_of(cells: Cells, dtype: Any) -> Square:
    """M, for which mᵀ M m is the mean squared distance that the motion m moves these cells."""
    used, p = jax.tree.map(lambda each: each.astype(dtype), (cells.used, cells.position))
    count, total, products = sum_together((used, p * used, (p * used).outer(p).upper()))
    share = 1 / jnp.maximum(count, 1)
    (x, y, z), second = total * share, (Matrix.symmetric(*products) * share).plus_identity(1e-6)
    zero = jnp.zeros_like(x)
    turns = Matrix(Vector(zero, z, -y), Vector(-z, zero, x), Vector(y, -x, zero))
    shifts = Matrix.symmetric(zero + 1, zero, zero, zero + 1, zero, zero + 1)
    rows = [[*a, *b, c] for a, b, c in zip(shifts, turns, (x, y, z), strict=True)]
    rows += [[*a, *b, zero] for a, b in zip(turns.T, second.inertia(), strict=True)]
    rows += [[x, y, z, zero, zero, zero, second.trace()]]
    return jnp.stack([entry for row in rows for entry in row]).reshape(7, 7)


def length(motion: Float[Array, "7"], metric: Square) -> Scalar:
    return jnp.sqrt(jnp.maximum((metric * motion[:, None] * motion[None]).sum(), 0))


def _finite(matrix: Square) -> Square:
    return computed_once(jnp.where(jnp.isfinite(matrix), matrix, 0))


def _orthonormal(columns: Square) -> Square:
    """Those that are zero stay so."""
    gram = small_product(columns.T, columns)
    return small_product(columns, whitener(gram + jnp.diag(jnp.diag(gram) == 0)))


def split_directions(
    equations: Equations, metric: Square, free_scale: Bool[Array, ""], held: Square
) -> Directions:
    """No step is taken along a column of `held`, whatever the equations say.

    That motion is then degenerate with all that would follow it, such as the tilt of a slide on a hill.
    """
    free = (jnp.arange(7) < 6) | free_scale
    both, identity = free[:, None] & free[None], jnp.eye(7, dtype=metric.dtype)
    slight = max(1e-8, 30 * float(jnp.finfo(metric.dtype).eps)) * jnp.trace(equations.normal[:3, :3]) + 1e-12
    normal = jnp.where(both, equations.normal + slight * metric, identity)
    # A curved surface tilts both clouds' planes alike, as does a thick one that the cells' faces cut.
    weight = jnp.trace(equations.normal[:3, :3]) + 1e-30
    # Cells that it fills are not judged: their steps still draw the clouds together, and wider ones follow.
    cut = jnp.where(equations.thickness < tuning.BLURRED, (equations.thickness / tuning.CUT_RELIEF) ** 4, 0)
    doubtful = jnp.maximum(tuning.FALSE_RELIEF, cut) * weight * equations.thickness**2
    doubtful += tuning.SIGNIFICANT**2  # a direction known no better than a third of a cell is unknown to it
    # A cloud that crosses its cells in single scan lines has no normals of its own. But on thin surfaces
    # noise cannot fake a steep slope, so each direction's mean squared slope counts as signal too.
    slopes = small_product(equations.normal, whitener(metric))
    thinness = jnp.maximum(1 - equations.thickness / tuning.THIN, 0)
    steep = small_product(slopes, slopes.T) * (tuning.MOST * thinness / weight)
    # The normals of such lines lean along the rays, far more than the surface's thickness would allow.
    doubtful += tuning.NEAR * thinness * equations.askew
    doubtful = computed_once(doubtful)
    cross = equations.cross + steep - doubtful * metric
    cross = jnp.where(both, cross, _EXCLUDED * identity)
    whiten, cross = computed_once((whitener(normal), cross))
    shares = small_product(small_product(whiten.T, cross), whiten)
    excluded = _orthonormal(small_product(whiten.T, small_product(metric, held)))
    excluded = computed_once(excluded)
    signal, vectors = eigen(_finite(shares - _EXCLUDED * small_product(excluded, excluded.T)))
    motions = jnp.where(free[:, None], _finite(small_product(whiten, vectors)), 0)

    spans = small_product(small_product(motions.T, metric), motions)
    chance = tuning.CHANCE_SIGNAL + tuning.SIGNIFICANT / jnp.sqrt(jnp.maximum(equations.agreeing_cells, 1))
    real = computed_once(signal > jnp.minimum(chance, tuning.FIRM_SIGNAL))
    signal += doubtful * jnp.diag(spans)
    lost = ~real
    kept = jnp.where(lost[None], motions, 0)
    degenerate = small_product(kept, whitener(jnp.where(lost[:, None] & lost[None], spans, identity)))
    degenerate = _finite(degenerate)
    determined = jnp.where(real[None], motions, 0)
    determined -= small_product(degenerate, small_product(small_product(degenerate.T, metric), determined))
    # Binning again undoes part of each step, as do the robust loss and noise in the normals.
    uncut = jnp.maximum(1 - equations.thickness / tuning.FILLED, tuning.LEAST_RESPONSE)
    gains = jnp.maximum(tuning.GAIN * uncut * jnp.minimum(signal, 1) ** 2, tuning.LEAST_GAIN)
    gains, uncut, determined = computed_once((gains, uncut, determined))
    # Growth takes some information from the directions, but has no say in which of them are real.
    left = identity - small_product(small_product(motions.T, equations.absorbed), motions)
    rescale = _finite(whitener(jnp.where(real[:, None] & real[None], left, identity)))
    plain, steps, errors = (
        small_product(each, rescale)
        for each in (
            determined,
            determined / gains[None],
            determined / uncut,
        )
    )
    return Directions(
        plain, steps, errors, degenerate, lost.sum(dtype=jnp.int32), jnp.where(real, signal, 1).min()
    )
