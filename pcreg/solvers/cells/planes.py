"""A shared cell is a pair of points, the two clouds' means, that is certain only along the cell's normal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Matrix, Scalar, Vector, best_of
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.binning import IN_CELL, MOMENTS, Bins, Grid, Sample, cell_centres, sum_moments
from pcreg.solvers.cells.rounds import Shape, computed_once, evenly, numbers, read, small_product, take, write

FIELDS = 19
Table = Float[Array, "19 slots"]


class Cells(NamedTuple):
    """Positions are in the frame. Other lengths are in cell sizes."""

    position: Vector
    normal: Vector
    source_normal: Vector  # from that cloud's points alone; zero where they make no plane
    target_normal: Vector
    residual: Scalar  # how far the source must move along the normal
    source_count: Scalar
    target_count: Scalar
    source_scatter: Scalar  # the sum of squares along the normal
    target_scatter: Scalar
    breadth: Scalar  # and, roughly, along the plane's narrower direction
    mingled: Scalar  # 1 unless the two clouds lie side by side
    used: Bool[Array, " n"]

    @staticmethod
    def of(rows: Float[Array, "19 n"], in_use: Bool[Array, " n"], dtype: Any) -> "Cells":
        values = [jnp.where(in_use, row, 0).astype(dtype) for row in rows]
        x, y, z = values[0:12:3], values[1:12:3], values[2:12:3]
        cells = Cells(*map(Vector, x, y, z), *values[12:], in_use)  # type: ignore[call-arg, arg-type]
        is_shared = jnp.minimum(cells.source_count, cells.target_count) > 1
        return cells._replace(used=is_shared & (cells.breadth > tuning.LEAST_BREADTH * cells.count))

    @staticmethod
    def round_of(table: Table, count: Scalar, first: Scalar, shape: Shape) -> "Cells":
        in_use = first + numbers(shape.cell_step) < count
        return Cells.of(read(table, first, shape.cell_step, 1), in_use, shape.dtype)

    @staticmethod
    def some_of(table: Table, count: Scalar, most: int, shape: Shape) -> "Cells":
        """An even sample, for statistics."""
        index, in_use = evenly(count, most)
        return Cells.of(computed_once(jnp.take(table, index, 1, mode="clip")), in_use, shape.dtype)

    @property
    def count(self) -> Scalar:
        return self.source_count + self.target_count

    @property
    def scatter(self) -> Scalar:
        return self.source_scatter + self.target_scatter

    @property
    def roughness(self) -> Scalar:
        """The variance about the plane. Two means and two slopes use up four points."""
        return self.scatter / jnp.maximum(self.count - 4, 1)

    def own_roughness(self) -> tuple[Scalar, Scalar]:
        """The same for each cloud alone."""
        slopes = 2 / jnp.maximum(self.count - 2, 1)
        return (
            self.source_scatter / jnp.maximum((self.source_count - 1) * (1 - slopes), 1),
            self.target_scatter / jnp.maximum((self.target_count - 1) * (1 - slopes), 1),
        )


def fit_planes(sample: Sample, grid: Grid, bins: Bins, count: Scalar, table: Table, shape: Shape) -> Table:
    step, grid = shape.cell_step, grid.astype(IN_CELL)
    viewpoints = jax.vmap(lambda to_grid, place: small_product(to_grid[:, :3], place) + to_grid[:, 3])(
        sample.maps, sample.pair.stations - sample.origins
    ).astype(IN_CELL)

    def fit(table: Table, first: Scalar) -> Table:
        moments = computed_once(read(bins.moments, 2 * first, 2 * step).reshape(step, 2 * MOMENTS).T)
        s, source_mean, source = _scatter(moments[:MOMENTS])
        t, target_mean, target = _scatter(moments[MOMENTS:])
        # Each cloud is taken about its own mean, so their misalignment does not thicken the surface.
        pooled, apart, n = computed_once(source + target), target_mean - source_mean, jnp.maximum(s + t, 1)
        normal = computed_once(_thinnest_direction(pooled))
        residual = normal.dot(apart)
        middle = cell_centres(sample, bins, first, step) + (source_mean * s + target_mean * t) * (1 / n)
        by_chance = (
            pooled.trace() / jnp.maximum(n - 2, 1) * sum(1 / jnp.clip(each, 1, tuning.FEW) for each in (s, t))
        )
        # Two scanners on opposite sides of a plane saw the two faces of a wall, or a ceiling and a floor.
        sides = [normal.dot(Vector.of(viewpoint) - middle) for viewpoint in viewpoints]
        s = jnp.where(sides[0] * sides[1] < 0, 0, s)
        fields = (
            *grid.position(middle),
            *grid.direction(normal),
            *grid.direction(_own_normal(source, normal)),
            *grid.direction(_own_normal(target, normal)),
            residual,
            s,
            t,
            jnp.maximum(normal.dot(source.apply(normal)), 0),
            jnp.maximum(normal.dot(target.apply(normal)), 0),
            jnp.maximum(pooled.cofactors().trace(), 0) / (pooled.trace() + 1e-9),
            (apart.squared() - residual**2 < tuning.MINGLED * by_chance).astype(n.dtype),
        )
        return write(table, jnp.stack(computed_once(fields)), first, 1)

    return shape.over_cells(fit, table, count)


def trim_moments(
    sample: Sample, bins: Bins, count: Scalar, thicker: Scalar, noise: Scalar, shape: Shape
) -> Bins:
    """Sum them again, of the points near the thinner cloud's planes, which may also have `noise`.

    If neither is `thicker`, there are no rounds to make. A branch would copy the tables.
    """
    trims = thicker != 0
    count, of_target = jnp.where(trims, count, 0), thicker > 0
    step, noise = shape.cell_step, noise.astype(IN_CELL)

    def fit(planes: Array, first: Scalar) -> Array:
        both = read(bins.moments, 2 * first, 2 * step).reshape(step, 2, MOMENTS)
        n, mean, scatter = _scatter(computed_once(jnp.where(of_target, both[:, 1], both[:, 0]).T))
        normal = computed_once(_thinnest_direction(computed_once(scatter)))
        variance = (normal.dot(scatter.apply(normal)) / jnp.maximum(n - 3, 1) + noise) * (
            1 + 3 / jnp.maximum(n, 1)
        )
        normal *= 1 / (tuning.SIGNIFICANT * jnp.sqrt(variance))
        return write(planes, jnp.stack([*normal, normal.dot(mean)], -1), first)

    # Tied together, or XLA would copy the moments rather than wait for the planes before it clears them.
    planes, moments = computed_once((shape.over_cells(fit, bins.planes, count), bins.moments))

    def is_near(slot: Int[Array, " n"], inside: Vector) -> Bool[Array, " n"]:
        plane = take(planes, slot)
        return ~trims | (jnp.abs(Vector.of(plane).dot(inside) - plane[:, 3]) < 1)

    sample = sample._replace(taken=jnp.where(trims | (not shape.in_rounds), sample.taken, 0))
    return sum_moments(sample, bins._replace(planes=planes, moments=moments), count, shape, is_near)


def _scatter(moments: Float[Array, "10 n"]) -> tuple[Scalar, Vector, Matrix]:
    count, total = moments[0], Vector(*moments[1:4])
    mean = computed_once(total * (1 / jnp.maximum(count, 1)))
    scatter = Matrix.symmetric(*moments[4:]) - total.outer(mean)
    return count, mean, Matrix.symmetric(*scatter.upper())


def _thinnest_direction(scatter: Matrix) -> Vector:
    """The eigenvector of the least eigenvalue, from the eighth power of the adjugate."""
    power = scatter.plus_identity(1e-6).cofactors()
    power = Matrix.symmetric(*computed_once((power * (1 / power.trace())).upper()))
    for _ in range(3):
        power = Matrix.symmetric(*(power @ power).upper())
    return computed_once(best_of([power.x.x, power.y.y, power.z.z], list(power))).unit()


def _own_normal(scatter: Matrix, pooled_normal: Vector) -> Vector:
    own = computed_once(scatter.cofactors().apply(pooled_normal))
    return computed_once(own * (1 / jnp.sqrt(own.squared() + 1e-8)))
