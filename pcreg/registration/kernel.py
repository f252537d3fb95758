"""The way of a pair into the compiled attempt, and out of it."""

from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcreg.geometry.sampling import Points, thinned
from pcreg.registration.match import Match, OnDevice
from pcreg.registration.reasons import REASONS
from pcreg.runtime.packing import packed, parts
from pcreg.solvers.cells.attempt import solve_pair
from pcreg.solvers.cells.frame import Pair, Settings
from pcreg.solvers.cells.outcome import SUMMARY_SHAPES, Summary
from pcreg.solvers.cells.rounds import IN_CELL, Shape, numbers
from pcreg.solvers.cells.verdict import Failure
from pcreg.status import Status
from pcreg.transform import Transform, orthonormal

# Points of both clouds. A CPU works in rounds, where padding is free, so it compiles this one size.
MOST_POINTS = 2**21
BATCH_CAPACITIES = tuple(2**power for power in range(13, MOST_POINTS.bit_length()))
_DENSITY_RATIO = 5  # past this, more points in the denser cloud cost time and add nothing
_NOT_WORTH_THINNING = 2**15  # points

SUMMARY_SIZE = 2 + sum(map(prod, SUMMARY_SHAPES))  # with the verdict

Heading = Float[Any, "24"]  # the two counts and the settings; and the initial pose beside the stations
Origins = Float[np.ndarray, "2 3"]


class Request(NamedTuple):
    source: Points
    target: Points
    initial: Transform
    stations: Float[np.ndarray, "2 3"]
    settings: Settings

    def with_clouds(self, source: Points, target: Points) -> "Request":
        return self._replace(source=source, target=target)

    def within_capacity(self) -> "Request":
        """The denser cloud gives up its points first."""
        fewer = min(len(self.source), len(self.target), MOST_POINTS // 2)
        most = min(max(_DENSITY_RATIO * fewer, _NOT_WORTH_THINNING), MOST_POINTS - fewer)
        return self.with_clouds(*(each if len(each) <= most else thinned(each, most) for each in self[:2]))


class Answer(NamedTuple):
    """With what the attempt learnt of the pair, whether or not it found a pose."""

    match: Match
    backing: float = 0.0
    may_be_scans: bool = False
    repeats: float = 0.0
    stretch: float = 0.0
    widening: float = 1.0
    is_exact: bool = False


def as_pair(points: Float[Array, "n 3"], heading: Heading) -> Pair:
    whole, real = heading[:6].astype(jnp.int32), heading[6:].astype(points.dtype).reshape(3, 6)
    return Pair(points, whole[0] * numbers(2), whole[:2], real[:, :4], real[:, 4:].T, Settings(*whole[2:]))


@jax.jit
@jax.vmap
def register_batch(points: Float[Array, "n 3"], heading: Heading) -> tuple[Array, Array]:
    """The verdict with the summary, and the detail."""
    *summary, detail = solve_pair(as_pair(points, heading), Shape(len(points), False, points.dtype))
    return packed(summary, points.dtype), packed(detail, IN_CELL)


def capacity_for(request: Request) -> int:
    return next(size for size in BATCH_CAPACITIES if size >= len(request.source) + len(request.target))


def origins_of(request: Request, dtype: np.dtype) -> Origins:
    """To take off each cloud. Only float32 needs any."""
    if dtype == np.float64:
        return np.zeros((2, 3))
    return np.array([np.median(np.r_[thinned(cloud, 99), [[0, 0, 0]]], 0) for cloud in request[:2]])


def staged(request: Request, origins: Origins, points: Float[np.ndarray, "capacity 3"]) -> Heading:
    """Copy the clouds into `points`."""
    source, target, initial, stations, settings = request
    matrix, end = initial.matrix[:3], len(source) + len(target)
    if origins.any():
        matrix = np.c_[matrix[:, :3], initial.apply(origins[0]) - origins[1]]
        source, target = source - origins[0], target - origins[1]
    with np.errstate(over="ignore"):
        points[: len(source)], points[len(source) : end] = source, target
    real = np.concatenate([matrix, (stations - origins).T], 1)
    return np.concatenate([[len(source), len(target), *settings], real.ravel()])


def as_answer(
    request: Request,
    summary: Float[np.ndarray, " numbers"],
    origins: Origins,
    detail: Any,
    index: int | None,
    dtype: np.dtype,
) -> Answer:
    found: Any = Summary._make(parts(summary[2:].astype(np.float64), SUMMARY_SHAPES))
    status, learnt = (
        Status(int(summary[0])),
        (
            found.backing,
            bool(found.may_be_scans),
            found.repeats,
            found.stretch,
            found.widening,
            bool(found.is_exact),
        ),
    )
    if status == Status.TOO_FEW_POINTS:
        return Answer(Match(status))
    if status > Status.PARTIAL:
        return Answer(Match(status, reason=REASONS[Failure(int(summary[1]))]), *learnt)
    linear, centre = found.matrix[:, :3], found.centre + origins[1]
    scale = np.sqrt((linear * linear).sum() / 3) if found.covariance[6, 6] else request.initial.scale
    rotation = linear / scale if dtype == np.float64 else orthonormal(linear / scale)
    shift = found.matrix[:, 3] + origins[1] - scale * rotation @ origins[0]
    match = Match(
        status,
        Transform.tree_unflatten(None, (scale, rotation, shift)),
        centre,
        found.metric,
        found.covariance,
        found.information,
        found.undetermined[:, found.undetermined.any(0)],
        int(found.cell_count),
        found.cell_size,
        found.occupancy_cosine,
        found.stable_share,
        found.rms_before,
        found.rms_after,
        on_device=OnDevice(detail, index, centre),
    )
    return Answer(match, *learnt)
