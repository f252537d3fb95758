"""Decompositions of small symmetric matrices, as loops of arithmetic.

A call to LAPACK would cut the kernel in two, and a script would wait for SciPy to load.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcreg.geometry.algebra import Scalar
from pcreg.solvers.cells.rounds import computed_once, numbers, read, small_product, take

Square = Float[Array, "7 7"]
_MOST_SWEEPS = 10  # Jacobi's method squares its error in each, and is usually done in four


def sandwiched(matrix: Square, basis: Square) -> Square:
    """Bᵀ `matrix` B."""
    return computed_once(small_product(basis.T, computed_once(small_product(matrix, basis))))


@jax.jit
def whitener(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Upper triangular W, with Wᵀ `matrix` W = I. It holds NaN unless the matrix is positive definite."""
    size = len(matrix)
    place = numbers(size)

    def eliminate(pivot: Scalar, rows: Array) -> Array:
        row, column = read(rows, pivot, 1), read(rows, pivot, 1, 1)[:, 0]
        scale = 1 / jnp.sqrt(read(row, pivot, 1, 1)[0])
        row, column = computed_once((row * scale[None], jnp.where(place > pivot, column * scale, 0)))
        return jnp.where((place == pivot)[:, None], row, rows - column[:, None] * row)

    beside_identity = jnp.concatenate([computed_once(matrix), jnp.eye(size, dtype=matrix.dtype)], 1)
    return computed_once(
        jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, beside_identity)[:, size:].T
    )


@jax.jit
def eigen(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The eigenvalues in rising order, and their vectors as columns, by Jacobi's rotations.

    Each round turns every row with the one whose number adds up to the round's, so n must be odd.
    """
    size = len(matrix)
    place, identity = numbers(size), jnp.eye(size, dtype=matrix.dtype)
    negligible = jnp.finfo(matrix.dtype).eps ** 1.5 * (matrix**2).sum()

    def is_unfinished(carry: tuple[Array, Array, Scalar]) -> Scalar:
        matrix, _, rounds = carry
        return (((matrix * (1 - identity)) ** 2).sum() > negligible) & (rounds < _MOST_SWEEPS * size)

    def rotate(carry: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        matrix, vectors, rounds = carry
        partner = computed_once(jax.lax.rem(rounds + size - place, jnp.int32(size)))
        first, second = jnp.minimum(place, partner), jnp.maximum(place, partner)
        entries = matrix.ravel()
        between = 2 * jnp.sign(place - partner).astype(matrix.dtype) * take(entries, size * first + second)
        gap = take(entries, (size + 1) * second) - take(entries, (size + 1) * first)
        reach = jnp.abs(gap) + jnp.sqrt(gap**2 + between**2) + jnp.finfo(matrix.dtype).tiny
        tangent = computed_once(jnp.where(gap < 0, -between, between) / reach)
        cosine = computed_once(1 / jnp.sqrt(1 + tangent**2))

        def turned(rows: Array) -> Array:
            return computed_once((rows + tangent[:, None] * take(rows, partner)) * cosine[:, None])

        return turned(turned(matrix).T), turned(vectors), rounds + 1

    matrix, vectors, _ = jax.lax.while_loop(is_unfinished, rotate, (matrix, identity, jnp.int32(0)))
    values = computed_once((matrix * identity).sum(1))
    is_before = (values[None] < values[:, None]) | (
        (values[None] == values[:, None]) & (place[None] < place[:, None])
    )
    order = computed_once((is_before.sum(1, dtype=jnp.int32)[:, None] == place[None]).astype(matrix.dtype))
    return small_product(values, order), small_product(vectors.T, order)
