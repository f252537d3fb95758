"""`pcreg.solvers.register`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcreg.errors import InputError
from pcreg.geometry.algebra import Scalar
from pcreg.geometry.motion import parameter_covariance
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.attempt import solve_pair
from pcreg.solvers.cells.frame import Pair, Settings
from pcreg.solvers.cells.outcome import Summary
from pcreg.solvers.cells.rounds import POINTS_PER_ROUND, Shape, blank, numbers
from pcreg.solvers.cells.verdict import LOST, Verdict
from pcreg.solvers.underived import refusing_derivatives
from pcreg.status import Status
from pcreg.transform import Transform


class CloudSolution(NamedTuple):
    """A failed problem has NaN for its floats."""

    transform: Transform
    status: Int[Array, ""]
    covariance: Float[Array, "7 7"]  # of tx ty tz, rx ry rz and s; nil in undetermined directions
    stable_share: Float[Array, ""]


def register(
    source: Float[Any, "n 3"], target: Float[Any, "m 3"], *, initial: Transform | None = None
) -> CloudSolution:
    """The rigid transform that lays one cloud on another, with no known pairs. Rows of NaN are padding.

    This is the iteration of `pcreg.register`, as one program with fixed shapes. It has no derivative,
    and does not even out scans, drop repeated points or try other starts, as that does on the host.
    """
    clouds = jnp.asarray(source), jnp.asarray(target)
    for name, cloud in zip(("source", "target"), clouds, strict=True):
        if cloud.ndim != 2 or cloud.shape[1] != 3 or not len(cloud):
            raise InputError(f"{name} must have shape (N, 3); got {cloud.shape}. For a batch, use jax.vmap")
    dtype = jnp.promote_types(jnp.result_type(*clouds), jnp.float32)
    points = jnp.concatenate([cloud.astype(dtype) for cloud in clouds])
    finite = [jnp.isfinite(cloud).all(1) for cloud in clouds]
    counts = jnp.stack([jnp.where(each, numbers(len(each)) + 1, 0).max() for each in finite])
    start = jnp.asarray((initial or Transform.identity()).matrix[:3], dtype)
    points, start = refusing_derivatives((points, start))
    starts, stations = jnp.asarray([0, len(clouds[0])], jnp.int32), jnp.full((2, 3), jnp.nan, dtype)
    shape = Shape(-(-len(points) // POINTS_PER_ROUND) * POINTS_PER_ROUND, False, dtype)
    settings = Settings(jnp.int32(False), jnp.int32(tuning.GRID_POINTS), jnp.int32(True), jnp.int32(0))
    verdict, found = _until_found(Pair(points, starts, counts, start, stations, settings), shape)

    fewest = jnp.minimum(*(jnp.count_nonzero(each) for each in finite))
    status = jnp.where(jnp.isfinite(start).all(), verdict.status, Status.NOT_FINITE.value)
    status = jnp.where(fewest < tuning.FEWEST_POINTS, Status.TOO_FEW_POINTS.value, status)
    failure = jnp.where(status <= Status.PARTIAL.value, 0, jnp.nan).astype(dtype)
    scale = jnp.sqrt((found.matrix[:, :3] ** 2).sum() / 3) + failure
    transform = Transform(scale, found.matrix[:, :3] / scale, found.matrix[:, 3] + failure)
    covariance = parameter_covariance(found.covariance + failure, found.centre, transform)
    return CloudSolution(transform, status, covariance, found.stable_share + failure)


def _until_found(pair: Pair, shape: Shape) -> tuple[Verdict, Summary]:
    def solve(attempt: Scalar) -> tuple[Verdict, Summary]:
        return solve_pair(pair._replace(settings=pair.settings._replace(attempt=attempt)), shape)[:2]

    def is_unsolved(carry: tuple[Scalar, tuple[Verdict, Summary]]) -> Bool[Array, ""]:
        attempt, (verdict, _) = carry
        is_lost = jnp.isin(verdict.status, jnp.asarray([status.value for status in LOST]))
        return (attempt == 0) | (is_lost & (attempt < len(tuning.ATTEMPTS)))

    first = jnp.int32(0), blank(solve_pair.eval_shape(pair, shape)[:2])
    return jax.lax.while_loop(is_unsolved, lambda carry: (carry[0] + 1, solve(carry[0])), first)[1]
