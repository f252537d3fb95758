"""The compiled attempt, and the way of a pair into it and out of it."""

from collections.abc import Callable
from functools import partial
from math import prod
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pcreg.geometry.sampling import Points, thinned
from pcreg.registration.match import Match, OnDevice
from pcreg.registration.reasons import REASONS
from pcreg.runtime.cores import cores, side_by_side
from pcreg.runtime.devices import LONG_PROGRAM, Engine, aligned_empty
from pcreg.runtime.programs import kept
from pcreg.solvers.cells.frame import Pair, Settings
from pcreg.solvers.cells.outcome import SUMMARY_SHAPES, Detail, Summary, solve_pair
from pcreg.solvers.cells.rounds import Shape
from pcreg.solvers.cells.state import Tables
from pcreg.solvers.cells.verdict import Failure
from pcreg.status import Status
from pcreg.transform import Transform, orthonormal

# Points of both clouds. A CPU works in rounds, where padding is free, so it compiles this one size.
MOST_POINTS = 2**21
BATCH_CAPACITIES = tuple(2**power for power in range(13, MOST_POINTS.bit_length()))
_DENSITY_RATIO = 5  # past this, more points in the denser cloud cost time and add nothing
_NOT_WORTH_THINNING = 2**15  # points

_ENDS = np.cumsum([0, *map(prod, SUMMARY_SHAPES)]).tolist()

# The two counts and the settings; and the initial pose beside the stations.
Heading = tuple[Int[Any, "6"], Float[Any, "3 6"]]
Origins = Float[np.ndarray, "2 3"]
Room = tuple[np.ndarray, list[Array]]  # for the points, and the tables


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


def _register(
    points: Float[Array, "n 3"], heading: Heading, tables: Tables, shape: Shape
) -> tuple[Array, Detail, Tables]:
    """The summary comes as one array, since fetching each costs as much as a few hundred points."""
    whole, real = map(jnp.asarray, heading)
    starts = jnp.stack([0 * whole[0], whole[0]])
    pair = Pair(points, starts, whole[:2], real[:, :4], real[:, 4:].T, Settings(*whole[2:]))
    summary, detail, tables = solve_pair(pair, tables, shape)
    return jnp.concatenate([jnp.ravel(part).astype(points.dtype) for part in summary]), detail, tables


class _OneAtATime:
    """The kernel of a CPU. Its room goes from pair to pair, since fresh memory is slow to touch."""

    def __init__(self, engine: Engine) -> None:
        self._shape = Shape(MOST_POINTS, True, engine.dtype)

        def made(make: Callable[[], Any]) -> Any:
            with engine.active():
                return make()

        load = partial(kept, "register", self._compile, self._shape)
        self._compiled, room = side_by_side(made, (load, self.new_room), cores())
        self.spare: list[Room] = [room]

    def _compile(self) -> jax.stages.Compiled:
        """Of plain lists, which any process can read back."""
        shape = self._shape
        tables, layout = jax.tree.flatten(jax.eval_shape(partial(Tables.empty, shape)))

        def flat(
            points: Array, heading: Heading, tables: list[Array]
        ) -> tuple[Array, list[Array], list[Array]]:
            summary, detail, used = _register(points, heading, jax.tree.unflatten(layout, tables), shape)
            return summary, list(detail), jax.tree.leaves(used)

        points = jax.ShapeDtypeStruct((shape.points, 3), shape.dtype)
        heading = jax.ShapeDtypeStruct((6,), np.int32), jax.ShapeDtypeStruct((3, 6), shape.dtype)
        return jax.jit(flat, donate_argnums=2).lower(points, heading, tables).compile(LONG_PROGRAM)

    def new_room(self) -> Room:
        tables = jax.tree.leaves(Tables.empty(self._shape, np))
        points = aligned_empty((self._shape.points, 3), self._shape.dtype)
        return points, [jax.device_put(table, may_alias=False) for table in tables]

    def __call__(self, stage: Callable[[np.ndarray], Heading]) -> tuple[np.ndarray, Detail]:
        """`stage` copies the points into the array that it is given."""
        try:
            points, tables = self.spare.pop()
        except IndexError:
            points, tables = self.new_room()
        summary, detail, tables = self._compiled(points, stage(points), tables)
        summary = np.asarray(summary)
        self.spare.append((points, jax.block_until_ready(tables)))
        return summary, Detail(*detail)


_kernels: dict[np.dtype, _OneAtATime] = {}
_compiling = Lock()


def prepare(engine: Engine) -> _OneAtATime:
    """Load or compile a CPU's kernel. Another thread may do so while the files are read."""
    with _compiling:  # or every thread would compile its own
        if engine.dtype not in _kernels:
            _kernels[engine.dtype] = _OneAtATime(engine)
        return _kernels[engine.dtype]


def drop_spare_tables() -> None:
    """For when no more pairs are to come. They take 0.2 GiB for each thread."""
    for kernel in list(_kernels.values()):
        kernel.spare.clear()


def register_one(request: Request, engine: Engine) -> Answer:
    kernel, origins = prepare(engine), origins_of(request, engine.dtype)
    with engine.active():
        summary, detail = kernel(partial(staged, request, origins))
    return as_answer(request, summary, origins, detail, None)


@jax.jit
@jax.vmap
def register_batch(points: Float[Array, "n 3"], heading: Heading) -> tuple[Array, Detail]:
    shape = Shape(len(points), False, points.dtype)
    return _register(points, heading, Tables.empty(shape), shape)[:2]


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
    whole = np.array([len(source), len(target), *settings], np.int32)
    return whole, np.concatenate([matrix, (stations - origins).T], 1, dtype=points.dtype)


def as_answer(
    request: Request,
    packed: Float[np.ndarray, " k"],
    origins: Origins,
    detail: Detail,
    index: int | None,
) -> Answer:
    values = packed.astype(np.float64)
    parts = zip(_ENDS, _ENDS[1:], SUMMARY_SHAPES, strict=False)
    found: Any = Summary._make(values[a:b].reshape(shape) if shape else values[a] for a, b, shape in parts)
    status, learnt = (
        Status(int(found.status)),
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
        return Answer(Match(status, reason=REASONS[Failure(int(found.failure))]), *learnt)
    linear, centre = found.matrix[:, :3], found.centre + origins[1]
    scale = np.sqrt((linear * linear).sum() / 3) if found.covariance[6, 6] else request.initial.scale
    rotation = linear / scale if packed.dtype == np.float64 else orthonormal(linear / scale)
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
