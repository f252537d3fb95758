"""The three passes over the points: moments, and where they are needed, lengths and squared residuals."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcreg.batch.segments import Chunk, Segments
from pcreg.solvers.algebra import Matrix, Vector, sum_together
from pcreg.solvers.moments import Lengths, Moments, lengths, moments, residuals

_Shape = tuple[int, int]


@partial(jax.jit, static_argnames=("shape", "scatters"))
def _moments(shape: _Shape, chunk: Chunk, *, scatters: bool) -> Float[Array, "rows segments"]:
    return jnp.stack(jax.tree.leaves(moments(chunk.pairs(shape), scatters)))


@partial(jax.jit, static_argnames="shape")
def _lengths(shape: _Shape, chunk: Chunk, *means: Vector) -> Float[Array, "3 segments"]:
    return jnp.stack(lengths(chunk.pairs(shape), *means))


@partial(jax.jit, static_argnames="shape")
def _squares(shape: _Shape, chunk: Chunk, *pose: Any) -> Float[Array, "1 segments"]:
    pairs = chunk.pairs(shape)
    return sum_together(pairs.weigh(residuals(pairs, *pose).squared()))[None]


def moments_of(segments: Segments, scatters: bool) -> Moments:
    vector, triangle = Vector(0, 0, 0), (0,) * 6 if scatters else None
    rows, layout = jax.tree.flatten(
        Moments(0, 0, vector, vector, vector.outer(vector), 0, 0, triangle, triangle)
    )
    table = segments.reduce(partial(_moments, scatters=scatters), len(rows))
    parts = jax.tree.unflatten(layout, list(table))
    return parts if segments.one_each else _merged(parts, segments)


def _merged(parts: Moments, segments: Segments) -> Moments:
    """Chan's formula: to each segment's own moments add those of its mean about the problem's mean."""
    total, w = segments.by_problem, parts.weight
    with np.errstate(all="ignore"):
        weight = total(w)
        share = w / segments.for_each_segment(np.where(weight == 0, 1, weight))
        means = total((parts.source_mean * share, parts.target_mean * share))
        x0, y0 = segments.for_each_segment(means)
        dx, dy = parts.source_mean - x0, parts.target_mean - y0
        wx, wy = dx * w, dy * w
        scatters = [
            None if own is None else total(tuple(map(np.add, own, weighted.outer(plain).upper())))
            for own, weighted, plain in ((parts.source_scatter, wx, dx), (parts.target_scatter, wy, dy))
        ]
        second = (
            parts.cross + wx.outer(dy),
            parts.source_spread + wx.dot(dx),
            parts.target_spread + wy.dot(dy),
        )
        return Moments._make((total(parts.count), weight, *means, *total(second), *scatters))


def lengths_of(segments: Segments, m: Moments) -> Lengths:
    return Lengths(*segments.by_problem(segments.reduce(_lengths, 3, m.source_mean, m.target_mean)))


def squared_residuals_of(segments: Segments, m: Moments, linear: Matrix) -> Float[np.ndarray, " problems"]:
    return segments.by_problem(segments.reduce(_squares, 1, m.source_mean, m.target_mean, linear))[0]
