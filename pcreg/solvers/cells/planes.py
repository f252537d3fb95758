"""A shared cell is a pair of points, the two clouds' means, that is certain only along the cell's normal."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcreg.geometry.algebra import Matrix, Scalar, Vector, best_of
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.binning import MOMENTS, Bins, Grid, Sample, cell_centres, sum_moments
from pcreg.solvers.cells.rounds import (
    IN_CELL,
    ROW,
    Shape,
    combined,
    computed_once,
    numbers,
    read,
    small_product,
    stacked,
    write,
)

CELL_FIELDS = 22
Table = Float[Array, "22 slots"]


class Cells(NamedTuple):
    """Positions are in the frame. Other lengths are in cell sizes. Beyond the last cell, all is zero."""

    position: Vector
    normal: Vector
    source_normal: Vector  # from that cloud's points alone; zero where they make no plane
    target_normal: Vector
    residual: Scalar  # how far the source must move along the normal
    source_count: Scalar
    target_count: Scalar
    scatter: Scalar  # the sum of squares along the normal
    roughness: Scalar  # the variance about the plane
    source_roughness: Scalar
    target_roughness: Scalar
    breadth: Scalar  # roughly, the sum of squares along the plane's narrower direction
    mingled: Scalar  # 1 unless the two clouds lie side by side
    used: Scalar  # 1 if it makes a plane

    @staticmethod
    def of(rows: Table) -> "Cells":
        values = list(rows)
        return Cells(*map(Vector, values[0:12:3], values[1:12:3], values[2:12:3]), *values[12:])  # type: ignore[call-arg, arg-type]

    @property
    def count(self) -> Scalar:
        return self.source_count + self.target_count


class Planes(NamedTuple):
    """Tables that serve every pass."""

    moments: Float[Array, "twice_slots 16"]
    gates: Float[Array, "4 slots"]  # for trimming: the thinner cloud's plane, in units of its tolerance
    cells: Table

    @staticmethod
    def empty(shape: Shape, arrays: ModuleType) -> "Planes":
        sizes = (2 * shape.slots + 2, ROW), (4, shape.columns), (CELL_FIELDS, shape.columns)
        return Planes(*(arrays.zeros(size, IN_CELL) for size in sizes))


def fit_planes(
    sample: Sample,
    grid: Grid,
    stations: Float[Array, "2 3"],
    bins: Bins,
    count: Scalar,
    planes: Planes,
    thicker: Scalar,
    noise: Scalar,
    shape: Shape,
) -> Planes:
    """If one cloud is `thicker`, the other's planes come first, and then those of the points near them.

    Those first planes may also have `noise`.
    """
    step, grid, noise = shape.cell_step, grid.astype(IN_CELL), noise.astype(IN_CELL)
    viewpoints = jax.vmap(lambda to_grid, place: small_product(to_grid[:, :3], place) + to_grid[:, 3])(
        sample.maps, stations
    ).astype(IN_CELL)

    def sweep(number: Scalar, planes: Planes) -> Planes:
        moments = sum_moments(sample, bins, count, planes.moments, planes.gates, number > 0, shape)
        left_out = jnp.where(number > 0, 0, thicker).astype(IN_CELL)
        shares = computed_once(jnp.stack([left_out <= 0, left_out >= 0]).astype(IN_CELL))

        def fit(tables: tuple[Array, Table], first: Scalar) -> tuple[Array, Table]:
            both = read(moments, 2 * first, 2 * step).reshape(step, 2, ROW)[..., :MOMENTS]
            centres = cell_centres(sample, bins, first, step)
            found = _fitted(computed_once(both.transpose(1, 2, 0)), centres, grid, viewpoints, shares, noise)
            in_use = first + numbers(step) < count
            gates, cells = map(stacked, found)
            return write(tables[0], gates, first, 1), write(
                tables[1], jnp.where(in_use[None], cells, 0), first, 1
            )

        return Planes(moments, *shape.over_cells(fit, (planes.gates, planes.cells), count))

    return jax.lax.fori_loop(jnp.int32(0), 1 + (thicker != 0).astype(jnp.int32), sweep, planes)


def _fitted(
    moments: Float[Array, "2 10 n"],
    centres: Vector,
    grid: Grid,
    viewpoints: Float[Array, "2 3"],
    shares: Float[Array, "2"],
    noise: Scalar,
) -> tuple[tuple[Vector, Scalar], Cells]:
    """The gates and the cells, with normals from the clouds that have a share."""
    counts, means, scatters = _scatter(moments)
    # Each cloud is taken about its own mean, so their misalignment does not thicken the surface.
    pooled = Matrix.symmetric(*computed_once(scatters[0] * shares[0] + scatters[1] * shares[1]))
    normal, (s, t) = _thinnest_direction(pooled), counts
    own, apart, n = (
        Matrix.symmetric(*scatters.swapaxes(0, 1)),
        Vector(*(means[1] - means[0])),
        jnp.maximum(s + t, 1),
    )
    for_each = jax.tree.map(lambda axis: axis[None], normal)
    squares = computed_once(jnp.maximum(for_each.dot(own.apply(for_each)), 0))
    residual = computed_once(normal.dot(apart))
    middle = computed_once(centres + Vector(*((means[0] * s[None] + means[1] * t[None]) / n[None])))

    by_chance = pooled.trace() / jnp.maximum(n - 2, 1) * sum(1 / jnp.clip(counts, 1, tuning.FEW))
    breadth = computed_once(jnp.maximum(pooled.cofactors().trace(), 0) / (pooled.trace() + 1e-9))
    # Two scanners on opposite sides of a plane saw the two faces of a wall, or a ceiling and a floor.
    sides = [normal.dot(Vector.of(viewpoint) - middle) for viewpoint in viewpoints]
    s = computed_once(jnp.where(sides[0] * sides[1] < 0, 0, s))
    # Two means and two slopes use up four points.
    freedoms = jnp.maximum((counts - 1) * (1 - 2 / jnp.maximum(n - 2, 1))[None], 1)
    source_normal, target_normal = map(Vector, *computed_once(grid.direction(_own_normal(own, for_each))))
    cells = Cells(
        grid.position(middle),
        grid.direction(normal),
        source_normal,
        target_normal,
        residual,
        s,
        t,
        squares[0] + squares[1],
        (squares[0] + squares[1]) / jnp.maximum(n - 4, 1),
        squares[0] / freedoms[0],
        squares[1] / freedoms[1],
        breadth,
        (apart.squared() - residual**2 < tuning.MINGLED * by_chance).astype(IN_CELL),
        ((jnp.minimum(s, t) > 1) & (breadth > tuning.LEAST_BREADTH * n)).astype(IN_CELL),
    )
    variances = (squares / jnp.maximum(counts - 3, 1) + noise) * (1 + 3 / jnp.maximum(counts, 1))
    gate = normal * computed_once(1 / (tuning.SIGNIFICANT * jnp.sqrt(combined(shares, variances))))
    return (gate, gate.dot(Vector(*(means[0] * shares[0] + means[1] * shares[1])))), cells


def _scatter(
    moments: Float[Array, "2 10 n"],
) -> tuple[Float[Array, "2 n"], Float[Array, "2 3 n"], Float[Array, "2 6 n"]]:
    """Each cloud's count, its mean, and the upper triangle of its scatter about that."""
    counts, totals = moments[:, 0], moments[:, 1:4]
    means = computed_once(totals / jnp.maximum(counts, 1)[:, None])
    products = jnp.concatenate(computed_once([totals[:, k : k + 1] * means[:, k:] for k in range(3)]), 1)
    return counts, means, computed_once(moments[:, 4:] - computed_once(products))


def _thinnest_direction(scatter: Matrix) -> Vector:
    """The eigenvector of the least eigenvalue, from the eighth power of the adjugate."""
    power = scatter.plus_identity(1e-6).cofactors()
    power = Matrix.symmetric(*computed_once((power * computed_once(1 / power.trace())).upper()))
    for _ in range(3):
        power = Matrix.symmetric(*computed_once((power @ power).upper()))
    direction = computed_once(best_of([power.x.x, power.y.y, power.z.z], list(power)))
    return computed_once(direction * computed_once(1 / jnp.sqrt(direction.squared() + 1e-30)))


def _own_normal(scatter: Matrix, pooled_normal: Vector) -> Vector:
    own = computed_once(scatter.cofactors().apply(pooled_normal))
    return own * computed_once(1 / jnp.sqrt(own.squared() + 1e-8))
