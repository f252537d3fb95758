"""Many small arrays as one, since each that enters or leaves a program costs as much as a hundred points."""

from collections.abc import Iterable, Iterator
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def packed(values: Any, dtype: Any = jnp.float64) -> Float[Array, " numbers"]:
    leaves = [jnp.asarray(leaf).astype(dtype).ravel() for leaf in jax.tree.leaves(values)]
    return jnp.concatenate(jax.lax.optimization_barrier(leaves))


def as_packed(like: Any, dtype: Any = jnp.float64) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((sum(leaf.size for leaf in jax.tree.leaves(like)),), dtype)


def parts(vector: Float[Any, " numbers"], shapes: Iterable[tuple[int, ...]]) -> Iterator[Any]:
    """Those at its front, of a JAX or a NumPy array."""
    end = 0
    for shape in shapes:
        start, end = end, end + prod(shape)
        yield vector[start:end].reshape(shape) if shape else vector[start]


def unpacked(vector: Float[Array, " numbers"], like: Any) -> Any:
    """With the layout, the shapes and the types of `like`."""
    leaves, layout = jax.tree.flatten(like)
    found = zip(parts(vector, [leaf.shape for leaf in leaves]), leaves, strict=True)
    return jax.tree.unflatten(layout, [part.astype(leaf.dtype) for part, leaf in found])
