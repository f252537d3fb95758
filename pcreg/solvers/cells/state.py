"""What the iteration carries from one pass to the next."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcreg.geometry.algebra import Scalar
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.binning import Bins
from pcreg.solvers.cells.equations import OBSERVED_FIELDS, Observed
from pcreg.solvers.cells.frame import Frame, Pair, Pose
from pcreg.solvers.cells.planes import Planes
from pcreg.solvers.cells.regions import BLOCKS, Map
from pcreg.solvers.cells.rounds import IN_CELL, Shape
from pcreg.solvers.cells.squares import Square
from pcreg.solvers.cells.weights import Loss

UNKNOWN = 1e6  # a pose's variance, in that of one pass's solution, when nothing is known of it
NARROWING, CHOOSING, SETTLING = range(3)  # the phases of a descent


class Problem(NamedTuple):
    pair: Pair
    frame: Frame
    shape: Shape


class Tables(NamedTuple):
    """Room to work in. What it held before does not matter, so it can serve one pair after another."""

    bins: Bins
    planes: Planes
    observed: Observed

    @staticmethod
    def empty(shape: Shape, arrays: ModuleType = jnp) -> "Tables":
        """With NumPy for `arrays`, nothing is compiled."""
        observed = arrays.zeros((OBSERVED_FIELDS, shape.columns), IN_CELL)
        return Tables(Bins.empty(shape, arrays), Planes.empty(shape, arrays), observed)


class Level(NamedTuple):
    """The points and the cells of the next pass."""

    phase: Scalar
    taken: Int[Array, "2"]  # points of each cloud
    natural_size: Scalar  # of the cells that so many points fill
    widening: Scalar
    passes: Scalar  # made at this level
    was_blurred: Bool[Array, ""]  # in the natural cells of all the points
    most_thickness: Scalar  # that wider cells may show
    travel: Scalar  # of the pose, since the cells began to widen
    best_widening: Scalar  # of those that were tried on all the points
    best_error: Scalar  # and the error that it promised

    @property
    def size(self) -> Scalar:
        return self.natural_size * self.widening


class Trim(NamedTuple):
    thicker: Scalar  # 1 once the source has proved thicker than the target, -1 the other way, and 0 till then
    sigma: Scalar  # that cloud's thickness on the smoothest ground


class Descent(NamedTuple):
    """Lengths are in the frame's units."""

    pose: Pose
    variance: Scalar  # of the pose, in that of one pass's solution
    scores: Float[Array, "blocks 7"]  # each block's pull on the pose, averaged over the grids as the pose is
    blocks: Map
    growth: Float[Array, "2"]  # how the residuals follow each cloud's thickness
    is_one_thicker: Bool[Array, ""]  # beyond chance, in the last pass
    loss: Loss
    held: Square  # columns: motions that have proved degenerate
    level: Level
    trim: Trim
    passes: Scalar
    has_rival: Bool[Array, ""]
    settled: Bool[Array, ""]

    @staticmethod
    def first(problem: Problem) -> "Descent":
        pair, frame, shape = problem
        no, none = jnp.bool_(False), jnp.int32(0)
        sample, widening, fewest = jnp.asarray(tuning.ATTEMPTS, shape.dtype)[pair.settings.attempt]
        taken = jnp.where(pair.counts > 2 * sample.astype(jnp.int32), sample.astype(jnp.int32), pair.counts)
        size, nothing = frame.natural_size(taken), jnp.zeros((7, 7), shape.dtype)
        zero = nothing[0, 0]
        widening = jnp.clip(jnp.sqrt(frame.extent.prod() / fewest) / size, 1, widening)
        return Descent(
            pose=frame.start,
            variance=zero + UNKNOWN,
            scores=jnp.zeros((BLOCKS, 7), shape.dtype),
            blocks=Map.over(frame.low, frame.extent, size, BLOCKS),
            growth=nothing[0, :2],
            is_one_thicker=no,
            loss=Loss(tuning.FIRST_SCALE * size * widening, nothing),
            held=nothing,
            level=Level(
                none + NARROWING, taken, size, widening, none, no, zero, zero, zero + 1, zero + jnp.inf
            ),
            trim=Trim(zero, zero),
            passes=none,
            has_rival=no,
            settled=no,
        )

    def unsettled(self) -> "Descent":
        """To average grids afresh."""
        return self._replace(variance=jnp.full_like(self.variance, UNKNOWN), settled=jnp.bool_(False))
